"""Score against speed: our budgets and the peers' int8, taking turns on one batch. It draws docs/speed.svg."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from .common import ROOT, Results, arguments
from .models import compress, processor
from .pretrained import PRETRAINED
from .race import PEERS, RACES, convert, opened, race, runners_of

MODELS = ("squad", "resnet50")
OURS = ("int8", "2×", "3×")
MARGIN = 1.8  # points of score that the plot shows at least, to either side of the original's
STYLES = dict(zip(PEERS, [("s", "#d9763c"), ("^", "#3f9e6e"), ("D", "#8b6cc1")], strict=True))


def folders_of(name, task, keep):
    """Return each runner's folder, and make those that no other benchmark has left."""
    ours = {setting: keep / f"{name} {setting}" for setting in OURS}
    peers = {peer: keep / f"{name} race {peer}" for peer in runners_of(name) if peer in PEERS}
    for setting, folder in ours.items():
        if not folder.exists():
            compress(name, setting, task.folder, keep)
    for peer, folder in peers.items():
        if not folder.exists():
            convert(task, peer, folder)
    return ours | peers


@torch.no_grad()
def measure(name, data, keep):
    task = PRETRAINED[name](data)
    folders = folders_of(name, task, keep)
    speeds = race(name, task, folders, threads=2)["speeds"]
    points = {x: (speeds[x], task.score(opened(task, x, folder))) for x, folder in folders.items()}
    return {"original": task.score(task.dense), "points": points, "processor": processor()}


def draw(axes, name, cell):
    points = cell["points"]
    axes.axhline(cell["original"], color="#999999", linestyle=":", linewidth=1)
    axes.plot(1, cell["original"], "o", color="#555555", label="The original")
    for setting in OURS:
        speed, score = points[setting]
        axes.plot(speed, score, "o", color="#3b82c4", markersize=8, label="optimum-obc, by what was asked")
        offset = (20, 0) if setting == "int8" else (0, 8)
        axes.annotate(setting, (speed, score), xytext=offset, textcoords="offset points", ha="center", color="#3b82c4")
    for peer in filter(points.__contains__, PEERS):
        marker, colour = STYLES[peer]
        axes.plot(*points[peer], marker, color=colour, label=f"{peer}, int8")
    axes.set(title=RACES[name][0], ylabel=PRETRAINED[name].metric)
    axes.set_xlabel(f"Speed, against float32 torch\n({cell['processor']})")
    axes.xaxis.set_major_formatter("{x:g}×")
    lowest = min(cell["original"] - MARGIN, *(score - 0.4 for _, score in points.values()))
    axes.set_ylim(lowest, cell["original"] + MARGIN)
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)


def plot(cells):
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "fixed", "font.size": 10, "axes.titlesize": 11})
    figure, panels = plt.subplots(1, len(MODELS), figsize=(9, 4), layout="constrained")
    for axes, name in zip(panels, MODELS, strict=True):
        draw(axes, name, cells[name])
    handles, labels = panels[0].get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(ROOT / "docs" / "speed.svg", metadata={"Date": None, "Creator": None})


def main():
    parser = arguments(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for the compressed models")
    options, results = parser.parse_args(), Results("curve")
    plot({name: results.cell(name, partial(measure, name, options.data, options.keep)) for name in MODELS})


if __name__ == "__main__":
    main()
