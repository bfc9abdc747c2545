"""The one place that chooses who runs the solvers' inner loops."""

import importlib.util
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import batched, tiles
from .tasks import GreedyTask, ScaleTask, SweepTask, Trace


class Backend(NamedTuple):
    greedy: Callable[[GreedyTask], Trace]
    sweep: Callable[[SweepTask], Tensor]
    best_scales: Callable[[ScaleTask], Tensor]
    solve_on_masks: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    # Descent over coupled rows moves one weight at a time, so a GPU goes without it.
    descend: Callable[..., Any] = lambda problem, matrix, cycles=1: matrix


TORCH = Backend(batched.run, tiles.sweep, tiles.best_scales, batched.solve_on_masks)  # the reference, for any device


def backend_for(tensor: Tensor) -> Backend:
    if tensor.is_cpu:
        return numba_backend()
    has_kernels = tensor.is_cuda and tensor.dtype == torch.float32 and torch.cuda.is_available()
    return _triton_backend(tensor.device) if has_kernels else TORCH


@cache
def numba_backend() -> Backend:
    from . import coupled_descent, cpu  # which load Numba. Loading a checkpoint has no use for that.

    return Backend(cpu.run, cpu.sweep, cpu.best_scales, cpu.solve_on_masks, coupled_descent.descend)


@cache
def _triton_backend(device: torch.device) -> Backend:
    """The kernels multiply in TF32, which came with Ampere."""
    if importlib.util.find_spec("triton") is None or torch.cuda.get_device_capability(device) < (8, 0):
        return TORCH
    from .gpu.checks import checked_kernels

    return TORCH._replace(**checked_kernels(device))
