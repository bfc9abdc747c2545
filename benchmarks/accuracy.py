"""The accuracy table: our settings and the baselines, on real models. It resumes where it stopped."""

from dataclasses import replace
from functools import partial, partialmethod
from unittest import mock

import torch

from optimum_obc.calibration.inputs import InputCollector
from optimum_obc.fitting import layer

from .baselines import PRUNING, QUANTIZATION
from .common import PAPER, Results, arguments, publish
from .rounding_rivals import BY_LAYER, brecq
from .tasks import TASKS

SETTINGS = {
    "75%": {"sparsity": 0.75},
    "2:4": {"sparsity": "2:4"},
    "4 bits": {"bits": 4},
    "3 bits": {"bits": 3},
    "2 bits": {"bits": 2},
    "2:4, 4 bits": {"sparsity": "2:4", "bits": 4},
}
OURS = {"paper": PAPER, "layer": {"objective": "layer"}, "defaults": {}}
BASELINES = PRUNING | QUANTIZATION
RIVALS = (*BY_LAYER, "BRECQ")  # which take many steps, and so run on ResNet-20 at 2 and 3 bits alone
MODELS = ("resnet20", "minilm-squad", "yolov5n")
HEADINGS = {"paper": "The paper's setting", "layer": '`objective="layer"`', "defaults": "Defaults"}


def columns_for(model, settings):
    baselines = list(PRUNING if "sparsity" in settings else QUANTIZATION)
    has_rivals = model == "resnet20" and settings in (SETTINGS["2 bits"], SETTINGS["3 bits"])
    return [*OURS, *baselines, *(RIVALS if has_rivals else ())]


class Bench:
    """One model. Its baselines share the dense model's Hessians."""

    def __init__(self, task):
        self.task, self._observed = task, {}

    def measure(self, column, settings):
        if column in OURS:
            return self.task.score(self.task.compressed(**OURS[column], **settings)[0].model)
        if column == "BRECQ":
            torch.manual_seed(0)
            return self.task.score(brecq(self.task.dense, self.task.calibration, settings["bits"]))
        solver = (BASELINES | BY_LAYER)[column]
        collect = partialmethod(partial(self._collected_once, InputCollector._from_dense_model))
        with mock.patch.object(layer, "solve", lambda problem, _: solver(problem)):
            with mock.patch.object(InputCollector, "_from_dense_model", collect):
                return self.task.score(self.task.compressed(**PAPER, **settings)[0].model)

    def _collected_once(self, collect, collector, groups, *more):
        leaders = [group[0] for group in groups]
        if any(x.name not in self._observed for x in leaders):
            self._observed |= {x.name: observed for x, observed in collect(collector, groups, *more).items()}
        return {x: replace(self._observed[x.name], curvatures={}) for x in leaders}


def table(cells, columns):
    rows = [["Model (original)", "Setting", *(HEADINGS.get(column, column) for column in columns)]]
    for model in (name for name in MODELS if f"{name}/dense" in cells):
        title = f"{model} ({cells[f'{model}/dense']:.2f})"
        for label, settings in SETTINGS.items():
            wanted = columns_for(model, settings)
            if columns[-1] in RIVALS and columns[-1] not in wanted:
                continue
            scores = {column: cells.get(f"{model}/{label}/{column}") for column in wanted}
            row = dict.fromkeys(wanted, "not run")
            for column, score in ((column, score) for column, score in scores.items() if score is not None):
                row[column] = f"**{score:.2f}**" if score > (scores["defaults"] or score) else f"{score:.2f}"
            rows.append([title, label, *(row.get(column, "") for column in columns)])
            title = ""
    return rows


def main():
    parser, everything = arguments(__doc__), [*OURS, *BASELINES, *RIVALS]
    parser.add_argument("--models", nargs="*", choices=MODELS, default=MODELS)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--columns", nargs="+", choices=everything, default=everything)
    args, results = parser.parse_args(), Results("accuracy")
    for model in args.models:
        bench = Bench(task := TASKS[model](args.data))
        results.cell(f"{model}/dense", lambda task=task: task.score(task.dense))
        for label in args.settings:
            for column in filter(args.columns.__contains__, columns_for(model, SETTINGS[label])):
                results.cell(f"{model}/{label}/{column}", partial(bench.measure, column, SETTINGS[label]))
    publish("accuracy", table(results.cells, [*OURS, *BASELINES]))
    publish("rivals", table(results.cells, ["defaults", *RIVALS]))


if __name__ == "__main__":
    main()
