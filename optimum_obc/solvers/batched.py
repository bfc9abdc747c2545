"""The greedy loop in torch: the kernel's panels, batched over rows.

Every shape is known in advance and nothing is read back, so the host never waits for the device.
All rows take the same number of steps. A row that has finished takes idle ones, which move nothing.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..errors import OBCError
from ..number_formats.base import nearest
from .devices import free_bytes
from .tasks import LOST_PIVOT, GreedyTask, Trace

PANEL = 64  # steps between updates of the inverse, which make the update a matrix product
_MOST_ROWS = 1024  # in a batch. With so many, the time of launching kernels no longer matters.
_WEIGHT, _DIAGONAL, _PRIORITY, _SCALE, _LOW, _HIGH = range(6)


def run(task: GreedyTask, run_batch: Callable[[GreedyTask, slice], Trace] | None = None) -> Trace:
    """Take as many rows at a time as fit on the device."""
    rows, columns = task.weight.shape
    size = _rows_that_fit(task.weight, columns)
    traces = []
    for start in range(0, rows, size):
        traces.append((run_batch or _run_batch)(task, slice(start, start + size)))
        task.done(len(traces[-1].order))
    return Trace(*(torch.cat(parts) for parts in zip(*traces, strict=True)))


def solve_on_masks(hessian: Tensor, group: Tensor, mask: Tensor, right: Tensor) -> Tensor:
    """Return `(H_SS)⁻¹ right[S]` for each row's kept set `S`, and zero elsewhere."""
    size = max(1, _rows_that_fit(right, mask.shape[1]) // 2)
    results, failures = [], []
    for groups, kept, side in zip(group.split(size), mask.split(size), right.split(size), strict=True):
        factor, failed = torch.linalg.cholesky_ex(restricted(hessian[groups], kept))
        results.append(torch.cholesky_solve((side * kept)[..., None], factor)[..., 0])
        failures.append(failed)
    if torch.cat(failures).any():
        raise OBCError(LOST_PIVOT)
    return torch.cat(results)


def restricted(hessians: Tensor, kept: Tensor) -> Tensor:
    """Overwrite one Hessian per row, so that the weights outside `kept` are coupled to nothing."""
    hessians.mul_(kept[:, None]).mul_(kept[..., None]).diagonal(dim1=1, dim2=2).add_(~kept)
    return hessians


def workspace_bytes(rows: int, columns: int, device: torch.device, item_size: int = 4) -> int:
    """Return what a batch of rows takes: for each, an inverse Hessian and a panel, and as much again for updates."""
    one_row = 2 * item_size * columns * (columns + 4 * PANEL)
    return one_row * max(1, min(rows, _MOST_ROWS, free_bytes(device) // (2 * one_row)))


def _rows_that_fit(like: Tensor, columns: int) -> int:
    sizes = columns, like.device, like.element_size()
    return workspace_bytes(len(like), *sizes) // workspace_bytes(1, *sizes)


def _run_batch(task: GreedyTask, part: slice) -> Trace:
    weight, inverse = task.weight[part], task.inverse[task.group[part]]
    rows, live = weight.shape
    block = task.block
    state = _start(weight, inverse, None if task.grid is None else task.grid[part])
    index = torch.arange(live, device=weight.device).repeat(rows, 1)
    left = weight.new_full((rows, live // task.n_of_m[1]), task.n_of_m[1]) if task.n_of_m else None
    result, table = weight.clone(), weight.new_tensor(task.points)
    order = torch.zeros(rows, live // block, dtype=torch.int32, device=weight.device)
    losses = torch.full_like(order, torch.inf, dtype=weight.dtype)

    panel = -(-PANEL // block) * block
    for start in range(0, task.steps, panel):
        steps = min(panel, task.steps - start)
        pivots, targets, costs, factors = _run_panel(task, inverse, state, index, left, table, steps)
        columns = index.gather(1, pivots)
        result.scatter_(1, columns, targets)
        taken = slice(start // block, (start + steps) // block)
        order[:, taken], losses[:, taken] = columns[:, ::block] // block, costs.view(rows, -1, block).sum(2)
        inverse, state, index = _shrink(inverse, state, index, pivots, factors)
    return Trace(order, losses, result.scatter_(1, index, state[:, _WEIGHT]))


def _start(weight: Tensor, inverse: Tensor, grid: Tensor | None) -> Tensor:
    state = weight.new_zeros(len(weight), 3 if grid is None else 6, weight.shape[1])
    state[:, _WEIGHT], state[:, _DIAGONAL] = weight, inverse.diagonal(dim1=1, dim2=2)
    state[:, _PRIORITY].masked_fill_(weight == 0, -torch.inf)
    if grid is not None:
        state[:, _SCALE:] = grid
        state[:, _LOW:] *= (weight != 0)[:, None]
    return state


def _run_panel(
    task: GreedyTask, inverse: Tensor, state: Tensor, index: Tensor, left: Tensor | None, table: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Take some steps without touching `inverse`. Returns their pivots, targets, losses and factors."""
    rows, live = index.shape
    block = task.block
    w, diagonal, priority, *grid = state.unbind(1)
    each_row = torch.arange(rows, device=w.device)
    factors = w.new_empty(rows, steps, live)
    blocks = inverse.unfold(1, block, block).unfold(2, block, block).diagonal(dim1=1, dim2=2).movedim(3, 1).clone()
    barred = torch.zeros_like(w)  # infinite for this panel's pivots
    groups = index // task.n_of_m[1] if task.n_of_m else index
    zero = w.new_zeros(rows, 1)
    reach = grid[0].abs() * (task.widest_step / 2) if grid else zero
    records = []
    for step in range(steps):
        target, idle = zero, None
        if block > 1:
            if step % block == 0:
                first = _best_block(w, blocks, barred)
            p = first + step % block
        elif grid:
            scale, low, high = grid
            targets = nearest(w / scale, low, high, table).mul_(scale)
            distance = (w - targets).abs_()
            scores = torch.where(distance > reach, -distance, distance.square().div_(diagonal))
            p = scores.add_(priority).argmin(1, keepdim=True)
            target = targets.gather(1, p)
        else:
            scores = w.square().div_(diagonal).add_(priority)
            if task.n_of_m and left is not None:
                closed = (left.gather(1, groups) <= task.n_of_m[0]) & (priority == 0)
                p = scores.masked_fill_(closed, torch.finfo(w.dtype).max).argmin(1, keepdim=True)
                idle = closed.gather(1, p)
                target = w.gather(1, p) * idle
                left.scatter_add_(1, groups.gather(1, p), zero - 1)
            else:
                p = scores.argmin(1, keepdim=True)

        column = inverse[each_row, p[:, 0]][:, None]
        if step:
            earlier = factors[:, :step]
            column.baddbmm_(earlier[each_row, :, p[:, 0]][:, None], earlier, alpha=-1)
        root = diagonal.gather(1, p).rsqrt_()
        factor = torch.mul(column[:, 0], root, out=factors[:, step])
        shift = (w.gather(1, p) - target).mul_(root)
        w.addcmul_(factor, shift, value=-1)
        diagonal.addcmul_(factor, factor, value=-1).scatter_(1, p, torch.inf)
        priority.scatter_(1, p, torch.inf)
        if block > 1:
            pieces = factor.view(rows, -1, block)
            blocks.addcmul_(pieces[..., None], pieces[:, :, None], value=-1)
            barred.scatter_(1, p, torch.inf)
        records.append((p, target, shift if idle is None else shift.masked_fill(idle, torch.inf)))
    pivots, taken, shifts = (torch.cat(parts, 1) for parts in zip(*records, strict=True))
    return pivots, taken, shifts.square() / 2, factors


def _best_block(w: Tensor, blocks: Tensor, barred: Tensor) -> Tensor:
    """Return where the block with the least `w_Pᵀ (A_PP)⁻¹ w_P` begins."""
    size = blocks.shape[-1]
    pieces = w.unflatten(1, (-1, size))
    scores = (torch.linalg.solve_ex(blocks, pieces[..., None]).result[..., 0] * pieces).sum(2)
    return scores.masked_fill_(barred[:, ::size] > 0, torch.inf).argmin(1, keepdim=True) * size


def _shrink(
    inverse: Tensor, state: Tensor, index: Tensor, pivots: Tensor, factors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Fill the pivots' places with the last free weights, and apply the panel to what is left."""
    live = index.shape[1] - pivots.shape[1]
    gone = torch.zeros_like(index).scatter_(1, pivots, 1)
    holes, fillers = pivots.sort(1).values, live + gone[:, live:].argsort(dim=1, stable=True)
    each_row = torch.arange(len(index), device=index.device)[:, None]
    inverse[each_row, holes] = inverse[each_row, fillers]
    for tensor in (inverse[:, :live], state, factors, index[:, None]):
        shape = (-1, tensor.shape[1], -1)
        tensor.scatter_(2, holes[:, None].expand(shape), tensor.gather(2, fillers[:, None].expand(shape)))
    inverse, factors = inverse[:, :live, :live], factors[..., :live]
    return inverse.baddbmm_(factors.mT, factors, alpha=-1), state[..., :live], index[:, :live]
