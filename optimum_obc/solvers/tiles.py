"""The sweep and the search for scales, in torch.

A sweep takes a tile of columns at a time. One matrix product brings in the errors of all the other columns, and a
short loop goes through the tile itself.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..number_formats.base import nearest
from .tasks import ScaleTask, SweepTask

TILE = 64  # columns whose errors reach the others in one matrix product, as in GPTQ's lazy batches
# Takes a tile, whose `weight` is what its weights are now, and the values that the other columns want them to have.
# Returns its levels, and the change in `(I + A) E`.
TileRounder = Callable[[SweepTask, Tensor], tuple[Tensor, Tensor]]


def sweep(task: SweepTask, round_tile: TileRounder | None = None) -> Tensor:
    round_tile = round_tile or (_column_by_column if task.row_feedback is None else _by_diagonals)
    error = torch.zeros_like(task.weight) if task.error is None else task.error.clone()
    levels = torch.empty_like(task.weight)
    for first in range(0, task.weight.shape[1], TILE):
        tile, seen = slice(first, first + TILE), slice(first if task.error is None else None)
        wanted = torch.baddbmm(task.weight[:, tile], task.feedback[:, tile, seen], error[:, seen])
        limits = task.scale[:, tile], task.low[:, tile], task.high[:, tile]
        now, feedback = task.weight[:, tile] - error[:, tile], task.feedback[:, tile, tile]
        levels[:, tile], change = round_tile(SweepTask(now, *limits, task.table, feedback, task.row_feedback), wanted)
        error[:, tile] += change
    return levels


def _column_by_column(tile: SweepTask, wanted: Tensor) -> tuple[Tensor, Tensor]:
    levels, change = torch.empty_like(wanted), torch.zeros_like(wanted)
    for j in range(wanted.shape[1]):
        value = wanted[:, j] + (tile.feedback[:, j, None, :j] @ change[:, :j])[:, 0]
        levels[:, j] = nearest(value / tile.scale[:, j], tile.low[:, j], tile.high[:, j], tile.table)
        change[:, j] = tile.weight[:, j] - levels[:, j] * tile.scale[:, j]
    return levels, change


def _by_diagonals(tile: SweepTask, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """A weight waits only for those above it and to its left, so each diagonal of a block is rounded at once."""
    assert tile.row_feedback is not None
    size, columns, device = tile.row_feedback.shape[-1], wanted.shape[1], wanted.device
    diagonal = torch.arange(columns, device=device)[:, None] + torch.arange(wanted.shape[2], device=device) % size
    levels, error, mixed = (torch.zeros_like(wanted) for _ in range(3))
    for step in range(size + columns - 1):
        value = torch.baddbmm(wanted + mixed, tile.feedback, mixed)
        levels = torch.where(diagonal == step, nearest(value / tile.scale, tile.low, tile.high, tile.table), levels)
        error = torch.where(diagonal == step, tile.weight - levels * tile.scale, error)
        mixed = error + torch.einsum("gbik,gjbk->gjbi", tile.row_feedback, error.unflatten(2, (-1, size))).flatten(2)
    return levels, mixed


def best_scales(task: ScaleTask) -> Tensor:
    errors = []
    for scale, offset, low, high in zip(*(x[..., None] for x in task[2:6]), strict=True):
        shifted = task.weight - offset
        error = nearest(shifted / scale, low, high, task.table).mul_(scale).sub_(shifted)
        errors.append(error.square_().mul_(task.importance[:, None]).sum(-1))
    return torch.stack(errors).argmin(0)
