"""Frozen transformers against the same models unfrozen: their plans, their padding, and their tapes."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers as hf
from torch import nn
from transformers.activations import ACT2FN

from optimum_obc import freeze
from optimum_obc.config.level import Level
from optimum_obc.frozen import between, tapes
from optimum_obc.frozen.attention import is_faster
from optimum_obc.frozen.integers import IntegerWeight
from optimum_obc.frozen.weight import PackedWeight
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.kinds import EmbeddingTable, all_layers
from optimum_obc.runtimes.stand_ins import install_stand_in

from .. import tiny

CODES, INT8 = Level(bits=8), Level(bits=7, symmetric=True, activation_bits=8, activation_scheme="dynamic")
SIZES = {"hidden_size": 32, "num_attention_heads": 2, "num_hidden_layers": 2, "intermediate_size": 48, "vocab_size": 64}
SPECIAL = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}
MORE = {
    "llama": {"num_key_value_heads": 1},
    "opt": {"ffn_dim": 48, "word_embed_proj_dim": 32},
    "t5": {"d_kv": 16, "d_ff": 48, "num_decoder_layers": 2, "feed_forward_proj": "gated-gelu"},
    "bart": {"decoder_layers": 2, "decoder_attention_heads": 2, "encoder_ffn_dim": 48, "decoder_ffn_dim": 48},
    "distilbert": {"hidden_dim": 48},
    "convbert": {"embedding_size": 32},
    "modernbert": {"local_attention": 4},
}
MASK = (torch.arange(12) < torch.tensor([[12], [3], [8]])).long()


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def pair(family, kind=hf.AutoModel, level=CODES, skip_padding=None):
    """Return a compressed model, and a frozen copy."""
    config = hf.AutoConfig.for_model(family, **SIZES | SPECIAL | MORE.get(family, {}))
    model = kind.from_config(config).eval()
    for name, weight in model.named_parameters():
        weight.add_(torch.randn_like(weight) * (0.1 if "norm" in name.lower() or weight.ndim > 1 else 0.02))
    tables = {layer.parameter for layer in all_layers(model) if isinstance(layer, EmbeddingTable)}
    for layer in all_layers(model):
        if layer.parameter not in tables:
            install_stand_in(layer, level, EditLog())
    return model, freeze(copy.deepcopy(model), skip_padding)


def text(mask=MASK):
    return {"input_ids": torch.randint(3, 64, mask.shape), "attention_mask": mask}


def counted(monkeypatch, owner, name):
    """Return a list that gains what each call of this method returns."""
    results, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: [result := real(*args), results.append(result)][0])
    return results


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["gelu", "gelu_new", "gelu_pytorch_tanh", "quick_gelu", "silu", "relu", "tanh", "gelu_10"]
)
def test_activations(name):
    module, x = (
        ACT2FN[name].eval(),
        torch.cat([torch.randn(999) * 3, torch.tensor([0, -40, 40, 1e20, -1e20, torch.nan])]),
    )
    expected = module(x.double()).float()
    between.speed_up_between(module)
    assert isinstance(module, between.FasterActivation) == (name not in ("tanh", "gelu_10"))
    torch.testing.assert_close(module(x), expected, atol=1e-6, rtol=1e-6, equal_nan=True)


@pytest.mark.parametrize("family", ["torch", "llama", "gemma"])
def test_norms(form, family):
    kinds = {"llama": hf.models.llama.modeling_llama.LlamaRMSNorm, "gemma": hf.models.gemma.modeling_gemma.GemmaRMSNorm}
    module, x = kinds.get(family, nn.LayerNorm)(48, eps=0.01).eval(), torch.randn(5, 3, 48) * torch.rand(5, 1, 1) + 2
    for weight in module.parameters():
        weight.normal_()
    expected = module(x)
    between.speed_up_between(module)
    assert isinstance(module, between.FasterNorm) == (family != "gemma")  # whose weight has 1 added to it
    torch.testing.assert_close(module(x), expected, atol=1e-4, rtol=1e-5)


def test_the_proof_leaves_the_model_as_it_was():
    assert pair("big_bird", skip_padding=True)[1].attention_type == "block_sparse"


def test_a_plan_rounds_a_shared_input_once_and_changes_no_bit(monkeypatch):
    frozen, inputs = pair("bert", level=INT8, skip_padding=True)[1], text()
    rounded = counted(monkeypatch, IntegerWeight, "_round")
    first, while_recording = frozen(**inputs)[0], len(rounded)
    assert frozen(**inputs)[0].equal(first) and len(rounded) == 2 * while_recording - 2 * 2


def test_a_plan_follows_changes_to_its_modules():
    (model, frozen), inputs, seen = pair("bert"), text(torch.ones_like(MASK)), []
    changes = [
        lambda x: None,
        lambda x: x.encoder.layer[0].output.LayerNorm.weight.mul_(2),
        lambda x: x.encoder.layer[0].output.dense.register_forward_hook(lambda *call: seen.append(1) or -call[2]),
        lambda x: setattr(x.encoder.layer[1].intermediate, "intermediate_act_fn", nn.Tanh()),
        lambda x: setattr(x.encoder.layer[1].output.LayerNorm, "eps", 0.5),
        lambda x: setattr(x.encoder.layer[1], "chunk_size_feed_forward", 4),
    ]
    for change in changes:
        change(model), change(frozen)
        expected = model(**inputs, output_hidden_states=True).hidden_states
        for _ in range(2):
            assert_close(frozen(**inputs, output_hidden_states=True).hidden_states, expected)
    assert len(seen) == 4 * 3


@pytest.mark.parametrize("family", ["bert", "distilbert"])
def test_a_short_text_follows_a_tape(family, monkeypatch):
    (model, frozen), replayed = pair(family), counted(monkeypatch, tapes.Tape, "run")
    for tokens in (3, 12, 3, 12, 3, 12, 12):
        inputs = text(MASK[:1, :tokens])
        assert_close(frozen(**inputs)[0], model(**inputs)[0])
    assert len(replayed) == 2 * 3 and all(x is not None for x in replayed)
    inputs = text(MASK[1:2])
    for _ in range(3):
        assert_close(frozen(**inputs)[0][:, :3], model(**inputs)[0][:, :3])
    frozen.set_attn_implementation("eager")
    assert len(frozen(**text(MASK[:1]), output_attentions=True).attentions) == 2


def generated(model, inputs, **options):
    options = {"do_sample": False, "min_new_tokens": 9, "max_new_tokens": 9} | options
    return torch.stack(model.generate(**inputs, **options, output_scores=True, return_dict_in_generate=True).scores)


@pytest.mark.parametrize("family", ["gpt2", "llama", "opt", "bart", "t5"])
def test_generating(family, monkeypatch):
    model, frozen = pair(family, hf.AutoModelForSeq2SeqLM if family in ("bart", "t5") else hf.AutoModelForCausalLM)
    replayed, one, padded = counted(monkeypatch, tapes.Tape, "run"), text(MASK[:1]), text(MASK.flip(1))
    banning = {"suppress_tokens": [5, 9, 99], "begin_suppress_tokens": [7], "min_new_tokens": 4}
    cases = [(one, {}), (padded, {}), (one, banning), (padded, {"num_beams": 2}), (one, {"max_new_tokens": 75})]
    for inputs, options in [*cases, (padded, {"cache_implementation": "static"})]:
        assert_close(generated(frozen, inputs, **options), generated(model, inputs, **options))
    has_no_tape = family == "t5" or (family == "bart" and tiny.IS_OLDEST_TRANSFORMERS)  # it reads the source's length
    assert sum(x is not None for x in replayed) > 50 or has_no_tape or not is_faster()


def test_a_model_whose_cache_holds_no_keys_generates():
    (model, frozen), inputs = pair("mamba", hf.AutoModelForCausalLM), text(MASK[:1])
    assert_close(generated(frozen, inputs), generated(model, inputs))


def test_a_tape_gives_the_same_bits_in_any_thread_or_copy():
    frozen, inputs = pair("gpt2", hf.AutoModelForCausalLM, INT8)[1], text(MASK[:1])
    first = generated(frozen, inputs)
    with ThreadPoolExecutor(3) as pool:
        others = list(pool.map(generated, [frozen] * 6, [inputs] * 6))
    with torch.inference_mode():
        others.append(generated(frozen, inputs))
    others += [generated(x, inputs) for x in (frozen.share_memory(), pickle.loads(pickle.dumps(frozen)))]
    assert all(x.equal(first) for x in others)
    assert any(isinstance(x, PackedWeight) for x in frozen.modules())


def test_a_tape_minds_forks_of_the_cache_hooks_and_nan():
    def steps(model):
        ids, outputs = torch.arange(3, 23)[None], []
        cache = model(ids[:, :4]).past_key_values

        def step(place, own=cache):
            outputs.append(model(ids[:, place, None], past_key_values=own).logits)

        for place in range(4, 9):
            step(place)
        fork = copy.copy(cache)
        fork.layers = list(map(copy.copy, cache.layers))
        step(9), step(15, fork), step(10), step(16, fork), step(11, copy.deepcopy(cache))
        cache.crop(-3)
        step(12), step(13)
        with model.transformer.h[0].mlp.register_forward_hook(lambda *call: -call[2]):
            step(14)
        step(15), step(16)
        model.transformer.h[1].ln_2.bias[0] = torch.nan
        step(17)
        return torch.cat(outputs), cache.layers[1].keys

    model, frozen = pair("gpt2", hf.AutoModelForCausalLM)
    torch.testing.assert_close(steps(frozen), steps(model), atol=2e-4, rtol=1e-4, equal_nan=True)
