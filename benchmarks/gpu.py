"""Compressing on a GPU, with random weights in real shapes. It needs no download, and prints each time as it goes."""

import importlib.util
from functools import partial

import torch
import transformers as hf

from optimum_obc import Compressor, OBCConfig, solve_layer
from optimum_obc.stopwatch import seconds_of

from .common import PAPER, arguments, publish
from .peers import llm_compressor

FOUR_BITS = {"bits": 4, "symmetric": True, "group_size": 128}


class Cases:
    """Each returns the call to time. A rehearsal divides all sizes by `shrink`."""

    def __init__(self, device, shrink):
        self.device, self.shrink = device, shrink

    def layer(self, columns):
        rows, columns = 768 // self.shrink, columns // self.shrink
        spectrum = torch.arange(1, columns + 1, device=self.device) ** -0.5
        x = (
            torch.randn(columns, columns, device=self.device)
            * spectrum
            @ torch.randn(columns, 4 * columns, device=self.device)
        )
        weight = torch.randn(rows, columns, device=self.device)
        return partial(solve_layer, weight, x @ x.T / (2 * columns), OBCConfig(bits=4, method="exact"))

    def bert(self, **settings):
        sizes = {"hidden_size": 768 // self.shrink, "intermediate_size": 3072 // self.shrink}
        model = hf.BertForQuestionAnswering(hf.BertConfig(**sizes, num_hidden_layers=max(1, 12 // self.shrink)))
        ids = torch.randint(1000, 30_000, (1024 // self.shrink, 384 // self.shrink))
        return self.compressing(model, [{"input_ids": row} for row in ids.tolist()], **settings)

    def resnet(self, **settings):
        config = hf.ResNetConfig() if self.shrink == 1 else hf.ResNetConfig(hidden_sizes=[16, 32], depths=[1, 1])
        images = torch.randn(1024 // self.shrink, 3, 224 // self.shrink, 224 // self.shrink)
        return self.compressing(
            hf.ResNetForImageClassification(config), [{"pixel_values": x} for x in images.split(32)], **settings
        )

    def llama(self, by_peer=False, **settings):
        """Two blocks, so that one of them repairs the other's errors. The vocabulary is small, so that they count."""
        sizes = {"hidden_size": 4096 // self.shrink, "intermediate_size": 14_336 // self.shrink, "vocab_size": 1024}
        with self.device:
            model = hf.LlamaForCausalLM(hf.LlamaConfig(**sizes, num_hidden_layers=2, num_key_value_heads=8))
        model = model.to(torch.bfloat16 if self.device.type == "cuda" else torch.float32)
        ids = torch.randint(1024, (128 // self.shrink, 2048 // self.shrink))
        if by_peer:
            weights = llm_compressor.integers(4, 128)
            return partial(llm_compressor.compress, model, hf.BertTokenizer(), ids, weights, "minmax")
        return self.compressing(model, [{"input_ids": row} for row in ids.tolist()], len(ids), **settings)

    def compressing(self, model, data, num_samples=None, **settings):
        compressor = Compressor(model.to(self.device).eval(), OBCConfig(**settings))
        return partial(compressor.compress, data, num_samples=num_samples, force=True, progress=False)


def main():
    parser = arguments(__doc__, data=False)
    parser.add_argument("--rehearse", action="store_true", help="at a sixteenth of each size, and also without a GPU")
    options, has_gpu = parser.parse_args(), torch.cuda.is_available()
    if not (has_gpu or options.rehearse):
        parser.error("There is no GPU. Pass --rehearse to try the benchmark itself.")
    cases = Cases(torch.device("cuda" if has_gpu else "cpu"), 16 if options.rehearse else 1)
    runs = {
        '`"exact"` at 4 bits, 768 × 768': partial(cases.layer, 768),
        '`"exact"` at 4 bits, 768 × 3,072': partial(cases.layer, 3072),
        "Two blocks of Llama-8B at 4 bits, on 128 × 2,048 tokens": partial(cases.llama, **FOUR_BITS),
        "The same at 2:4": partial(cases.llama, sparsity="2:4"),
        "BERT-base at 4 bits": partial(cases.bert, bits=4),
        "BERT-base in the paper's setting": partial(cases.bert, bits=4, **PAPER),
        "ResNet-50 in the paper's setting": partial(cases.resnet, bits=4, **PAPER),
    }
    if importlib.util.find_spec("llmcompressor"):
        runs["The two blocks at 4 bits, by llm-compressor's GPTQ"] = partial(cases.llama, by_peer=True)
    rows = [["What", "Seconds", "With compiling"]]
    for name, prepare in runs.items():
        times = [seconds_of(prepare()) for _ in range(1 if options.rehearse else 2)]
        rows.append([name, f"{times[-1]:.3g}", f"{times[0]:.3g}"])
        print(*rows[-1], sep="  ", flush=True)
    publish("gpu", rows)


if __name__ == "__main__":
    main()
