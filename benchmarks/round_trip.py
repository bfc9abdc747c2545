"""2:4 with 4 bits in the paper's setting: compress, save, reload in a new process, and score."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

from optimum_obc import load

from .common import PAPER, Results, arguments, publish
from .tasks import TASKS

MODELS = ("resnet20", "minilm-squad", "yolov5n", "minilm")


def outputs(task, model):
    with torch.no_grad():
        if task.processor:
            return model(**task.processor("Does it survive the trip?", "It should.", return_tensors="pt"))[0]
        return model(torch.linspace(0, 1, 3 * 64 * 64).view(1, 3, 64, 64))[0]


def reloaded_outputs(name, data, folder):
    task = TASKS[name](data)
    return outputs(task, load(folder, model=None if task.processor else task.dense)).tolist()


def measure(name, data):
    task = TASKS[name](data)
    compressor, report = task.compressed(**PAPER, sparsity="2:4", bits=4)
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        compressor.save_pretrained(folder)
        size = Path(folder, "model.safetensors").stat().st_size
        is_same = pool.submit(reloaded_outputs, name, data, folder).result() == outputs(task, compressor.model).tolist()
    cell = {"seconds": report.seconds["total"], "dense_size": report.size["dense"], "size": size, "is_same": is_same}
    if name == "minilm":  # the others' scores are in the accuracy table
        cosine = (task.embeddings(task.dense) * task.embeddings(compressor.model)).sum(1).mean()
        cell |= {"dense": task.score(task.dense), "score": task.score(compressor.model), "cosine": float(cosine)}
    return cell


def main():
    data, results = arguments(__doc__).parse_args().data, Results("round_trip")
    rows = [["Model", "Time", "Original file", "Packed file", "Outputs after reloading", "STS-B"]]
    for name in MODELS:
        cell = results.cell(name, partial(measure, name, data))
        sizes = (f"{cell[key] / 1e6:.2f} MB" for key in ("dense_size", "size"))
        scores = "{dense:.2f} before, {score:.2f} after, cosine {cosine:.3f}".format(**cell) if "cosine" in cell else ""
        rows.append([name, f"{cell['seconds']:.0f} s", *sizes, "identical" if cell["is_same"] else "DIFFERENT", scores])
    publish("round_trip", rows)


if __name__ == "__main__":
    main()
