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

from optimum_obc import Budget, OBCError, load
from optimum_obc.batches.calibration import spaced
from optimum_obc.config.level import INT8
from optimum_obc.frozen.kernels.forms import best_form
from optimum_obc.stopwatch import Ratio, processor_name, time_in_turns, typical_seconds

from .common import Results, arguments, for_this_machine
from .model_tables import publish_tables
from .plain_rounding import plainly_rounded
from .pretrained import PRETRAINED

SETTINGS = {
    "int8": INT8,
    "4 bits": {"bits": 4},
    "4 bits in groups": {"bits": 4, "group_size": 128, "embedding_bits": 8},
    "1.2×": {"budget": Budget("latency", 1.2, runtime="frozen")},
    "2×": {"budget": Budget("latency", 2, runtime="frozen")},
    "3×": {"budget": Budget("latency", 3, runtime="frozen")},
    "0.99": {"budget": Budget("latency", closeness=0.99, runtime="frozen")},
    "0.97": {"budget": Budget("latency", closeness=0.97, runtime="frozen")},
    "6× smaller": {"budget": Budget("size", 6), "embedding_bits": 4},
}
ROWS = {  # in the order in which they run: a model's first budget pays for the scores
    "squad": ["int8", "2×", "3×", "0.99", "0.97", "4 bits"],
    "sst2": ["int8", "2×", "3×", "0.99", "0.97", "4 bits"],
    "ner": ["int8", "2×", "3×"],
    "minilm": ["int8", "2×", "3×", "0.99", "0.97", "6× smaller"],
    "resnet50": ["int8", "2×", "3×", "0.99", "0.97"],
    "vit": ["int8", "2×", "3×"],
    "gpt2": ["int8", "2×", "4 bits in groups"],
    "flan-t5": ["int8", "1.2×", "2×", "0.99", "0.97"],
    "whisper": ["int8", "2×"],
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


def processor():
    return f"{processor_name()}, {best_form().name}, {torch.get_num_threads()} threads"


def compress(name, setting, data, folder):
    """Compress and save one model, in a process that does nothing else. The budgets of a model share their work."""
    task, budget = PRETRAINED[name](data), SETTINGS[setting].get("budget")
    work_dir = folder / f"{name} work for {budget.metric}" if budget else None
    is_further = bool(work_dir and work_dir.exists())
    compressor, calibration = task.compressor(work_dir, **SETTINGS[setting]), task.calibration
    unit = yardstick(task, compressor.model)
    with watching_memory() as memory, contextlib.redirect_stderr(said := io.StringIO()):
        report = compressor.compress(calibration, force=True, **task.options)
    print(said.getvalue(), report, file=sys.stderr, flush=True)
    compressor.save_pretrained(folder / f"{name} {setting}", overwrite=True)
    report.save_html(folder / f"{name} {setting}.html", overwrite=True)
    return {
        "seconds": report.seconds["total"],
        "yardstick": unit,
        "memory": max(memory),
        "estimate": list(re.search(r"Estimate: about (.*), and (.*) of memory", said.getvalue()).groups()),
        "is_further": is_further,
        "file": report.size["packed"],
        "interval": report.closeness_interval,
        "reported": report.speed.get("speed_up"),
        "warning": report.warning,
        "processor": processor(),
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
        try:
            taken = pool.apply(compress, (name, setting, task.folder, folder))
        except OBCError as error:
            if not (refusal := re.search(r"out of reach: .* is ([\d.]+)x", str(error))):
                raise
            return {"at_most": float(refusal[1]), "processor": processor()}
    model = load(folder / f"{name} {setting}", frozen=True, skip_padding=True)
    if setting == "int8" and name != "resnet50":
        layers = json.loads((folder / f"{name} {setting}" / "obc.json").read_text())["layers"]
        taken["plain"] = task.closeness(plainly_rounded(task.dense, layers))
    return taken | {"score": task.score(model), "closeness": task.closeness(model), "speed": speed_up(task, model)}


def original(task):
    size = sum(x.nbytes for x in task.dense.parameters())
    return {"score": task.score(task.dense), "file": size, "doubts": task.doubts()}


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="+", choices=PRETRAINED, default=list(PRETRAINED))
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, help="by default, those of the published table")
    parser.add_argument("--keep", type=Path, help="a folder for the compressed models")
    options, results = parser.parse_args(), Results(for_this_machine("models"))
    folder = options.keep or Path(tempfile.mkdtemp())
    for name in options.models:
        task = PRETRAINED[name](options.data)
        results.cell(f"{name} original", partial(original, task))
        for setting in options.settings or ROWS[name]:
            results.cell(f"{name} {setting}", partial(measure, task, name, setting, folder))
    publish_tables(results.cells, ROWS)
    if not options.keep:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
