"""A run meets what was asked or fails, and its work is never lost by that."""

import copy
import json
import re

import pytest
import torch
import transformers as hf

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, OBCWarning, load
from optimum_obc.budget import speed_check
from optimum_obc.runtimes import RUNTIMES, speed

from .. import tiny

pytestmark = tiny.may_warn(tiny.FEW_SAMPLES)


def kept_by(error):
    return re.search(r"kept in (\S+), and", str(error.value))[1]


@pytest.fixture
def timings(monkeypatch):
    """The speed-ups that the stopwatch will find for the results. The last one stays."""
    found = []

    def measure(*arguments, real=speed.measure_speed):
        return real(*arguments) | dict.fromkeys(("speed_up", "low", "high"), found.pop(0) if found[1:] else found[0])

    monkeypatch.setattr(speed_check.SpeedCheck, "rehearsed_limit", lambda check, *_: check._space.limit)
    monkeypatch.setattr(speed, "measure_speed", measure)
    return found


@pytest.mark.parametrize("budget", [Budget("flops", 2, closeness=0.999), Budget("flops", closeness=1)])
def test_a_missed_closeness_fails_and_keeps_the_result(budget, tmp_path):
    dense, data = tiny.bert(hf.BertForMaskedLM), tiny.tokens(8)
    compressor = Compressor(copy.deepcopy(dense), OBCConfig(budget=budget), work_dir=tmp_path)
    with pytest.raises(OBCError, match="misses the closeness of .*% of the predictions agree.*force=True") as error:
        compressor.compress(data, progress=False)
    assert tiny.same_weights(compressor.model, dense) and not hasattr(compressor.model.config, "quantization_config")
    with pytest.warns(OBCWarning, match="misses the closeness"):
        report = compressor.compress(data, progress=False, force=True)
    assert tiny.same_weights(load(kept_by(error)), compressor.model) and report.reduction["flops"] > 1.05
    compressor.save_pretrained(tmp_path / "accepted")


def test_a_missed_speed_fails_but_the_stopwatchs_noise_does_not(clock, timings, tmp_path):
    def compress(reached):
        timings[:] = [reached]
        config = OBCConfig(budget=Budget("latency", 1.5, runtime="torch"))
        return Compressor(tiny.mlp(16, 512, 8), config, work_dir=tmp_path).compress(tiny.vectors(), progress=False)

    with pytest.raises(OBCError, match=r"0\.20x as fast in torch, and not the 1.5x asked for") as error:
        compress(0.2)
    assert load(kept_by(error), tiny.mlp(16, 512, 8))[0].out_features < 512
    assert not compress(1.48).warning


def test_a_result_far_beyond_the_factor_is_taken_back(clock, timings):
    def width_after(*reached):
        timings[:] = reached
        budget = Budget("latency", 3, runtime="torch")
        return tiny.compressed(tiny.mlp(16, 512, 8), tiny.vectors(), budget=budget)[0].model[0].out_features

    assert width_after(6, 3.1) >= 2 * width_after(3.1)


def test_a_latency_budget_takes_every_harmless_step(clock):
    model, budget = tiny.bert(hf.BertModel), Budget("latency", 1.1, runtime="frozen", levels="int8")
    report = tiny.compressed(model, tiny.tokens(8), budget=budget, ignore=["pooler"])[1]
    assert [layer.level for layer in report.layers.values()] == ["w7s+a8"] * 12 and report.speed["speed_up"] > 1.8


def test_a_ruined_result_is_saved_only_by_force(tmp_path):
    tiny.compressed(tiny.llama(), tiny.tokens(), bits=8)[0].save_pretrained(tmp_path)
    good, compressor = load(tmp_path), Compressor(tiny.llama(), OBCConfig(sparsity=0.99))
    with pytest.warns(OBCWarning, match="far from the original"):
        compressor.compress(tiny.tokens(), progress=False)
    for save in (compressor.save_pretrained, compressor.model.save_pretrained):
        with pytest.raises(OBCError, match="far from the original.*Nothing is lost") as error:
            save(tmp_path)
        assert tiny.same_weights(load(tmp_path), good) and tiny.same_weights(load(kept_by(error)), compressor.model)
    compressor.save_pretrained(tmp_path, force=True)
    assert tiny.same_weights(load(tmp_path), compressor.model)


def test_figures_go_once_the_weights_are_no_longer_those_that_were_measured(tmp_path):
    def saved(model):
        model.save_pretrained(tmp_path)
        return json.loads((tmp_path / "obc.json").read_text())

    compressor, report = tiny.compressed(tiny.llama(), tiny.tokens(), bits=8)
    compressor.save_pretrained(tmp_path, scores={"f1": 1})
    for frozen in (True, False):
        manifest = saved(model := load(tmp_path, frozen=frozen))
        assert manifest["closeness"] == pytest.approx(report.closeness, rel=1e-3) and manifest["scores"]
    with torch.no_grad():
        model.model.norm.weight.neg_()
    manifest = saved(model)
    assert not manifest["closeness"] and not manifest["scores"] and manifest["size"]


@pytest.mark.parametrize("format", ["compressed-tensors", "onnx"])
def test_an_export_states_its_own_closeness_or_none(format, tmp_path):
    dense = tiny.llama(1)
    dense.model.layers[0].input_layernorm.weight.data[3] = 40  # which a smoothing takes up
    compressor, report = tiny.compressed(dense, tiny.tokens(8), bits=7, symmetric=True, activation_bits=8)
    compressor.save_pretrained(tmp_path / "judged", format)
    if format == "onnx":
        exported = RUNTIMES["onnxruntime"].open(tmp_path / "judged")
    else:
        exported = hf.AutoModelForCausalLM.from_pretrained(tmp_path / "judged")
    ids = {"input_ids": torch.cat([case.batch.kwargs["input_ids"] for case in compressor._reference.cases])}
    ours, theirs = (tiny.output(model, ids).double().log_softmax(-1) for model in (exported, dense))
    manifest = json.loads((tmp_path / "judged/obc.json").read_text())
    assert manifest["closeness"]["kl"] == pytest.approx(
        float((theirs.exp() * (theirs - ours)).sum(-1).mean()), rel=0.02
    )
    assert manifest["closeness"]["kl"] != pytest.approx(report.closeness["kl"], rel=0.02) and not manifest["size"]

    compressor.save_pretrained(tmp_path / "packed")
    Compressor(load(tmp_path / "packed"), OBCConfig()).save_pretrained(tmp_path / "later", format)
    assert not json.loads((tmp_path / "later/obc.json").read_text())["closeness"]
