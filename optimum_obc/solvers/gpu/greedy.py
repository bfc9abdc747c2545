"""The greedy loop, in two launches for each panel of steps.

    while steps are left:
        one program for each row takes a panel of steps, and leaves their factors F and the weights that are still free
        A = (A - FᵀF)[free, free], on its lower triangle

The free weights keep their order, so a triangle stays one. Each row's matrices are `columns` wide, and take turns.
"""

import torch
import triton
import triton.language as tl

from .. import batched
from ..tasks import GreedyTask, Trace
from .rounding import nearest

PANEL, TILE = 64, 64  # steps in one launch, and the side of a tile of the inverse. Both suit tensor cores.
_LARGEST_BLOCK = 8  # of zeros. A larger one's part of `A` would not fit in registers.
_CLOSED = tl.constexpr(3e38)  # the score of a weight that N:M has to keep
_VARYING = ["live", "first", "steps"]


@triton.jit
def _column(
    matrix: tl.tensor,
    factors: tl.tensor,
    at: tl.tensor,
    is_free: tl.tensor,
    p: tl.int32,
    step: tl.int32,
    columns: tl.int32,
) -> tl.tensor:
    """Return column `p` of `A`, as the panel's steps so far have left it."""
    column = tl.load(matrix + tl.maximum(at, p) * columns + tl.minimum(at, p), is_free, 0.0)
    for earlier in tl.range(step, loop_unroll_factor=4):
        column -= tl.load(factors + earlier * columns + p) * tl.load(factors + earlier * columns + at, is_free, 0.0)
    return column


@triton.jit
def _at(values: tl.tensor, is_pivot: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(is_pivot, values, 0))


@triton.jit(do_not_specialize=_VARYING)
def panel_kernel(
    matrices: tl.tensor,
    matrix_of_row: tl.tensor,
    weight: tl.tensor,
    index: tl.tensor,
    source: tl.tensor,
    factors: tl.tensor,
    order: tl.tensor,
    losses: tl.tensor,
    columns: tl.int32,
    live: tl.int32,
    first: tl.int32,
    steps: tl.int32,
    start: tl.tensor,
    grid: tl.tensor,
    table: tl.tensor,
    spare: tl.tensor,
    widest_step: tl.float32,
    ROUNDS: tl.constexpr,
    POINTS: tl.constexpr,
    M: tl.constexpr,
    PANEL: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """`index` is the column of each of the `live` weights, and `spare` how many more its N:M group may lose."""
    row, at = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    matrix, factors = matrices + tl.load(matrix_of_row + row) * columns * columns, factors + row * PANEL * columns
    is_live = at < live
    own = tl.load(index + row * columns + at, is_live, 0)
    place, is_free = row * columns + own, is_live
    w, diagonal = tl.load(weight + place, is_live, 0.0), tl.load(matrix + at * columns + at, is_live, 1.0)
    is_zero = tl.load(start + place, is_live, 1.0) == 0
    if ROUNDS:
        limits = grid + row * 3 * columns + own
        scale = tl.load(limits, is_live, 1.0)
        low, high = (
            tl.load(limits + columns, is_live & ~is_zero, 0.0),
            tl.load(limits + 2 * columns, is_live & ~is_zero, 0.0),
        )
    if M > 0:
        left = tl.load(spare + place, is_live, 0)

    for step in range(steps):
        target = nearest(w / scale, low, high, table, POINTS) * scale if ROUNDS else tl.zeros_like(w)
        distance = tl.abs(w - target)
        score = distance * distance / diagonal
        if ROUNDS:
            score = tl.where(distance + distance > tl.abs(scale) * widest_step, -distance, score)
        if M > 0:  # a row whose groups are all closed takes steps that move nothing
            score, target = tl.where(left > 0, score, _CLOSED), tl.where((left > 0) | is_zero, target, w)
        score = tl.where(is_free, tl.where(is_zero, -float("inf"), score), float("inf"))
        p = tl.minimum(tl.argmin(score, 0), live - 1)
        is_pivot = at == p

        root = 1 / tl.sqrt(_at(diagonal, is_pivot))
        factor, shift = _column(matrix, factors, at, is_free, p, step, columns) * root, _at(w - target, is_pivot) * root
        w = tl.where(is_pivot, target, w - factor * shift)
        diagonal, is_free = tl.where(is_pivot, 1.0, diagonal - factor * factor), is_free & ~is_pivot
        column, loss = _at(own, is_pivot), shift * shift / 2
        if M > 0:
            left -= tl.where(own // M == column // M, 1, 0)
            loss = tl.where(_at(score, is_pivot) >= _CLOSED, float("inf"), loss)
        tl.store(order + row * columns + first + step, column)
        tl.store(losses + row * columns + first + step, loss)
        tl.store(factors + step * columns + at, factor, is_live)
        tl.debug_barrier()  # the next step reads what other threads have stored

    tl.store(weight + place, w, is_live)
    if M > 0:
        tl.store(spare + place, left, is_live)
    position = row * columns + tl.cumsum(is_free.to(tl.int32), 0) - 1
    tl.store(index + position, own, is_free)
    tl.store(source + position, at, is_free)


@triton.jit
def _block_scores(w: tl.tensor, blocks: tl.tensor, BLOCK: tl.constexpr, PADDED: tl.constexpr) -> tl.tensor:
    """Return `w_Pᵀ (A_PP)⁻¹ w_P` for each block, by Gaussian elimination."""
    member, scores = tl.arange(0, PADDED), tl.sum(tl.zeros_like(w), 1)
    for k in tl.static_range(BLOCK):
        column = tl.sum(tl.where(member[None, None, :] == k, blocks, 0.0), 2)
        pivot = tl.sum(tl.where(member[None, :] == k, column, 0.0), 1)
        value = tl.sum(tl.where(member[None, :] == k, w, 0.0), 1)
        scores += value * value / pivot
        shares = column / pivot[:, None]
        w -= shares * value[:, None]
        blocks -= shares[:, :, None] * column[:, None, :]
    return scores


@triton.jit(do_not_specialize=_VARYING)
def block_panel_kernel(
    matrices: tl.tensor,
    matrix_of_row: tl.tensor,
    weight: tl.tensor,
    index: tl.tensor,
    source: tl.tensor,
    factors: tl.tensor,
    order: tl.tensor,
    losses: tl.tensor,
    columns: tl.int32,
    live: tl.int32,
    first: tl.int32,
    steps: tl.int32,
    BLOCK: tl.constexpr,
    PADDED: tl.constexpr,
    PANEL: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The same for blocks of zeros. A row is `[WIDTH, PADDED]`, and each block keeps its own part of `A`."""
    row, number, member = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH), tl.arange(0, PADDED)[None, :]
    matrix, factors = matrices + tl.load(matrix_of_row + row) * columns * columns, factors + row * PANEL * columns
    at = number[:, None] * BLOCK + member
    is_live = (at < live) & (member < BLOCK)
    own = tl.load(index + row * columns + at, is_live, 0)
    w, is_free, stays = tl.load(weight + row * columns + own, is_live, 0.0), is_live, number * BLOCK < live
    i, j = at[:, :, None], at[:, None, :]
    blocks = tl.load(
        matrix + tl.maximum(i, j) * columns + tl.minimum(i, j), is_live[:, :, None] & is_live[:, None, :], 0.0
    )

    for taken in range(steps // BLOCK):
        scores = tl.where(stays, _block_scores(w, blocks, BLOCK, PADDED), float("inf"))
        best, loss = tl.minimum(tl.argmin(scores, 0), live // BLOCK - 1), 0.0
        for k in range(BLOCK):
            p, step = best * BLOCK + k, taken * BLOCK + k
            column, is_pivot = _column(matrix, factors, at, is_free, p, step, columns), is_live & (at == p)
            root = 1 / tl.sqrt(_at(column, is_pivot))
            factor, shift = column * root, _at(w, is_pivot) * root
            w, is_free = tl.where(is_pivot, 0.0, w - factor * shift), is_free & ~is_pivot
            blocks -= factor[:, :, None] * factor[:, None, :]
            loss += shift * shift / 2
            tl.store(factors + step * columns + at, factor, is_live)
            tl.debug_barrier()
        stays &= number != best
        record = row * (columns // BLOCK) + first // BLOCK + taken
        tl.store(order + record, _at(own, is_live & (at == best * BLOCK)) // BLOCK)
        tl.store(losses + record, loss)

    tl.store(weight + row * columns + own, w, is_live)
    position = row * columns + (tl.cumsum(stays.to(tl.int32), 0)[:, None] - 1) * BLOCK + member
    tl.store(index + position, own, is_free)
    tl.store(source + position, at, is_free)


@triton.jit(do_not_specialize=["live", "steps"])
def update_kernel(
    matrices: tl.tensor,
    matrix_of_row: tl.tensor,
    updated: tl.tensor,
    source: tl.tensor,
    factors: tl.tensor,
    columns: tl.int32,
    live: tl.int32,
    steps: tl.int32,
    PANEL: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Gather a tile of the free weights' matrix, and take the panel off it. Three products in TF32 match float32's."""
    row, tiles = tl.program_id(1).to(tl.int64), tl.cdiv(live, TILE)
    top, left = tl.program_id(0) // tiles * TILE, tl.program_id(0) % tiles * TILE
    if left <= top:
        i, j, step = top + tl.arange(0, TILE), left + tl.arange(0, TILE), tl.arange(0, PANEL)
        from_i, from_j = (
            tl.load(source + row * columns + i, i < live, 0),
            tl.load(source + row * columns + j, j < live, 0),
        )
        panel = factors + row * PANEL * columns + step * columns
        of_rows = tl.load(panel[None, :] + from_i[:, None], step[None, :] < steps, 0.0)
        of_columns = tl.load(panel[:, None] + from_j[None, :], step[:, None] < steps, 0.0)
        is_kept = (i[:, None] < live) & (j[None, :] <= i[:, None])
        matrix = matrices + tl.load(matrix_of_row + row) * columns * columns
        tile = tl.load(matrix + from_i[:, None] * columns + from_j[None, :], is_kept, 0.0)
        tile -= tl.dot(of_rows, of_columns, input_precision="tf32x3")
        tl.store(updated + row * columns * columns + i[:, None] * columns + j[None, :], tile, is_kept)


def run(task: GreedyTask) -> Trace:
    return batched.run(task, _run_batch if task.block <= _LARGEST_BLOCK else None)


def _run_batch(task: GreedyTask, part: slice) -> Trace:
    start, block = task.weight[part].contiguous(), task.block
    (rows, columns), device = start.shape, start.device
    index = torch.arange(columns, dtype=torch.int32, device=device).repeat(rows, 1)
    order = torch.zeros(rows, columns // block, dtype=torch.int32, device=device)
    trace = Trace(order, torch.full_like(order, torch.inf, dtype=start.dtype), start.clone())
    source, factors = torch.zeros_like(index), start.new_empty(rows, PANEL, columns)
    kept, size = task.n_of_m or (0, 0)
    grid = start if task.grid is None else task.grid[part].expand(-1, -1, columns).contiguous()
    rule = start, grid, start.new_tensor(task.points), torch.full_like(index, size - kept), float(task.widest_step)
    buffers, each_row = list(start.new_empty(2, rows, columns, columns)), torch.arange(rows, device=device)

    matrices, panel = (task.inverse.contiguous(), task.group[part].contiguous()), PANEL // block * block
    for first in range(0, task.steps, panel):
        live, steps = columns - first, min(panel, task.steps - first)
        common = *matrices, trace.weight, index, source, factors, order, trace.losses, columns, live, first, steps
        width = triton.next_power_of_2(max(live, 128))
        warps = min(16, max(1, width // 256))
        if block == 1:
            kind = task.grid is not None, len(task.points), size
            panel_kernel[(rows,)](*common, *rule, *kind, PANEL, width, num_warps=warps)
        else:
            shape = block, triton.next_power_of_2(block), PANEL, triton.next_power_of_2(max(live, 128) // block)
            block_panel_kernel[(rows,)](*common, *shape, num_warps=warps)
        if first + steps < task.steps:
            buffers.reverse()
            programs = triton.cdiv(live - steps, TILE) ** 2, rows
            update_kernel[programs](*matrices, buffers[0], source, factors, columns, live - steps, steps, PANEL, TILE)
            matrices = buffers[0], each_row
    return trace
