"""The repeated blocks of a transformers model. Each records its first call of a kind, and then follows a plan."""

import threading
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from .attention import uses_our_attention
from .between import speed_up_between
from .caches import parts_of
from .faster import Faster, make_faster
from .padding import MaskPlace, Padding
from .plans import Plan
from .recording import is_watched, record
from .scope import scope
from .tapes import Tape
from .taping import is_fixed, record_tape
from .tracing import SIMPLE, UntraceableError, is_from_transformers
from .weight import is_plain_floats

_MOST_KINDS = 16  # of calls that a block keeps a plan for


class Plans:
    """A plan, or None, for each kind of call. A copy of the model starts without any."""

    def __init__(self) -> None:
        self.by_kind: dict[tuple[Any, ...], Plan | None] = {}
        self.own = _Tapes()

    def __reduce__(self) -> tuple[Any, ...]:
        return Plans, ()


class _Tapes(threading.local):
    """Each thread has its own, since a tape works in its own memory."""

    def __init__(self) -> None:
        self.by_kind: dict[tuple[Any, ...], Tape | None] = {}
        self.last_use: tuple[Any, Any] = None, None  # a tape, and a weak reference to the cache that it served


class PlannedBlock(Faster):
    _plans: Plans
    _mask_place: MaskPlace | None  # where it gets its mask, if padding has been shown not to matter

    def compute(self, *args: Any, **kwargs: Any) -> Any:
        if not (args and is_plain_floats(args[0])) or is_watched():
            return self.as_before(*args, **kwargs)
        if (
            args[0].shape[1:-1] == (1,)
            and (cache := next(filter(parts_of, (*args, *kwargs.values())), None)) is not None
        ):
            return self._by_tape(args, kwargs, cache)
        return self._in_scope(args, kwargs)

    def _by_tape(self, args: tuple[Any, ...], kwargs: dict[str, Any], cache: Any) -> Any:
        arguments, tapes = [*args, *kwargs.values()], self._plans.own
        shapes = [value.shape for value in _flat(arguments) if is_fixed(value, args[0])]
        kind = torch.get_num_threads(), torch.is_inference_mode_enabled(), *kwargs, *map(_kind_of, arguments), *shapes
        tape, last = tapes.by_kind.get(kind), tapes.last_use
        is_new_text = last[0] is not tape or tape is None or last[1]() is not cache
        if tape and tape.holds_for(self, is_new_text) and (not is_new_text or uses_our_attention(self)):
            if is_new_text:
                tapes.last_use = tape, weakref.ref(cache)
            output = tape.run(arguments)
            return self._in_scope(args, kwargs) if output is None else output
        if (tape is None and kind in tapes.by_kind) or not _can_be_taped(self, arguments, cache):
            return self._in_scope(args, kwargs)

        def run(values: list[Any]) -> Any:
            return self._in_scope(tuple(values[: len(args)]), dict(zip(kwargs, values[len(args) :], strict=True)))

        if len(tapes.by_kind) >= _MOST_KINDS:
            del tapes.by_kind[next(iter(tapes.by_kind))]
        output, tapes.by_kind[kind] = record_tape(self, run, arguments)
        return output

    def _in_scope(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        mask = self._mask_place.mask_in(args, kwargs) if self._mask_place else None
        outer = scope.padding, scope.made
        scope.padding = None if mask is None else Padding.of(args[0], mask)
        try:
            return self._by_plan(args, kwargs)
        finally:
            scope.padding, scope.made = outer

    def _by_plan(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        arguments, plans, padding = [*args, *kwargs.values()], self._plans.by_kind, scope.padding
        kind = args[0].shape[-2:-1] == (1,), *kwargs, *map(_kind_of, arguments)
        plan = plans.get(kind)
        if plan and plan.snapshot.holds_for(self):
            scope.made = {} if plan.keeps_inputs else None
            return plan.run_without(padding, arguments) if padding else plan.run(arguments)

        scope.made = None
        if plan is None and (kind in plans or len(plans) >= _MOST_KINDS):
            output = self.as_before(*args, **kwargs)
        else:
            recording = record(self, self.as_before, args, kwargs)
            output, plans[kind] = recording.output, _plan_of(recording)
        is_padded = padding and type(output) is Tensor and padding.fits(output)
        return padding.unpack(padding.pack(output)) if padding and is_padded else output  # as a plan leaves it


def blocks_of(model: nn.Module) -> list[nn.Module]:
    """Return those of transformers' modules that stand in a list, and hold a norm and a matrix."""

    def is_block(module: nn.Module) -> bool:
        parts = {type(part).__name__ for part in module.modules()}
        has_both = any(name.endswith("Norm") for name in parts) and any(
            name.endswith(("Linear", "Conv1D")) for name in parts
        )
        return has_both and is_from_transformers(module) and "forward" not in vars(module)

    in_lists = (child for x in model.modules() if isinstance(x, nn.ModuleList) for child in x.children())
    return list(dict.fromkeys(filter(is_block, in_lists)))


def plan_blocks(blocks: list[nn.Module], mask_places: dict[nn.Module, MaskPlace]) -> None:
    for block in blocks:
        speed_up_between(block)
        vars(block).update(_plans=Plans(), _mask_place=mask_places.get(block))
        make_faster(block, PlannedBlock)


def _can_be_taped(block: PlannedBlock, arguments: list[Any], cache: Any) -> bool:
    """The first token is left out, since it fills the cache. So is a call that is about to record a plan."""
    has_plan = any(kind[0] for kind in block._plans.by_kind)
    if not (has_plan and parts_of(cache)[0].get_seq_length() > 1):
        return False
    for module in list(block.modules())[1:]:
        home = getattr(module, "original", type(module)).__module__
        if module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module) or module.training:
            return False
        if not home.startswith(("transformers.", "torch.nn.", "optimum_obc.")):
            return False
    return uses_our_attention(block)


def _flat(arguments: list[Any]) -> list[Any]:
    return [part for value in arguments for part in (value if type(value) is tuple else (value,))]


def _kind_of(value: Any) -> Any:
    return (
        (value.dtype, value.ndim)
        if isinstance(value, torch.Tensor)
        else value
        if type(value) in SIMPLE
        else type(value)
    )


def _plan_of(recording: Any) -> Plan | None:
    arguments = [id(x) for x in (*recording.args, *recording.kwargs.values()) if type(x) not in SIMPLE]
    try:  # of two arguments that are one object, the trace could not tell which was used
        return Plan(recording) if len(set(arguments)) == len(arguments) else None
    except UntraceableError:
        return None
