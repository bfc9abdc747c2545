import pytest
import torch

from optimum_obc import OBCConfig, OBCError, solve_layer
from optimum_obc.number_formats import Integers
from optimum_obc.solvers import backends, batched, cpu, exact
from optimum_obc.solvers.scales import search_grid
from optimum_obc.solvers.tasks import GreedyTask

from . import printed


def solved(weight, hessian, device, **settings):
    return solve_layer(weight.to(device), hessian.to(device), OBCConfig(method="exact", **settings)).weight.cpu()


@pytest.mark.parametrize("rule", [{}, {"block": 4}, {"block": 3}, {"n_of_m": (2, 4)}, {"n_of_m": (1, 8)}])
def test_steps_are_those_of_the_printed_algorithm(backend, device, rule):
    weight, hessian = printed.random_layer(2, 72)
    expected = [printed.prune_row(row, hessian, **rule) for row in weight]
    tensors = (x.to(device) for x in (weight, torch.linalg.inv(hessian)[None], torch.zeros(2, dtype=torch.long)))
    trace = backend.greedy(GreedyTask(*tensors, len(expected[0]) * rule.get("block", 1), **rule))
    tolerance = 2 * printed.rounding_bound(hessian)  # both sides round
    for row, steps in enumerate(expected):
        assert trace.order[row, : len(steps)].tolist() == [p for p, _, _ in steps]
        losses = [loss for _, loss, _ in steps]  # squares, which doubles their relative error
        assert trace.losses[row, : len(steps)].tolist() == pytest.approx(losses, rel=2 * tolerance)
        torch.testing.assert_close(trace.weight[row].cpu(), steps[-1][2], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("share, block", [(0.5, 1), (0.9, 1), (0.75, 4)])
def test_rows_merge_as_printed(backend, device, share, block):
    weight, hessian = printed.random_layer(20, 16)
    weight *= torch.logspace(-1, 0.5, 20)[torch.randperm(20), None]
    expected = printed.prune(weight, printed.damped(hessian), share, block)
    torch.testing.assert_close(solved(weight, hessian, device, sparsity=share, block_size=block), expected)


@pytest.mark.parametrize("sparsity", [None, "2:4", 0.5])
@pytest.mark.parametrize(
    "bits, symmetric, group_size", [(2, False, None), (3, True, None), (4, False, 16), (8, True, 32)]
)
def test_quantization_is_as_printed(backend, device, sparsity, bits, symmetric, group_size):
    weight, hessian = printed.random_layer(3, 72, seed=bits)
    start = solved(weight, hessian, device, sparsity=sparsity)
    grid = search_grid(start, Integers(bits, symmetric, group_size), torch.float64)
    scale, zero = (x.expand_as(start) for x in grid.spread(72))
    expected = [
        printed.quantize_row(start[r], printed.damped(hessian), scale[r], zero[r], 2**grid.format.bits - 1)
        for r in range(3)
    ]
    actual = solved(weight, hessian, device, sparsity=sparsity, bits=bits, symmetric=symmetric, group_size=group_size)
    torch.testing.assert_close(actual, torch.stack(expected))


@pytest.mark.parametrize(
    "settings", [{"sparsity": "2:4"}, {"sparsity": 0.75}, {"sparsity": 0.75, "block_size": 4}, {"bits": 3}]
)
def test_back_ends_agree_on_weights_that_are_already_zero(monkeypatch, settings):
    weight, hessian = printed.random_layer(6, 80)
    weight *= torch.rand(6, 80) > 0.3
    by_kernel = solved(weight, hessian, "cpu", **settings)
    monkeypatch.setattr(exact, "backend_for", lambda _: backends.TORCH)
    torch.testing.assert_close(solved(weight, hessian, "cpu", **settings), by_kernel)
    assert not by_kernel[weight == 0].any()


@pytest.mark.parametrize("rule", [{}, {"block": 4}, {"n_of_m": (2, 4)}, {"grid": torch.empty(3, 3, 1, device="meta")}])
def test_torch_back_end_never_reads_from_its_device(rule):
    with torch.device("meta"):
        task = GreedyTask(torch.empty(3, 68), torch.empty(1, 68, 68), torch.zeros(3, dtype=torch.long), 68, **rule)
    assert all(tensor.is_meta for tensor in batched.run(task))


def test_float32_and_threads_change_only_near_ties():
    weight, hessian = printed.random_layer(16, 800)
    config = OBCConfig(method="exact", sparsity="2:4", bits=4)
    single = solve_layer(weight.float(), hessian.float(), config)
    torch.set_num_threads(2)
    assert solve_layer(weight.float(), hessian.float(), config).relative_loss == pytest.approx(
        single.relative_loss, rel=0.02
    )
    assert solve_layer(weight, hessian, config).relative_loss == pytest.approx(single.relative_loss, rel=0.02)


def test_a_lost_pivot_is_an_error():
    with pytest.raises(OBCError, match="pivot"):
        cpu.run(GreedyTask(torch.ones(1, 4), -torch.eye(4)[None], torch.zeros(1, dtype=torch.long), 4))


@pytest.mark.parametrize("bits", [2, 4])
def test_grid_search_against_brute_force(bits):
    for row in torch.randn(5, 50, dtype=torch.float64) ** 3:
        low, high, top = min(row.min(), 0), max(row.max(), 0), 2**bits - 1
        zero = (-low / (high - low) * top).round()
        scales = [(high - low) / top * (1 - step / 100) for step in range(80)]
        errors = [((((row / s).round() + zero).clamp(0, top) - zero) * s - row).abs().pow(2.4).sum() for s in scales]
        assert search_grid(row[None], Integers(bits)).scale.item() == pytest.approx(
            float(scales[errors.index(min(errors))])
        )


def test_a_hessian_that_is_not_positive_is_an_error(backend, device):
    mask = torch.ones(1, 4, dtype=torch.bool)
    tensors = -torch.eye(4)[None], torch.zeros(1, dtype=torch.long), mask, torch.ones(1, 4)
    with pytest.raises(OBCError, match="pivot"):
        backend.solve_on_masks(*(x.to(device) for x in tensors))
