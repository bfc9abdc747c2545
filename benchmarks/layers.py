"""Layer losses on three real layers, against the authors' code and llm-compressor."""

import json
import statistics

from safetensors.torch import load_file

from optimum_obc import OBCConfig, solve_layer
from optimum_obc.config.level import Level
from optimum_obc.solvers.hessian import invert
from optimum_obc.solvers.problem import Problem

from . import baselines
from .common import arguments, publish

SETTINGS = {
    "50%": {"sparsity": 0.5},
    "75%": {"sparsity": 0.75},
    "2:4": {"sparsity": "2:4"},
    "75%/4-block": {"sparsity": 0.75, "block_size": 4},
    "2:4+4bit": {"sparsity": "2:4", "bits": 4},
    "4bit": {"bits": 4},
    "3bit": {"bits": 3},
    "2bit": {"bits": 2},
}
METHODS = ("exact", "refined", "fast")


def baseline_loss(weight, hessian, settings):
    problem = Problem.alone(weight[None], invert(hessian[None], 0.01), Level(**settings), weight.dtype)
    matrix = (baselines.sparsegpt if "sparsity" in settings else baselines.gptq)(problem)
    return problem.loss(matrix) / float(problem.curvature.row_losses(problem.weight).sum())


def main():
    folder = arguments(__doc__).parse_args().data / "layers"
    peers = json.loads((folder / "peers.json").read_text())
    layers = {path.stem: load_file(path) for path in sorted(folder.glob("*.safetensors"))}
    rows = [["Setting", *(f'`"{method}"`' for method in METHODS), "llm-compressor", "Our GPTQ or SparseGPT"]]
    for label, settings in SETTINGS.items():
        columns = [[] for _ in rows[0][1:]]
        for name, layer in layers.items():
            losses = [solve_layer(**layer, config=OBCConfig(method=m, **settings)).relative_loss for m in METHODS]
            if rival := peers[name]["llm-compressor"].get(label):
                losses += [rival, baseline_loss(**layer, settings=settings)]
            for column, loss in zip(columns, losses, strict=False):
                column.append(loss / peers[name]["obc"][label])
        cells = [
            f"**{statistics.geometric_mean(c):.3f}** ({', '.join(f'{x:.3f}' for x in c)})" if c else "" for c in columns
        ]
        rows.append([label, *cells])
    publish("layers", rows)


if __name__ == "__main__":
    main()
