"""Pretrained models, compressed with the defaults: score, closeness, speed, file, and what compressing took."""

import contextlib
import io
import json
import multiprocessing
import re
import shutil
import sys
import tempfile
import threading
from functools import partial
from pathlib import Path

import psutil
import torch

from optimum_obc import Budget, load
from optimum_obc.config.level import INT8
from optimum_obc.data.calibration import spaced
from optimum_obc.stopwatch import Ratio, processor_name, time_in_turns, typical_seconds

from .common import Results, arguments, publish
from .plain_rounding import plainly_rounded
from .pretrained import PRETRAINED

SETTINGS = {
    "int8": INT8,
    "4 bits": {"bits": 4},
    "2×": {"budget": Budget("latency", 2, runtime="frozen")},
    "3×": {"budget": Budget("latency", 3, runtime="frozen")},
    "0.99": {"budget": Budget("latency", closeness=0.99, runtime="frozen")},
    "0.97": {"budget": Budget("latency", closeness=0.97, runtime="frozen")},
}
SETTINGS |= {f"{name}, static": SETTINGS[name] | {"activation_scheme": "static"} for name in ("int8", "2×", "3×")}
ROWS = {
    "squad": ["int8", "4 bits", "2×, static", "3×, static"],
    "sst2": ["int8", "4 bits", "0.99", "0.97", "2×, static", "3×, static"],
    "ner": ["int8", "2×, static"],
    "minilm": ["int8", "0.99", "0.97"],
    "resnet50": ["int8", "2×, static"],
    "flan-t5": ["int8", "0.99"],
}


def yardstick(task, model):
    """Return the seconds that the original model takes for 32,768 tokens, or for 160 images."""
    inputs, count = task.yardstick_batch()
    with torch.no_grad():
        return count * typical_seconds({"pass": lambda: model(**inputs)})["pass"]


@contextlib.contextmanager
def watching_memory():
    """Yield a list of the bytes that this process holds beyond those that it holds now."""
    process, done = psutil.Process(), threading.Event()
    start, seen = process.memory_info().rss, [0]

    def watch():
        while not done.wait(0.05):
            seen.append(process.memory_info().rss - start)

    threading.Thread(target=watch, daemon=True).start()
    yield seen
    done.set()


def compress(name, setting, data, folder):
    """Compress and save one model, in a process that does nothing else. The budgets of a model share their work."""
    task, work_dir = PRETRAINED[name](data), folder / f"{name} work" if "budget" in SETTINGS[setting] else None
    is_further = bool(work_dir and work_dir.exists())
    compressor, calibration = task.compressor(work_dir, **SETTINGS[setting]), task.calibration
    unit = yardstick(task, compressor.model)
    with watching_memory() as memory, contextlib.redirect_stderr(said := io.StringIO()):
        report = compressor.compress(calibration, **task.options)
    print(said.getvalue(), report, file=sys.stderr, flush=True)
    compressor.save_pretrained(folder / f"{name} {setting}", overwrite=True)
    return {
        "seconds": report.seconds["total"],
        "yardstick": unit,
        "memory": max(memory),
        "estimate": list(re.search(r"Estimate: about (.*), and (.*) of memory", said.getvalue()).groups()),
        "is_further": is_further,
        "file": report.size["packed"],
        "interval": report.closeness_interval,
        "processor": f"{processor_name()}, {torch.get_num_threads()} threads",
    }


@torch.no_grad()
def speed_up(task, model):
    batches = spaced(task.test_batches, 3)

    def serve(served):
        for batch in batches:
            task.serve(served, batch)

    times = time_in_turns({"dense": partial(serve, task.dense), "ours": partial(serve, model)}, seconds=10)
    return Ratio.of(times["dense"], times["ours"]).median


def measure(task, name, setting, folder):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        taken = pool.apply(compress, (name, setting, task.folder, folder))
    model = load(folder / f"{name} {setting}", frozen=True)
    if setting == "int8" and name != "resnet50":
        layers = json.loads((folder / f"{name} {setting}" / "obc.json").read_text())["layers"]
        taken["plain"] = task.closeness(plainly_rounded(task.dense, layers))
    return taken | {"score": task.score(model), "closeness": task.closeness(model), "speed": speed_up(task, model)}


def original(task):
    size = sum(x.nbytes for x in task.dense.parameters())
    return {"score": task.score(task.dense), "file": size, "doubts": task.doubts()}


def table(cells):
    rows = [["Model", "Setting", "Score", "Closeness", "Speed", "File", "Time", "Memory", "Estimate"]]
    for name, task in PRETRAINED.items():
        if dense := cells.get(f"{name} original"):
            score = f"{dense['score']:.2f} {task.metric}"
            doubts = "In doubt on {:.1%} of its calibration data, and {:.1%} of the test data"
            doubts = doubts.format(*dense["doubts"]) if dense.get("doubts") else ""
            rows.append([task.name, "original", score, doubts, "1×", f"{dense['file'] / 1e6:.0f} MB", "", "", ""])
        rows += [["", setting, *described(cell)] for setting in SETTINGS if (cell := cells.get(f"{name} {setting}"))]
    return rows


def described_closeness(close):
    return f"cosine {close['cosine']:.5f}" if "cosine" in close else f"{close['agreement']:.1%}, KL {close['kl']:.2g}"


def described(cell):
    closeness = described_closeness(cell["closeness"])
    if "plain" in cell:
        closeness += f" (plain: {described_closeness(cell['plain'])})"
    if cell.get("interval"):
        closeness += ". Stated: {:.4g} to {:.4g}".format(*cell["interval"])
    time = f"{cell['seconds']:.0f} s, {cell['seconds'] / cell['yardstick']:.1f} Y"
    return [
        f"{cell['score']:.2f}",
        closeness,
        f"{cell['speed']:.2f}×",
        f"{cell['file'] / 1e6:.0f} MB",
        time + " (further)" * cell["is_further"],
        f"{cell['memory'] / 1e9:.1f} GB",
        ", ".join(cell["estimate"]),
    ]


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="+", choices=PRETRAINED, default=list(PRETRAINED))
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, help="by default, those of the published table")
    parser.add_argument("--keep", type=Path, help="a folder for the compressed models")
    options, results = parser.parse_args(), Results("models")
    folder = options.keep or Path(tempfile.mkdtemp())
    for name in options.models:
        task = PRETRAINED[name](options.data)
        results.cell(f"{name} original", partial(original, task))
        for setting in options.settings or ROWS.get(name, ["int8"]):
            results.cell(f"{name} {setting}", partial(measure, task, name, setting, folder))
    publish("models", table(results.cells))
    if not options.keep:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
