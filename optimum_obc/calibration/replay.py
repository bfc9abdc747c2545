"""Running a model again and again, a little further each time, at a cost linear in its depth.

Work goes through the model's modules in order. A call that ends before any module that is still
pending will never change, so its output is kept, and later passes return that without running it.
Once everything that reads an output is itself replayed, the output is dropped, and a placeholder of
its shape stands in. What is held at any time is about one block's input.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from ..batches.batch import Batch
from ..errors import is_out_of_memory, warn
from ..storage.spill import CachedTensor, SpillCache
from .survey import version_of
from .trace import Call, CallStack, Path, checksum, intercepted, trace

T = TypeVar("T")


class StopForward(BaseException):
    """Raised by a hook that has seen all that it needs of this pass."""


@dataclass
class _Output:
    """One tensor that a call returned."""

    placeholder: Tensor
    value: CachedTensor | None
    source: int | None  # the input that it was, if any

    def replayed(self, inputs: list[Any]) -> Tensor:
        if self.source is None:
            return self.value.copy() if self.value else self.placeholder
        tensor: Tensor = inputs[self.source]
        return tensor.copy_(self.value.view()) if self.value else tensor


Cache = dict[Path, tuple[list[Any], Any]]  # for each finished call, its outputs and their structure


class Replay:
    """Passes over some batches. Each `stream` is a version of the model, with caches of its own."""

    def __init__(self, model: nn.Module, batches: list[Batch], cache: SpillCache, stops: Collection[nn.Module]) -> None:
        """Trace the model. `stops` are the modules that will be pending."""
        self.batches, self._model, self._spill_cache = batches, model, cache
        self._calls: dict[Path, Call] = trace(model, batches[0]) if batches else {}
        self._caches: dict[tuple[str, int], Cache] = {}
        self._modules = {module for path in self._calls for module, _ in path} | set(stops)
        self._counts = Counter(path[-1][0] for path in self._calls)
        self._pending: set[nn.Module] = set()
        self._settled: nn.Module | None = None
        self._to_keep: set[Path] = set()
        self._spent = frozenset[Path](), set[int]()  # the latest answer, which most batches share
        self._stack, self._cache, self._is_final, self._is_checked = CallStack(), Cache(), False, False

    def advance(self, pending: Collection[nn.Module]) -> None:
        """Say which modules may still change, or have yet to be watched."""
        self._pending = set(pending)
        open_calls = {path[:n] for path in self._calls if path[-1][0] in self._pending for n in range(1, len(path) + 1)}
        final = {path for path, call in self._calls.items() if call.replayable and path not in open_calls}
        self._to_keep = {path for path in final if not _is_within(path[:-1], final)}

    def is_called_once(self, module: nn.Module) -> bool:
        return self._counts[module] == 1

    def spent(self, stream: str, index: int) -> set[int]:
        """Return the `id` of each module that this stream will not run again on this batch."""
        finished = frozenset(self._caches.get((stream, index), ()))
        if self._spent[0] != finished:
            running = {id(module) for path in self._calls if not _is_within(path, finished) for module, _ in path}
            self._spent = finished, {id(path[-1][0]) for path in self._calls} - running
        return self._spent[1]

    def attempt(self, passes: Callable[[], T]) -> T:
        """Do work that calls `run`. If it fails with the caches and succeeds without, go on without."""
        with self._intercepting():
            try:
                return passes()
            except Exception as error:
                if is_out_of_memory(error) or not any(self._caches.values()):
                    raise
            self._calls, self._to_keep, self._caches = {}, set(), {}
            result = passes()
        warn("This model's blocks cannot be replayed, so each pass starts from its input. That is slower, but exact.")
        return result

    def run(self, index: int, stream: str = "", as_traced: bool = False, settled: nn.Module | None = None) -> Any:
        """Run one batch. `as_traced` says that the model is unchanged, so that the replay can be checked.

        `settled` is a pending module that this stream neither changes nor watches again, so its output is kept.
        """
        self._settled = settled
        self._stack, self._cache = CallStack(), self._caches.setdefault((stream, index), {})
        self._is_final, self._is_checked = True, as_traced and index == 0
        try:
            return self.batches[index].run(self._model)
        except StopForward:
            return None

    def _intercepting(self) -> AbstractContextManager[None]:
        return intercepted(self._modules - {self._model}, self._call)

    def _call(self, module: nn.Module, run: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        with self._stack.entering(module) as path:
            if path in self._cache:
                leaves, structure = self._cache[path]
                is_linked = any(isinstance(leaf, _Output) and leaf.source is not None for leaf in leaves)
                inputs = tree_leaves((args, kwargs)) if is_linked else []
                return tree_unflatten([x.replayed(inputs) if isinstance(x, _Output) else x for x in leaves], structure)
            if module in self._pending:
                self._is_final &= module is self._settled
                if self._is_checked and path in self._calls and self._cache:
                    if not math.isclose(checksum(args, kwargs), self._calls[path].checksum, rel_tol=1e-5):
                        raise RuntimeError("The replayed pass differs from the traced one.")
            is_settled = module is self._settled and path in self._calls and self._calls[path].replayable
            if not self._is_final or not (path in self._to_keep or is_settled):
                return run(*args, **kwargs)
            inputs = tree_leaves((args, kwargs))
            versions = {id(x): (index, version_of(x)) for index, x in enumerate(inputs) if isinstance(x, Tensor)}
            output = run(*args, **kwargs)
            if self._is_final:
                self._keep(path, output, versions)
            return output

    def _keep(self, path: Path, output: Any, versions: dict[int, tuple[int, int]]) -> None:
        def kept(x: Tensor) -> _Output:
            source, version = versions.get(id(x), (None, None))
            placeholder = x.new_full((), torch.nan if x.is_floating_point() else 0).expand(x.shape)
            return _Output(placeholder, None if version == version_of(x) else self._spill_cache.put(x.clone()), source)

        cache = self._cache
        for inner in [other for other in cache if other[: len(path)] == path]:
            del cache[inner]
        cache[path] = [], None
        for other, (leaves, _) in cache.items():
            for index, leaf in enumerate(leaves):
                if isinstance(leaf, _Output) and leaf.value and leaf.placeholder.is_floating_point():
                    if all(_is_within(reader, cache) for reader in self._calls[other].readers.get(index, ())):
                        leaf.value = None
        leaves, structure = tree_flatten(output)
        cache[path] = [kept(leaf) if isinstance(leaf, Tensor) else leaf for leaf in leaves], structure


def _is_within(path: Path, calls: Collection[Path]) -> bool:
    return any(path[:depth] in calls for depth in range(1, len(path) + 1))
