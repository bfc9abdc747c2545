"""A guard against a change that costs accuracy: the error of a few real models, against stored figures."""

import torch

from .common import Results, arguments
from .tasks import TASKS

CASES = {
    "resnet20 at 2 bits": ("resnet20", {"bits": 2}),
    "yolov5n at 2:4": ("yolov5n", {"sparsity": "2:4"}),
    "minilm-squad at 4 bits": ("minilm-squad", {"bits": 4}),
}
TOLERANCE = 1.05


@torch.no_grad()
def error(task, settings):
    return task.divergence(task.compressed(**settings)[0].model)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options, results, worse = parser.parse_args(), Results("guard"), []
    for case in options.cases:
        name, settings = CASES[case]
        found = error(TASKS[name](options.data), settings)
        stored = results.cell(case, lambda found=found: found)
        print(f"{case}: {found:.4g}, which is {found / stored:.2f} times the stored figure", flush=True)
        worse += [case] * (found > TOLERANCE * stored)
    if worse:
        raise SystemExit(f"Worse than before: {', '.join(worse)}.")


if __name__ == "__main__":
    main()
