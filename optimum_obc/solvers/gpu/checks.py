"""No kernel is trusted on a card until it has agreed with the torch code there, on a tiny problem."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ...errors import first_line, raise_if_out_of_memory, warn
from .. import batched, tiles
from ..tasks import GreedyTask, ScaleTask, SweepTask, Trace
from . import greedy, rounding

_ROWS, _COLUMNS = 16, 72  # which is more than one panel or tile
# The share of results that must equal torch's. It is below 1, since one tie that falls the other way changes the rest
# of its row.
_LEAST_AGREEMENT = 0.8


def checked_kernels(device: torch.device) -> dict[str, Any]:
    """Return the functions of a `Backend`."""
    return {
        "greedy": _Checked("the greedy loop", greedy.run, batched.run, _tiny_greedy_task, device),
        "sweep": _Checked("the sweep", rounding.sweep, tiles.sweep, _tiny_sweep_task, device),
        "best_scales": _Checked("scales", rounding.best_scales, tiles.best_scales, _tiny_scale_task, device),
    }


class _Checked:
    """Runs a kernel. Each kind of task is tried in small first, and a kernel that fails gives way for good."""

    def __init__(
        self,
        name: str,
        kernel: Callable[[Any], Any],
        reference: Callable[[Any], Any],
        in_small: Callable[[Any], tuple[object, Any]],
        device: torch.device,
    ) -> None:
        self._name, self._kernel, self._reference, self._in_small = name, kernel, reference, in_small
        self._device, self._has_failed, self._checked = device, False, set[object]()

    def __call__(self, task: Any) -> Any:
        if not self._has_failed:
            try:
                with self._on_its_card():
                    self._check(*self._in_small(task))
                    return self._kernel(task)
            except Exception as error:  # Triton's compiler, the C compiler that it calls, or the driver
                raise_if_out_of_memory(error)
                self._has_failed = True
                warn(
                    f"The kernel for {self._name} fails on {self._device} ({first_line(error)}), so torch's code runs."
                )
        return self._reference(task)

    def _on_its_card(self) -> AbstractContextManager[Any]:
        return torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext()

    def _check(self, kind: object, make_task: Callable[[], Any]) -> None:
        if kind not in self._checked:
            task = make_task()
            ours, expected = (
                x.weight if isinstance(x, Trace) else x for x in (self._kernel(task), self._reference(task))
            )
            if torch.isclose(ours.float(), expected.float(), atol=1e-3).float().mean() < _LEAST_AGREEMENT:
                raise ValueError("its results are wrong")
            self._checked.add(kind)


def _draws(like: Tensor, *shapes: tuple[int, ...]) -> Iterator[Tensor]:
    generator = torch.Generator().manual_seed(0)
    return (torch.randn(shape, generator=generator).to(like.device) for shape in shapes)


def _tiny_greedy_task(task: GreedyTask) -> tuple[object, Callable[[], GreedyTask]]:
    def make() -> GreedyTask:
        period = task.n_of_m[1] if task.n_of_m else task.block
        columns = -(-(greedy.PANEL + 8) // period) * period
        weight, x = _draws(task.weight, (_ROWS, columns), (1, columns, 2 * columns))
        reach = task.points[-1] if task.points else 7
        grid = None if task.grid is None else weight.new_tensor([[2 / reach], [-reach], [reach]]).repeat(_ROWS, 1, 1)
        steps = columns if task.grid is not None else min(columns, (greedy.PANEL // task.block + 1) * task.block)
        return GreedyTask(
            weight, x @ x.mT, task.group.new_zeros(_ROWS), steps, task.block, task.n_of_m, grid, task.points
        )

    return (task.block, task.n_of_m, task.grid is None, task.points), make


def _tiny_sweep_task(task: SweepTask) -> tuple[object, Callable[[], SweepTask]]:
    size = 0 if task.row_feedback is None else task.row_feedback.shape[-1]

    def make() -> SweepTask:
        rows = size or _ROWS
        weight, across, down = _draws(task.weight, (1, _COLUMNS, rows), (1, _COLUMNS, _COLUMNS), (1, 1, rows, rows))
        reach = float(task.table[-1]) if len(task.table) else 3
        limits = [torch.full_like(weight, x) for x in (2 / reach, -reach, reach)]
        across, down = (x.tril(-1) / 16 for x in (across, down))
        error = None if task.error is None else weight / 8
        return SweepTask(weight, *limits, task.table, across, down if size else None, error)  # type: ignore[call-arg]

    return (size, len(task.table), task.error is None), make


def _tiny_scale_task(task: ScaleTask) -> tuple[object, Callable[[], ScaleTask]]:
    size = task.weight.shape[-1]

    def make() -> ScaleTask:
        weight, importance, scale = _draws(task.weight, (1, _ROWS, 2, size), (1, 2, size), (4, 1, _ROWS, 2))
        limits = torch.full_like(scale, -7), torch.full_like(scale, 7)
        return ScaleTask(weight, importance.abs(), scale, scale / 3, *limits, task.table)

    return (min(size, 256), len(task.table)), make
