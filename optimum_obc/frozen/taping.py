"""Recording a tape. A call that does anything that a tape could not repeat gives none, and is not disturbed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from .attention import attention_of_one
from .caches import CachedAttention, parts_of
from .kernels.launch import Launch, listener
from .kernels.sequence import combine
from .recording import Call
from .scope import scope
from .tapes import Step, Tape
from .tracing import SIMPLE
from .weight import is_plain_floats, memory_of

# By the names of torch's functions. None of these has a shape that depends on any value.
_QUESTIONS = {"__get__", "size", "dim", "numel", "stride", "data_ptr", "is_contiguous", "is_floating_point", "__len__"}
_TIMELESS = Tensor.dtype.__get__, Tensor.ndim.__get__, Tensor.device.__get__  # type: ignore[attr-defined]
_ALLOCATIONS = {"empty", "new_empty", "empty_like", "zeros"}
_REPEATABLE = {
    *"add sub mul div neg pow mean rsqrt tanh sigmoid gelu silu relu layer_norm linear addmm".split(),
    *"cat stack to float contiguous reshape flatten clone pad scaled_dot_product_attention".split(),
}
_COMBINE = Launch(combine)


def is_fixed(value: Any, x: Tensor) -> bool:
    """Return whether an argument is no larger than the input `x`, and is no mask, which grows with a cache."""
    return type(value) is Tensor and value.ndim < 4 and value.numel() <= x.numel()


def record_tape(block: nn.Module, run: Callable[[list[Any]], Any], arguments: list[Any]) -> tuple[Any, Tape | None]:
    """Return what `run` gives for the block's arguments, and a tape that does the same if there can be one."""
    recorder = _Recorder(arguments)
    with recorder.listening():
        output = run(recorder.arguments)
    hidden = output[0] if type(output) is tuple and len(output) == 1 else output  # older blocks return a tuple
    if not (recorder.is_sound and is_plain_floats(hidden) and not recorder.appended):
        return output, None
    return tree_map_only(Tensor, torch.clone, output), Tape(block, recorder.inputs, recorder.steps, output)


class _Recorder(TorchFunctionMode):
    def __init__(self, arguments: list[Any]) -> None:
        super().__init__()
        self.steps: list[Any] = []
        self.is_sound, self._is_paused = True, False
        self.inputs: dict[tuple[int, int | None], Tensor] = {}
        self.appended: dict[Any, tuple[Tensor, Tensor]] = {}  # to a layer of the cache, and not yet attended to
        self._growing: list[Tensor] = []  # masks and the cache's tensors, which only an attention may touch
        self._places: dict[Any, tuple[int, int, int]] = {}  # of the cache's layers
        self.arguments = [self._own(value, arguments[0], number) for number, value in enumerate(arguments)]

    def _own(self, value: Any, x: Tensor, number: int, part: int | None = None) -> Any:
        """Return an argument as the recorded call gets it: a small tensor in memory that the tape keeps."""
        if is_fixed(value, x):
            return self.inputs.setdefault((number, part), value.clone())
        if type(value) is tuple and part is None:
            return tuple(self._own(inner, x, number, index) for index, inner in enumerate(value))
        if isinstance(value, Tensor):
            self._growing.append(value)
        elif part is None and parts_of(value):
            for index, cache in enumerate(parts_of(value)):
                self._places |= {layer: (number, index, place) for place, layer in enumerate(cache.layers)}
                self._growing += [x for layer in cache.layers for x in vars(layer).values() if isinstance(x, Tensor)]
        elif type(value) not in SIMPLE:
            self.is_sound = False
        return value

    @contextmanager
    def listening(self) -> Iterator[None]:
        with ExitStack() as stack:
            for layer in self._places:
                stack.enter_context(patch.object(layer, "update", partial(self._update, layer, layer.update)))
            stack.enter_context(patch.object(scope, "attend", self._attend))
            stack.enter_context(patch.object(listener, "hear", self.steps.append))
            with self:
                yield

    @contextmanager
    def _paused(self) -> Iterator[None]:
        with patch.object(self, "_is_paused", True):
            yield

    def _update(self, layer: Any, update: Any, key: Tensor, value: Tensor, *args: Any, **kwargs: Any) -> Any:
        self.is_sound &= layer not in self.appended and not self._is_growing([key, value])
        with self._paused():
            self.is_sound &= (
                bool(layer.get_seq_length()) and key.shape[2] == 1 and key.stride(3) == value.stride(3) == 1
            )
            self._growing += (updated := update(key, value, *args, **kwargs))
        self.appended[layer] = key, value
        return updated

    def _attend(self, query: Tensor, key: Tensor, value: Tensor, mask: Any, scale: float, biases: Any) -> Tensor | None:
        with self._paused():
            output = attention_of_one(query, key, value, mask, scale, biases)
            layers = (x for x in self._places if getattr(x, "keys", None) is key and x.values is value)
            layer, masks = next(layers, None), [number for number, x in enumerate(self.arguments) if x is mask]
            is_mask_known = mask is None or (len(masks) == 1 and self._is_growing([mask]))
            self.is_sound &= not (output is None or layer is None or biases is not None) and is_mask_known
            if self.is_sound:
                new, number = self.appended.pop(layer, None), None if mask is None else masks[0]
                self.steps.append(CachedAttention(self.steps.pop(), self._places[layer], new, number))
        return output

    def _is_growing(self, tensors: list[Tensor]) -> bool:
        return any(x is other for x in tensors for other in self._growing)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        output = func(*args, **kwargs)
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if self.is_sound and not self._is_paused and func not in _TIMELESS:
            self.is_sound = not self._is_growing(tensors) and self._note(func, args, kwargs, tensors, output)
        return output

    def _note(self, func: Any, args: Any, kwargs: dict[str, Any], tensors: list[Tensor], output: Any) -> bool:
        """Add the step that repeats a call, if it needs one. Return whether it can be repeated."""
        name, outputs = getattr(func, "__name__", ""), [x for x in tree_leaves(output) if isinstance(x, Tensor)]
        if not outputs:
            return name in _QUESTIONS
        if Call(func, args, kwargs).written or any(type(x) not in (Tensor, nn.Parameter) for x in tensors):
            return False
        is_view = len(tensors) == 1 and all(memory_of(x) == memory_of(tensors[0]) for x in outputs)
        if is_view or name in _ALLOCATIONS or (name in ("to", "type_as") and output is args[0]):
            return True
        name = name.removeprefix("__r").strip("_") if name.startswith("__") else name
        if name not in _REPEATABLE or type(output) is not Tensor:
            return False
        self.steps.append(_as_launch(name, args, kwargs, output) or partial(_repeat, func, args, kwargs, output))
        return True


def _repeat(func: Any, args: Any, kwargs: dict[str, Any], output: Tensor) -> None:
    output.copy_(func(*args, **kwargs))


def _as_launch(name: str, args: Any, kwargs: dict[str, Any], output: Tensor) -> Step | None:
    """A plain sum or product needs no Python."""
    if name not in ("add", "mul") or len(args) != 2 or kwargs or not is_plain_floats(output):
        return None
    a, b = (torch.full_like(output, x) if type(x) in (int, float) else x for x in args)
    if not all(is_plain_floats(x) and x.shape == output.shape for x in (a, b)):
        return None
    operands = {"factor": b, "summand": None} if name == "mul" else {"factor": None, "summand": b}
    return _COMBINE.ready(1, {"a": a, "y": output, "count": output.numel(), **operands})
