"""Rounding a language model: its KL divergence from the original, on two kinds of text that calibration did not see."""

import gzip
import tempfile
import time
from functools import cached_property, partial
from pathlib import Path

import torch
import transformers

from optimum_obc import Budget, Compressor, OBCConfig

from .common import ROOT, Results, arguments, publish
from .peers import auto_round, llama_cpp, llm_compressor
from .tasks import json_lines

MODELS = {
    "SmolLM2-135M": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "SmolLM2-360M": "HuggingFaceTB/SmolLM2-360M-Instruct",
    "GPT-2": "openai-community/gpt2",
}
SETTINGS = {
    **{f"{bits} bits in groups of 32": {"bits": bits, "symmetric": True, "group_size": 32} for bits in (4, 3)},
    **{name: {"scheme": name} for name in ("NVFP4A16", "MXFP4A16", "Q4_0", "IQ4_NL", "Q4_K", "Q3_K")},
    "2:4": {"sparsity": "2:4"},
    "the size of Q4_K_M": {"budget": Budget("size", 5.13, levels="gguf")},  # for SmolLM2-135M
}
# The settings that make a GGUF file, and llama.cpp's mix of about that size.
MIXES = {"Q4_0": "Q4_0", "IQ4_NL": "IQ4_NL", "Q4_K": "Q4_K_S", "Q3_K": "Q3_K_S", "the size of Q4_K_M": "Q4_K_M"}
COMMON = ["4 bits in groups of 32", "3 bits in groups of 32", "2:4"]
ROWS = {
    "SmolLM2-135M": [*COMMON, "NVFP4A16", "MXFP4A16", "Q4_0", "IQ4_NL", "the size of Q4_K_M"],
    "SmolLM2-360M": COMMON,
    "GPT-2": ["Q4_K", "Q3_K", "2:4"],
}
LENGTH, CALIBRATION_WINDOWS, TEST_WINDOWS = 512, 32, 6


class LanguageModel:
    def __init__(self, name, data, folder):
        self._name, self._data, self.folder = name, data, folder
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        folder.mkdir(parents=True, exist_ok=True)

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
    """Each runner returns a model, or the path of a GGUF file."""
    compressor = Compressor(task.fresh(), OBCConfig(**SETTINGS[setting]), processor=task.tokenizer)
    report = compressor.compress([{"input_ids": window} for window in task.calibration.tolist()], force=True)
    print(report.seconds, report.divergence)
    if setting not in MIXES:
        return compressor.model
    compressor.save_pretrained(task.folder / setting, "gguf", overwrite=True)
    return task.folder / setting / "model.gguf"


def by_llm_compressor(task, setting):
    fields, given = SETTINGS[setting], (task.fresh(), task.tokenizer, task.calibration)
    if "sparsity" in fields:
        return llm_compressor.prune(*given)
    if "scheme" in fields:
        return llm_compressor.compress(*given, llm_compressor.preset(setting), "mse")
    return llm_compressor.compress(*given, llm_compressor.integers(fields["bits"], fields["group_size"]), "mse")


def by_auto_round(task, setting, **recipe):
    fields, given = SETTINGS[setting], (task.fresh(), task.tokenizer, task.calibration)
    if setting in MIXES:
        return auto_round.to_gguf(*given, MIXES[setting], task.folder / f"auto-round {setting}")
    return auto_round.compress(*given, fields["bits"], fields["group_size"], **recipe)


def by_llama_cpp(task, setting):
    return llama_cpp.compress(task.fresh(), task.tokenizer, task.calibration, MIXES[setting], task.folder)


RUNNERS = {
    "ours": by_us,
    "llm-compressor": by_llm_compressor,
    "auto-round": by_auto_round,
    "auto-round-light": partial(by_auto_round, **auto_round.LIGHT),
    "llama.cpp": by_llama_cpp,
}


def runners_for(setting):
    if setting == "IQ4_NL":  # which auto-round cannot write
        return ["ours", "llama.cpp"]
    if setting in MIXES:
        return ["ours", "auto-round", "llama.cpp"]
    if "bits" in SETTINGS[setting]:
        return ["ours", "llm-compressor", "auto-round", "auto-round-light"]
    return ["ours", "llm-compressor"]


def measure(task, setting, runner):
    start = time.perf_counter()
    result = RUNNERS[runner](task, setting)
    taken = {"seconds": time.perf_counter() - start, "threads": torch.get_num_threads()}
    if isinstance(result, Path):
        taken["megabytes"] = result.stat().st_size / 1e6
        decoded = {"gguf_file": result.name, "dtype": torch.float32}
        result = transformers.AutoModelForCausalLM.from_pretrained(result.parent, **decoded)
    return taken | task.divergences(result)


def described(cell):
    size = f" ({cell['megabytes']:.0f} MB)" if "megabytes" in cell else ""
    return f"{cell['wikitext']:.3f}, {cell['cranfield']:.3f}{size}"


def table(cells):
    yield ["Model", "Setting", *RUNNERS]
    for name, settings in ROWS.items():
        for setting in settings:
            found = (cells.get(f"{name}; {setting}; {runner}") for runner in RUNNERS)
            yield [name * (setting == settings[0]), setting, *(described(x) if x else "" for x in found)]


def plot(cells, name="SmolLM2-135M"):
    from matplotlib import pyplot, rcParams

    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": ""})
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for panel, text, title in zip(panels, ("wikitext", "cranfield"), ("WikiText-2", "Cranfield"), strict=True):
        for runner, label in (("ours", "optimum-obc"), ("llama.cpp", "llama.cpp, with an importance matrix")):
            found = {setting: cell for setting in MIXES if (cell := cells.get(f"{name}; {setting}; {runner}"))}
            points = {setting: (cell["megabytes"], cell[text]) for setting, cell in found.items()}
            panel.scatter([x for x, _ in points.values()], [y for _, y in points.values()], label=label)
            for setting, point in points.items():
                named = "a size budget" if runner == "ours" and "budget" in SETTINGS[setting] else MIXES[setting]
                panel.annotate(named, point, xytext=(6, -3), textcoords="offset points")
        panel.set(title=f"{name} on {title}", xlabel="GGUF file, in MB")
        panel.margins(x=0.5)
    panels[0].set(ylabel="KL divergence from the original", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(ROOT / "docs" / "language-models.svg", metadata={"Date": None})


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, help="by default, all that suit the model")
    parser.add_argument("--runners", nargs="+", choices=RUNNERS, default=list(RUNNERS))
    parser.add_argument("--keep", type=Path, help="a folder for the GGUF files")
    options, results = parser.parse_args(), Results("language_models")
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.models:
            task = LanguageModel(MODELS[name], options.data, (options.keep or Path(temporary)) / name)
            for setting in options.settings or ROWS[name]:
                for runner in filter(options.runners.__contains__, runners_for(setting)):
                    results.cell(f"{name}; {setting}; {runner}", partial(measure, task, setting, runner))
    publish("language_models", list(table(results.cells)))
    plot(results.cells)


if __name__ == "__main__":
    main()
