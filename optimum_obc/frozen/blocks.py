"""The repeated blocks of a transformers model. Each records its first call of a kind, and then follows a plan."""

from typing import Any

from torch import Tensor, nn

from .between import speed_up_between
from .faster import Faster, make_faster
from .padding import MaskPlace, Padding
from .plans import Plan
from .recording import Call, is_watched, record
from .replaying import Tapes
from .scope import scope
from .tracing import MOST_KINDS, SIMPLE, UntraceableError, is_from_transformers, kind_of
from .weight import is_plain_floats


class Plans:
    """A plan, or None, for each kind of call. A copy of the model starts without any."""

    def __init__(self) -> None:
        self.by_kind: dict[tuple[Any, ...], Plan | None] = {}
        self.tapes = Tapes()

    def __reduce__(self) -> tuple[Any, ...]:
        return Plans, ()


class PlannedBlock(Faster):
    _plans: Plans
    _mask_place: MaskPlace | None  # where it gets its mask, if padding has been shown not to matter

    def compute(self, *args: Any, **kwargs: Any) -> Any:
        if not (args and is_plain_floats(args[0])) or is_watched():
            return self.as_before(*args, **kwargs)
        return self._plans.tapes.run(self, self._in_scope, args, kwargs)

    def _in_scope(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        outer = scope.padding, scope.made
        mask = self._mask_place.mask_in(args, kwargs) if self._mask_place else None
        if mask is not None:
            scope.padding = Padding.of(args[0], mask)
        elif scope.padding and not scope.padding.fits(args[0]):  # or else it is that of the block around this one
            scope.padding = None
        try:
            return self._by_plan(args, kwargs)
        finally:
            scope.padding, scope.made = outer

    def _by_plan(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        arguments, plans, padding = [*args, *kwargs.values()], self._plans.by_kind, scope.padding
        kind = args[0].shape[-2:-1] == (1,), *kwargs, *map(kind_of, arguments)
        plan = plans.get(kind)
        if plan and plan.snapshot.holds_for(self):
            scope.made = {} if plan.keeps_inputs else None
            return plan.run_without(padding, arguments) if padding else plan.run(arguments)

        scope.made = None
        if plan is None and (kind in plans or len(plans) >= MOST_KINDS):
            output = self.as_before(*args, **kwargs)
        else:
            recording = record(self, self.as_before, args, kwargs)
            output, plans[kind] = recording.output, _plan_of(recording)
        is_padded = padding and type(output) is Tensor and padding.fits(output)
        return padding.unpack(padding.pack(output)) if padding and is_padded else output  # as a plan leaves it


def blocks_of(model: nn.Module) -> list[nn.Module]:
    """Return those of transformers' modules that stand in a list, and hold a norm and a matrix."""

    def is_block(module: nn.Module) -> bool:
        names = {type(part).__name__ for part in module.modules()}
        has_both = all(any(name.endswith(end) for name in names) for end in ("Norm", ("Linear", "Conv1D")))
        return has_both and is_from_transformers(module) and "forward" not in vars(module)

    in_lists = (child for x in model.modules() if isinstance(x, nn.ModuleList) for child in x.children())
    return list(dict.fromkeys(filter(is_block, in_lists)))


def plan_blocks(blocks: list[nn.Module], mask_places: dict[nn.Module, MaskPlace]) -> None:
    for block in blocks:
        speed_up_between(block)
        vars(block).update(_plans=Plans(), _mask_place=mask_places.get(block))
        make_faster(block, PlannedBlock)


def _plan_of(recording: Call) -> Plan | None:
    arguments = [id(x) for x in (*recording.args, *recording.kwargs.values()) if type(x) not in SIMPLE]
    try:  # of two arguments that are one object, the trace could not tell which was used
        return Plan(recording) if len(set(arguments)) == len(arguments) else None
    except UntraceableError:
        return None
