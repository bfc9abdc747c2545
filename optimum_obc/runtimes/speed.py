"""Timing a whole model against its original."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from ..batches.batch import Batch, Sample
from ..batches.batching import comfortable_size
from ..batches.calibration import CalibrationData, spaced
from ..batches.signature import Signature
from ..stopwatch import Ratio, processor_name, time_in_turns
from .generation import Generation

_BATCHES, _MOST_SAMPLES = 3, 32  # short, middling and long inputs, in batches no larger than a server's
SECONDS = 10.0  # for a speed-up that is reported


def batches_to_time(model: nn.Module, data: CalibrationData, batch_size: int | None) -> list[Batch]:
    """Return a few batches like those that will be served: the user's own, or else modest ones of its samples."""
    own = [batch for batch in data.read if not isinstance(batch, Sample)]
    if own and len(own) == len(data.read):
        chosen = spaced(sorted(own, key=lambda batch: sum(x.numel() for x in batch.tensors())), _BATCHES)
        chosen = [replace(batch, kwargs=Signature(model).accepted(batch.kwargs)) for batch in chosen]
        return [next(batch.split(batch_size or batch.size)) for batch in chosen]
    # Each sample has the same chance to be met, so lengths are timed as often as they occur.
    chosen = spaced([batch for batch in data.full for _ in range(batch.size)], _BATCHES)
    sizes = (min(_MOST_SAMPLES, math.ceil(comfortable_size(next(batch.split(1))) / 4)) for batch in chosen)
    return [next(batch.split(batch_size or size)) for batch, size in zip(chosen, sizes, strict=True)]


@torch.no_grad()
def measure_speed(
    dense: nn.Module, model: nn.Module, batches: Sequence[Batch], runtime: str, seconds: float
) -> dict[str, Any]:
    """Return `Report.speed`, for two models that are ready to run in this runtime."""
    calls = {
        (side, index): partial(batch.call, runner, batch.inputs(runner))
        for index, batch in enumerate(batches)
        for side, runner in enumerate((dense, model))
    }
    times = time_in_turns(calls, seconds)
    by_side = ([times[side, index] for index in range(len(batches))] for side in (0, 1))
    totals = ([sum(one_round) for one_round in zip(*rows, strict=True)] for rows in by_side)
    speed_up, low, high = (round(x, 3) for x in Ratio.of(*totals))
    on_gpu = any(weight.is_cuda for weight in model.parameters())
    return {
        "runtime": runtime,
        "speed_up": speed_up,
        "low": low,
        "high": high,
        "processor": torch.cuda.get_device_name() if on_gpu else processor_name(),
        "threads": torch.get_num_threads(),
        "batches": list(dict.fromkeys(map(_described, batches))),
    }


def _described(batch: Batch) -> str:
    shape = "x".join(map(str, batch.tensors()[0].shape))
    return f"{shape} and {batch.steps} new tokens" if isinstance(batch, Generation) else shape
