"""Score against measured speed: latency budgets, fixed settings, and onnxruntime's own quantization.

Each model is saved, opened as a user would, scored on the test split, and timed again on test inputs. That second
timing shares no code with the budget's own.
"""

import copy
import fnmatch
import json
import statistics
import timeit
from functools import cached_property, partial
from pathlib import Path

import torch

from optimum_obc import Budget, load
from optimum_obc.onnx import export
from optimum_obc.report.curves import Curve, write_plot
from optimum_obc.runtimes import RUNTIMES

from .common import ROOT, Results, arguments, publish
from .peers.with_onnxruntime import convert_encoder
from .tasks import TASKS

GRAPHS = ("onnxruntime", "openvino")
BUDGETS = {  # runtime and speed-up
    "minilm-squad": [("frozen", 2), ("frozen", 3), ("torch", 1.5), ("torch", 2), ("openvino", 2), ("openvino", 3)],
    "minilm": [("frozen", 2)],
    "resnet20": [("frozen", 1.5)],
}
FIXED = {  # settings of minilm-squad, and the runtimes that they are run in
    "int8": ({"bits": 7, "symmetric": True, "activation_bits": 8}, GRAPHS),
    "4 bits": ({"bits": 4, "embedding_bits": 8}, ("frozen",)),
}
BUDGET_SAMPLES, FIXED_SAMPLES = 1024, 256
USUAL_BATCHES = ["8x128", "7x160", "5x224"]


def side_by_side(models, batches, rounds=7):
    """Return how many times as fast as the first model each one is."""

    def run(model):
        for args, kwargs in batches:
            model(*args, **kwargs)

    times = [[timeit.timeit(partial(run, model), number=1) for model in models] for _ in range(rounds + 1)][1:]
    return [statistics.median(row[0] / row[index] for row in times) for index in range(len(models))]


class Bench:
    def __init__(self, name, data, keep):
        self.task, self.folder = TASKS[name](data), keep / name

    @cached_property
    def dense_graph(self):
        folder = self.folder / "dense"
        if not (folder / "model.onnx").exists():
            folder.mkdir(parents=True, exist_ok=True)
            export.write(self.task.dense, (), folder)
        return folder

    def saved(self, name, format, samples, **settings):
        """Return the folder of a model with these settings, and its manifest."""
        folder = self.folder / name
        if not (folder / "obc.json").exists():
            self.task.options = self.task.options | {"num_samples": samples}
            compressor, report = self.task.compressed(self.folder / "work", **settings)
            compressor.save_pretrained(folder, format)
            report.save_html(folder / "report.html")
        return folder, json.loads((folder / "obc.json").read_text())

    def opened(self, folder, runtime):
        if runtime in GRAPHS:
            return RUNTIMES[runtime].open(folder, self.task.dense.config)
        return load(folder, None if self.task.processor else copy.deepcopy(self.task.dense), frozen=runtime == "frozen")

    @torch.no_grad()
    def judged(self, folder, runtime, shapes=USUAL_BATCHES):
        model, task = self.opened(folder, runtime), self.task
        own_dense = [self.opened(self.dense_graph, runtime)] if runtime in GRAPHS else []
        batches = [task.test_batch(*map(int, shape.split("x")[:2])) for shape in shapes]
        ratios = side_by_side([task.dense, model, *own_dense], batches, task.rounds)
        size = sum(path.stat().st_size for path in folder.glob("model.*")) / 1e6
        cell = {"score": task.score(model), "megabytes": size, "against_torch": ratios[1]}
        cell["timed"] = ratios[1] / ratios[2] if own_dense else ratios[1]
        return cell | ({"cosine": task.cosine(model)} if hasattr(task, "cosine") else {})

    def budget(self, runtime, reduction):
        format = "onnx" if runtime in GRAPHS else "packed"
        budget = Budget("latency", reduction, runtime=runtime)
        folder, manifest = self.saved(f"{runtime}-{reduction}", format, BUDGET_SAMPLES, budget=budget)
        facts = {key: manifest[key] for key in ("speed", "closeness")}
        return self.judged(folder, runtime, manifest["speed"]["batches"]) | facts

    def fixed(self, name):
        settings, runtimes = FIXED[name]
        folder = self.saved(name, "onnx" if runtimes == GRAPHS else "packed", FIXED_SAMPLES, **settings)[0]
        return {runtime: self.judged(folder, runtime) for runtime in runtimes}

    @torch.no_grad()
    def peer(self):
        """Score onnxruntime's own int8, and time our int8 export against it."""
        (folder := self.folder / "dynamic").mkdir(parents=True, exist_ok=True)
        convert_encoder(self.task.dense, self.task.test_batch(2, 64)[1], folder)
        models = [self.opened(path, "onnxruntime") for path in (folder, self.folder / "int8")]
        batches = [self.task.test_batch(*map(int, shape.split("x"))) for shape in USUAL_BATCHES]
        return self.judged(folder, "onnxruntime") | {"ours": side_by_side(models, batches)[1]}


def budget_rows(cells):
    speeds = ["Asked", "Reported (quartiles)", "Timed again", "Against torch"]
    rows = [["Model (original)", "Runtime", *speeds, "Score", "File"]]
    for model, budgets in BUDGETS.items():
        for runtime, reduction in budgets:
            if cell := cells.get(f"{model}/{runtime}/{reduction}"):
                score = f"{cell['score']:.2f}" + (f", cosine {cell['cosine']:.3f}" if "cosine" in cell else "")
                reported = "{speed_up:.2f}× ({low:.2f} to {high:.2f})".format(**cell["speed"])
                ratios = (f"{cell[key]:.2f}×" for key in ("timed", "against_torch"))
                title = f"{model} ({cells[f'{model}/dense']:.2f})"
                size = f"{cell['megabytes']:.1f} MB"
                rows.append([title, runtime, f"{reduction}×", reported, *ratios, score, size])
    return rows


def report(cells):
    publish("latency", budget_rows(cells))
    found = {(name, runtime): cell for name in FIXED for runtime, cell in cells.get(f"minilm-squad/{name}", {}).items()}
    if peer := cells.get("minilm-squad/dynamic"):
        found["onnxruntime's dynamic int8", "onnxruntime"] = peer
    rows = [["Setting", "Runtime", "Against torch", "F1", "File"]]
    for (name, runtime), cell in found.items():
        rows.append(
            [name, runtime, f"{cell['against_torch']:.2f}×", f"{cell['score']:.2f}", f"{cell['megabytes']:.1f} MB"]
        )
    publish("fixed", rows)

    dense, curves = (1, cells["minilm-squad/dense"]), []
    for runtime in dict(BUDGETS["minilm-squad"]):
        own = [cells[key] for key in fnmatch.filter(cells, f"minilm-squad/{runtime}/*")]
        points = sorted((cell["against_torch"], cell["score"]) for cell in own)
        curves += [Curve(f"Budgets for {runtime}", [dense, *points])] if points else []
    labels = {"int8": "Our int8 in {}", "onnxruntime's dynamic int8": "{}'s own dynamic int8"}
    for (name, runtime), cell in found.items():
        if name in labels:
            curves.append(Curve(labels[name].format(runtime), [(cell["against_torch"], cell["score"])]))
    write_plot(ROOT / "docs/speed.svg", curves, "Measured speed, against float32 torch", "F1 on SQuAD", overwrite=True)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for the models and the work on them")
    parser.add_argument("--only", nargs="*", help="the cells to measure, like minilm/frozen/2 (default: all)")
    args, results = parser.parse_args(), Results("latency")
    torch.set_num_threads(1)
    for name, budgets in BUDGETS.items():
        bench = Bench(name, args.data, args.keep)
        cells = {"/".join(map(str, budget)): partial(bench.budget, *budget) for budget in budgets}
        if name == "minilm-squad":
            cells |= {setting: partial(bench.fixed, setting) for setting in FIXED} | {"dynamic": bench.peer}
        results.cell(f"{name}/dense", lambda task=bench.task: task.score(task.dense))
        for key, measure in cells.items():
            if args.only is None or f"{name}/{key}" in args.only:
                results.cell(f"{name}/{key}", measure)
    report(results.cells)


if __name__ == "__main__":
    main()
