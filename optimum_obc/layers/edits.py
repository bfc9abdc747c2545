"""Every change to the user's model goes through here, so that it can be taken back."""

from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..solvers.devices import is_half_empty
from ..storage.weights import WeightStore
from . import slots

_ABSENT = object()


class _Parked(NamedTuple):
    """A tensor that may lie elsewhere than where it belongs."""

    tensor: Tensor
    home: torch.device


class _Edit(NamedTuple):
    owner: Any
    name: str
    before: Any


class EditLog:
    """A log of changes. Its length marks a moment to come back to."""

    def __init__(self, store: WeightStore | None = None) -> None:
        self._store = store
        self._log: list[_Edit | Callable[[], None]] = []

    def __len__(self) -> int:
        return len(self._log)

    def set(self, owner: Any, name: str, value: Any) -> None:
        """Set an attribute, and log its old value. A tensor takes the dtype and device of the one it replaces."""
        before = _get(owner, name, isinstance(value, Tensor))
        if isinstance(value, Tensor):
            # Always a copy with the usual strides, or kernels would round unlike those of a reloaded model.
            value = self.kept(before.new_empty(value.shape).copy_(value.detach().to(before.dtype)))
            before = _Parked(self._store.put_away(before) if self._store else before, before.device)
        self._log.append(_Edit(owner, name, before))
        _put(owner, name, value)

    def kept(self, tensor: Tensor) -> Tensor:
        """Return a tensor in the memory that is meant for what the model holds."""
        return self._store.keep(tensor) if self._store else tensor

    def since(self, mark: int) -> list[tuple[Any, str, Any]]:
        """Return the arguments to `set` that would make these changes again."""
        edits = (edit for edit in self._log[mark:] if isinstance(edit, _Edit))
        return [(owner, name, _get(owner, name, isinstance(before, _Parked))) for owner, name, before in edits]

    def on_rollback(self, undo: Callable[[], None]) -> None:
        self._log.append(undo)

    def rollback(self, mark: int = 0) -> None:
        while len(self._log) > mark:
            edit = self._log[-1]
            if isinstance(edit, _Edit):
                _put(*edit)
            else:
                edit()
            self._log.pop()

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Take back whatever is changed inside this block."""
        mark = len(self)
        try:
            yield
        finally:
            self.rollback(mark)

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Take back whatever is changed inside this block, if it raises."""
        mark = len(self)
        try:
            yield
        except BaseException:
            self.rollback(mark)
            raise

    @contextmanager
    def undone(self, since: int = 0, needless: Container[int] = ()) -> Iterator[None]:
        """Show the model as it was at a mark, apart from the owners whose `id` is `needless`."""
        redo = []
        try:
            for edit in reversed(self._log[since:]):
                if isinstance(edit, _Edit) and id(edit.owner) not in needless:
                    owner, name, before = edit
                    redo.append((owner, name, _parked(_get(owner, name, isinstance(before, _Parked)), bool(needless))))
                    if self._store and isinstance(before, _Parked):
                        before = self._store.on_device(*before)
                    _put(owner, name, before)
            yield
        finally:
            while redo:
                _put(*redo.pop())


def _parked(value: Any, is_one_of_few: bool) -> Any:
    """Move a weight to the host to make room for its earlier version, unless its GPU can hold both."""
    if not isinstance(value, Tensor):
        return value
    return _Parked(value if is_one_of_few or is_half_empty(value.device) else value.cpu(), value.device)


def _get(owner: Any, name: str, is_tensor: bool) -> Any:
    return slots.read(owner, name) if is_tensor else vars(owner).get(name, _ABSENT)


def _put(owner: Any, name: str, value: Any) -> None:
    if isinstance(value, _Parked):
        slots.write(owner, name, value.tensor.to(value.home))
    elif isinstance(value, Tensor):
        slots.write(owner, name, value)
    elif value is _ABSENT:
        vars(owner).pop(name, None)
    else:
        vars(owner)[name] = value
