"""The frozen encoders' attention against torch's, in float64."""

import copy
import pickle
import random

import pytest
import torch
import torch.nn.functional as F
import transformers

from optimum_obc import freeze, load
from optimum_obc.frozen import attention as faster
from optimum_obc.layers.edits import EditLog

from .. import tiny


@pytest.fixture
def calls(monkeypatch):
    """Whether the kernel served each call. It takes small inputs too."""
    served, real = [], faster.attention

    def spy(*arguments):
        output = real(*arguments)
        served.append(output is not None)
        return output

    monkeypatch.setattr(faster, "_FEWEST_QUERIES", 1)
    monkeypatch.setattr(faster, "attention", spy)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    return served


def heads(samples, length, width=16):
    return torch.randn(samples, length, 3, width).transpose(1, 2)


@pytest.mark.parametrize("width", [16, 48])
def test_any_lengths_with_any_padding(form, width, calls):
    draw = random.Random(width)
    for _ in range(30):
        samples, queries, keys = draw.randint(1, 3), draw.randint(1, 100), draw.randint(1, 100)
        query, key, value = (heads(samples, length, width) for length in (queries, keys, keys))
        mask = (torch.rand(samples, 1, 1, keys) < 0.7).index_fill_(3, torch.tensor(draw.randrange(keys)), True)
        mask = draw.choice([None, mask, mask[:1], mask.repeat(1, 1, queries, 1)])
        scale = draw.choice([width**-0.5, 5.0])  # the latter leaves most weights negligible
        expected = F.scaled_dot_product_attention(query.double(), key.double(), value.double(), mask, scale=scale)
        actual = faster.attention(query, key.contiguous(), value, mask, scale)
        torch.testing.assert_close(actual.double(), expected.transpose(1, 2), rtol=0, atol=3e-5 * scale)


def test_what_the_kernel_does_not_cover_is_left_to_torch(calls):
    x, visible = heads(2, 20), torch.ones(2, 1, 20, 20, dtype=torch.bool)
    assert faster.attention(x, x, x, visible, 1.0) is not None
    for mask in (visible.tril(), ~visible, visible.float(), visible.expand(2, 3, 20, 20)):
        assert faster.attention(x, x, x, mask, 1.0) is None
    for other in (x.double(), x[:, :1], heads(2, 20, 8), x.clone().requires_grad_(), x.mT.contiguous().mT):
        assert faster.attention(x, other, other, None, 1.0) is None
    for bad in (torch.nan, torch.inf):
        assert faster.attention(x, x.index_fill(2, torch.tensor(19), bad), x, None, 1.0) is None


@torch.no_grad()
def test_a_frozen_encoder_uses_it_and_stays_an_ordinary_model(calls, tmp_path):
    data = tiny.tokens()
    compressor = tiny.compressed(tiny.bert(hidden_size=32, num_attention_heads=2), data, bits=8)[0]
    frozen = freeze(freeze(copy.deepcopy(compressor.model)))
    frozen.save_pretrained(tmp_path)
    assert frozen.config._attn_implementation == "sdpa"
    for model in (frozen, copy.deepcopy(frozen), pickle.loads(pickle.dumps(frozen)), load(tmp_path, frozen=True)):
        calls.clear()
        assert tiny.error(model, compressor.model, data) < 1e-10
        assert calls and all(calls) or not faster.is_faster()

    calls.clear()
    frozen.set_attn_implementation("eager")
    assert frozen(**data[0], output_attentions=True).attentions[0].ndim == 4 and not calls


@torch.no_grad()
@pytest.mark.parametrize("family", ["distilbert", "roberta", "modernbert", "vit"])
def test_other_encoders_keep_their_outputs(family, calls):
    sizes = {"hidden_size": 32, "num_attention_heads": 2, "num_hidden_layers": 2, "intermediate_size": 32}
    texts = {"vocab_size": 64, "pad_token_id": 0, "local_attention": 4}  # ModernBERT's second layer has a window
    config = transformers.AutoConfig.for_model(family, image_size=32, patch_size=8, **sizes, **texts)
    model = transformers.AutoModel.from_config(config).eval()
    mask = (torch.arange(20) < torch.tensor([[20], [13]])).long()
    inputs = {"pixel_values": torch.randn(2, 3, 32, 32)}
    if family != "vit":
        inputs = {"input_ids": torch.randint(1, 64, (2, 20)), "attention_mask": mask}
    expected = model(**inputs).last_hidden_state
    faster.speed_up_attention(model.modules(), EditLog())
    torch.testing.assert_close(model(**inputs).last_hidden_state, expected, rtol=0, atol=1e-5)
    assert any(calls) or not faster.is_faster() or family == "modernbert"


@torch.no_grad()
def test_a_decoder_keeps_its_own_for_a_prompt(calls):
    model, data = tiny.build("llama")
    compressor = tiny.compressed(model, data, bits=8)[0]
    assert tiny.error(freeze(copy.deepcopy(compressor.model)), compressor.model, data) < 1e-10 and not calls


def test_one_query_under_any_mask(form):
    draw = random.Random(0)
    for _ in range(30):
        samples, keys, width = draw.randint(1, 3), draw.randint(1, 70), draw.choice([16, 48])
        own_heads = draw.choice([1, 3])
        query, key, value = heads(samples, 1, width), *(heads(samples, keys, width)[:, :own_heads] for _ in range(2))
        seen = (torch.rand(samples, 1, 1, keys) < 0.6).index_fill_(3, torch.tensor(draw.randrange(keys)), True)
        mask = draw.choice([None, seen, seen[:1], torch.randn(samples, 3, 1, keys)])
        biases = draw.choice([None, torch.randn(1, 3, 1, keys)])
        scores = query.double() @ key.double().mT / 4 + (0 if biases is None else biases)
        if mask is not None:
            scores = scores.masked_fill(~mask, -torch.inf) if mask.dtype == torch.bool else scores + mask
        actual = faster.attention_of_one(query, key, value, mask, 0.25, biases)
        torch.testing.assert_close(
            actual.double(), (scores.softmax(3) @ value.double()).transpose(1, 2), rtol=0, atol=1e-5
        )
    assert faster.attention_of_one(query, key, value, torch.zeros_like(seen), 1.0) is None
