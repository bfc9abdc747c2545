"""Time and peak memory at full size, with random weights and inputs. Each run has a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
import transformers

from optimum_obc import Compressor, OBCConfig

from .common import PAPER, Results, arguments, peak_gigabytes, publish
from .speed import sgemm_rate


def tokens(samples, length, vocabulary=1000):
    return [{"input_ids": torch.randint(vocabulary, (4, length))} for _ in range(samples // 4)]


def bert_base():
    return transformers.BertForQuestionAnswering(transformers.BertConfig()), tokens(32, 384)


def resnet50():
    return transformers.ResNetForImageClassification(transformers.ResNetConfig()), torch.randn(128, 3, 224, 224)


def wide_llama():
    sizes = {"hidden_size": 2048, "intermediate_size": 8192, "num_attention_heads": 16, "num_key_value_heads": 4}
    config = transformers.LlamaConfig(**sizes, num_hidden_layers=2, vocab_size=1000)
    return transformers.LlamaForCausalLM(config), tokens(16, 512)


def small_bert(samples):
    config = transformers.BertConfig(
        hidden_size=256, intermediate_size=1024, num_attention_heads=4, num_hidden_layers=2
    )
    return transformers.BertModel(config), tokens(samples, 64)


FAST = {"method": "fast", "sparsity": "2:4", "correction": "none"}
RUNS = {  # how to build it, its settings, and the paper's minutes
    "BERT-base, 4 bits": (bert_base, PAPER | {"bits": 4}, 111),
    "BERT-base, 2:4": (bert_base, PAPER | {"sparsity": "2:4"}, 51),
    "ResNet-50, 4 bits": (resnet50, PAPER | {"bits": 4}, 65),
    "ResNet-50, 2:4": (resnet50, PAPER | {"sparsity": "2:4"}, 31),
    "Two Llama blocks, fast 2:4": (wide_llama, FAST, ""),
    "Small BERT": (partial(small_bert, 400), PAPER | {"sparsity": "2:4"}, ""),
    "Small BERT, more data": (partial(small_bert, 4000), PAPER | {"sparsity": "2:4"}, ""),
}


def run(name):
    torch.manual_seed(0)
    build, settings, _ = RUNS[name]
    model, data = build()
    size, rate = sum(weight.nbytes for weight in model.parameters()) / 1e9, sgemm_rate()
    report = Compressor(model, OBCConfig(**settings)).compress(data, num_samples=10_000)
    limit = (
        sum(groups * rows * columns**3 / 3 for groups, rows, columns in (x.shape for x in report.layers.values()))
        / rate
    )
    return {"samples": report.samples, "model": size, "peak": peak_gigabytes(), "limit": limit, **report.seconds}


def in_a_process(name):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run, name).result()


def main():
    parser = arguments(__doc__, data=False)
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS))
    results = Results("whole_models")
    for name in parser.parse_args().runs:
        results.cell(name, partial(in_a_process, name))
    rows = [["Run", "Samples", "Calibration", "Solving", "Solving over the limit", "Peak memory (model)", "The paper"]]
    for name, (_, settings, minutes) in RUNS.items():
        cells = ["not run", "", "", "", ""]
        if cell := results.cells.get(name):
            over = f"{cell['solving'] / cell['limit']:.2f}×" if "bits" in settings else ""
            times = (f"{s:.1f} s" if s < 120 else f"{s / 60:.1f} min" for s in (cell["calibration"], cell["solving"]))
            cells = [cell["samples"], *times, over, f"{cell['peak']:.2f} GB ({cell['model']:.2f})"]
        rows.append([name, *cells, minutes and f"{minutes} min"])
    publish("whole_models", rows)


if __name__ == "__main__":
    main()
