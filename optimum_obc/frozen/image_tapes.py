"""A convolutional network's pass over a few images, recorded once and then replayed on the same memory.

Without a tape, the Python around the kernels takes nearly half of ResNet-50's time for two images.
"""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from transformers import PreTrainedModel

from .blocks import blocks_of
from .deferred import DeferredOutput
from .deferring import holds_deferring, may_defer
from .faster import Faster, make_faster
from .kernels.launch import Ready, listener
from .recycling import Arena
from .replaying import has_known_code
from .tapes import Step, Tape
from .tracing import MOST_KINDS, SIMPLE, is_from_transformers
from .weight import is_plain_floats, memory_of

MOST_BYTES = 128 << 20  # that a thread's tapes of one model hold. ResNet-50 takes 17 MB for each image.
# By the names of torch's operators. None of these has a shape that depends on any value.
_ALLOCATIONS = {"empty", "new_empty", "empty_like"}
_REPEATABLE = {
    *"add mul mean relu relu6 hardtanh hardswish sigmoid silu clone contiguous copy pad constant_pad_nd".split(),
    *"convolution conv2d batch_norm native_batch_norm native_batch_norm_legit_no_training ones_like".split(),
    *"adaptive_avg_pool2d max_pool2d max_pool2d_with_indices".split(),
}


class TapedNetwork(Faster):
    _tapes: "ImageTapes"

    def compute(self, *args: Any, **kwargs: Any) -> Any:
        arguments = [*args, *kwargs.values()]
        others = [value for value in arguments if type(value) not in SIMPLE]
        if not (len(others) == 1 and is_plain_floats(others[0]) and may_defer(self)):
            return self.as_before(*args, **kwargs)

        def run(values: list[Any]) -> Any:
            return self.as_before(*values[: len(args)], **dict(zip(kwargs, values[len(args) :], strict=True)))

        shapes = (value.shape if value is others[0] else value for value in arguments)
        kind = torch.get_num_threads(), torch.is_inference_mode_enabled(), *kwargs, *shapes
        return self._tapes.run(self, run, arguments, kind)


def tape_networks(model: nn.Module) -> None:
    """Choose the innermost of transformers' models that hold deferring convolutions, and no transformer's block."""
    networks = [x for x in model.modules() if isinstance(x, PreTrainedModel) and holds_deferring(x)]
    for network in networks:
        is_innermost = not any(x in networks for x in network.modules() if x is not network)
        if is_innermost and is_from_transformers(network) and not blocks_of(network):
            vars(network)["_tapes"] = ImageTapes()
            make_faster(network, TapedNetwork)


class ImageTapes(threading.local):
    """A tape, or None, for each kind of call. Each thread has its own, and a copy of the model starts without any."""

    def __init__(self) -> None:
        self._by_kind: dict[tuple[Any, ...], Tape | None] = {}
        self._bytes: dict[tuple[Any, ...], int] = {}
        self._met: deque[tuple[Any, ...]] = deque(maxlen=MOST_KINDS)  # a kind is taped once it comes again

    def __reduce__(self) -> tuple[Any, ...]:
        return ImageTapes, ()

    def run(self, network: nn.Module, usual: Callable[[list[Any]], Any], arguments: list[Any], kind: Any) -> Any:
        tape = self._by_kind.get(kind)
        if tape and tape.holds_for(network, is_new_input=True):
            output = tape.run(arguments)
            return usual(arguments) if output is None else output
        is_due = kind in self._met and kind not in self._by_kind and len(self._by_kind) < MOST_KINDS
        self._met.append(kind)
        if not ((tape or is_due) and has_known_code(network)):
            return usual(arguments)
        self._bytes[kind] = 0
        recorder = _Recorder(MOST_BYTES - sum(self._bytes.values()))
        output, self._by_kind[kind] = recorder.record(network, usual, arguments)
        self._bytes[kind] = recorder.held if self._by_kind[kind] else 0
        return output


class _Recorder(TorchDispatchMode):
    """Hears launches, and sees each of torch's operators. If it meets what a tape cannot repeat, it only looks on."""

    def __init__(self, room: int) -> None:
        super().__init__()
        self._steps: list[Step] = []
        self._arena, self._room, self._made, self._is_sound = Arena(), room, 0, True

    @property
    def held(self) -> int:
        return self._arena.size + self._made

    def record(
        self, network: nn.Module, run: Callable[[list[Any]], Any], arguments: list[Any]
    ) -> tuple[Any, Tape | None]:
        """Return what `run` gives for the arguments, and a tape that does the same if there can be one."""
        own = tree_map_only(Tensor, torch.clone, arguments)
        with self._arena.lending(), patch.object(listener, "hear", self._hear), self:
            output = tree_map_only(DeferredOutput, lambda x: x.value, run(own))
        if not (self._is_sound and all(type(x) in (Tensor, *SIMPLE) for x in tree_leaves(output))):
            return output, None
        inputs = {(number, None): x for number, x in enumerate(own) if isinstance(x, Tensor)}
        return tree_map_only(Tensor, torch.clone, output), Tape(network, inputs, self._steps, output, self._arena)

    def _hear(self, launch: Ready) -> None:
        """A launch lets go of the arena's tensors, so that later ones can take their place while it is in the cache."""
        others = {name: x for name, x in launch.arguments.items() if not self._arena.holds(x)}
        self._add(launch._replace(arguments=others), is_sound=not launch.has_raised_flag)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        output = func(*args, **kwargs)
        inputs, outputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)], tree_leaves(output)
        if not (outputs and all(type(x) in (Tensor, nn.Parameter) for x in inputs + outputs)):
            self._add(None, is_sound=False)
            return output
        name, known = func.overloadpacket.__name__.strip("_"), set(map(memory_of, inputs))
        new = [x for x in outputs if memory_of(x) not in known]
        self._made += sum(x.nbytes for x in new)
        if (new or func._schema.is_mutable) and name not in _ALLOCATIONS:
            self._add(partial(_repeat, func, args, kwargs, outputs if new else []), is_sound=name in _REPEATABLE)
        return output

    def _add(self, step: Step | None, is_sound: bool) -> None:
        self._is_sound &= is_sound and self.held <= self._room
        if self._is_sound and step:
            self._steps.append(step)


def _repeat(func: Any, args: Any, kwargs: dict[str, Any], outputs: list[Tensor]) -> None:
    """An operator that works in place has no `outputs` to fill."""
    for memory, result in zip(outputs, tree_leaves(func(*args, **kwargs)), strict=False):
        memory.copy_(result)
