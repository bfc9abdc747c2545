"""Frozen int8, without cuts or zeros, against that of CTranslate2, OpenVINO with NNCF, onnxruntime and oneDNN."""

import importlib
import shutil
import time
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from statistics import median

import torch

from optimum_obc import load
from optimum_obc.batches.calibration import spaced
from optimum_obc.config.level import INT8
from optimum_obc.frozen.modules import Frozen
from optimum_obc.stopwatch import Ratio, time_in_turns

from .common import Results, arguments, for_this_machine, publish, seconds
from .models import processor
from .pretrained import PRETRAINED

PEERS = {
    "CTranslate2": "with_ctranslate2",
    "OpenVINO with NNCF": "with_openvino",
    "onnxruntime": "with_onnxruntime",
    "oneDNN": "with_torch",
}
ROUNDED_HEAD = {"embedding_bits": 8}  # for a model that generates, whose head the peers round too


def of_lengths(task, texts, low, high, count):
    """Return a padded batch, whose lengths are spread evenly over those of the texts within this range."""
    lengths = {text: len(task.processor(*text)["input_ids"]) for text in texts}
    fitting = sorted((text for text, length in lengths.items() if low <= length <= high), key=lengths.get)
    return task.encoded(*map(list, zip(*spaced(fitting, count), strict=True)))


def sentences(task):
    return of_lengths(task, [(row["text"],) for row in task.rows("sst2/dev")], 19, 43, 16)


def passages(task):
    return of_lengths(task, [(row["question"], row["context"]) for row in task.questions], 170, 290, 4)


def query(task):
    return of_lengths(task, [(row["text"],) for row in task.rows("cranfield/queries")], 12, 12, 1)


RACES = {  # the row's title, and its input
    "sst2": ("DistilBERT, 16 padded sentences of 19 to 43 tokens", sentences),
    "squad": ("DistilBERT, 4 × 170 to 290 tokens", passages),
    "minilm": ("all-MiniLM-L6-v2, one query of 12 tokens", query),
    "resnet50": ("ResNet-50, 4 images", lambda task: task.test_batches[0]),
    "gpt2": ("GPT-2, generating 48 tokens after 32", lambda task: task.test_batches[0]),
    "whisper": ("whisper-tiny, one clip", lambda task: task.sources[0]),
}


def runners_of(name):
    """CTranslate2 has no convolutional networks, and torch cannot trace the others."""
    return ["int8", *(peer for peer in PEERS if peer != ("CTranslate2" if name == "resnet50" else "oneDNN"))]


def peers_in(cells):
    return [peer for peer in PEERS if any(key.endswith(f" {peer} score") for key in cells)]


def peer(runner):
    return importlib.import_module(f"{__package__}.peers.{PEERS[runner]}")


def convert(task, runner, folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    if runner in PEERS:
        peer(runner).convert(task, folder)
        return
    compressor = task.compressor(**INT8, **ROUNDED_HEAD)
    compressor.compress(task.calibration, progress=False, **task.options)
    compressor.save_pretrained(folder)


def opened(task, runner, folder):
    return peer(runner).opened(task, folder) if runner in PEERS else load(folder, frozen=True, skip_padding=True)


def race(name, task, folders, threads):
    """Return each runner's speed against float32 torch, and ours against the fastest peer."""
    torch.set_num_threads(threads)
    batch = RACES[name][1](task)
    models = {"torch": task.dense} | {runner: opened(task, runner, folder) for runner, folder in folders.items()}
    calls = {}
    for key, model in models.items():  # each runtime's threads spin for a while, and would slow the next one
        calls |= {key: partial(task.serve, model, batch), f"after {key}": partial(time.sleep, 0.03)}
    times = time_in_turns(calls, seconds=20)
    speeds = {runner: Ratio.of(times["torch"], times[runner]).median for runner in folders}
    best = max(PEERS.keys() & folders, key=speeds.get)
    lead = Ratio.of(times[best], times["int8"]).median
    milliseconds = 1000 * median(times["torch"])
    return {"speeds": speeds, "lead": lead, "milliseconds": milliseconds, "processor": processor()}


def slowest_layer(task, model):
    """Return the least speed of any frozen layer against its float one, each on an input that it gets when served."""
    inputs, names = {}, {module: name for name, module in model.named_modules() if isinstance(module, Frozen)}

    def note(module, args):
        inputs.setdefault((module.kind, module.weight_shape, args[0].shape), (module, args[0].clone()))

    with ExitStack() as hooks:
        for module in names:
            hooks.enter_context(module.register_forward_pre_hook(note))
        task.serve(model, task.test_batches[len(task.test_batches) // 2])
    speeds = []
    for module, x in inputs.values():
        layers = {"ours": module, "float": task.dense.get_submodule(names[module])}
        times = time_in_turns({key: partial(layer, x) for key, layer in layers.items()}, seconds=0.2)
        speeds.append((Ratio.of(times["float"], times["ours"]).median, names[module], list(x.shape)))
    return min(speeds)


def layer_table(cells):
    found = {name: cell for name in PRETRAINED if (cell := cells.get(f"{name} slowest layer"))}
    rows = [
        [PRETRAINED[name].title, f"`{x}`", " × ".join(map(str, shape)), f"{speed:.2f}×"]
        for name, (speed, x, shape) in found.items()
    ]
    return [["Model", "Its slowest frozen layer", "Input", "Against its float one"], *rows]


def speed_table(cells):
    rows = [["Model and input", "Threads", "float32 torch", "Ours", *peers_in(cells), "Ours against the best peer"]]
    for name, (title, _) in RACES.items():
        for threads in (1, 2):
            if cell := cells.get(f"{name} on {threads}"):
                speeds = [
                    f"{cell['speeds'][x]:.2f}×" if x in cell["speeds"] else "" for x in ("int8", *peers_in(cells))
                ]
                dense, lead = f"{cell['milliseconds']:.0f} ms", f"{cell['lead']:.2f}×"
                rows.append([title * (threads == 1), threads, dense, *speeds, lead])
    return rows


def score_table(cells, originals):
    rows = [["Model", "Original", "Ours", *peers_in(cells)]]
    for name in (name for name in RACES if f"{name} int8 score" in cells):
        found = [
            (cells.get(f"{name} {runner} score"), cells.get(f"{name} {runner} seconds"))
            for runner in ("int8", *peers_in(cells))
        ]
        original = f"{originals[f'{name} original']['score']:.2f} {PRETRAINED[name].metric}"
        rows.append(
            [PRETRAINED[name].title, original, *("{:.2f}, {:.0f} s".format(*x) if all(x) else "" for x in found)]
        )
    return rows


@torch.no_grad()
def main():
    parser = arguments(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="the folder that `benchmarks.models` has filled")
    parser.add_argument("--models", nargs="+", choices=RACES, default=list(RACES))
    options, threads = parser.parse_args(), torch.get_num_threads()
    results, models = Results(for_this_machine("race")), Results(for_this_machine("models")).cells
    for name in options.models:
        task, folders = PRETRAINED[name](options.data), {x: options.keep / f"{name} race {x}" for x in runners_of(name)}
        torch.set_num_threads(threads)
        if not task.dense.can_generate():  # then ours is as `benchmarks.models` left it
            folders["int8"] = options.keep / f"{name} int8"
            for figure in ("seconds", "score"):
                results.cell(f"{name} int8 {figure}", partial(models[f"{name} int8"].get, figure))
        for runner, folder in folders.items():
            converting = cache(partial(seconds, partial(convert, task, runner, folder)))
            results.cell(f"{name} {runner} seconds", converting)
            if not folder.exists():
                converting()
            results.cell(f"{name} {runner} score", lambda: task.score(opened(task, runner, folder)))  # noqa: B023
        for count in (1, 2):
            results.cell(f"{name} on {count}", partial(race, name, task, folders, count))
        results.cell(f"{name} slowest layer", partial(slowest_layer, task, opened(task, "int8", folders["int8"])))
    for name in (name for name in PRETRAINED if name not in RACES and (options.keep / f"{name} int8").exists()):
        model = load(options.keep / f"{name} int8", frozen=True, skip_padding=True)
        results.cell(f"{name} slowest layer", partial(slowest_layer, PRETRAINED[name](options.data), model))
    publish(for_this_machine("race"), speed_table(results.cells))
    publish(for_this_machine("race-scores"), score_table(results.cells, models))
    publish(for_this_machine("race-layers"), layer_table(results.cells))


if __name__ == "__main__":
    main()
