"""Latency budgets that name a runtime."""

import json

import pytest
import torch
from torch import nn

from optimum_obc import Budget, OBCConfig, OBCError, OBCWarning, freeze, load, stopwatch
from optimum_obc.batches.batch import Batch
from optimum_obc.budget import latency, speed_check
from optimum_obc.budget.costs import Latency
from optimum_obc.checkpoint.card import model_card
from optimum_obc.config.level import Level
from optimum_obc.config.options import DataOptions
from optimum_obc.data.reading import read_calibration_data
from optimum_obc.frozen.freezing import is_frozen
from optimum_obc.layers.kinds import all_layers
from optimum_obc.layers.plan import make_plan
from optimum_obc.pipeline import stages
from optimum_obc.runtimes import RUNTIMES, speed
from optimum_obc.runtimes.generation import as_generations
from optimum_obc.runtimes.timings import measure_timings

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)

IMAGES = torch.randn(32, 4, 6, 6, generator=torch.Generator().manual_seed(0))
IN_BLOCKS = [Level(share / 10, 4, 7, True, None, 8) for share in range(2, 10)]


@pytest.fixture
def fits(monkeypatch):
    """The choice of each attempt at a model."""
    choices = []
    monkeypatch.setattr(stages, "_fit", lambda *x, real=stages._fit: choices.append(x[-1]) or real(*x))
    return choices


@pytest.fixture
def prices_alone(monkeypatch):
    """No draft corrects the prices, and no second attempt."""
    monkeypatch.setattr(speed_check.SpeedCheck, "rehearsed_limit", lambda check, *_: check._space.limit)
    monkeypatch.setattr(stages, "MOST_ATTEMPTS", 1)


def test_a_model_that_generates_is_priced_by_its_steps_and_its_tied_head_is_rounded(clock):
    model, data = tiny.llama(), tiny.tokens()
    compressor, report = tiny.compressed(model, data, budget=Budget("latency", 2, runtime="frozen"))
    assert report.speed["batches"] == ["8x6 and 6 new tokens"]
    assert freeze(compressor.model).lm_head.packed.header.bits == 8
    ignoring = OBCConfig(budget=Budget("latency", 2, runtime="frozen"), ignore=["*embed_tokens"])
    close = OBCConfig(budget=Budget("latency", closeness=0.99, runtime="frozen"))
    assert not make_plan(model, ignoring).tables and not make_plan(model, close).tables


def test_an_encoders_layers_run_once_for_a_generation_and_a_decoders_for_each_step(clock):
    model, data = tiny.build("t5")
    (generation,) = as_generations(model, [Batch((), data[0], len(data[0]["input_ids"]))], 1)
    layers = {layer.name: layer for layer in all_layers(model)}
    first, second = (layers[f"{side}.block.0.layer.0.SelfAttention.q"] for side in ("encoder", "decoder"))
    with torch.no_grad():
        table = measure_timings(RUNTIMES["torch"], model, generation, {first: [Level()], second: [Level()]}, []).table
    assert generation.steps > 1
    assert table["layers"][second.name]["dense"] == pytest.approx(
        generation.steps * table["layers"][first.name]["dense"]
    )


@pytest.mark.parametrize("runtime, reduction", [("torch", 2), ("frozen", 3)])
def test_a_budget_is_met_by_the_model_that_is_saved(clock, fits, runtime, reduction, tmp_path):
    model, data, clock.each_activation = tiny.bert(intermediate_size=64), tiny.tokens(), 150
    compressor, report = tiny.compressed(model, data, budget=Budget("latency", reduction, runtime=runtime))
    assert reduction <= report.speed["speed_up"] == report.reduction["latency"] < 1.25 * reduction
    assert report.speed["batches"] == ["8x12"] and not is_frozen(compressor.model) and len(fits) == 1

    compressor.save_pretrained(tmp_path)
    served = load(tmp_path, frozen=runtime == "frozen")
    expected = clock.time_of(model, data[0]) / clock.time_of(served, data[0])
    assert report.speed["speed_up"] == pytest.approx(expected, abs=1e-3)
    card = model_card(json.loads((tmp_path / "obc.json").read_text()), "me/model", "transformers")
    report.save_html(tmp_path / "report.html")
    for text in (card, str(report), (tmp_path / "report.html").read_text()):
        assert f"{report.speed['speed_up']:.2f}x as fast" in text.replace("×", "x") and "unseen samples" in text
    assert ("frozen=True" in card) == (runtime == "frozen")


def test_each_level_is_priced_at_its_share_of_a_pass(clock):
    model, clock.each_layer, clock.each_activation = tiny.mlp(40, 80, 20), 100, 1000
    menus = dict.fromkeys(all_layers(model), [Level(), Level(None, 1, 7, True, None, 8), *IN_BLOCKS])
    with torch.no_grad():
        table = measure_timings(RUNTIMES["frozen"], model, Batch((torch.randn(4, 40),), {}, 4), menus, []).table
    whole = 3200 + 1600 + 2 * 100 + 1000
    assert table["other"] == pytest.approx(1000 / whole)
    for name, weights in (("0", 3200), ("2", 1600)):
        expected = {"dense": weights, "w7s+a8": weights / 2} | {
            str(x): weights * (1 - x.zero_share) / 2 for x in IN_BLOCKS
        }
        assert table["layers"][name] == pytest.approx({key: (x + 100) / whole for key, x in expected.items()})


@pytest.mark.parametrize("runtime, reduction", [("torch", 1.5), ("torch", 3), ("frozen", 2.5), ("frozen", 6)])
def test_the_prices_alone_predict_the_speed(clock, prices_alone, fits, runtime, reduction):
    clock.surcharge = lambda module: 300 * isinstance(module, nn.Sequential)
    report = tiny.compressed(
        tiny.mlp(16, 128, 64, 8), tiny.vectors(), budget=Budget("latency", reduction, runtime=runtime)
    )[1]
    assert reduction <= fits[0].reduction == pytest.approx(report.speed["speed_up"], rel=0.02)


def test_the_prices_of_cut_convolutions_keep_their_overhead(clock, prices_alone, fits):
    model = nn.Sequential(nn.Conv2d(4, 32, 3), nn.ReLU(), nn.Conv2d(32, 8, 1))
    model[2].weight.data[:, 16:] *= 1e-3  # so that removing these channels is all but harmless
    clock.each_layer = 500
    compressor, report = tiny.compressed(model, IMAGES, budget=Budget("latency", 1.8, runtime="frozen"))
    assert compressor.model[0].out_channels < 32
    assert 1.8 <= fits[0].reduction == pytest.approx(report.speed["speed_up"], rel=0.02)


def test_drafts_correct_a_cost_that_the_prices_leave_out(clock, fits):
    clock.each_layer = 300  # the prices take a Linear layer's to shrink with it
    report = tiny.compressed(tiny.mlp(16, 512, 8), tiny.vectors(), budget=Budget("latency", 5, runtime="torch"))[1]
    assert len(fits) == 1 and 5 <= report.speed["speed_up"] < 6.5 < fits[0].reduction


def test_a_result_that_falls_short_is_solved_again_from_the_dense_model(clock, fits, monkeypatch):
    model, data, budget = tiny.mlp(16, 128, 8), tiny.vectors(), Budget("latency", 2, runtime="torch")
    clock.surcharge = lambda x: 400 * bool(fits) * (getattr(x, "out_features", 0) == 8 and x.in_features < 128)
    compressor, report = tiny.compressed(model, data, budget=budget)
    assert report.speed["speed_up"] >= 2 and len(fits) > 1
    fits.clear()
    clock.surcharge, width = lambda module: 0, compressor.model[0].out_features
    at_once = tiny.compressed(model, data, budget=Budget("flops", 127.9 / width, levels="structured"))[0]
    assert tiny.same_weights(compressor.model, at_once.model)

    fits.clear()
    monkeypatch.setattr(stages, "MOST_ATTEMPTS", 1)
    clock.surcharge = lambda x: 1500 * bool(fits) * (getattr(x, "out_features", 0) == 8 and x.in_features < 128)
    with pytest.warns(OBCWarning, match="and not the 2x asked for"):
        assert tiny.compressed(model, data, budget=budget)[1].reduction["latency"] < 2


@pytest.mark.parametrize("longer, timings, reported", [(2.03, [10, 30], 2.03), (1.9, [10, 30, 10], 2.1)])
def test_a_narrow_miss_is_timed_for_longer_first(clock, monkeypatch, longer, timings, reported):
    speeds, lengths = iter([1.97, longer, 2.1]), []

    def measure(*arguments, real=speed.measure_speed):
        lengths.append(arguments[-1])
        return real(*arguments) | {"speed_up": next(speeds)}

    monkeypatch.setattr(speed_check.SpeedCheck, "rehearsed_limit", lambda check, *_: check._space.limit)
    monkeypatch.setattr(speed, "measure_speed", measure)
    report = tiny.compressed(tiny.mlp(16, 128, 8), tiny.vectors(), budget=Budget("latency", 2, runtime="torch"))[1]
    assert lengths == timings and report.speed["speed_up"] == reported


def test_a_speed_that_the_stopwatch_denies_is_refused_before_any_layer_is_solved(clock, fits):
    clock.each_layer = 600  # which no cut saves, though the prices take it to
    with pytest.raises(
        OBCError, match=r"as fast in frozen is out of reach: the best with these levels is [123]\.\d\dx"
    ):
        tiny.compressed(tiny.mlp(16, 128, 8), tiny.vectors(), budget=Budget("latency", 4, runtime="frozen"))
    assert not fits


def test_a_model_without_blocks_still_gets_zeros_and_bits(clock):
    with pytest.warns(OBCWarning, match="No matrix can shrink"):
        report = tiny.compressed(tiny.mlp(16, 64), tiny.vectors(), budget=Budget("latency", 4, runtime="frozen"))[1]
    assert "/4+w7s+a8" in report.layers["0"].level and report.speed["speed_up"] >= 4


def test_the_int8_menu_reaches_a_speed_without_zeros(clock):
    budget = Budget("latency", 3, runtime="frozen", levels=["structured", "int8"])
    report = tiny.compressed(tiny.mlp(16, 128, 8), tiny.vectors(), budget=budget)[1]
    assert report.speed["speed_up"] >= 3 and {layer.level for layer in report.layers.values()} == {"w7s+a8"}


@pytest.mark.parametrize("runtime", ["frozen", "openvino"])
@tiny.may_warn("as fast in")  # which depends on the machine
def test_the_real_stopwatch_runs_in_each_runtime(runtime, prices_alone, monkeypatch):
    monkeypatch.setattr(stopwatch, "MOST_ROUNDS", 2)
    model, data = tiny.build("convnet")
    report = tiny.compressed(model, data, budget=Budget("latency", 1, runtime=runtime))[1]
    assert report.speed["runtime"] == runtime and 0 < report.speed["low"] <= report.speed["high"]
    menus, batch = dict.fromkeys(all_layers(model), IN_BLOCKS[:1]), Batch((data[0],), {}, 8)
    with torch.no_grad():
        table = measure_timings(RUNTIMES[runtime], model, batch, menus, []).table
    assert all(len(row) == 2 and min(row.values()) > 0 for row in table["layers"].values())


def test_building_for_a_runtime_leaves_the_model_as_it_is():
    compressed = tiny.compressed(*tiny.build("sequential"), bits=7, activation_bits=8)[0].model
    built = RUNTIMES["frozen"].build(compressed)
    assert is_frozen(built) and not is_frozen(compressed)
    assert tiny.error(built, freeze(compressed), tiny.vectors()) < tiny.ROUNDING


def test_the_stopwatch_sees_through_a_machine_that_changes_its_pace(monkeypatch):
    elapsed, draw = [0.0], torch.Generator().manual_seed(0)

    def taking(seconds):
        stall = 20 * (float(torch.rand((), generator=draw)) < 0.1)
        elapsed[0] += seconds * (1 + int(elapsed[0] / 10) % 3 + stall)

    monkeypatch.setattr(stopwatch, "now", lambda: elapsed[0])
    times = stopwatch.time_in_turns({"slow": lambda: taking(0.3), "fast": lambda: taking(0.1)}, 30)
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
    model = tiny.mlp(16, 16, 16)
    budgets = Budget("flops", 1.2, levels="structured"), Budget("latency", 1.2, runtime="torch")
    widths = [tiny.compressed(model, tiny.vectors(), budget=budget)[0].model[0].out_features for budget in budgets]
    assert widths == [12, 8]


def test_a_convolutions_overhead_is_its_time_without_any_weights():
    overhead, (convolution,), (linear,) = (
        RUNTIMES["frozen"].overhead,
        *map(all_layers, (nn.Conv2d(4, 4, 1), nn.Linear(4, 4))),
    )
    times = {level: 3 + 10 * (1 - level.zero_share) for level in (Level(), *IN_BLOCKS)}
    assert overhead(convolution, times) == pytest.approx(3) and not overhead(linear, times)
    assert overhead(convolution, times | {Level(): 2}) == 2
    assert not overhead(convolution, dict(list(times.items())[:2]))
    assert not overhead(convolution, dict.fromkeys(times, 5))  # zeros gain nothing, so they tell nothing


def test_a_cut_saves_no_overhead_unless_it_empties_the_layer():
    first = all_layers(tiny.mlp(16, 32, 8))[0]
    table = {"other": 0, "layers": {first.name: {"dense": 10}}}
    prices = Latency(table, {first: [Level()]}, {}, {first: 4})
    for rows, expected in ((32, 10), (16, 7), (8, 5.5), (0, 0)):
        first.module.weight = nn.Parameter(torch.zeros(rows, 16))
        assert prices.costs().of(first, Level()) == expected


def test_a_speed_that_overheads_seem_to_rule_out_is_left_to_the_stopwatch(clock, monkeypatch):
    def with_overheads(*arguments, real=latency.measure_timings):
        clock.each_layer = 500  # the prices then promise less than 3x
        timings, clock.each_layer = real(*arguments), 0
        return timings

    monkeypatch.setattr(latency, "measure_timings", with_overheads)
    model = nn.Sequential(nn.Conv2d(4, 64, 2))
    with pytest.warns(OBCWarning, match="No matrix can shrink"):
        report = tiny.compressed(model, IMAGES, budget=Budget("latency", 6, runtime="frozen"))[1]
    assert report.speed["speed_up"] >= 6
