"""Closeness: what it is measured on, how sure it is, the warning, and the search for it."""

import copy
import json
import random

import pytest
import torch
import transformers as hf

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, OBCWarning
from optimum_obc.batches.batch import Sample
from optimum_obc.batches.holding_out import hold_out
from optimum_obc.checkpoint.card import model_card
from optimum_obc.config.options import DataOptions
from optimum_obc.data.reading import read_calibration_data

from .. import tiny


def compress(model, data, **settings):
    return Compressor(model, OBCConfig(**settings)).compress(data, progress=False)


@pytest.mark.parametrize("seed", range(5))
def test_questions_on_one_passage_stay_on_one_side(seed):
    draw, template = random.Random(seed), list(range(12))
    passages = [draw.choices(range(100), k=30) for _ in range(30)]
    rows = [template + draw.choices(range(100), k=draw.randint(3, 6)) + draw.choice(passages) for _ in range(120)]
    sides = hold_out([Sample((), {"input_ids": torch.tensor([row])}, 1) for row in rows], 24)
    kept, held = ({tuple(x.kwargs["input_ids"][0, -30:].tolist()) for x in side} for side in sides)
    assert not kept & held and 12 <= len(sides[1]) <= 48 and sum(map(len, sides)) == 120


def test_a_decoder_reads_what_the_original_generates():
    model = tiny.build("t5")[0]
    for weight in model.parameters():
        weight.data.normal_()
    rows = [{"input_ids": torch.randint(5, 29, (length,)).tolist()} for length in (5, 9, 7, 12)]
    for batch in read_calibration_data(rows, model, None, DataOptions()).unpadded:
        fed = batch.kwargs["decoder_input_ids"]
        assert fed.equal(model.generate(batch.kwargs["input_ids"], max_new_tokens=fed.shape[1])[:, :-1])


@pytest.mark.parametrize("length, most", [(8, 16), (1024, 4)])
def test_fewer_long_sources_are_answered_at_once(length, most, monkeypatch):
    model, sizes = tiny.build("t5")[0], []

    def generate(input_ids, **_):
        sizes.append(len(input_ids))
        return {"sequences": input_ids[:, :4]}

    monkeypatch.setattr(model, "generate", generate)
    rows = [{"input_ids": torch.randint(2, 32, (length,)).tolist()} for _ in range(16)]
    read_calibration_data(rows, model, None, DataOptions())
    assert sizes == [most] * (16 // most)


def test_a_silent_whisper_is_warned_of_and_transcripts_need_no_tokenizer():
    extractor = hf.WhisperFeatureExtractor(8, 20, 1, 1, 16)
    rows = [{"audio": {"array": torch.randn(20).numpy(), "sampling_rate": 20}, "text": "a cat sat"} for _ in range(6)]
    model = tiny.build("whisper")[0]
    model.generation_config.suppress_tokens = [token for token in range(40) if token != 1]
    with pytest.warns(OBCWarning, match="generates only one token"):
        assert read_calibration_data(rows, model, extractor, DataOptions()).summary.columns == ["audio"]


@pytest.mark.parametrize("harm", [{"sparsity": 0.99}, {"ffn_sparsity": 0.97}])
def test_a_ruined_model_gets_a_warning_that_names_the_layer(harm, tmp_path):
    model, culprit = tiny.bert(hf.BertModel, initializer_range=0.6), "encoder.layer.1.output.dense"
    model.encoder.layer[1].output.dense.weight.data *= 20
    model.encoder.layer[
        1
    ].intermediate.dense.bias.data -= 4  # so that the block adds much, and little of it is its mean
    data = [{"input_ids": torch.randint(5, 29, (8, 2))} for _ in range(16)]
    overrides = {culprit if "sparsity" in harm else "encoder.layer.1": harm}
    compressor = Compressor(model, OBCConfig(bits=8, overrides=overrides))
    with pytest.warns(OBCWarning, match=f"far from the original.*blame: {culprit}. Choose milder"):
        report = compressor.compress(data, progress=False)
    compressor.save_pretrained(tmp_path, force=True)
    card = model_card(json.loads((tmp_path / "obc.json").read_text()), "someone/model", "transformers")
    assert report.warning in report.summary() and "Warning: The result is far" in card and "95% confidence" in card


@pytest.mark.parametrize("settings", [{}, {"objective": "layer"}])
def test_a_search_meets_its_closeness_on_new_data_and_a_lower_one_buys_more(settings):
    dense, data, unseen, reductions = tiny.bert(hf.BertForMaskedLM), tiny.tokens(40), tiny.tokens(1, 400)[0], []
    for wanted in (0.95, 0.8):
        model = copy.deepcopy(dense)
        report = compress(model, data, budget=Budget("size" if not settings else "flops", closeness=wanted), **settings)
        agreement = (model(**unseen).logits.argmax(-1) == dense(**unseen).logits.argmax(-1)).float().mean()
        low, high = report.closeness_interval
        assert report.closeness["agreement"] >= wanted
        assert wanted - 0.03 < agreement < wanted + 0.6 * (1 - wanted) + 0.02 and low - 0.02 < agreement < high + 0.02
        reductions.append(report.reduction["size" if not settings else "flops"])
    assert 1.05 < reductions[0] < reductions[1]


def test_a_search_for_speed_times_its_result(clock):
    budget = Budget("latency", closeness=0.98, runtime="torch")
    report = compress(tiny.bert(hf.BertModel, intermediate_size=128), tiny.tokens(40), budget=budget)
    assert report.speed["speed_up"] > 1.05 and report.closeness["cosine"] >= 0.98


def test_an_infinite_sample_is_refused_even_if_it_would_be_held_out():
    data = tiny.vectors()
    data[-1][-1, 0] = torch.inf
    with pytest.raises(OBCError, match="NaN or infinity"):
        compress(tiny.mlp(), data, bits=4)


def test_bad_budgets():
    for closeness in (None, 0, 99, "0.99", True):
        with pytest.raises(OBCError, match="closeness"):
            Budget("size", closeness=closeness)
    with pytest.raises(OBCError, match="too few"):
        compress(tiny.bert(), tiny.tokens(1, 4), budget=Budget("size", closeness=0.9))
    config = OBCConfig(budget=Budget("size", closeness=0.9))
    assert OBCConfig.from_dict(config.to_dict()) == config and repr(config.budget) == "Budget('size', closeness=0.9)"
