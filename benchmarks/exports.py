"""int8 in ONNX: whether flan-t5-small keeps its answers, and what smoothed ranges cost beside static ones."""

from functools import partial
from pathlib import Path

import torch

from optimum_obc import load
from optimum_obc.batches.calibration import spaced
from optimum_obc.checkpoint.save import read_examples
from optimum_obc.config.level import INT8
from optimum_obc.runtimes import RUNTIMES
from optimum_obc.runtimes.graphs import exported
from optimum_obc.stopwatch import typical_seconds

from .common import Results, arguments, publish
from .pretrained import PRETRAINED


def answers_kept(task, model):
    """Greedy decoding gives the original's answer just if every next token along that answer is the original's."""
    kept = []
    for batch in task.test_batches:
        ours, theirs = (each(**batch)["logits"].argmax(-1) for each in (model, task.dense))
        has_ended = (batch["decoder_input_ids"] == task.dense.config.eos_token_id).cumsum(1) > 0
        kept += ((ours == theirs) | has_ended).all(1).tolist()
    return sum(kept) / len(kept)


def flan_t5(data, folder):
    task, model = PRETRAINED["flan-t5"](data), load(folder / "flan-t5 int8")
    task.sources = task.sources[::2]
    graph = RUNTIMES["onnxruntime"].build(model, read_examples(task.calibration, model, task.processor))
    frozen = load(folder / "flan-t5 int8", frozen=True)
    return {"frozen": answers_kept(task, frozen), "onnxruntime": answers_kept(task, graph)}


def sst2(data, folder):
    task, cell = PRETRAINED["sst2"](data), {}
    static = task.compressor(**INT8, activation_scheme="static")
    static.compress(task.calibration, num_samples=64, progress=False)
    examples, batches = read_examples(task.calibration, task.dense, task.processor), spaced(task.test_batches, 3)
    with (
        exported(load(folder / "sst2 int8"), examples, is_checked=True) as ours,
        exported(static.model, examples, is_checked=True) as theirs,
    ):
        for runtime in ("onnxruntime", "openvino"):
            graphs = {"default": RUNTIMES[runtime].open(ours), "static": RUNTIMES[runtime].open(theirs)}
            models = graphs | {"torch": task.dense}
            seconds = typical_seconds({name: lambda m=m: [m(**x) for x in batches] for name, m in models.items()}, 15)
            cell[runtime] = {name: seconds["torch"] / seconds[name] for name in graphs}
    return cell


@torch.no_grad()
def main():
    parser = arguments(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="the folder that `benchmarks.models` has filled")
    options, results = parser.parse_args(), Results("exports")
    kept, speeds = (results.cell(x.__name__, partial(x, options.data, options.keep)) for x in (flan_t5, sst2))
    rows = [["What", "Measured"]]
    rows += [[f"flan-t5-small's answers kept word for word, {name}", f"{x:.1%}"] for name, x in kept.items()]
    for runtime, speed in speeds.items():
        both = "{default:.2f}×; with static ranges {static:.2f}×".format(**speed)
        rows.append([f"DistilBERT for SST-2 in {runtime}, against float32 torch", both])
    publish("exports", rows)


if __name__ == "__main__":
    main()
