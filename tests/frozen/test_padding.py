"""Padding is left out only where no masked position reaches the caller, or on request."""

import copy
import random

import pytest
import torch
import transformers as hf
from sentence_transformers import SentenceTransformer
from torch import nn

from optimum_obc import Compressor, OBCConfig, OBCError, freeze, load
from optimum_obc.frozen.dependencies import Dependencies
from optimum_obc.frozen.padding import Padding

from .. import tiny
from .test_blocks import MASK, assert_close, counted, pair, text, without_gradients  # noqa: F401

ENCODERS = ["bert", "distilbert", "modernbert", "mpnet", "deberta-v2", "convbert", "t5"]


@pytest.fixture
def skips(monkeypatch):
    return counted(monkeypatch, Padding, "pack")


def batches(draw):
    for samples, tokens in [(3, 12), (3, 12), (9, 9), (2, 1), (1, 20), (4, 17)]:
        mask = (torch.arange(tokens) < torch.tensor([[draw.randint(1, tokens)] for _ in range(samples)])).long()
        yield text(draw.choice([mask, mask.flip(1)]))


@pytest.mark.parametrize("family", ENCODERS)
def test_an_encoder_equals_the_unfrozen_one_at_every_position(family, skips):
    model, frozen = pair(family, hf.AutoModelForTextEncoding if family == "t5" else hf.AutoModel)
    for inputs in batches(random.Random(0)):
        assert_close(frozen(**inputs)[0], model(**inputs)[0])
    assert not skips


@pytest.mark.parametrize("family", ENCODERS)
def test_on_request_it_keeps_its_outputs_at_real_positions(family, skips):
    model, frozen = pair(family, hf.AutoModelForTextEncoding if family == "t5" else hf.AutoModel, skip_padding=True)
    for inputs in batches(random.Random(0)):
        real = inputs["attention_mask"].bool()
        assert_close(frozen(**inputs)[0][real], model(**inputs)[0][real])
    assert bool(skips) == (family != "convbert") or family not in ("bert", "distilbert", "convbert")


def test_skipped_padding_takes_its_first_positions_outputs():
    (model, frozen), inputs = pair("bert", skip_padding=True), text()
    expected, first = model(**inputs)[0], frozen(**inputs)[0]
    assert_close(first[1, 3:], expected[1, 3].expand(9, -1))
    assert frozen(**inputs)[0].equal(first)  # now by a plan
    assert_close(freeze(frozen)(**inputs)[0], expected)


@pytest.mark.parametrize("family", ["bert", "distilbert", "modernbert"])
def test_a_classifier_skips_its_padding_by_itself(family, skips):
    model, frozen = pair(family, hf.AutoModelForSequenceClassification)
    for inputs in batches(random.Random(1)):
        assert_close(frozen(**inputs).logits, model(**inputs).logits)
    assert skips or family == "modernbert"
    skips.clear()
    freeze(frozen, skip_padding=False)(**text())
    assert not skips


def test_whoever_can_see_a_classifiers_padding_gets_it(skips):
    (model, frozen), inputs, seen = pair("bert", hf.AutoModelForSequenceClassification), text(), []
    frozen(**inputs)
    assert_close(*(x(**inputs, output_hidden_states=True).hidden_states for x in (frozen, model)))
    assert_close(frozen.bert(**inputs)[0], model.bert(**inputs)[0])
    for x in (frozen, model):
        with x.bert.encoder.register_forward_hook(lambda *call: seen.append(call[2][0])):
            x(**inputs)
    assert_close(*seen)
    for x in (frozen, model):
        x.config.output_hidden_states = True
    for _ in range(2):
        assert_close(frozen(**inputs).hidden_states, model(**inputs).hidden_states)


def test_a_head_that_is_swapped_for_one_that_reads_the_padding_gets_it():
    class Mean(nn.Module):
        def forward(self, states):
            return states.mean(1)

    (model, frozen), inputs = pair("bert", hf.AutoModelForSequenceClassification), text()
    frozen(**inputs)
    model.bert.pooler, frozen.bert.pooler = Mean().eval(), Mean().eval()
    for _ in range(3):
        assert_close(frozen(**inputs).logits, model(**inputs).logits)


def test_the_loss_of_a_question_answerer_counts_its_padding():
    model, frozen = pair("bert", hf.AutoModelForQuestionAnswering)
    inputs = text() | dict.fromkeys(("start_positions", "end_positions"), torch.tensor([1, 2, 2]))
    for _ in range(2):
        assert_close(frozen(**inputs).loss, model(**inputs).loss)


def test_a_sentence_transformer_skips_only_under_its_pooling(folders, skips, monkeypatch):
    model = SentenceTransformer(str(folders / "qa"), device="cpu")
    Compressor(model, OBCConfig(bits=8)).compress(tiny.texts(), progress=False)
    frozen, texts = freeze(copy.deepcopy(model)), ["a cat", *tiny.texts(5)]
    assert_close(frozen.encode(texts), model.encode(texts))
    assert skips
    recordings = counted(monkeypatch, Dependencies, "__init__")
    assert_close(frozen.encode(texts), model.encode(texts))
    assert not recordings, "each `encode` calls `to` and `eval`, which must not undo what is recorded"
    features = tiny.tokenizer()(texts, padding=True, return_tensors="pt")
    assert_close(*(x(dict(features))["token_embeddings"] for x in (frozen, model)))
    assert_close(*(x.encode(texts, output_value=None)[0]["token_embeddings"] for x in (frozen, model)))


def test_load_takes_the_request(tmp_path, skips):
    tiny.compressed(tiny.bert(hf.BertModel), tiny.tokens(), bits=8)[0].save_pretrained(tmp_path)
    inputs = {"input_ids": torch.randint(5, 29, MASK.shape), "attention_mask": MASK}
    load(tmp_path, frozen=True)(**inputs)
    assert not skips
    load(tmp_path, frozen=True, skip_padding=True)(**inputs)
    assert skips
    with pytest.raises(OBCError, match="frozen=True"):
        load(tmp_path, skip_padding=True)
