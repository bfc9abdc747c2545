"""The solvers' speed, as ratios within one run. Layers are random, with a decaying spectrum."""

import time
from collections import Counter
from functools import cache, partial
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from optimum_obc import OBCConfig, solve_layer
from optimum_obc.calibration.moments import Moments, _stripes
from optimum_obc.config.level import Level
from optimum_obc.number_formats import Integers
from optimum_obc.solvers import exact
from optimum_obc.solvers.backends import TORCH
from optimum_obc.solvers.hessian import invert
from optimum_obc.solvers.methods import solve
from optimum_obc.solvers.problem import Problem
from optimum_obc.solvers.scales import search_grid

from . import baselines
from .common import Results, arguments, publish, seconds

ROWS = {768: 768, 1536: 256, 3072: 128}
BITS, HALF = {"bits": 4}, {"sparsity": 0.5}


@cache
def hessian_for(columns):
    generator = torch.Generator().manual_seed(columns)
    mixing = torch.randn(columns, columns, generator=generator) * torch.arange(1, columns + 1) ** -0.5
    mixing *= (0.3 * torch.randn(columns, 1, generator=generator)).exp()
    return mixing @ mixing.T


def layer(rows, columns):
    return torch.randn(rows, columns, generator=torch.Generator().manual_seed(rows)), hessian_for(columns)


def solving(rows, columns, method="exact", **settings):
    return partial(solve_layer, *layer(rows, columns), OBCConfig(method=method, **settings))


def best_of(rounds, *calls):
    """The calls take turns, so that a busy moment slows them alike."""
    return [min(times) for times in zip(*([seconds(call) for call in calls] for _ in range(rounds)), strict=True)]


def sgemm_rate():
    a = torch.randn(2048, 2048)
    return 2 * 2048**3 / best_of(3, partial(torch.mm, a, a, out=a.clone()))[0]


def rank_one_seconds(columns, fused):
    """For one row, at the best batch size."""
    times = []
    for rows in (1, 2, 4, 8) if columns < 1000 else (1, 2):
        weight, hessian = layer(rows, columns)
        call = partial(
            baselines.rank_one, weight, invert(hessian[None], 0.01).inverse, search_grid(weight, Integers(4)), fused
        )
        times.append(seconds(call) / rows)
    return min(times)


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls[func.is_view] += 1
        return func(*args, **kwargs or {})


def shares_of_sgemm():
    """The exact solver's rate, at `d³/3` flops a row, over that of a large product."""
    torch.set_num_threads(1)
    solving(8, 64, **BITS)()  # loads the compiled kernel
    a, shares = torch.randn(2048, 2048), []
    for columns, rows in ROWS.items():
        spent, product = best_of(2, solving(rows, columns, **BITS), partial(torch.mm, a, a, out=a.clone()))
        shares.append(rows * columns**3 / 3 / spent / (2 * 2048**3 / product))
    return shares


def one_thread():
    torch.set_num_threads(1)
    solving(8, 64, sparsity=0.5, bits=4)()
    for columns, rows in ROWS.items():
        if columns == 3072:  # where rank-1 updates would take too long
            continue
        (spent,) = best_of(2, solving(rows, columns, **BITS))
        slow = [rank_one_seconds(columns, fused) for fused in (False, True)]
        with mock.patch.object(exact, "backend_for", lambda _: TORCH):
            count = 32 if columns < 1000 else 16
            in_torch = seconds(solving(count, columns, **BITS)) / count
        for title, ours in (("kernel", spent / rows), ("torch back end", in_torch)):
            ratios = f"{slow[0] / ours:.0f}× as printed, {slow[1] / ours:.0f}× fused"
            yield f"The {title} against rank-1 updates, {columns} columns", ratios

    kinds = BITS, {"sparsity": "2:4"}, HALF, HALF | {"block_size": 4}
    for columns in (768, 1536):
        bits, pattern, half, blocks = best_of(
            1 + (columns < 1000), *(solving(ROWS[columns], columns, **kind) for kind in kinds)
        )
        yield (
            f"2:4 and 50% zeros against 4 bits, {columns} columns",
            f"{pattern / bits:.2f}× and {half / bits:.2f}×",
        )
        yield f"4-blocks against unstructured, {columns} columns", f"{blocks / half:.2f}×"

    with mock.patch.object(exact, "backend_for", lambda _: TORCH), Operators() as operators:
        weight, hessian = layer(2, 256)
        problem = Problem.alone(weight[None], invert(hessian[None], 0.01), Level(**BITS), weight.dtype)
        start, grid = baselines.CompressedMatrix(problem.support, problem.weight), problem.searched_grid(problem.weight)
        operators.calls.clear()
        exact.quantize(problem, start, grid)
    yield "The torch back end's operator calls per step, without views", f"{operators.calls[False] / 256:.0f}"

    for columns in (768, 3072):
        moments, x = Moments(1, columns, torch.device("cpu")), torch.randn(1, 4096, columns)
        spent, rate = best_of(3, partial(moments.add, slice(None), x))[0], sgemm_rate()
        flops = 2 * 4096 * sum((stop - start) * stop for start, stop in _stripes(columns))
        work = f"{flops / spent / rate:.0%}, on {flops / (2 * 4096 * columns**2):.0%} of a full product's work"
        yield f"Hessian accumulation, {columns} columns, share of `sgemm`", work


def two_threads():
    solving(8, 64, **BITS)()

    def with_threads(count):
        torch.set_num_threads(count)
        solving(ROWS[1536], 1536, **BITS)()

    one, two = best_of(2, partial(with_threads, 1), partial(with_threads, 2))
    yield "Two threads against one, 1536 columns", f"{one / two:.2f}×"

    x, weight = torch.randn(4096, 9, 64), torch.randn(4096, 1, 9)
    start = time.perf_counter()
    solve(Problem.alone(weight, invert(x @ x.mT, 0.01), Level(**BITS, method="exact"), weight.dtype))
    yield "4,096 depthwise 3 × 3 filters, exact 4 bits", f"{1000 * (time.perf_counter() - start):.0f} ms"

    for label, settings in (("4 bits", BITS), ("2:4", {"sparsity": "2:4"})):
        shapes = {(768, 768): 4, (3072, 768): 1, (768, 3072): 1}
        plain, refined = (
            sum(count * seconds(solving(*shape, method, **settings)) for shape, count in shapes.items())
            for method in ("exact", "refined")
        )
        yield (
            f'`"refined"` against `"exact"`, a BERT-base block, {label}',
            f"{refined / plain:.2f}× ({plain:.0f} s)",
        )
        yield (
            f'`"fast"` against a plain sweep, 4096 × 4096, {label}',
            against_a_sweep(settings),
        )


def against_a_sweep(settings):
    weight, hessian = layer(4096, 4096)
    start = time.perf_counter()
    problem = Problem.alone(weight[None], invert(hessian[None], 0.01), Level(**settings), weight.dtype)
    if "bits" in settings:
        matrix = baselines.sweep(problem, baselines.activation_order(problem), problem.searched_grid(problem.weight))
    else:
        matrix = baselines.sparsegpt(problem)
    middle = time.perf_counter()
    ours = solve_layer(weight, hessian, OBCConfig(method="fast", **settings)).relative_loss
    spent = time.perf_counter() - middle
    theirs = problem.loss(matrix) / float(problem.curvature.row_losses(problem.weight).sum())
    return f"{ours / theirs:.2f}× the loss, {spent / (middle - start):.1f}× the time ({spent:.0f} s)"


def main():
    arguments(__doc__, data=False).parse_args()
    results = Results("speed")
    shares = zip(ROWS.items(), results.cell("shares", shares_of_sgemm), strict=True)
    rates = [[f"The exact solver, {r} × {c}, share of `sgemm`", f"{share:.0%}"] for (c, r), share in shares]
    parts = [results.cell(part.__name__, lambda part=part: list(part())) for part in (one_thread, two_threads)]
    publish("speed", [["What", "Measured"], *rates, *parts[0], *parts[1]])


if __name__ == "__main__":
    main()
