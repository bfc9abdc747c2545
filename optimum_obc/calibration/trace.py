"""Following the data through one forward pass, to learn which calls can be replayed from a cache."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..batches.batch import Batch, tensors_in
from .survey import version_of

# A call is named by the calls around it: for each, the module, and how often its caller had called it.
Path = tuple[tuple[nn.Module, int], ...]
_CONTAINERS = (nn.ModuleList, nn.Sequential, nn.ModuleDict)


@dataclass
class Call:
    replayable: bool = True
    checksum: float = 0.0  # of its first input
    readers: dict[int, set[Path]] = field(default_factory=dict)  # for each output, the calls that compute from it


class CallStack:
    def __init__(self) -> None:
        self.path: Path = ()
        self._counts: Counter[tuple[Path, nn.Module]] = Counter()

    @contextmanager
    def entering(self, module: nn.Module) -> Iterator[Path]:
        outer = self.path
        self.path = (*outer, (module, self._counts[outer, module]))
        self._counts[outer, module] += 1
        try:
            yield self.path
        finally:
            self.path = outer


@contextmanager
def intercepted(modules: Iterable[nn.Module], handler: Callable[..., Any]) -> Iterator[None]:
    """Send each call, hooks and all, to `handler(module, run, args, kwargs)`."""

    def call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        return handler(module, partial(type(module)._call_impl, module), args, kwargs)

    modules = list(modules)
    try:
        for module in modules:
            vars(module)["_call_impl"] = partial(call, module)
        yield
    finally:
        for module in modules:
            vars(module).pop("_call_impl", None)


def checksum(args: tuple[Any, ...], kwargs: dict[str, Any]) -> float:
    return next((float(x.cpu().double().abs().sum()) for x in tensors_in((args, kwargs))), 0.0)


def trace(model: nn.Module, batch: Batch) -> dict[Path, Call]:
    blocks = {child for module in model.modules() if isinstance(module, _CONTAINERS) for child in module.children()}
    tracer = _Tracer(blocks, set(model.children()))
    with intercepted((module for module in model.modules() if module is not model), tracer.call), tracer:
        tracer.read(tensors_in(batch.run(model)))
    return tracer.calls


class _Tracer(TorchDispatchMode):
    """Sees every operator, and notes which call wrote each piece of memory and which calls read it."""

    def __init__(self, blocks: set[nn.Module], parts: set[nn.Module]) -> None:
        super().__init__()
        self.calls: dict[Path, Call] = {}
        self._blocks, self._parts, self._stack, self._is_own_work = blocks, parts, CallStack(), False
        self._writers: dict[StorageWeakRef, Path] = {}
        self._outputs: dict[StorageWeakRef, list[tuple[Path, int]]] = defaultdict(list)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self._is_own_work:
            sources = self.read(tensors_in((args, kwargs)))
            for memory in _memories(tensors_in(result)):
                if func._schema.is_mutable or memory not in sources:
                    self._writers[memory] = self._stack.path
        return result

    def read(self, tensors: list[Tensor]) -> list[StorageWeakRef]:
        here, memories = self._stack.path, _memories(tensors)
        for memory in memories:
            outputs = self._outputs.get(memory, [])
            for path, index in outputs:
                self.calls[path].readers.setdefault(index, set()).add(here)
            writer = self._writers.get(memory, ())
            for depth in range(1, len(writer) + 1):
                if here[:depth] != writer[:depth] and all(path != writer[:depth] for path, _ in outputs):
                    # The value left that call by a side effect, and not as its result.
                    self.calls[writer[:depth]].replayable = False
        return memories

    def call(self, module: nn.Module, run: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        inputs = {id(x): (x, version_of(x)) for x in tensors_in((args, kwargs))}
        self._is_own_work = True
        call, count = Call(checksum=checksum(args, kwargs)), len(tree_leaves((args, kwargs)))
        self._is_own_work = False
        with self._stack.entering(module) as path:
            self.calls[path] = call
            output = run(*args, **kwargs)

        size = 0
        for index, leaf in enumerate(tree_leaves(output)):
            if not isinstance(leaf, Tensor):
                call.replayable &= leaf is None or isinstance(leaf, int | float | str)
            elif leaf.layout != torch.strided or leaf.is_nested:
                call.replayable = False
            elif id(leaf) not in inputs or inputs[id(leaf)][1] != version_of(leaf):
                self._outputs[StorageWeakRef(leaf.untyped_storage())].append((path, index))
                size += leaf.nbytes
        # Inside a block, only what is costly to compute and no larger than its input is worth keeping.
        is_costly = any(weight.ndim > 1 for weight in module.parameters())
        is_small = size <= sum(x.nbytes for x, _ in inputs.values() if x.layout == torch.strided)
        is_inside = any(outer in self._blocks for outer, _ in path)
        is_whole = module in self._blocks or module in self._parts
        call.replayable &= is_whole or (is_costly and (is_small or not is_inside))
        call.replayable &= count == len(tree_leaves((args, kwargs)))  # or it added to a list that it was given
        return output


def _memories(tensors: list[Tensor]) -> list[StorageWeakRef]:
    return [StorageWeakRef(x.untyped_storage()) for x in tensors if x.layout == torch.strided]
