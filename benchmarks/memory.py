"""The host's own memory that a run takes for each further byte of weights, on Linux. Mapped files do not count."""

import multiprocessing
import re
import tempfile
import threading
from pathlib import Path

import torch
import transformers as hf

from optimum_obc import Compressor, OBCConfig

from .common import arguments, publish

DEPTHS, MEMORY_LIMIT = (8, 32), 64e6


def own_bytes():
    return 1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_of_a_run(folder):
    seen, done = [own_bytes()], threading.Event()

    def watch():
        while not done.wait(0.01):
            seen.append(own_bytes())

    threading.Thread(target=watch, daemon=True).start()
    compressor = Compressor.from_pretrained(folder / "model", OBCConfig(scheme="W4A16"), work_dir=folder / "work")
    data = [{"input_ids": row} for row in torch.randint(256, (8, 64)).tolist()]
    compressor.compress(data, memory_limit=MEMORY_LIMIT, force=True, progress=False)
    compressor.save_pretrained(folder / "saved")
    done.set()
    return max(seen) - seen[0]


def measure(depth):
    config = hf.LlamaConfig(
        vocab_size=256, hidden_size=512, intermediate_size=768, num_hidden_layers=depth, num_attention_heads=8
    )
    with tempfile.TemporaryDirectory() as name, multiprocessing.get_context("spawn").Pool(1) as pool:
        hf.LlamaForCausalLM(config).save_pretrained(folder := Path(name, "model"))
        return (folder / "model.safetensors").stat().st_size, pool.apply(peak_of_a_run, [Path(name)])


def main():
    arguments(__doc__, data=False).parse_args()
    (small, first), (large, second) = sizes = [measure(depth) for depth in DEPTHS]
    rows = [[f"{weights / 1e6:.0f} MB", f"{peak / 1e6:.0f} MB"] for weights, peak in sizes]
    publish(
        "memory", [["Weights", "Peak"], *rows, ["Each further byte", f"{(second - first) / (large - small):.2f} bytes"]]
    )


if __name__ == "__main__":
    main()
