"""Score against speed: our budgets and the peers' int8, taking turns on one batch. It draws docs/speed.svg."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from .common import ROOT, Results, arguments
from .pretrained import PRETRAINED
from .race import PEERS, RACES, race, runners_of

MODELS = ("squad", "resnet50")
OURS = ("int8", "2×", "3×")
STYLES = dict(zip(PEERS, [("s", "#d9763c"), ("^", "#3f9e6e"), ("D", "#8b6cc1")], strict=True))


def speeds(name, data, keep):
    folders = {setting: keep / f"{name} {setting}" for setting in OURS}
    folders |= {peer: keep / f"{name} race {peer}" for peer in runners_of(name) if peer in PEERS}
    return race(name, PRETRAINED[name](data), folders, threads=2)["speeds"]


def draw(axes, name, speed, models, races):
    original = models[f"{name} original"]["score"]
    axes.axhline(original, color="#999999", linestyle=":", linewidth=1)
    axes.plot(1, original, "o", color="#555555", label="The original")
    for setting in OURS:
        point = speed[setting], models[f"{name} {setting}"]["score"]
        axes.plot(*point, "o", color="#3b82c4", markersize=8, label="optimum-obc, by what was asked")
        axes.annotate(setting, point, xytext=(7, -3), textcoords="offset points", color="#3b82c4")
    for peer in filter(speed.__contains__, PEERS):
        marker, colour = STYLES[peer]
        axes.plot(speed[peer], races[f"{name} {peer} score"], marker, color=colour, label=f"{peer}, int8")
    axes.set(title=RACES[name][0], xlabel="Speed, against float32 torch", ylabel=PRETRAINED[name].metric)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.margins(0.12)
    axes.spines[["top", "right"]].set_visible(False)


def plot(cells):
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "fixed", "font.size": 10, "axes.titlesize": 11})
    figure, panels = plt.subplots(1, len(MODELS), figsize=(9, 3.8), layout="constrained")
    for axes, name in zip(panels, MODELS, strict=True):
        draw(axes, name, cells[name], Results("models").cells, Results("race").cells)
    handles, labels = panels[0].get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(ROOT / "docs" / "speed.svg", metadata={"Date": None, "Creator": None})


@torch.no_grad()
def main():
    parser = arguments(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="the folder that `benchmarks.race` has filled")
    options, results = parser.parse_args(), Results("curve")
    plot({name: results.cell(name, partial(speeds, name, options.data, options.keep)) for name in MODELS})


if __name__ == "__main__":
    main()
