"""The sweep and the search for scales. Each is one launch, whatever the layer's size."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..tasks import ScaleTask, SweepTask

TILE = 64  # columns
_INDEPENDENT_ROWS = 32  # for each program. With more, a layer of 4,096 rows would leave most of a GPU idle.
_SEARCHED = 2048  # weights that a program holds at a time


@triton.jit
def nearest(steps: tl.tensor, low: tl.tensor, high: tl.tensor, table: tl.tensor, POINTS: tl.constexpr) -> tl.tensor:
    """Return the nearest level: a whole number, or else a point of the table, by binary search."""
    if POINTS > 0:
        place = tl.zeros(steps.shape, tl.int32)
        for power in tl.static_range(8):
            if (128 >> power) < POINTS:
                ahead = tl.minimum(place + (128 >> power), POINTS - 1)
                place = tl.where(steps + steps > tl.load(table + ahead - 1) + tl.load(table + ahead), ahead, place)
        level = tl.load(table + place)
    else:
        level = tl.floor(steps + 0.5)
    return tl.minimum(tl.maximum(level, low), high)


@triton.jit
def sweep_kernel(
    weight: tl.tensor,
    scale: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    table: tl.tensor,
    feedback: tl.tensor,
    row_feedback: tl.tensor,
    error: tl.tensor,
    levels: tl.tensor,
    columns: tl.int32,
    rows: tl.int32,
    POINTS: tl.constexpr,
    IS_DESCENT: tl.constexpr,
    IS_TWO_SIDED: tl.constexpr,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """One program takes a block of rows through all the columns:

        for each tile of columns:
            pull = feedback[tile, other columns] @ error[other columns]
            for each step:
                round one weight of each row, and add its error's feedback to the pull

    On both sides, each row is one column behind the row above it. `error` then holds `(I + A) E`.
    """
    blocks = tl.cdiv(rows, ROWS)
    group, block = (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks
    down, across = tl.arange(0, ROWS), tl.arange(0, TILE)
    has_row, row = block * ROWS + down < rows, group * columns * rows + block * ROWS + down
    feedback += group * columns * columns
    lag = tl.zeros((ROWS,), tl.int32)
    if IS_TWO_SIDED:
        lag = down
        mixing = tl.load(row_feedback + tl.program_id(0) * ROWS * ROWS + down[None, :] * ROWS + down[:, None])
        mixing += tl.where(down[None, :] == down[:, None], 1.0, 0.0)  # (I + A)ᵀ

    for first in range(0, columns, TILE):
        column = (first + across).to(tl.int64)[:, None]
        pull = tl.zeros((TILE, ROWS), tl.float32)
        for other in range(0, columns if IS_DESCENT else first, TILE):
            seen = (other + across).to(tl.int64)
            factors = tl.load(
                feedback + column * columns + seen[None, :], (column < columns) & (seen[None, :] < columns), 0.0
            )
            errors = tl.load(
                error + seen[:, None] * rows + row[None, :], (seen[:, None] < columns) & has_row[None, :], 0.0
            )
            pull += tl.dot(factors, errors)

        change = tl.zeros((TILE, ROWS), tl.float32)
        for step in range(TILE + (ROWS - 1) * IS_TWO_SIDED):
            turn = step - lag
            due, is_turn = (first + turn).to(tl.int64), across[:, None] == turn[None, :]
            is_due, at = has_row & (turn >= 0) & (turn < TILE) & (due < columns), due * rows + row
            value, size = tl.load(weight + at, is_due, 0.0), tl.load(scale + at, is_due, 1.0)
            wanted = value + tl.sum(tl.where(is_turn, pull, 0.0), 0)
            level = nearest(
                wanted / size, tl.load(low + at, is_due, 0.0), tl.load(high + at, is_due, 0.0), table, POINTS
            )
            tl.store(levels + at, level, is_due)
            moved = value - tl.load(error + at, is_due, 0.0) - level * size
            change = tl.where(is_turn, moved[None, :], change)
            factors = tl.load(feedback + column * columns + due[None, :], (column < columns) & is_due[None, :], 0.0)
            if IS_TWO_SIDED:
                pull += tl.dot(tl.where(is_turn, 1.0, factors) * moved[None, :], mixing)
            else:
                pull += factors * moved[None, :]

        if IS_TWO_SIDED:
            change = tl.dot(change, mixing)
        here, is_inside = error + column * rows + row[None, :], (column < columns) & has_row[None, :]
        change += tl.load(here, is_inside, 0.0)
        tl.debug_barrier()  # other threads read these errors, before and after
        tl.store(here, change, is_inside)
        tl.debug_barrier()


@triton.jit
def scales_kernel(
    weight: tl.tensor,
    importance: tl.tensor,
    scale: tl.tensor,
    offset: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    table: tl.tensor,
    best: tl.tensor,
    candidates: tl.int32,
    count: tl.int32,
    in_matrix: tl.int32,
    in_row: tl.int32,
    size: tl.int32,
    POINTS: tl.constexpr,
    GROUPS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """One program tries every candidate on a few of the `count` groups."""
    group = (tl.program_id(0) * GROUPS + tl.arange(0, GROUPS)).to(tl.int64)
    exists, of_columns = group < count, group // in_matrix * in_row + group % in_row
    least, chosen, at = tl.full((GROUPS,), float("inf"), tl.float32), tl.zeros((GROUPS,), tl.int32), group
    for candidate in range(candidates):
        step, shift = tl.load(scale + at, exists, 1.0)[:, None], tl.load(offset + at, exists, 0.0)[:, None]
        lowest, highest = tl.load(low + at, exists, 0.0)[:, None], tl.load(high + at, exists, 0.0)[:, None]
        total = tl.zeros((GROUPS,), tl.float32)
        for first in range(0, size, WIDTH):
            place = (first + tl.arange(0, WIDTH))[None, :]
            is_inside = exists[:, None] & (place < size)
            value = tl.load(weight + group[:, None] * size + place, is_inside, 0.0) - shift
            miss = value - nearest(value / step, lowest, highest, table, POINTS) * step
            total += tl.sum(miss * miss * tl.load(importance + of_columns[:, None] * size + place, is_inside, 0.0), 1)
        chosen, least = tl.where(total < least, candidate, chosen), tl.minimum(total, least)
        at += count
    tl.store(best + group, chosen, exists)


def sweep(task: SweepTask) -> Tensor:
    groups, columns, rows = task.weight.shape
    operands = [x.contiguous() for x in task[:6]]
    mixing = task.table if task.row_feedback is None else task.row_feedback.contiguous()
    error = torch.zeros_like(operands[0]) if task.error is None else task.error.contiguous().clone()
    levels, block = torch.empty_like(error), _INDEPENDENT_ROWS if task.row_feedback is None else mixing.shape[-1]
    kind = len(task.table), task.error is not None, task.row_feedback is not None
    sweep_kernel[(groups * triton.cdiv(rows, block),)](
        *operands, mixing, error, levels, columns, rows, *kind, block, TILE
    )
    return levels


def best_scales(task: ScaleTask) -> Tensor:
    _, rows, in_row, size = task.weight.shape
    best = torch.zeros(task.scale.shape[1:], dtype=torch.int32, device=task.weight.device)
    width = min(triton.next_power_of_2(size), 256)
    sizes, groups = (len(task.scale), best.numel(), rows * in_row, in_row, size), _SEARCHED // width
    scales_kernel[(triton.cdiv(best.numel(), groups),)](*task, best, *sizes, len(task.table), groups, width)
    return best
