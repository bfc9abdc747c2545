import random

import pytest
import torch

from benchmarks import baselines
from optimum_obc import OBCConfig, OBCError, solve_layer
from optimum_obc.config.level import METHODS, Level
from optimum_obc.solvers.hessian import invert
from optimum_obc.solvers.problem import Problem

from . import printed


def draw_settings(seed):
    draw = random.Random(seed)
    pattern = draw.choice(
        [{}, {"sparsity": 0.6}, {"sparsity": "2:4"}, {"sparsity": "1:4"}, {"sparsity": 0.5, "block_size": 4}]
    )
    grid = {"bits": draw.randint(2, 8), "symmetric": draw.random() < 0.5, "group_size": draw.choice([None, 8, 20])}
    return pattern | (grid if not pattern or draw.random() < 0.6 else {})


def holds_pattern(weight, level):
    zeros = weight == 0
    if level.n_of_m:
        return bool(((~zeros).unflatten(-1, (-1, level.n_of_m[1])).sum(-1) <= level.n_of_m[0]).all())
    return zeros.unflatten(-1, (-1, level.period)).all(-1).float().mean() >= level.zero_share - 1e-6


def holds_grid(weight, level):
    groups = weight.flatten(0, -2).split(level.group_size or weight.shape[-1], 1)
    return not level.bits or all(len(row.unique()) <= 2**level.bits for group in groups for row in group)


@pytest.mark.parametrize("seed", range(25))
def test_every_method_holds_its_level_and_refined_is_never_worse(seed, device):
    settings = draw_settings(seed)
    weight, hessian = printed.random_layer(7, 32, seed)
    weight *= torch.rand(7, 32) > 0.2 * (seed % 2)
    arguments, losses = (weight.float().to(device), hessian.float().to(device)), {}
    for method in METHODS:
        result = solve_layer(*arguments, OBCConfig(method=method, **settings))
        solved, losses[method] = result.weight.cpu(), result.relative_loss
        assert holds_pattern(solved, Level(**settings)) and holds_grid(solved, Level(**settings))
        assert not solved[weight == 0].any()
        assert result.relative_loss == pytest.approx(printed.relative_loss(weight, solved, hessian), rel=1e-3)
    assert losses["refined"] <= losses["exact"] * (1 + 1e-6)
    assert torch.equal(arguments[0].cpu(), weight.float()) and torch.equal(arguments[1].cpu(), hessian.float())


@pytest.mark.parametrize("method", ["refined", "fast"])
@pytest.mark.parametrize("settings", [{"bits": 2}, {"bits": 4}, {"sparsity": "2:4"}, {"sparsity": 0.7}])
def test_better_than_gptq_and_sparsegpt(method, settings):
    weight, hessian = printed.random_layer(16, 64)
    problem = Problem.alone(weight[None], invert(hessian[None], 0.01, True), Level(**settings), weight.dtype)
    rival = (baselines.gptq if "bits" in settings else baselines.sparsegpt)(problem).weight[0]
    ours = solve_layer(weight, hessian, OBCConfig(method=method, **settings))
    assert ours.relative_loss < printed.relative_loss(weight, rival, hessian)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("damping", [0, 0.01])
def test_dead_and_identical_inputs(method, damping):
    x = torch.randn(16, 100)
    x[3], x[5] = 0, x[4]
    result = solve_layer(
        torch.randn(4, 16), x @ x.T / 50, OBCConfig(sparsity=0.5, bits=4, method=method, damping=damping)
    )
    assert result.weight.isfinite().all() and result.relative_loss < 0.3
    assert result.damping == damping if damping else 0 < result.damping <= 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_a_wide_spectrum_and_any_scale(method):
    basis = torch.linalg.qr(torch.randn(32, 32, dtype=torch.float64)).Q
    hessian, weight = basis * torch.logspace(0, -10, 32) @ basis.T, torch.randn(4, 32)
    masks = [
        solve_layer(weight, hessian * s, OBCConfig(sparsity=0.5, method=method)).weight == 0 for s in (1, 1e-12, 1e12)
    ]
    assert masks[0].equal(masks[1]) and masks[0].equal(masks[2])
    assert solve_layer(weight, hessian, OBCConfig(sparsity=0.5, method=method, damping=0)).relative_loss < 1e-2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("bits", range(2, 9))
def test_positive_constant_and_zero_rows(method, symmetric, bits):
    weight = torch.stack([torch.rand(8) + 1, torch.full((8,), 0.7), torch.full((8,), -0.7), torch.zeros(8)])
    result = solve_layer(weight, torch.eye(8), OBCConfig(bits=bits, symmetric=symmetric, method=method)).weight
    torch.testing.assert_close(result[1:], weight[1:])
    assert (result[0] - weight[0]).abs().max() <= 2 / (2 ** (bits - 1) - 1)


@pytest.mark.parametrize(
    "weight, hessian, message",
    [
        (torch.ones(2, 4), torch.eye(4) * torch.nan, "NaN"),
        (torch.ones(2, 4) * torch.inf, torch.eye(4), "infinity"),
        (torch.ones(2, 4), -torch.eye(4), "positive definite"),
        (torch.ones(2, 4), torch.eye(3), "4×4"),
        (torch.ones(2, 6), torch.eye(6), "multiple of 4"),
        (torch.ones(4), torch.eye(4), "two dimensions"),
    ],
)
def test_bad_problems_are_refused(weight, hessian, message):
    with pytest.raises(OBCError, match=message):
        solve_layer(weight, hessian, OBCConfig(sparsity="2:4"))
