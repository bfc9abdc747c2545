"""Frozen Linear layers against float32 torch. Their weights are random, which serves for timing alone."""

import copy
from functools import partial
from statistics import geometric_mean

import torch
from torch import nn

from optimum_obc import freeze
from optimum_obc.config.level import Level
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.kinds import all_layers
from optimum_obc.runtimes.stand_ins import install_stand_in
from optimum_obc.stopwatch import Ratio, time_in_turns

from .common import Results, arguments, publish

SHAPES = ((384, 1536), (1536, 384), (768, 3072), (3072, 768))
TOKENS = (1, 2, 4, 8, 16, 32, 64, 128, 512)


def int8(sparsity):
    return Level(sparsity, 4 if sparsity else 1, bits=7, symmetric=True, activation_bits=8)


LEVELS = {
    "int8": int8(None),
    "int8, 50% in 4-blocks": int8(0.5),
    "int8, 75% in 4-blocks": int8(0.75),
    "int8, 90% in 4-blocks": int8(0.9),
    "float32, 25% zeros": Level(0.25),
    "float32, 2:4": Level("2:4"),
    "float32, 75% zeros": Level(0.75),
    "float32, 90% zeros": Level(0.9),
    "8-bit weights": Level(bits=8),
    "4-bit weights": Level(bits=4),
}


def speed_ups(columns, rows, level, counts, seconds):
    """Return the frozen layer's speed at each number of tokens."""
    dense = nn.Linear(columns, rows)
    nn.init.normal_(dense.weight, std=0.02)
    rounded = copy.deepcopy(dense)
    install_stand_in(all_layers(rounded)[0], level, EditLog())
    frozen, ratios = freeze(rounded), []
    for count in counts:
        x = torch.randn(count, columns)
        times = time_in_turns({layer: partial(layer, x) for layer in (dense, frozen)}, seconds)
        ratios.append(Ratio.of(times[dense], times[frozen]).median)
    return ratios


def measure(level):
    by_shape = [speed_ups(*shape, level, [256], 0.4)[0] for shape in SHAPES]
    by_tokens = [speed_ups(*shape, level, TOKENS, 0.1) for shape in SHAPES[1:3]]
    return [geometric_mean(by_shape), *map(min, *by_tokens)]


@torch.no_grad()
def main():
    arguments(__doc__, data=False).parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    results, rows = Results("frozen"), [["Layer", "256 tokens", *TOKENS]]
    for name, level in LEVELS.items():
        rows.append([name, *(f"{ratio:.1f}×" for ratio in results.cell(name, partial(measure, level)))])
    publish("frozen_layers", rows)


if __name__ == "__main__":
    main()
