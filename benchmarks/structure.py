"""Shapes alone under a budget in FLOPs: the score, and the speed in plain torch. It resumes where it stopped."""

from functools import partial
from pathlib import Path

import torch

from optimum_obc import Budget
from optimum_obc.runtimes.speed import measure_speed

from .common import Results, arguments, publish
from .tasks import TASKS

# The reductions to ask for, and the options that differ from the task's own.
POINTS = {
    "minilm-squad": ((2, 1.5, 3), {"num_samples": 1024}),
    "resnet20": ((1.5,), {}),
    "minilm": ((2,), {}),
    "smollm2": ((1.25,), {}),
}


def measure(task, path, reduction):
    """Compress and score. The model is kept at `path`, so that it can be timed when the machine is idle."""
    budget = Budget("flops", reduction, levels="structured")
    compressor, report = task.compressed(path.parent / "work", budget=budget)
    torch.save((compressor.model, compressor._examples), path)
    cell = {"score": task.score(compressor.model), "reached": report.reduction["flops"]}
    cell["shapes"] = [block["after"] for block in report.shapes.values()]
    return cell | ({"cosine": task.cosine(compressor.model)} if hasattr(task, "cosine") else {})


def speed(task, path):
    model, examples = torch.load(path, weights_only=False)
    typical = next(examples[len(examples) // 2].split(32))
    return measure_speed(task.dense, model, [typical], "torch", 6)["speed_up"]


def table(cells):
    rows = [["Model (original)", "Fewer FLOPs", "Score", "Faster in torch"]]
    for model, (reductions, _) in POINTS.items():
        for key in filter(cells.__contains__, (f"{model}/{reduction}" for reduction in sorted(reductions))):
            cell, ratio = cells[key], cells.get(f"{key}/speed")
            score = f"{cell['score']:.2f}" + (f", cosine {cell['cosine']:.3f}" if "cosine" in cell else "")
            title = f"{model} ({cells[f'{model}/dense']:.2f})"
            rows.append([title, f"{cell['reached']:.2f}×", score, f"{ratio:.2f}×" if ratio else "not run"])
    return rows


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="*", choices=POINTS, default=list(POINTS))
    parser.add_argument("--keep", type=Path, required=True, help="a folder for the compressed models")
    parser.add_argument("--without-timing", action="store_true", help="for a machine that is busy")
    args, results = parser.parse_args(), Results("structure")
    for model in args.models:
        task, (reductions, options) = TASKS[model](args.data), POINTS[model]
        task.options = task.options | options
        results.cell(f"{model}/dense", lambda task=task: task.score(task.dense))
        for reduction in reductions:
            path = args.keep / f"{model}-{reduction}.pt"
            results.cell(f"{model}/{reduction}", partial(measure, task, path, reduction))
            if not args.without_timing:
                results.cell(f"{model}/{reduction}/speed", partial(speed, task, path))
    publish("structure", table(results.cells))


if __name__ == "__main__":
    main()
