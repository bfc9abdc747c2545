"""Frozen layers and models against float32 torch. Weights are random or rounded, which serves for timing alone."""

import copy
import tempfile
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch
import transformers
from torch import nn

from optimum_obc import Compressor, OBCConfig, freeze, load
from optimum_obc.config.level import Level
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.kinds import EmbeddingTable, all_layers
from optimum_obc.runtimes.stand_ins import install_stand_in
from optimum_obc.stopwatch import Ratio, time_in_turns

from .common import Results, arguments, publish
from .tasks import SmolLM2

SHAPES = ((384, 1536), (1536, 384), (768, 3072), (3072, 768))
TOKENS = (1, 2, 4, 8, 16, 32, 64, 128, 512)


def blocks(sparsity, bits=8):
    return Level(sparsity, 4, bits, symmetric=True, activation_bits=8)


LEVELS = {
    "int8": blocks(None),
    "int8, 50% in 4-blocks": blocks(0.5),
    "int8, 75% in 4-blocks": blocks(0.75),
    "int8, 90% in 4-blocks": blocks(0.9),
    "float32, 25% zeros": Level(0.25),
    "float32, 2:4": Level("2:4"),
    "float32, 75% zeros": Level(0.75),
    "float32, 90% zeros": Level(0.9),
    "8-bit weights": Level(bits=8),
    "4-bit weights": Level(bits=4),
}


def frozen_copy(model, level, leave=()):
    model = copy.deepcopy(model)
    for layer in all_layers(model):
        if not isinstance(layer, EmbeddingTable) and layer.name not in leave:
            install_stand_in(layer, level, EditLog())
    return freeze(model)


def speed_up(dense, frozen, call, seconds):
    times = time_in_turns({model: partial(call, model) for model in (dense, frozen)}, seconds)
    return Ratio.of(times[dense], times[frozen]).median


def linear(columns, rows):
    layer = nn.Linear(columns, rows)
    nn.init.normal_(layer.weight, std=0.02)
    return layer


def layer_speed_ups(columns, rows, level, counts, seconds=0.4):
    dense = linear(columns, rows)
    frozen, inputs = frozen_copy(dense, level), (torch.randn(count, columns) for count in counts)
    return [speed_up(dense, frozen, lambda layer, x=x: layer(x), seconds) for x in inputs]


def layers():
    cells = {}
    for name, level in LEVELS.items():
        by_shape = [layer_speed_ups(*shape, level, [256])[0] for shape in SHAPES]
        by_tokens = [layer_speed_ups(*shape, level, TOKENS, 0.1) for shape in SHAPES[1:3]]
        cells[name] = {"mean": geometric_mean(by_shape), "by_tokens": list(map(min, *by_tokens))}
    return cells


def decoding():
    return [layer_speed_ups(2048, 8192, Level(bits=4, group_size=size), [1], 2)[0] for size in (None, 128)]


def on_one_and_two_threads(dense, frozen, call, seconds=6):
    ratios = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        ratios.append(speed_up(dense, frozen, call, seconds))
    return ratios


def bert_base():
    dense, ids = transformers.BertModel(transformers.BertConfig()).eval(), torch.randint(1000, (4, 128))
    return on_one_and_two_threads(dense, frozen_copy(dense, blocks(0.75)), lambda model: model(ids))


def resnet50():
    dense, images = transformers.ResNetModel(transformers.ResNetConfig()).eval(), torch.randn(4, 3, 224, 224)
    frozen = frozen_copy(dense, blocks(0.75), leave=["embedder.embedder.convolution"])
    return on_one_and_two_threads(dense, frozen, lambda model: model(images))


def smollm2(data):
    task = SmolLM2(data)
    compressor = Compressor(copy.deepcopy(task.dense), OBCConfig(embedding_bits=8, correction="none"))
    compressor.compress(task.calibration[0]["input_ids"][:, :16], progress=False)
    for layer in all_layers(compressor.model):
        if ".layers." in layer.name:
            install_stand_in(layer, Level(bits=4), EditLog())
    with tempfile.TemporaryDirectory() as folder:
        compressor.save_pretrained(folder)
        frozen, size = load(folder, frozen=True), Path(folder, "model.safetensors").stat().st_size
    prompt, options = task.calibration[0]["input_ids"][:, :8], {"min_new_tokens": 16, "max_new_tokens": 16}
    ratios = on_one_and_two_threads(task.dense, frozen, lambda model: model.generate(prompt, **options), 0)
    return {"speed": ratios, "memory": sum(x.nbytes for x in {*frozen.parameters(), *frozen.buffers()}) / size}


def times(ratios):
    return [f"{ratio:.1f}×" for ratio in ratios]


@torch.no_grad()
def main():
    data, results = arguments(__doc__).parse_args().data, Results("frozen")
    parts = {"layers": layers, "decoding": decoding, "bert": bert_base, "resnet": resnet50}
    for name, measure in (parts | {"smollm2": partial(smollm2, data)}).items():
        torch.manual_seed(0)
        torch.set_num_threads(1)
        results.cell(name, measure)
    cells = results.cells
    rows = [[name, *times([cell["mean"], *cell["by_tokens"]])] for name, cell in cells["layers"].items()]
    publish("frozen_layers", [["Layer", "256 tokens", *TOKENS], *rows])
    memory = f"{cells['smollm2']['memory']:.2f} times the file's size in memory"
    rows = [
        ["A 2048 × 8192 layer at 4 bits, one token", *times(cells["decoding"][:1]), ""],
        ["The same, in groups of 128", *times(cells["decoding"][1:]), ""],
        ["BERT-base, int8 and 75% in 4-blocks, 4 × 128 tokens", *times(cells["bert"])],
        ["ResNet-50, the same but for its first layer, 4 images of 224 pixels", *times(cells["resnet"])],
        [f"SmolLM2 at 4 bits with 8-bit embeddings, in `generate`: {memory}", *times(cells["smollm2"]["speed"])],
    ]
    publish("frozen_models", [["Model", "One thread", "Two threads"], *rows])


if __name__ == "__main__":
    main()
