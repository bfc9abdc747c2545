"""The greedy loop for one row, compiled: a Cholesky factorization whose pivots are chosen by score.

Choosing a pivot needs only the weights and the diagonal of `A`, and taking it needs one column. So
the update of `A` waits until a panel of steps can be applied as one matrix product. Positions are

    [0, cold)      free weights whose rows of `A` have not been computed yet
    [cold, live)   free weights whose rows are in the lower triangle of `work`
    [live, d)      gone: each pivot trades places with the last free weight

Quantization visits every weight, so none is cold. Pruning stops early, and never pays for the rows
of the weights that it keeps.
"""

import numpy as np

from .blas import Array, cholesky_solve, compiled, scratch, subtract_gemv
from .scores import (
    DIAGONAL,
    HIGH,
    LOW,
    PRIORITY,
    SCALE,
    WEIGHT,
    argmin,
    copy,
    downdate_blocks,
    nearest_level,
    score_blocks,
    score_pruning,
    score_rounding,
)
from .update import update_rows


@compiled
def run_rows(
    inverses: Array,
    groups: Array,
    weights: Array,
    grids: Array,
    levels: tuple[Array, float],
    rule: tuple[int, int, int, int, int],
    ceiling: float,
    orders: Array,
    losses: Array,
    space: tuple[Array, Array, Array, Array],
    cancelled: Array,
) -> bool:
    """Solve `weights` in place and record their steps. False if a pivot was lost, or on cancellation."""
    for r in range(len(weights)):
        if not _run_row(
            inverses[groups[r]], weights[r], grids[r], levels, rule, ceiling, orders[r], losses[r], space, cancelled
        ):
            return False
    return True


@compiled
def _run_row(
    inverse: Array,
    row: Array,
    grid: Array,
    levels: tuple[Array, float],
    rule: tuple[int, int, int, int, int],
    ceiling: float,
    order: Array,
    losses: Array,
    space: tuple[Array, Array, Array, Array],
    cancelled: Array,
) -> bool:
    (block, n, m, panel, warm_up), (table, widest_step) = rule, levels
    work, factors, scores, score_bits = space
    d, rounding = len(row), grid.size > 0
    state, index, blocks = _start(inverse, row, grid, block)
    spare = np.empty((block + 1, block, d // block), row.dtype)
    coefficients, room = np.empty(panel, row.dtype), scratch(row)
    left = np.full(d // max(m, 1), m, np.int32)
    live, cold = d, 0 if rounding else d
    for i in range(cold, d):
        copy(work[i, : i + 1], inverse[i])

    start = end = best = 0  # factors[start:end] is the panel that `work` has yet to see
    for step in range(d):
        if step % block == 0:
            if step and losses[step // block - 1] > ceiling:
                break
            if block > 1:
                score_blocks(scores[: live // block], state, blocks, spare)
            elif rounding:
                score_rounding(scores[:live], state, table, widest_step)
            else:
                score_pruning(scores[:live], state)
            best = argmin(score_bits[: live // block])
            if scores[best] == np.inf:
                break
            if best * block < cold:
                warm = _promote(work[cold:live], factors[:end], state, index, blocks, scores, score_bits, cold, warm_up)
                for i in range(warm, cold):
                    _gather(work[i, : i + 1], inverse[index[i]], index)
                update_rows(work, factors[:start], warm, cold)
                best, cold = cold // block - 1, warm
            order[step // block], losses[step // block] = index[best * block] // block, 0

        p, live = best * block + block - 1 - step % block, live - 1
        scale = state[SCALE, p]
        target = nearest_level(state[WEIGHT, p] / scale, state[LOW, p], state[HIGH, p], table) * scale
        error, pivot, column = state[WEIGHT, p] - target, state[DIAGONAL, p], index[p]
        if not pivot > 0:
            return False
        row[column] = target
        losses[step // block] += error * error / pivot / 2

        factor = factors[end, :live]
        _take_column(work, p, live, factor)
        for k in range(start, end):
            coefficients[k - start], factors[k, p] = factors[k, p], factors[k, live]
        _swap(state, index, p, live)
        if end > start and live:
            subtract_gemv(factor, factors[start:end, :live], coefficients, room)
        _eliminate(state, factor, error, pivot)
        end += 1

        if m:
            left[column // m] -= 1
            if left[column // m] == n:
                _close_group(state[PRIORITY], index[:live], column // m * m, m)
        if block > 1 and live % block == 0:
            _swap_blocks(blocks, best, live // block)
            downdate_blocks(blocks, factors[end - block : end, :live], spare)
        if end - start == panel and live:
            if cancelled[0]:
                return False
            update_rows(work, factors[start:end], cold, live)
            start = end = end if cold else 0  # only cold rows need the earlier panels

    for i in range(live):
        row[index[i]] = state[WEIGHT, i]
    return True


@compiled
def _start(inverse: Array, row: Array, grid: Array, block: int) -> tuple[Array, Array, Array]:
    d = len(row)
    state, index = np.zeros((6, d + 16), row.dtype), np.empty(d, np.int32)
    blocks = np.empty((block, block, d // block), row.dtype)
    for i in range(d):
        index[i], state[WEIGHT, i], state[DIAGONAL, i], state[SCALE, i] = i, row[i], inverse[i, i], 1
        if row[i] == 0:
            state[PRIORITY, i] = -np.inf
        elif grid.size:
            j = i if grid.shape[1] > 1 else 0
            state[SCALE, i], state[LOW, i], state[HIGH, i] = grid[0, j], grid[1, j], grid[2, j]
    if block > 1:
        for i in range(d):
            for b in range(block):
                blocks[i % block, b, i // block] = inverse[i, i - i % block + b]
    return state, index, blocks


@compiled
def _eliminate(state: Array, factor: Array, error: float, pivot: float) -> None:
    """The step itself. `factor` comes in as `A[:, p]` and leaves as `A[:, p] / sqrt(A[p, p])`."""
    w, diagonal = state[WEIGHT], state[DIAGONAL]
    root = np.sqrt(pivot) / pivot
    shift = error * root
    for i in range(len(factor)):
        factor[i] *= root
        w[i] -= factor[i] * shift
        diagonal[i] -= factor[i] * factor[i]


@compiled
def _take_column(work: Array, p: int, last: int, column: Array) -> None:
    """Read column `p` out of the triangle, and move row and column `last` into its place."""
    copy(column[:p], work[p])
    if p == last:
        return
    copy(work[p, :p], work[last])
    column[p], work[p, p] = work[last, p], work[last, last]
    below, taken, moved = work[p + 1 : last, p], column[p + 1 :], work[last, p + 1 : last]
    for i in range(len(below)):
        taken[i], below[i] = below[i], moved[i]


@compiled
def _swap(state: Array, index: Array, i: int, j: int) -> None:
    index[i], index[j] = index[j], index[i]
    for k in range(len(state)):
        state[k, i], state[k, j] = state[k, j], state[k, i]


@compiled
def _swap_blocks(blocks: Array, i: int, j: int) -> None:
    for a in range(len(blocks)):
        for b in range(a + 1):
            blocks[a, b, i], blocks[a, b, j] = blocks[a, b, j], blocks[a, b, i]


@compiled
def _close_group(priority: Array, index: Array, first: int, size: int) -> None:
    for i in range(len(index)):
        closed = (np.uint32(index[i] - first) < np.uint32(size)) & (priority[i] == 0)
        priority[i] = np.float32(np.inf) if closed else priority[i]


@compiled
def _promote(
    rows: Array,
    factors: Array,
    state: Array,
    index: Array,
    blocks: Array,
    scores: Array,
    score_bits: Array,
    cold: int,
    count: int,
) -> int:
    """Move the likeliest `count` pivots to the end of the cold ones, best last. Returns where they begin."""
    block = len(blocks)
    sources, warm = np.empty(count + block, np.uint32), cold
    while warm and cold - warm < count:
        best, last = argmin(score_bits[: warm // block]), warm // block - 1
        if scores[best] == np.inf:
            break
        scores[best] = scores[last]
        _swap_blocks(blocks, best, last)
        for i in range(best * block + block - 1, best * block - 1, -1):
            sources[cold - warm], warm = i, warm - 1
            _swap(state, index, i, warm)
    _swap_columns(rows, sources[: cold - warm], cold - 1)
    _swap_columns(factors, sources[: cold - warm], cold - 1)
    return warm


@compiled
def _swap_columns(matrix: Array, sources: Array, last: int) -> None:
    for r in range(len(matrix)):
        for k in range(len(sources)):
            i, j = sources[k], np.uint32(last - k)
            matrix[r, i], matrix[r, j] = matrix[r, j], matrix[r, i]


@compiled
def _gather(target: Array, source: Array, index: Array) -> None:
    for i in range(len(target)):
        target[i] = source[np.uint32(index[i])]


@compiled
def solve_on_masks(hessians: Array, groups: Array, masks: Array, rights: Array, work: Array) -> bool:
    """For each row's kept set `S`, replace `right[S]` by `(H_SS)⁻¹ right[S]`."""
    index, values, room = np.empty(masks.shape[1], np.int32), np.empty_like(rights[0]), scratch(work)
    for r in range(len(rights)):
        size = 0
        for j in range(len(index)):
            index[size] = j
            size += masks[r, j]
        for i in range(size):
            _gather(work[i, i:size], hessians[groups[r], index[i]], index[i:])
        _gather(values[:size], rights[r], index)
        if size and not cholesky_solve(work[:size, :size], values[:size], room):
            return False
        for i in range(size):
            rights[r, index[i]] = values[i]
    return True
