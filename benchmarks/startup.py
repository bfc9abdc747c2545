"""How long a new process takes to give its first answer: a frozen model against the stock one."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import median

from huggingface_hub import snapshot_download

from optimum_obc.checkpoint.loading import read_folder

from .common import arguments, publish, seconds

STOCK = """
import transformers
name = transformers.AutoConfig.from_pretrained(folder).architectures[0]
model = getattr(transformers, name).from_pretrained(folder)
"""
FROZEN = """
import optimum_obc
model = optimum_obc.load(folder, frozen=True)
"""
ANSWER = """
import os, torch
with torch.no_grad():
    model(torch.arange(1000, 1032)[None])
os._exit(0)
"""
ROUNDS = 7


def start(loading, folder):
    subprocess.run(
        [sys.executable, "-c", f"folder = {str(folder)!r}{loading}{ANSWER}"], check=True, capture_output=True
    )


def main():
    parser = arguments(__doc__, data=False)
    parser.add_argument("folders", nargs="+", type=Path, help="text models, as `benchmarks.models --keep` leaves them")
    rows = [["Model", "Stock", "Frozen"]]
    for folder in parser.parse_args().folders:
        files = ["config.json", "model.safetensors"]
        original = snapshot_download(read_folder(folder)["base_model"], allow_patterns=files)
        starts = partial(start, STOCK, original), partial(start, FROZEN, folder)
        _, *rounds = ([seconds(each) for each in starts] for _ in range(1 + ROUNDS))  # the first compiles
        rows.append([folder.name, *(f"{median(times):.2f} s" for times in zip(*rounds, strict=True))])
    publish("startup", rows)


if __name__ == "__main__":
    main()
