"""Latency budgets that name a runtime."""

import json

import pytest
import torch
from torch import nn

from optimum_obc import Budget, OBCConfig, OBCError, OBCWarning, load
from optimum_obc.budget import runtime_timing, speed_check
from optimum_obc.budget.costs import Latency
from optimum_obc.checkpoint.card import model_card
from optimum_obc.config.level import Level
from optimum_obc.config.options import DataOptions
from optimum_obc.data.calibration import read_calibration_data
from optimum_obc.frozen.freezing import is_frozen
from optimum_obc.layers.kinds import all_layers
from optimum_obc.runtimes import layers, speed, stopwatch

from .. import tiny
from ..clock import work

IMAGES = torch.randn(32, 4, 6, 6, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("runtime, reduction", [("torch", 2), ("frozen", 3)])
def test_rehearsals_correct_the_prices_so_that_one_solve_is_enough(clock, runtime, reduction, tmp_path):
    model, data = tiny.bert(intermediate_size=64), tiny.tokens()
    compressor, report = tiny.compressed(model, data, budget=Budget("latency", reduction, runtime=runtime))
    assert [call for call in clock["calls"] if call[0]] == [(True, False, runtime == "frozen")]
    assert reduction <= report.speed["speed_up"] == report.reduction["latency"] < 1.25 * reduction
    assert report.speed["batches"] == ["8x12"] and not is_frozen(compressor.model)
    assert any(block["after"] < block["before"] for block in report.shapes.values())

    compressor.save_pretrained(tmp_path)
    served = load(tmp_path, frozen=runtime == "frozen")
    assert (work(model) + 300) / (work(served) + 300) == pytest.approx(report.speed["speed_up"], abs=1e-3)
    card = model_card(json.loads((tmp_path / "obc.json").read_text()), "me/model", "transformers")
    report.save_html(tmp_path / "report.html")
    for text in (card, str(report), (tmp_path / "report.html").read_text()):
        assert f"{report.speed['speed_up']:.2f}x as fast" in text.replace("×", "x") and "unseen samples" in text
    assert ("frozen=True" in card) == (runtime == "frozen")


def test_a_result_that_falls_short_is_solved_again_from_the_dense_model(clock, monkeypatch):
    model, data, budget = tiny.mlp(16, 128, 8), tiny.vectors(), Budget("latency", 2, runtime="torch")
    clock["final"] = 1.3
    compressor, report = tiny.compressed(model, data, budget=budget)
    assert report.speed["speed_up"] >= 2 and sum(call[0] for call in clock["calls"]) > 1
    share = 1 - compressor.model[0].out_features / 128
    assert tiny.same_weights(compressor.model, tiny.compressed(model, data, ffn_sparsity=share)[0].model)

    monkeypatch.setattr(speed_check, "MOST_ATTEMPTS", 1)
    with pytest.warns(OBCWarning, match="and not the 2x asked for"):
        assert tiny.compressed(model, data, budget=budget)[1].reduction["latency"] < 2


@pytest.mark.parametrize("longer, timings, reported", [(2.03, [10, 40], 2.03), (1.9, [10, 40, 10], 2.1)])
def test_a_narrow_miss_is_timed_for_longer_first(clock, monkeypatch, longer, timings, reported):
    speeds, lengths = iter([1.97, longer, 2.1]), []

    def measure(*arguments, real=speed.measure_speed):
        lengths.append(arguments[-1])
        return real(*arguments) | {"speed_up": next(speeds)}

    monkeypatch.setattr(speed_check.SpeedCheck, "rehearse", lambda *_: None)
    monkeypatch.setattr(speed, "measure_speed", measure)
    report = tiny.compressed(tiny.mlp(16, 128, 8), tiny.vectors(), budget=Budget("latency", 2, runtime="torch"))[1]
    assert lengths == timings and report.speed["speed_up"] == reported


def test_a_speed_that_the_stopwatch_denies_is_refused_before_any_layer_is_solved(clock):
    clock["overhead"] = 2500
    with pytest.raises(OBCError, match=r"out of reach: the best with these levels is [12]\.\d\dx"):
        tiny.compressed(tiny.mlp(16, 128, 8), tiny.vectors(), budget=Budget("latency", 4, runtime="frozen"))
    assert not any(call[0] for call in clock["calls"])


def test_a_model_without_blocks_still_gets_zeros_and_bits(clock):
    clock["overhead"] = 0
    with pytest.warns(OBCWarning, match="No matrix can shrink"):
        report = tiny.compressed(tiny.mlp(16, 64), tiny.vectors(), budget=Budget("latency", 4, runtime="frozen"))[1]
    assert "/4+w7s+a8" in report.layers["0"].level and report.speed["speed_up"] >= 4


def test_the_int8_menu_reaches_a_speed_without_zeros(clock):
    budget = Budget("latency", 3, runtime="frozen", levels=["structured", "int8"])
    report = tiny.compressed(tiny.mlp(16, 128, 8), tiny.vectors(), budget=budget)[1]
    assert report.speed["speed_up"] >= 3 and {layer.level for layer in report.layers.values()} == {"w7s+a8"}


@pytest.mark.parametrize("runtime", ["frozen", "openvino"])
def test_the_real_stopwatch_runs_in_each_runtime(runtime, monkeypatch):
    monkeypatch.setattr(stopwatch, "MOST_ROUNDS", 2)
    monkeypatch.setattr(speed_check.SpeedCheck, "rehearse", lambda *_: None)
    monkeypatch.setattr(speed_check, "MOST_ATTEMPTS", 1)
    model, data = tiny.build("convnet")
    report = tiny.compressed(model, data, budget=Budget("latency", 1, runtime=runtime))[1]
    assert report.speed["runtime"] == runtime and 0 < report.speed["low"] <= report.speed["high"]
    menus = {layer: [Level(0.5, 4, 7, True, None, 8)] for layer in all_layers(model)}
    batch = read_calibration_data(data, model, None, DataOptions()).typical
    with torch.no_grad():
        assert all(min(row.values()) > 0 for row in layers.time_layers(model, batch, menus, runtime)[0].values())


def test_the_stopwatch_sees_through_a_machine_that_changes_its_pace(monkeypatch):
    elapsed, draw = [0.0], torch.Generator().manual_seed(0)

    def taking(seconds):
        stall = 20 * (float(torch.rand((), generator=draw)) < 0.1)
        elapsed[0] += seconds * (1 + int(elapsed[0] / 10) % 3 + stall)

    monkeypatch.setattr(stopwatch, "now", lambda: elapsed[0])
    times = stopwatch.time_in_turns({"slow": lambda: taking(0.3), "fast": lambda: taking(0.1)}, 1)
    assert stopwatch.Ratio.of(times["slow"], times["fast"]).median == pytest.approx(3)


def test_the_batches_that_are_timed_are_the_users_own(folders):
    def shapes(data, batch_size=None):
        calibration = read_calibration_data(data, tiny.bert(), tiny.tokenizer(), DataOptions(batch_size=batch_size))
        return [x.kwargs["input_ids"].shape for x in speed.batches_to_time(tiny.bert(), calibration, batch_size)]

    padded = tiny.tokenizer()(tiny.texts(5), padding="max_length", max_length=20, return_tensors="pt")
    assert shapes([dict(padded)] * 2) == [(5, 20)] * 2
    assert {shape[0] for shape in shapes(tiny.texts(), 1)} == {1}


def test_a_runtime_is_checked_and_stored():
    for arguments, message in ((("flops", "torch"), "only goes with"), (("latency", "onnx"), "Unknown runtime")):
        with pytest.raises(OBCError, match=message):
            Budget(arguments[0], 2, runtime=arguments[1])
    config = OBCConfig(budget=Budget("latency", 2, runtime="openvino"))
    assert OBCConfig.from_dict(config.to_dict()).budget == config.budget


def test_a_refusal_names_the_best_speed_that_was_seen(clock, monkeypatch):
    speeds = iter([1.3, 1.2, 1.1, 1.0])
    monkeypatch.setattr(speed, "measure_speed", lambda *_: dict.fromkeys(("speed_up", "high"), next(speeds)))
    with pytest.raises(OBCError, match=r"the best with these levels is 1\.30x"):
        tiny.compressed(tiny.mlp(16, 128, 8), tiny.vectors(), budget=Budget("latency", 2, runtime="torch"))


def test_a_latency_budget_cuts_in_steps_that_suit_the_kernels(clock):
    model, clock["overhead"] = tiny.mlp(16, 16, 16), 1
    budgets = Budget("flops", 1.2, levels="structured"), Budget("latency", 1.2, runtime="torch")
    widths = [tiny.compressed(model, tiny.vectors(), budget=budget)[0].model[0].out_features for budget in budgets]
    assert widths == [12, 8]


def test_a_layers_overhead_is_its_time_without_any_weights():
    menu = [Level(), *(Level(share, 4, 7, True, None, 8) for share in (0.2, 0.5, 0.9))]
    times = {str(level): 3 + 10 * (1 - level.zero_share) for level in menu}
    assert runtime_timing.overhead(menu, times) == pytest.approx(3)
    assert runtime_timing.overhead(menu, times | {"dense": 2}) == 2
    assert runtime_timing.overhead(menu[:2], times) == 0
    assert runtime_timing.overhead(menu, dict.fromkeys(times, 5)) == 0  # zeros gain nothing, so they tell nothing


def test_a_cut_saves_no_overhead_unless_it_empties_the_layer():
    first = all_layers(tiny.mlp(16, 32, 8))[0]
    table = {"other": 0, "layers": {first.name: {"dense": 10}}}
    latency = Latency(table, {first: [Level()]}, {}, {first: 4})
    for rows, expected in ((32, 10), (16, 7), (8, 5.5), (0, 0)):
        first.module.weight = nn.Parameter(torch.zeros(rows, 16))
        assert latency.costs().of(first, Level()) == expected


def test_a_speed_that_overheads_seem_to_rule_out_is_left_to_the_stopwatch(clock):
    clock["each layer"], clock["overhead"] = 500, 0  # the prices then promise less than 3x
    model = nn.Sequential(nn.Conv2d(4, 64, 2))
    with pytest.warns(OBCWarning, match="No matrix can shrink"):
        report = tiny.compressed(model, IMAGES, budget=Budget("latency", 6, runtime="frozen"))[1]
    assert report.speed["speed_up"] >= 6


def test_the_prices_of_cut_convolutions_hold_without_a_rehearsal(clock, monkeypatch):
    monkeypatch.setattr(speed_check.SpeedCheck, "rehearse", lambda *_: None)
    monkeypatch.setattr(speed_check, "MOST_ATTEMPTS", 1)
    model = nn.Sequential(nn.Conv2d(4, 32, 3), nn.ReLU(), nn.Conv2d(32, 8, 1))
    model[2].weight.data[:, 16:] *= 1e-3  # so that removing these channels is all but harmless
    clock["each layer"], clock["overhead"] = 500, 1000
    compressor, report = tiny.compressed(model, IMAGES, budget=Budget("latency", 1.8, runtime="frozen"))
    assert compressor.model[0].out_channels < 32 and report.speed["speed_up"] >= 1.8
