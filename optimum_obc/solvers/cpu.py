"""The CPU back end: the compiled kernels, with rows dealt out to threads."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from ..errors import OBCError
from . import cpu_rounding, kernel, tiles
from .tasks import LOST_PIVOT, GreedyTask, ScaleTask, SweepTask, Trace
from .update import padded

_FLOPS_PER_TASK = 2e9  # under a tenth of a second, so that progress and Ctrl-C are prompt
_WARM_UP = 24  # rows of the inverse that pruning computes at a time


def run(task: GreedyTask) -> Trace:
    rows, columns = task.weight.shape
    weight = task.weight.clone(memory_format=torch.contiguous_format)
    order = torch.zeros(rows, columns // task.block, dtype=torch.int32)
    losses = torch.full(order.shape, torch.inf, dtype=weight.dtype)
    grid = weight.new_empty(rows, 3, 0) if task.grid is None else task.grid
    inverse, groups, weights, grids = (t.contiguous().numpy() for t in (task.inverse, task.group, weight, grid))
    panel = -(-_panel_size(columns, task.grid is not None) // task.block) * task.block
    rule = (task.block, *(task.n_of_m or (0, 0)), panel, _WARM_UP if columns <= 2048 else 2 * _WARM_UP)
    levels = np.array(task.points, weights.dtype), float(task.widest_step)
    cancelled, local = np.zeros(1, np.bool_), threading.local()

    def solve(part: slice) -> bool:
        if not hasattr(local, "space"):
            scores = np.empty(columns, weights.dtype)
            factors = padded(columns if task.grid is None else panel, columns, weights.dtype)
            local.space = padded(columns, columns, weights.dtype), factors, scores, scores.view(f"i{scores.itemsize}")
        inputs = inverse, groups[part], weights[part], grids[part], levels, rule, float(task.ceiling)
        return kernel.run_rows(*inputs, order.numpy()[part], losses.numpy()[part], local.space, cancelled)

    _in_threads(solve, rows, columns, task.done, cancel=lambda: cancelled.fill(True))
    return Trace(order, losses, weight)


def solve_on_masks(hessian: Tensor, group: Tensor, mask: Tensor, right: Tensor) -> Tensor:
    """Return `(H_SS)⁻¹ right[S]` for each row's kept set `S`, and zero elsewhere."""
    result = (right * mask).contiguous()
    hessians, groups, masks, rights = (t.contiguous().numpy() for t in (hessian, group, mask, result))
    columns, local = mask.shape[1], threading.local()

    def solve(part: slice) -> bool:
        if not hasattr(local, "work"):
            local.work = padded(columns, columns, rights.dtype)
        return kernel.solve_on_masks(hessians, groups[part], masks[part], rights[part], local.work)

    _in_threads(solve, len(mask), columns, done=lambda rows: None, cancel=lambda: None)
    return result


def sweep(task: SweepTask) -> Tensor:
    pulls = task.weight.new_empty(0, 0, 0, 0) if task.row_feedback is None else task.row_feedback.mT.contiguous()

    def round_tile(tile: SweepTask, wanted: Tensor) -> tuple[Tensor, Tensor]:
        levels, change = cpu_rounding.round_tile(*(x.contiguous().numpy() for x in (wanted, *tile[:6], pulls)))
        return torch.from_numpy(levels), torch.from_numpy(change)

    return tiles.sweep(task, round_tile)


def best_scales(task: ScaleTask) -> Tensor:
    best, operands = torch.empty(task.scale.shape[1:], dtype=torch.int32), tuple(x.numpy() for x in task)

    def solve(part: slice) -> bool:
        return cpu_rounding.best_scales_of_rows(operands, best.numpy(), part.start, part.stop)

    _in_threads(solve, best.shape[:2].numel(), 1, done=lambda rows: None, cancel=lambda: None)
    return best


def _panel_size(columns: int, rounding: bool) -> int:
    """Return steps per panel. A longer one means more work per step, and fewer passes over the matrix."""
    if not rounding:
        return 16 if columns <= 2048 else 32
    return 32 if columns <= 2048 else 64


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _in_threads(
    solve: Callable[[slice], bool], rows: int, columns: int, done: Callable[[int], None], cancel: Callable[[], None]
) -> None:
    """Deal the rows out to threads. The main thread only waits, so that it sees Ctrl-C at once."""
    threads = torch.get_num_threads()
    size = max(1, min(int(3 * _FLOPS_PER_TASK / columns**3), -(-rows // (8 * threads))))
    parts = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
    pool = ThreadPoolExecutor(threads)
    with _libraries().limit(limits=1, user_api="blas"):
        try:
            for part, succeeded in zip(parts, pool.map(solve, parts), strict=True):
                if not succeeded:
                    raise OBCError(LOST_PIVOT)
                done(part.stop - part.start)
        finally:
            cancel()
            pool.shutdown(cancel_futures=True)
