"""Every change to the user's model goes through here, so that it can be taken back."""

from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from ..storage.spill import CachedTensor, SpillCache
from . import slots

_ABSENT = object()


class _Edit(NamedTuple):
    owner: Any
    name: str
    before: Any


class EditLog:
    """A log of changes. Its length marks a moment to come back to."""

    def __init__(self, cache: SpillCache | None = None) -> None:
        self._spill_cache = cache
        self._log: list[_Edit | Callable[[], None]] = []

    def __len__(self) -> int:
        return len(self._log)

    def set(self, owner: Any, name: str, value: Any) -> None:
        """Set an attribute, and log its old value. A tensor takes the dtype and device of the one it replaces."""
        before = _get(owner, name, isinstance(value, Tensor))
        if isinstance(value, Tensor):
            # Always a copy with the usual strides, or kernels would round unlike those of a reloaded model.
            value = before.new_empty(value.shape).copy_(value.detach().to(before.dtype))
            before = CachedTensor(before) if self._spill_cache is None else self._spill_cache.put(before)
        self._log.append(_Edit(owner, name, before))
        _put(owner, name, value)

    def since(self, mark: int) -> list[tuple[Any, str, Any]]:
        """Return the arguments to `set` that would make these changes again."""
        edits = (edit for edit in self._log[mark:] if isinstance(edit, _Edit))
        return [(owner, name, _get(owner, name, isinstance(before, CachedTensor))) for owner, name, before in edits]

    def on_rollback(self, undo: Callable[[], None]) -> None:
        self._log.append(undo)

    def rollback(self, mark: int = 0) -> None:
        while len(self._log) > mark:
            edit = self._log[-1]
            if isinstance(edit, _Edit):
                _put(
                    edit.owner, edit.name, edit.before.take() if isinstance(edit.before, CachedTensor) else edit.before
                )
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
                    now = _get(owner, name, isinstance(before, CachedTensor))
                    # A GPU holds one version of each weight at a time.
                    redo.append((owner, name, CachedTensor(now.cpu(), now.device) if isinstance(now, Tensor) else now))
                    del now
                    _put(owner, name, before.view() if isinstance(before, CachedTensor) else before)
            yield
        finally:
            for owner, name, value in reversed(redo):
                _put(owner, name, value.view() if isinstance(value, CachedTensor) else value)


def _get(owner: Any, name: str, is_tensor: bool) -> Any:
    return slots.read(owner, name) if is_tensor else vars(owner).get(name, _ABSENT)


def _put(owner: Any, name: str, value: Any) -> None:
    if isinstance(value, Tensor):
        slots.write(owner, name, value)
    elif value is _ABSENT:
        vars(owner).pop(name, None)
    else:
        vars(owner)[name] = value
