"""The accuracy table: our settings and the baselines, on real models. It resumes where it stopped."""

import tempfile
from dataclasses import replace
from functools import partial, partialmethod
from unittest import mock

from optimum_obc.calibration.inputs import InputCollector
from optimum_obc.fitting import layer

from .baselines import PRUNING, QUANTIZATION
from .common import PAPER, Results, arguments, publish
from .tasks import TASKS

SETTINGS = {
    "75%": {"sparsity": 0.75},
    "2:4": {"sparsity": "2:4"},
    "4 bits": {"bits": 4},
    "3 bits": {"bits": 3},
    "2 bits": {"bits": 2},
    "2:4, 4 bits": {"sparsity": "2:4", "bits": 4},
}
OURS = ("paper", "defaults", "tuning")
BASELINES = PRUNING | QUANTIZATION
MODELS = ("resnet20", "minilm-squad", "minilm-squad-1024", "yolov5n", "smollm2")


def columns_for(model, settings):
    rivals = PRUNING if "sparsity" in settings else QUANTIZATION
    if model == "smollm2":  # its weights were rounded to 4 bits before we got them
        return [] if "bits" in settings else [*OURS[1:], *rivals]
    if model == "minilm-squad-1024":  # what more samples buy where the most is lost
        return list(OURS) if settings in (SETTINGS["75%"], SETTINGS["2 bits"]) else []
    return [*OURS, *rivals]


class Bench:
    """One model. Runs share what they have in common, and each is charged the time that this first took."""

    def __init__(self, task, work_dir):
        self.task, self._work_dir = task, work_dir
        self._observed, self._spent = {}, {}

    def measure(self, column, settings):
        if column in ("defaults", "tuning"):
            steps = self.task.tuning_steps * (column == "tuning")
            compressor, report = self.task.compressed(self._work_dir, tuning_steps=steps, **settings)
            shared, stages = repr(settings), ("calibration", "solving")
        else:
            solver = (lambda problem, _: BASELINES[column](problem)) if column in BASELINES else layer.solve
            gather = partialmethod(partial(self._gathered_once, InputCollector.from_dense_model))
            with (
                mock.patch.object(layer, "solve", solver),
                mock.patch.object(InputCollector, "from_dense_model", gather),
            ):
                compressor, report = self.task.compressed(**PAPER, **settings)
            shared, stages = "Hessians", ("calibration",)
        spent = sum(report.seconds[stage] for stage in stages)
        total = report.seconds["total"] - spent + self._spent.setdefault(shared, spent)
        return {"score": self.task.score(compressor.model), "seconds": total, "correction": report.correction}

    def _gathered_once(self, gather, collector, wanted):
        if any(x.name not in self._observed for x in wanted):
            self._observed |= {x.name: observed for x, observed in gather(collector, wanted).items()}
        return {x: replace(self._observed[x.name], curvatures={}) for x in wanted}


def table(cells):
    rows = [["Model (dense)", "Setting", "Paper's setting", "Defaults", "Tuning", *BASELINES]]
    for model in (name for name in MODELS if f"{name}/dense" in cells):
        title, sign = f"{model} ({cells[f'{model}/dense']:.2f})", -1 if model == "smollm2" else 1
        for label, settings in SETTINGS.items():
            wanted = columns_for(model, settings)
            found = {column: cells[key] for column in wanted if (key := f"{model}/{label}/{column}") in cells}
            row = dict.fromkeys((*OURS, *BASELINES), "") | dict.fromkeys(wanted, "not run")
            for column, cell in found.items():
                score = f"{cell['score']:.2f}" if cell["score"] < 1000 else f"{cell['score']:.0f}"
                wins = column != "tuning" and sign * cell["score"] > sign * found.get("defaults", cell)["score"]
                row[column] = f"{f'**{score}**' if wins else score} ({cell['seconds']:.0f} s)"
            if found:
                rows.append([title, label, *row.values()])
                title = ""
    return rows


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="*", choices=MODELS, default=MODELS)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--columns", nargs="+", choices=[*OURS, *BASELINES], default=[*OURS, *BASELINES])
    args, results = parser.parse_args(), Results("accuracy")
    for model in args.models:
        with tempfile.TemporaryDirectory() as work_dir:
            bench = Bench(task := TASKS[model](args.data), work_dir)
            results.cell(f"{model}/dense", lambda task=task: task.score(task.dense))
            for label in args.settings:
                for column in filter(args.columns.__contains__, columns_for(model, SETTINGS[label])):
                    results.cell(f"{model}/{label}/{column}", partial(bench.measure, column, SETTINGS[label]))
    publish("accuracy", table(results.cells))


if __name__ == "__main__":
    main()
