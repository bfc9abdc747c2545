"""What reading data costs: memory against the size of the file, and forward passes for 1,024 questions."""

import json
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from optimum_obc.config.options import DataOptions
from optimum_obc.data.reading import read_calibration_data

from .common import arguments, peak_gigabytes, publish, seconds
from .tasks import MiniLMSquad


@torch.no_grad()
def read(task, data, count):
    return read_calibration_data(data, task.dense, task.processor, DataOptions(count))


def peak_and_time(folder, path):
    task = MiniLMSquad(folder)
    read(task, task.calibration[:2], 2)
    time = seconds(lambda: read(task, path, 64))
    return 1000 * peak_gigabytes(), time


def main():
    task = MiniLMSquad(arguments(__doc__).parse_args().data)
    lines, rows = [json.dumps(row) + "\n" for row in task.calibration], [["What", "Measured"]]
    with tempfile.TemporaryDirectory() as folder:
        for megabytes in (2, 200):
            path, index = Path(folder, "rows.jsonl"), 0
            with path.open("w") as file:
                while file.tell() < megabytes * 1e6:
                    file.write(lines[index % len(lines)])
                    index += 1
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                peak, time = fresh.submit(peak_and_time, task.folder, path).result()
            rows.append([f"64 samples from {megabytes} MB of JSON Lines", f"a peak of {peak:.0f} MB, in {time:.1f} s"])
    data = read(task, task.calibration, 1024)
    padding = sum(batch.kwargs["input_ids"].numel() for batch in data.full) / data.summary.tokens - 1
    rows.append(["1,024 SQuAD samples", f"{len(data.full)} batches, with {padding:.1%} of padding"])
    publish("data", rows)


if __name__ == "__main__":
    main()
