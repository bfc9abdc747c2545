"""The Triton kernels: on a GPU if there is one, and otherwise in Triton's interpreter."""

from collections import Counter
from dataclasses import replace

import pytest
import torch

from optimum_obc import OBCWarning
from optimum_obc.config.level import Level
from optimum_obc.number_formats import Integers
from optimum_obc.number_formats.schemes import SCHEMES
from optimum_obc.solvers import backends
from optimum_obc.solvers.hessian import invert
from optimum_obc.solvers.matrix import CompressedMatrix
from optimum_obc.solvers.methods import solve
from optimum_obc.solvers.problem import Problem
from optimum_obc.solvers.recipe import Objective, Recipe, Solver
from optimum_obc.solvers.sweep import Sweeper
from optimum_obc.solvers.tasks import GreedyTask

from .. import tiny
from ..devices import emulated
from . import printed
from .conftest import triton_backend, use
from .test_number_formats import SEARCHED, check_the_greedy_loop, check_the_search, check_the_sweep

pytest.importorskip("triton")
from optimum_obc.solvers.gpu import checks, greedy, rounding  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter computes masked lanes too
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture(autouse=True)
def kernels(monkeypatch):
    """Small panels and tiles, so that small problems have several, and the last one is ragged."""
    for module, name in ((greedy, "PANEL"), (greedy, "TILE"), (rounding, "TILE")):
        monkeypatch.setattr(module, name, 16)
    return use(triton_backend(), monkeypatch)


@pytest.mark.parametrize("rule", [{}, {"block": 4}, {"block": 3}, {"n_of_m": (2, 4)}, {"n_of_m": (1, 6)}])
def test_pruning_takes_the_printed_steps(rule):
    weight, hessian = printed.random_layer(2, 36)
    hessians = [printed.damped(hessian), printed.damped(hessian).flip(0, 1)]
    expected = [printed.prune_row(*pair, **rule) for pair in zip(weight, hessians, strict=True)]
    tensors = (x.to(DEVICE) for x in (weight.float(), torch.stack(hessians).inverse().float(), torch.arange(2)))
    trace = greedy.run(GreedyTask(*tensors, len(expected[0]) * rule.get("block", 1), **rule))
    for row, steps in enumerate(expected):
        assert trace.order[row, : len(steps)].tolist() == [p for p, _, _ in steps]
        assert trace.losses[row, : len(steps)].tolist() == pytest.approx([x for _, x, _ in steps], rel=1e-2, abs=1e-5)
        torch.testing.assert_close(trace.weight[row].cpu().double(), steps[-1][2], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("rule", [{"n_of_m": (2, 4)}, {"grid": torch.tensor([[0.5], [-3], [4]]).repeat(2, 1, 1)}])
def test_weights_that_are_zero_already(rule):
    weight, hessian = printed.random_layer(2, 24)
    weight[0, :7] = 0
    tensors = weight.float(), printed.damped(hessian).inverse().float()[None], torch.zeros(2, dtype=torch.long)
    rule = {name: x.to(DEVICE) if name == "grid" else x for name, x in rule.items()}
    task = GreedyTask(*(x.to(DEVICE) for x in tensors), 24 if "grid" in rule else 15, **rule)
    torch.testing.assert_close(greedy.run(task).weight, backends.TORCH.greedy(task).weight, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("scheme", ["Q4_0", "IQ4_NL"])
def test_quantization_takes_the_printed_steps(scheme):
    check_the_greedy_loop(scheme, 32, torch.float32, DEVICE)


@pytest.mark.parametrize(
    "format, rows, columns, block",
    [
        (Integers(3, False, 20), 35, 37, 0),
        (Integers(3), 32, 21, 16),
        (SCHEMES["IQ4_NL"].weights, 16, 32, 16),
        (SCHEMES["FP8_DYNAMIC"].weights, 3, 19, 0),
    ],
)
def test_the_sweep_is_obs_in_a_fixed_order(format, rows, columns, block):
    check_the_sweep(format, rows, columns, block, torch.float32, DEVICE)


def test_descent_agrees_with_torch(monkeypatch):
    weight, hessian = (x.float().to(DEVICE).repeat(2, 1, 1) for x in printed.random_layer(5, 21))
    grid = Integers(3).range_grid(weight, torch.float32)
    start = CompressedMatrix(weight != 0, grid.encode(weight), grid)
    ours = Sweeper(hessian).descend(weight, start).entries
    use(backends.TORCH, monkeypatch)
    assert (ours == Sweeper(hessian).descend(weight, start).entries).float().mean() > 0.97 and not ours.equal(
        start.entries
    )


@pytest.mark.parametrize("format, columns", SEARCHED)
def test_the_search_finds_the_best_candidate(format, columns):
    check_the_search(format, columns, DEVICE)


@pytest.mark.parametrize("fault", [None, "wrong", "raises"])
def test_a_kernel_that_fails_its_check_gives_way_to_torch(fault, monkeypatch, recwarn):
    real, calls = rounding.best_scales, []

    def kernel(task):
        calls.append(task)
        return {None: real, "wrong": lambda task: real(task) + 1, "raises": lambda task: 1 / 0}[fault](task)

    monkeypatch.setattr(rounding, "best_scales", kernel)
    use(backends.TORCH._replace(**checks.checked_kernels(DEVICE)), monkeypatch)
    for _ in range(2):
        check_the_search(Integers(4, True, 32), 64, DEVICE)
    assert (len(calls), sum(x.category is OBCWarning for x in recwarn)) == ((1, 1) if fault else (3, 0))


def test_right_kernels_pass_their_checks(monkeypatch):
    monkeypatch.setattr(checks, "_ROWS", 2)
    monkeypatch.setattr(checks, "_COLUMNS", 20)
    use(backends.TORCH._replace(**checks.checked_kernels(DEVICE)), monkeypatch)
    check_the_greedy_loop("Q4_0", 32, torch.float32, DEVICE)
    check_the_sweep(Integers(3), 16, 5, 16, torch.float32, DEVICE)


class Counted:
    """Stands in for a kernel, and computes nothing."""

    def __init__(self, launches):
        self.launches = launches

    def __getitem__(self, grid):
        return lambda *arguments, **options: self.launches.update(["kernel"])


@pytest.mark.parametrize(
    "level, solver, for_each_panel",
    [
        (Level(bits=4), Solver.EXACT, 2),
        (Level("2:4"), Solver.EXACT, 2),
        (Level(bits=4, group_size=32), Solver.SWEEP, 0),
    ],
)
def test_launches_and_transfers_do_not_grow_with_a_layer(level, solver, for_each_panel, monkeypatch):
    def counts(columns):
        weight, hessian = printed.random_layer(32, columns)
        with emulated() as gpu:
            for module, name in ((greedy, "panel"), (greedy, "update"), (rounding, "sweep"), (rounding, "scales")):
                monkeypatch.setattr(module, f"{name}_kernel", Counted(gpu.launches))
            problem = Problem.alone(
                weight[None].float().cuda(), invert(hessian[None].cuda(), 0.01), level, torch.float32
            )
            if solver is Solver.SWEEP:
                recipe, blocks = Recipe(level, level.format, solver, Objective.BLOCKS), torch.eye(32)[None].cuda()
                problem = replace(problem, recipe=recipe, output_hessian=blocks)
            solve(replace(problem, recipe=replace(problem.recipe, solver=solver)))
        return Counter(launches=gpu.launches.total(), transfers=gpu.transfers)

    growth = counts(256) - counts(64)
    assert not growth["transfers"] and growth["launches"] <= for_each_panel * (256 - 64) / greedy.PANEL


def test_every_kernel_compiles_for_ampere_and_hopper(tmp_path):
    result = tiny.python(
        "-m", "tests.solvers.compile_kernels", env={"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    )
    assert result.stdout.split() == ["80", "90"], result.stderr
