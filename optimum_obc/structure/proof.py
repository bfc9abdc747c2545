"""Proving cuts before the work: removing some units must change the outputs just as silencing them does."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ..batches.batch import Batch, tensors_in
from ..calibration.closeness import relative_error
from ..layers.edits import EditLog
from .block import Block, Bypass, Unit
from .finding import Refusals, common_name

_FAILURES = (RuntimeError, ValueError, AssertionError, IndexError, TypeError, AttributeError, ZeroDivisionError)
Outputs = Callable[[], list[Tensor]]


def prove(
    model: nn.Module, candidates: list[list[Block]], batch: Batch, edits: EditLog, wants_empty: bool
) -> tuple[list[Block], Refusals]:
    """Return the first way of cutting each block that holds, on its own and together with the others."""
    calls = _first_calls(model, {ways[0].name for ways in candidates}, batch)
    blocks, refusals = [], Refusals()
    for ways in candidates:
        outputs = partial(_consumer_outputs, model, ways[0], calls, batch)
        block = next((way for way in ways if all(_holds([way], count, outputs, edits) for count in _trials(way))), None)
        if block is None:
            refusals[ways[0].consumer] = ways[0].unit, f"cutting its {ways[0].unit} does not equal silencing them"
        else:
            blocks.append(block)

    def whole() -> list[Tensor]:
        return tensors_in(batch.run(model))

    if not _holds(blocks, _some, whole, edits):
        # Attention may hand a tensor with all its heads on to the next, as T5's does. That shows only now.
        blocks = [block.padded() if _may_pad(block) else block for block in blocks]
        if not _holds(blocks, _some, whole, edits):
            candidates, blocks = [[block] for block in blocks], []
            for (block,) in candidates:
                if _holds([*blocks, block], _some, whole, edits):
                    blocks.append(block)
                else:
                    refusals[block.consumer] = block.unit, f"cutting its {block.unit} changes the model elsewhere"
    return (_with_emptying(model, blocks, whole, edits) if wants_empty else blocks), refusals


def _may_pad(block: Block) -> bool:
    return block.unit == Unit.HEAD and all(layer.attribute == "weight" for layer in block.producers)


def _some(block: Block) -> int:
    return max(count for count in block.counts() if 0 < count <= max(1, 2 * block.count // 3))


def _trials(block: Block) -> list[Callable[[Block], int]]:
    """Heads are also tried down to one, where a whole group goes and a size that does not follow shows."""
    return [_some, lambda block: 1] if block.unit == Unit.HEAD else [_some]


def _holds(blocks: Sequence[Block], count_of: Callable[[Block], int], outputs: Outputs, edits: EditLog) -> bool:
    generator = torch.Generator().manual_seed(0)
    choices = [block.any_units(count_of(block), generator) for block in blocks]
    with edits.trial():
        for block, kept in zip(blocks, choices, strict=True):
            block.silence(kept, edits)
        expected = outputs()
        try:
            for block, kept in zip(blocks, choices, strict=True):
                block.cut(kept, edits)
            with _AttentionGuard():
                actual = outputs()
        except _FAILURES:
            return False
    # Attention maps, if the model returns them, have an axis of heads.
    pairs = [(a, b) for a, b in zip(actual, expected, strict=False) if a.shape == b.shape or a.ndim != 4]
    return bool(pairs) and len(actual) == len(expected) and all(_agree(a, b) for a, b in pairs)


class _AttentionGuard(TorchFunctionMode):
    """A wrong cut can leave the keys with no head. torch 2.10 then divides by zero, which kills the process."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is nn.functional.scaled_dot_product_attention:
            if any(x.ndim > 2 and not x.shape[-3] for x in tensors_in((args, kwargs))):
                raise ValueError("Attention needs a head.")
        return func(*args, **(kwargs or {}))


def _agree(actual: Tensor, expected: Tensor) -> bool:
    if actual.shape != expected.shape or not expected.is_floating_point():
        return actual.shape == expected.shape
    return float(relative_error(actual, expected)) ** 0.5 <= max(1e-4, 16 * torch.finfo(expected.dtype).eps)


def _with_emptying(model: nn.Module, blocks: list[Block], outputs: Outputs, edits: EditLog) -> list[Block]:
    """Let the blocks of each kind lose all their units, if there is a way that holds for all of them."""
    # A cache of keys and values counts its tokens by a layer's attention, so none of those may go.
    is_decoder = hasattr(model, "generate") or any(getattr(x, "is_causal", False) is True for x in model.modules())
    found = dict(zip(blocks, blocks, strict=True))
    for unit, lengths in ((Unit.NEURON, [None, 0]), (Unit.HEAD, [] if is_decoder else [2, 0, 3, 1])):
        own = [block for block in blocks if block.unit == unit]
        for length in lengths if own else ():
            ways = [_emptied(model, block, length) for block in own]
            if _holds(ways, lambda block: 0, outputs, edits):
                found.update(zip(own, ways, strict=True))
                break
    return list(found.values())


def _emptied(model: nn.Module, block: Block, outputs: int | None) -> Block:
    """Bypass the module around the producers, which returns so many `outputs`. With None, run empty matrices."""
    if outputs is None:
        return replace(block, may_be_empty=True)
    name = common_name([layer.name for layer in block.producers]) if len(block.producers) > 1 else block.name
    last = block.consumer.name.removeprefix(name).lstrip(".") if block.name == name else None
    return replace(block, may_be_empty=True, bypass=Bypass(model.get_submodule(name), last, outputs))


def _first_calls(model: nn.Module, names: set[str], batch: Batch) -> dict[str, Any]:
    """Return the arguments of the first call of each of these modules, so that it can run on its own."""
    calls: dict[str, Any] = {}

    def note(name: str, _: nn.Module, args: Any, kwargs: Any) -> None:
        if name not in calls:
            calls[name] = tree_map_only(Tensor, lambda x: x.clone(), (args, kwargs))

    with ExitStack() as stack:
        for name in names:
            stack.enter_context(
                model.get_submodule(name).register_forward_pre_hook(partial(note, name), with_kwargs=True)
            )
        batch.run(model)
    return calls


def _consumer_outputs(model: nn.Module, block: Block, calls: dict[str, Any], batch: Batch) -> list[Tensor]:
    """Run the module around a block, or the model if that is a mere list, and return what the consumer gives."""
    seen: list[Tensor] = []
    with block.consumer.module.register_forward_hook(lambda _, __, output: seen.append(output.clone())):
        if block.name in calls:
            args, kwargs = tree_map_only(Tensor, lambda x: x.clone(), calls[block.name])
            model.get_submodule(block.name)(*args, **kwargs)
        else:
            batch.run(model)
    return seen
