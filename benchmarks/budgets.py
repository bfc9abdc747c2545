"""FLOP budgets beside uniform sparsity of the same cost, and the trade-off in BOPs."""

import tempfile
from functools import partial
from itertools import pairwise

from optimum_obc import Budget
from optimum_obc.report.curves import Curve, write_plot

from .common import ROOT, Results, arguments, publish
from .tasks import TASKS

MODELS = ("resnet20", "yolov5n", "minilm-squad")
FLOPS = {"yolov5n": (4, 3, 2)}  # `benchmarks.paper` has those of a ResNet
BOPS = {"resnet20": (5, 7, 10, 13, 15), "yolov5n": (4, 5, 7, 10, 13), "minilm-squad": (5, 7, 10, 13)}
DROP = 0.025


def measure(task, metric, work_dir=None, **settings):
    compressor, report = task.compressed(work_dir, objective="layer", **settings)
    return {
        "score": task.score(compressor.model),
        "reached": report.reduction[metric],
        "seconds": report.seconds["total"],
    }


def uniform(task, reduction, half):
    """The layers that stay dense cost something too, so the others need more zeros. `half` is the reduction at 50%."""
    return measure(task, "flops", sparsity=(1 - 1 / reduction) / (2 - 2 / half))


def reduction_at_half(task):
    compressor = task.compressor(sparsity=0.5, method="exact", sequential=False, correction="none")
    return compressor.compress(task.calibration, num_samples=16, progress=False).reduction["flops"]


def crossing(points, dense):
    """The reduction at which the score first falls by 2.5%, between the two measured points around it."""
    floor = dense * (1 - DROP)
    if points[0][1] < floor:
        return f"below {points[0][0]:.1f}×"
    for (x0, y0), (x1, y1) in pairwise(points):
        if y1 < floor:
            return f"{x0 + (x1 - x0) * (y0 - floor) / (y0 - y1):.1f}×"
    return f"above {points[-1][0]:.1f}×"


def report(cells):
    def text(key):
        return "{score:.2f} ({reached:.2f}×, {seconds:.0f} s)".format(**cells[key]) if key in cells else "not run"

    flops, bops, curves = [["Model (original)", "Asked", "Budget", "Uniform"]], [["Model", "At a 2.5% drop"]], []
    for model in (name for name in MODELS if f"{name}/dense" in cells):
        dense = cells[f"{model}/dense"]
        for factor in FLOPS.get(model, ()):
            title = f"{model} ({dense:.2f})" if factor == FLOPS[model][0] else ""
            flops.append([title, f"{factor}×", text(f"{model}/flops/{factor}"), text(f"{model}/uniform/{factor}")])
        found = filter(None, (cells.get(f"{model}/bops/{factor}") for factor in BOPS[model]))
        points = [(cell["reached"], cell["score"]) for cell in found]
        bops.append([model, crossing(points, dense) if points else "not run"])
        curves += [Curve(model, [(x, 100 * y / dense) for x, y in points])] if points else []
    publish("flops", flops)
    publish("bops", bops)
    labels = "Reduction in BOPs", "Score, in % of the original's"
    write_plot(ROOT / "docs" / "bops.svg", curves, *labels, overwrite=True)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="*", choices=MODELS, default=MODELS)
    args, results = parser.parse_args(), Results("budgets")
    for model in args.models:
        task = TASKS[model](args.data)
        results.cell(f"{model}/dense", lambda task=task: task.score(task.dense))
        with tempfile.TemporaryDirectory() as work_dir:
            for factor in FLOPS.get(model, ()):
                results.cell(
                    f"{model}/flops/{factor}", partial(measure, task, "flops", work_dir, budget=Budget("flops", factor))
                )
                half = results.cell(f"{model}/half", partial(reduction_at_half, task))
                results.cell(f"{model}/uniform/{factor}", partial(uniform, task, factor, half))
            for factor in BOPS[model]:
                # Every layer takes part, since one dense layer would cost more than all the others.
                settings = {"budget": Budget("bops", factor), "ignore": None}
                results.cell(f"{model}/bops/{factor}", partial(measure, task, "bops", work_dir, **settings))
    report(results.cells)


if __name__ == "__main__":
    main()
