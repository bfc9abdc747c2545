import itertools
import random
from xml.etree import ElementTree

import pytest
import torch
from torch import nn

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, sweep
from optimum_obc.budget import database, knapsack
from optimum_obc.solvers import exact

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)


@pytest.mark.parametrize("seed", range(30))
def test_the_knapsack_against_brute_force(seed):
    draw = random.Random(seed)
    sizes = [draw.randint(1, 5) for _ in range(5)]
    costs, scores = ([[draw.random() * 10 ** draw.randint(0, 2) for _ in range(n)] for n in sizes] for _ in range(2))
    limit = sum(map(min, costs)) * draw.choice([1, 1.2, 3, 1000])

    def total(table, choice):
        return sum(row[option] for row, option in zip(table, choice, strict=True))

    chosen = knapsack.choose(costs, scores, limit)
    within = [choice for choice in itertools.product(*map(range, sizes)) if total(costs, choice) <= limit]
    assert total(costs, chosen) <= limit and total(scores, chosen) == pytest.approx(
        min(total(scores, c) for c in within)
    )


@pytest.mark.parametrize("settings", [{}, tiny.PAPER, {"method": "fast"}])
def test_a_flop_budget_is_met_and_beats_uniform_sparsity(settings):
    model, data = tiny.mlp(16, 64, 64, 8), tiny.vectors()
    compressor, report = tiny.compressed(model, data, budget=Budget("flops", 4), **settings)
    weights = torch.cat([layer.weight.flatten() for layer in compressor.model[::2]])
    assert 4 <= weights.numel() / weights.count_nonzero() < 4.12
    assert report.reduction["flops"] == pytest.approx(weights.numel() / int(weights.count_nonzero()))
    uniform = tiny.compressed(model, data, sparsity=0.75, **settings)[0].model
    assert tiny.error(compressor.model, model, data) < tiny.error(uniform, model, data)


@pytest.mark.parametrize("levels, reduction", [(None, 10), ("cpu", 8)])
def test_the_papers_menus(levels, reduction):
    report = tiny.compressed(*tiny.build("convnet"), budget=Budget("bops", reduction, levels=levels))[1]
    assert report.reduction["bops"] >= reduction and all("+a" in layer.level for layer in report.layers.values())


@pytest.mark.parametrize("name, reduction", [("sequential", 3), ("bert", 1.5), ("vit", 1.4)])
def test_size_is_the_bytes_of_the_file(name, reduction, tmp_path):
    compressor, report = tiny.compressed(*tiny.build(name), budget=Budget("size", reduction), **tiny.PAPER)
    sizes = {}
    for format in ("dense", "packed"):
        compressor.save_pretrained(tmp_path / format, format)
        sizes[format] = (tmp_path / format / "model.safetensors").stat().st_size
    assert reduction <= report.reduction["size"] <= sizes["dense"] / sizes["packed"] < 1.3 * reduction


def test_an_unreachable_budget_states_the_best():
    with pytest.raises(OBCError, match=r"best with these levels is 16\.00x"):
        tiny.compressed(tiny.mlp(), tiny.vectors(), budget=Budget("bops", 17))
    assert tiny.compressed(tiny.mlp(), tiny.vectors(), budget=Budget("bops", 16))[1].reduction["bops"] == 16


def test_a_table_of_timings_decides():
    layers = {"0": {"dense": 1, "w8s+a8": 1.5}, "2": {"dense": 8, "w8s+a8": 4, "75%/4+w8s+a8": 2}, "4": {"dense": 1}}
    report = tiny.compressed(
        tiny.mlp(), tiny.vectors(), budget=Budget("latency", 1.9, timings={"other": 2, "layers": layers})
    )[1]
    assert {name: layer.level for name, layer in report.layers.items()} == {"2": "75%/4+w8s+a8"}
    assert report.reduction["latency"] == 12 / 6


def test_layers_are_timed_with_onnxruntime():
    budget = Budget("latency", 1000)
    with pytest.raises(OBCError, match=r"best with these levels is \d+\.\d\dx"):
        tiny.compressed(*tiny.build("convnet"), budget=budget)


def test_a_second_budget_repeats_neither_the_greedy_run_nor_the_scoring(tmp_path, monkeypatch):
    model, data = tiny.build("sequential")
    expected = tiny.compressed(model, data, budget=Budget("flops", 3), **tiny.PAPER)[0].model
    tiny.compressed(model, data, budget=Budget("flops", 2), work_dir=tmp_path, **tiny.PAPER)
    monkeypatch.delattr(exact, "rank")
    monkeypatch.delattr(database.LevelDatabase, "tensors")
    assert tiny.same_weights(
        tiny.compressed(model, data, budget=Budget("flops", 3), work_dir=tmp_path, **tiny.PAPER)[0].model, expected
    )


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right = nn.Linear(16, 16), nn.Linear(16, 16)

    def forward(self, x):
        return self.left(x), self.right(x)


def test_a_loss_of_ones_own_steers_the_choice(tmp_path):
    model, data = Pair(), tiny.vectors()
    for side, name in enumerate(("right", "left")):
        options = {"loss": lambda ours, dense, side=side: (ours[side] - dense[side]).square().mean()}
        report = tiny.compressed(model, data, options, budget=Budget("flops", 1.6), work_dir=tmp_path)[1]
        assert list(report.layers) == [name]


def test_a_sweep_leaves_the_model_dense_and_plots(tmp_path):
    compressor = Compressor(tiny.mlp(), OBCConfig(budget=Budget("flops", 2)))
    points = sweep(compressor, iter(tiny.vectors()), [4, 2], plot=tmp_path / "plot.svg", progress=False)
    assert (
        [point.asked for point in points] == [2, 4]
        and points[0].score < points[1].score
        and compressor.model[0].weight.all()
    )
    assert len(ElementTree.parse(tmp_path / "plot.svg").findall("{*}circle")) == 2
