"""The repeated blocks of a transformers model. Each records its first call of a kind, and then follows a plan."""

from functools import partial
from typing import Any

from torch import Tensor, nn

from .between import speed_up_between
from .caches import parts_of
from .call_tree import call_tree
from .faster import Faster, make_faster
from .padding import MaskPlace, Padding
from .plans import Plan
from .recording import Call
from .replaying import MOST_KINDS, Recordings
from .scope import scope
from .tracing import SIMPLE, UntraceableError, is_from_transformers, kind_of
from .weight import is_plain_floats

Plans = Recordings  # as stored models name it
_MOST_TAPED = 16 * 768  # values of a short text. Longer ones hardly wait for Python, and their tapes would be large.


class PlannedBlock(Faster):
    _plans: Recordings
    _requested_mask_place: MaskPlace | None = None  # where it gets its mask, if the user has let it skip any padding

    def compute(self, *args: Any, **kwargs: Any) -> Any:
        if not (args and is_plain_floats(x := args[0]) and (recorded := self._plans.of(self))):
            return self._as_written(args, kwargs)
        planned = partial(self._in_scope, recorded.by_kind)
        cache = next(filter(parts_of, (*args, *kwargs.values())), None)
        is_small = x.ndim == 3 and (len(x) == 1 and x.numel() <= _MOST_TAPED if cache is None else x.shape[1] == 1)
        return recorded.tapes.run(planned, args, kwargs, x, cache) if is_small else planned(args, kwargs)

    def _as_written(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        outer = scope.padding, scope.made
        try:
            scope.padding = scope.made = None
            return self.as_before(*args, **kwargs)
        finally:
            scope.padding, scope.made = outer

    def _in_scope(self, plans: dict[Any, Plan | None], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        outer, place = (scope.padding, scope.made), self._requested_mask_place or scope.mask_places.get(self)
        try:
            if (mask := place and place.mask_in(args, kwargs)) is not None:
                scope.padding = Padding.of(args[0], mask, is_anywhere=self._requested_mask_place is not None)
            elif scope.padding and not scope.padding.fits(args[0]):  # or else it is that of the block around this one
                scope.padding = None
            return self._by_plan(plans, args, kwargs)
        finally:
            scope.padding, scope.made = outer

    def _by_plan(self, plans: dict[Any, Plan | None], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        arguments, padding = [*args, *kwargs.values()], scope.padding
        kind = args[0].shape[-2:-1] == (1,), *kwargs, *map(kind_of, arguments)
        if plan := plans.get(kind):
            scope.made = {} if plan.keeps_inputs else None
            return plan.run_without(padding, arguments) if padding else plan.run(arguments)

        scope.made = None
        if kind in plans or len(plans) >= MOST_KINDS or scope.listener:
            output = self.as_before(*args, **kwargs)
        else:
            tree = call_tree(self, args, kwargs)
            output, plans[kind] = tree.output, _plan_of(tree)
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


def plan_blocks(blocks: list[nn.Module], requested: dict[nn.Module, MaskPlace]) -> None:
    for block in blocks:
        speed_up_between(block)
        vars(block).update(_plans=Recordings(), _requested_mask_place=requested.get(block))
        make_faster(block, PlannedBlock)


def _plan_of(recording: Call) -> Plan | None:
    arguments = [id(x) for x in (*recording.args, *recording.kwargs.values()) if type(x) not in SIMPLE]
    try:  # if two arguments are the same object, the trace cannot tell which was used
        return Plan(recording) if len(set(arguments)) == len(arguments) else None
    except UntraceableError:
        return None
