"""A guard against a change that costs accuracy: the error of a few real models, against stored figures."""

from statistics import fmean

import torch

from .common import Results, arguments
from .tasks import TASKS

CASES = {
    "resnet20 at 2 bits": ("resnet20", {"bits": 2}),
    "yolov5n at 2:4": ("yolov5n", {"sparsity": "2:4"}),
    "minilm-squad at 4 bits": ("minilm-squad", {"bits": 4}),
}
# Another processor rounds a few weights the other way, which changes a result as much as another seed does.
SEEDS, TOLERANCE = range(3), 1.1


@torch.no_grad()
def error(task, settings):
    return fmean(task.divergence(task.compressed(seed=seed, **settings)[0].model) for seed in SEEDS)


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
