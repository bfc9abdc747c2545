"""Shapes alone under a budget in FLOPs: the score, and the speed in plain torch. It resumes where it stopped."""

import tempfile
from functools import partial

import torch

from optimum_obc import Budget
from optimum_obc.onnx.session import stopwatch

from .common import Results, arguments, publish
from .tasks import TASKS

# The reductions to ask for, and the options that differ from the task's own.
POINTS = {
    "minilm-squad": ((2, 1.5, 3), {"num_samples": 1024}),
    "resnet20": ((1.5,), {}),
    "minilm": ((2,), {}),
    "smollm2": ((1.25,), {}),
}


@torch.no_grad()
def measure(task, work_dir, reduction):
    compressor, report = task.compressed(work_dir, budget=Budget("flops", reduction, levels="structured"))
    models, batches = (task.dense, compressor.model), compressor._examples[::3]
    times = stopwatch({model: lambda model=model: [batch.run(model) for batch in batches] for model in models}, 5)
    cell = {
        "score": task.score(models[1]),
        "reached": report.reduction["flops"],
        "speed": times[models[0]] / times[models[1]],
    }
    return cell | ({"cosine": task.cosine(models[1])} if hasattr(task, "cosine") else {})


def table(cells):
    rows = [["Model (dense)", "Fewer FLOPs", "Score", "Faster in torch"]]
    for model, (reductions, _) in POINTS.items():
        for cell in filter(None, (cells.get(f"{model}/{reduction}") for reduction in sorted(reductions))):
            score = f"{cell['score']:.2f}" + (f", cosine {cell['cosine']:.3f}" if "cosine" in cell else "")
            rows.append(
                [f"{model} ({cells[f'{model}/dense']:.2f})", f"{cell['reached']:.2f}×", score, f"{cell['speed']:.2f}×"]
            )
    return rows


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="*", choices=POINTS, default=list(POINTS))
    args, results = parser.parse_args(), Results("structure")
    for model in args.models:
        task, (reductions, options) = TASKS[model](args.data), POINTS[model]
        task.options = task.options | options
        results.cell(f"{model}/dense", lambda task=task: task.score(task.dense))
        with tempfile.TemporaryDirectory() as work_dir:
            for reduction in reductions:
                results.cell(f"{model}/{reduction}", partial(measure, task, work_dir, reduction))
    publish("structure", table(results.cells))


if __name__ == "__main__":
    main()
