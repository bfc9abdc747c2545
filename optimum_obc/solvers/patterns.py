"""Projections onto sparsity patterns: given a score for each weight, which ones stay."""

import numpy as np
import torch
from torch import Tensor

from ..config.level import Level
from ..distributed import ProcessGroup

_SAMPLE = 1 << 16  # scores, which place a threshold to within half a percent of the weights


def kth_lowest(values: Tensor, k: int) -> Tensor:
    """Return the `k`-th lowest value, counting from 1."""
    position = min(max(k, 1), values.numel()) - 1
    if values.device.type == "cpu":  # NumPy's selection is several times faster
        return values.new_tensor(np.partition(values.numpy(), position, axis=None)[position])
    return values.flatten().sort().values[position]


def drop_lowest(scores: Tensor, level: Level, processes: ProcessGroup) -> Tensor:
    """Return a mask without exactly as many blocks as the level removes. Of equal scores, the first go."""
    layer = processes.cat(scores, 1)
    count = level.zeros(layer.numel() * level.block_size) // level.block_size
    threshold = kth_lowest(layer, count)
    below, tied = layer < threshold, (layer == threshold).flatten()
    first_tied = tied & (tied.cumsum(0, dtype=torch.int32) <= count - below.count_nonzero())
    return processes.part(~(below | first_tied.view_as(below)), 1)


def project(scores: Tensor, level: Level, processes: ProcessGroup, roughly: bool = False) -> Tensor:
    """Return the mask that keeps the highest scores, which are `[groups, columns, rows]`.

    `roughly` takes the layer's threshold from a sample, for masks that are only a step on the way.
    """
    if level.n_of_m:
        return _keep_n_of_m(scores, *level.n_of_m)
    if level.block_size > 1:
        scores = scores.unflatten(1, (-1, level.block_size)).sum(2)
    if roughly and scores.numel() * processes.size > 4 * _SAMPLE:
        # A prime stride, so that the sample does not follow a few rows or columns.
        sample = processes.cat(scores.flatten()[:: 7 if scores.numel() < 32 * _SAMPLE else 31])
        mask = scores > kth_lowest(sample, round(level.zero_share * len(sample)))
    else:
        mask = drop_lowest(scores.mT, level, processes).mT
    return mask.repeat_interleave(level.block_size, 1) if level.block_size > 1 else mask


def _keep_n_of_m(scores: Tensor, kept: int, size: int) -> Tensor:
    groups = scores.unflatten(1, (-1, size))
    if size > 8:
        best = groups.topk(kept, 2).indices
        return torch.zeros_like(groups, dtype=torch.bool).scatter_(2, best, True).flatten(1, 2)
    # For small groups, counting who beats whom is much faster than sorting.
    beaten = torch.zeros_like(groups, dtype=torch.uint8)
    for a in range(size):
        for b in range(a):
            wins = (groups[:, :, a] > groups[:, :, b]).view(torch.uint8)
            beaten[:, :, b] += wins
            beaten[:, :, a] += 1 - wins
    return (beaten < kept).flatten(1, 2)
