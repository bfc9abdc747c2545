"""Rounding a language model: its KL divergence from the original, on two kinds of text that calibration did not see."""

import gzip
import time
from functools import cached_property, partial

import torch
import transformers

from optimum_obc import Budget, Compressor, OBCConfig

from .common import Results, arguments, publish
from .peers import llm_compressor
from .tasks import json_lines

MODELS = {
    "SmolLM2-135M": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "SmolLM2-360M": "HuggingFaceTB/SmolLM2-360M-Instruct",
    "GPT-2": "openai-community/gpt2",
}
SETTINGS = {
    **{f"{bits} bits in groups of 32": {"bits": bits, "symmetric": True, "group_size": 32} for bits in (4, 3)},
    **{name: {"scheme": name} for name in ("IQ4_NL", "Q4_K", "Q3_K", "NVFP4A16", "MXFP4A16")},
    "2:4": {"sparsity": "2:4"},
    "a fifth of the size": {"budget": Budget("size", 5.13, levels="gguf")},
}
LENGTH, CALIBRATION_WINDOWS, TEST_WINDOWS = 512, 32, 6


class LanguageModel:
    def __init__(self, name, data):
        self._name, self._data, self.tokenizer = name, data, transformers.AutoTokenizer.from_pretrained(name)

    def fresh(self):
        return transformers.AutoModelForCausalLM.from_pretrained(self._name, dtype=torch.float32)

    def windows(self, text, count):
        ids = self.tokenizer(text[: 16 * LENGTH * count], verbose=False, return_tensors="pt")["input_ids"]
        return ids[0, : count * LENGTH].view(count, LENGTH)

    def wikitext(self, split):
        return gzip.decompress((self._data / "wikitext2" / f"{split}.txt.gz").read_bytes()).decode()

    @cached_property
    def calibration(self):
        return self.windows(self.wikitext("valid"), CALIBRATION_WINDOWS)

    @torch.no_grad()
    def divergences(self, model):
        abstracts = "\n\n".join(row["text"] for row in json_lines(self._data / "cranfield" / "corpus.jsonl.gz"))
        dense, found = self.fresh(), {}
        for name, text in (("wikitext", self.wikitext("test")), ("cranfield", abstracts)):
            total = 0.0
            for window in self.windows(text, TEST_WINDOWS):
                theirs, ours = (x(window[None]).logits.log_softmax(-1) for x in (dense, model))
                total += float((theirs.exp() * (theirs - ours)).sum(-1).mean())
            found[name] = total / TEST_WINDOWS
        return found


def by_us(task, setting):
    compressor = Compressor(task.fresh(), OBCConfig(**SETTINGS[setting]), processor=task.tokenizer)
    print(compressor.compress([{"input_ids": window} for window in task.calibration.tolist()]).seconds)
    return compressor.model


def by_llm_compressor(task, setting):
    weights = llm_compressor.integers(SETTINGS[setting]["bits"], SETTINGS[setting]["group_size"])
    return llm_compressor.compress(task.fresh(), task.tokenizer, task.calibration, weights, "mse")


RUNNERS = {"ours": by_us, "llm-compressor": by_llm_compressor}


def measure(task, setting, runner):
    start = time.perf_counter()
    model = RUNNERS[runner](task, setting)
    return {"seconds": time.perf_counter() - start, "threads": torch.get_num_threads()} | task.divergences(model)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--runners", nargs="+", choices=RUNNERS, default=list(RUNNERS))
    options, results = parser.parse_args(), Results("language_models")
    for name in options.models:
        task = LanguageModel(MODELS[name], options.data)
        for setting in options.settings:
            for runner in (x for x in options.runners if x == "ours" or "bits" in SETTINGS[setting]):
                results.cell(f"{name}; {setting}; {runner}", partial(measure, task, setting, runner))
    rows = [
        [*key.split("; "), f"{x['wikitext']:.3f}", f"{x['cranfield']:.3f}"] for key, x in sorted(results.cells.items())
    ]
    publish("language_models", [["Model", "Setting", "By", "KL on WikiText-2", "KL on Cranfield"], *rows])


if __name__ == "__main__":
    main()
