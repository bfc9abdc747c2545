"""minilm-squad under a latency budget, against its float32 export, side by side in onnxruntime."""

import tempfile
from functools import partial

import torch

from optimum_obc import Budget
from optimum_obc.onnx.graph import FlatModel, to_graph
from optimum_obc.onnx.session import runner, stopwatch

from .common import Results, arguments, publish
from .tasks import MiniLMSquad

# The share of feed-forward neurons that go, and the speed-up that is asked for.
POINTS = ((0.625, 1.65), (0.25, 1.35), (0.0, 1.2))


class Exported(torch.nn.Module):
    """So that the score is that of the exported file."""

    def __init__(self, run):
        super().__init__()
        self.run = run

    def forward(self, **inputs):
        return dict(zip(("start_logits", "end_logits"), self.run(inputs), strict=True))


@torch.no_grad()
def measure(task, share, reduction):
    settings = {"ffn_sparsity": share or None, "method": "fast", "objective": "layer"}
    compressor, report = task.compressed(budget=Budget("latency", reduction), **settings)
    examples = compressor._examples
    with tempfile.TemporaryDirectory() as folder:
        compressor.save_pretrained(folder, format="onnx")
        ours = runner(f"{folder}/model.onnx")
    dense = runner(to_graph(FlatModel(task.dense, examples[0]), examples[0]).SerializeToString())
    times = stopwatch({run: lambda run=run: [run(batch.kwargs) for batch in examples] for run in (dense, ours)})
    return {
        "predicted": report.reduction["latency"],
        "measured": times[dense] / times[ours],
        "f1": task.score(Exported(ours)),
    }


def main():
    parser = arguments(__doc__)
    parser.add_argument("--points", type=int, default=len(POINTS), help="how many points of the curve to run")
    args, results = parser.parse_args(), Results("latency")
    task, rows = MiniLMSquad(args.data), [["`ffn_sparsity`", "Asked", "Predicted", "Measured", "F1 of the export"]]
    for share, reduction in POINTS[: args.points]:
        cell = results.cell(f"{share}/{reduction}", partial(measure, task, share, reduction))
        rows.append(
            [share, f"{reduction}×", f"{cell['predicted']:.2f}×", f"{cell['measured']:.2f}×", f"{cell['f1']:.2f}"]
        )
    publish("latency", rows)


if __name__ == "__main__":
    main()
