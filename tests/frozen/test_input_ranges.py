"""Smoothed inputs and ranges for each token, in the frozen layers, against the same product in float64."""

import copy
import pickle
import random
from dataclasses import replace

import pytest
import torch
from torch import nn

from optimum_obc import freeze
from optimum_obc.config.level import Level
from optimum_obc.frozen import layouts
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.kinds import all_layers
from optimum_obc.layers.state import install, remove_rounding_hook, state_of
from optimum_obc.runtimes.stand_ins import stand_in
from optimum_obc.solvers.activations import ActivationGrid
from optimum_obc.solvers.smoothing import Smoothing
from optimum_obc.storage.packed import pack

pytestmark = pytest.mark.usefixtures("form")


def at_random(module, draw):
    (layer,) = all_layers(module)
    axes, bits = layer.trailing_axes, draw.choice([8, 8, 4])
    level = Level(bits=draw.choice([7, 7, 8, 4, None]), symmetric=True, group_size=draw.choice([None, None, None, 8]))
    level = replace(level, sparsity=draw.choice([None, 0.5]))
    means = torch.randn(layer.channels) * (not axes) * draw.choice([0, 1])
    smoothing = Smoothing.balancing(torch.randn(layer.channels).mul(2).exp(), torch.ones(layer.channels), means, axes)
    per_token = not axes and draw.random() < 0.8
    grid = ActivationGrid(bits, 2**-5, 2 ** (bits - 1), per_token, draw.choice([smoothing, smoothing, None]))
    matrix, header = stand_in(layer, level)
    install(layer, pack(matrix, replace(header, activation=grid)), EditLog())
    return module.requires_grad_(False)


def check(module, x):
    exact, frozen = copy.deepcopy(module).double(), pickle.loads(pickle.dumps(freeze(copy.deepcopy(module))))
    remove_rounding_hook(exact)
    expected = exact(state_of(all_layers(module)[0]).header.activation(x).double())
    torch.testing.assert_close(frozen(x).double(), expected, rtol=0, atol=5e-5 * (1 + float(expected.abs().max())))
    assert frozen.weight.equal(module.weight)


@pytest.mark.parametrize("seed", range(30))
def test_linear_layers(seed, monkeypatch):
    draw = random.Random(seed)
    monkeypatch.setattr(layouts, "_time_in_onednn", lambda: (0.01, 9)[seed % 2])
    torch.set_num_threads(draw.choice([1, 2]))
    columns, rows = (draw.choice([3, 17, 64, 100, 388]) for _ in range(2))
    module = at_random(nn.Linear(columns, rows, bias=draw.random() < 0.7), draw)
    for tokens in (1, draw.choice([2, 4, 16, 17]), draw.choice([65, 200])):
        x = torch.randn(tokens, columns) * torch.randn(tokens, 1).mul(2).exp()
        x[tokens // 2 :: 7] *= draw.choice([0, 1])
        check(module, x.abs() if draw.random() < 0.3 else x)


@pytest.mark.parametrize("seed", range(12))
def test_convolutions(seed):
    draw = random.Random(seed)
    options = {"padding": draw.choice([0, 1]), "stride": draw.choice([1, 2]), "groups": draw.choice([1, 1, 2])}
    channels, side = draw.choice([6, 16, 72]), draw.choice([3, 9])
    module = at_random(nn.Conv2d(channels, 20, draw.choice([1, 3]), **options), draw)
    check(module, torch.randn(3, channels, side, side))


@pytest.mark.parametrize("seed", range(4))
def test_a_token_is_not_moved_by_the_others(seed):
    frozen, x = freeze(at_random(nn.Linear(100, 40), random.Random(seed))), torch.randn(40, 100)
    alone = frozen(x[3:20])
    for neighbour in (1e6, torch.inf, torch.nan):
        x[2] = x[20] = neighbour
        torch.testing.assert_close(frozen(x)[3:20], alone, atol=1e-4, rtol=1e-4)
