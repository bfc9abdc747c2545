"""Recording a tape. A call that does anything that a tape could not repeat gives none, and is not disturbed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from .caches import CachedAttention, parts_of
from .deferred import DeferredOutput
from .kernels.launch import Launch, Ready
from .kernels.sequence import combine
from .recording import Call, Listener, record
from .recycling import Arena
from .tapes import Step, Tape
from .tracing import SIMPLE
from .weight import is_plain_floats, memory_of

# By the names of torch's functions. None of these has a shape that depends on any value.
_QUESTIONS = {
    *"__get__ __len__ size dim numel stride data_ptr untyped_storage".split(),
    *"is_contiguous is_floating_point is_inference".split(),
}
_TIMELESS = Tensor.dtype.__get__, Tensor.ndim.__get__, Tensor.device.__get__  # type: ignore[attr-defined]
_ALLOCATIONS = {"empty", "new_empty", "empty_like"}
_REPEATABLE = {
    *"add sub mul div neg pow mean rsqrt tanh sigmoid gelu silu relu relu6 hardtanh hardswish".split(),
    *"layer_norm batch_norm linear addmm conv2d max_pool2d adaptive_avg_pool2d scaled_dot_product_attention".split(),
    *"cat stack to float contiguous reshape flatten clone copy pad zeros ones_like".split(),
}
_MOST_COMBINED = 1 << 16  # values. torch's own operation is worth its Python beyond that.
_COMBINE = Launch(combine)


def is_fixed(value: Any, x: Tensor) -> bool:
    """Return whether an argument is the input `x`, or is no larger and is no mask, which grows with a cache."""
    return value is x or (type(value) is Tensor and value.ndim < 4 and value.numel() <= x.numel())


def record_tape(run: Callable[[list[Any]], Any], arguments: list[Any], x: Tensor, room: int) -> tuple[Any, Tape | None]:
    """Return what `run` gives for the arguments, and a tape of at most `room` bytes that does the same, if any can."""
    writer = _TapeWriter(arguments, x, room)
    output = record(writer, lambda: tree_map_only(DeferredOutput, lambda y: y.value, run(writer.arguments)))
    leaves = tree_leaves(output)
    is_plain = all(type(leaf) in (Tensor, *SIMPLE) for leaf in leaves) and not writer.is_growing(leaves)
    if not (writer.is_sound and is_plain and not writer.appended):
        return output, None
    tape = Tape(writer.inputs, writer.steps, output, writer.arena, writer.size)
    return tape.output(), tape


class _TapeWriter(Listener):
    arena: Arena

    def __init__(self, arguments: list[Any], x: Tensor, room: int) -> None:
        self.arena, self.is_sound = Arena(), True
        self.steps: list[Step] = []
        self.inputs: dict[tuple[int, int | None], Tensor] = {}
        self.appended: dict[Any, list[Tensor]] = {}  # the key and the value that a layer of the cache has just gained
        self._room, self._made = room, dict[int, int]()  # the bytes at each address that the call has filled
        self._growing: list[Tensor] = []  # masks and the cache's tensors, which only an attention may touch
        self._places: dict[Any, tuple[int, int, int]] = {}  # of the cache's layers
        self._is_attending, self._attention = False, list[Ready]()
        self.arguments = [self._own(value, x, number) for number, value in enumerate(arguments)]

    @property
    def size(self) -> int:
        return self.arena.size + sum(self._made.values())

    def is_growing(self, values: list[Any]) -> bool:
        return any(x is other for x in values for other in self._growing)

    def hear_launch(self, launch: Ready) -> None:
        """A launch lets go of the arena's tensors, so that later ones can take their place while it is in the cache."""
        self.is_sound &= not launch.has_raised_flag
        if self._is_attending:
            self._attention.append(launch)
            return
        with torch._C.DisableTorchFunction():
            others = {name: x for name, x in launch.arguments.items() if not self.arena.holds(x)}
        self._add(launch._replace(arguments=others))

    def hear_function(self, call: Call) -> None:
        if self.is_sound and not self._is_attending and call.target not in _TIMELESS:
            tensors = [x for x in tree_leaves((call.args, call.kwargs)) if isinstance(x, Tensor)]
            is_repeatable = self._note_growth(call) if self.is_growing(tensors) else self._note(call, tensors)
            self.is_sound &= is_repeatable

    def attend(self, attention: Callable[..., Tensor | None], *arguments: Any) -> Tensor | None:
        _, key, value, mask, _, biases = arguments
        self._is_attending, self._attention = True, []
        output = attention(*arguments)
        layer = next((x for x in self._places if getattr(x, "keys", None) is key and x.values is value), None)
        masks = [number for number, x in enumerate(self.arguments) if x is mask]
        is_mask_known = mask is None or (len(masks) == 1 and self.is_growing([mask]))
        new = self.appended.pop(layer, None)
        self.is_sound &= not (output is None or layer is None or biases is not None) and is_mask_known
        self.is_sound &= new is None or len(new) == 2
        if self.is_sound:
            self._add(CachedAttention(self._attention[0], self._places[layer], new, None if mask is None else masks[0]))
        self._is_attending = False
        return output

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

    def _note_growth(self, call: Call) -> bool:
        """Return whether this is a cache's layer as it appends one token: first to its keys, and then to its values."""
        if call.target is not torch.cat or len(call.args[0]) != 2:
            return False
        old, new = call.args[0]
        layer = next((x for x in self._places if x.keys is old or x.values is old), None)
        is_one_token = new.ndim == 4 and new.shape[2] == 1 and new.stride(3) == 1 and not self.is_growing([new])
        if layer is None or not is_one_token or not old.numel() or call.output.shape[2] != old.shape[2] + 1:
            return False
        appended = self.appended.setdefault(layer, [])
        appended.append(new)
        self._growing.append(call.output)
        return len(appended) == (1 if old is layer.keys else 2)

    def _note(self, call: Call, tensors: list[Tensor]) -> bool:
        """Add the step that repeats a call, if it needs one. Return whether it can be repeated."""
        name, output = getattr(call.target, "__name__", ""), call.output
        outputs = [x for x in tree_leaves(output) if isinstance(x, Tensor)]
        if not outputs:
            return name in _QUESTIONS
        if not tensors and type(output) is not Tensor:  # it holds no data, and any operation on it is recorded
            return True
        if any(type(x) not in (Tensor, nn.Parameter) for x in tensors):
            return False
        is_view = len(tensors) == 1 and all(memory_of(x) == memory_of(tensors[0]) for x in outputs)
        if not call.written and (is_view or (name in ("to", "type_as") and output is call.args[0])):
            return True
        if not all(self.arena.holds(x) or memory_of(x) in self._made for x in call.written):
            return False
        if type(output) is not Tensor:
            return False
        self._made |= {} if call.written else {memory_of(output): output.nbytes}
        name = name[3:].strip("_") if name.startswith(("__r", "__i")) else name.strip("_")
        if name in _REPEATABLE:
            self._add(
                partial(_repeat_in_place, call) if call.written else _as_launch(name, call) or partial(_repeat, call)
            )
        return name in _REPEATABLE or name in _ALLOCATIONS

    def _add(self, step: Step) -> None:
        self.is_sound &= self.size <= self._room
        if self.is_sound:
            self.steps.append(step)


def _repeat(call: Call) -> None:
    call.output.copy_(call.target(*call.args, **call.kwargs))


def _repeat_in_place(call: Call) -> None:
    call.target(*call.args, **call.kwargs)


def _as_launch(name: str, call: Call) -> Step | None:
    """A plain sum or product needs no Python."""
    output = call.output
    if name not in ("add", "mul") or len(call.args) != 2 or call.kwargs or not is_plain_floats(output):
        return None
    a, b = (torch.full_like(output, x) if type(x) in (int, float) else x for x in call.args)
    if output.numel() > _MOST_COMBINED or not all(is_plain_floats(x) and x.shape == output.shape for x in (a, b)):
        return None
    operands = {"factor": b, "summand": None} if name == "mul" else {"factor": None, "summand": b}
    return _COMBINE.ready(1, {"a": a, "y": output, "count": output.numel(), **operands})
