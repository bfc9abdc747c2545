"""Making a transformers config describe a model's new shapes, where it can, so that it loads with no plugin."""

import copy
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel

from ..batches.batch import Batch, tensors_in
from ..layers.edits import EditLog
from .block import Block, Unit
from .shapes import changes_of, shapes_of

Setting = tuple[Any, str, Any]  # a config, one of its attributes, and a new value
TensorShapes = dict[str, tuple[int, ...]]


def describe_in_config(
    model: nn.Module, counts: Mapping[Block, int], original: TensorShapes, batch: Batch, edits: EditLog
) -> None:
    """Change the model's config to its new shapes, if that describes all of them and changes no output."""
    settings = _find_settings(model, counts, original) if isinstance(model, PreTrainedModel) else None
    if not settings:
        return
    batch, mark = next(batch.split(2)), len(edits)
    expected = tensors_in(batch.run(model))
    for setting in settings:
        edits.set(*setting)
    with suppress(RuntimeError, ValueError):
        if all(torch.allclose(a, b) for a, b in zip(tensors_in(batch.run(model)), expected, strict=True)):
            return
    edits.rollback(mark)


def needs_plugin(model: nn.Module) -> bool:
    """Return whether a transformers model has shapes that its config does not give it."""
    if not isinstance(model, PreTrainedModel) or not shapes_of(model):
        return False
    built = _built_with(model, [])
    return built is None or not tensor_shapes(model).items() <= tensor_shapes(built).items()


def _find_settings(model: nn.Module, counts: Mapping[Block, int], original: TensorShapes) -> list[Setting] | None:
    """Return the settings under which a new model has the shapes that this one has now, if there are any.

    Each guess is checked by building the model on the meta device. `original` are the shapes before the cuts.
    """
    if any(changes_of(module).keys() & {"padding", "bypass"} for module in model.modules()):
        return None
    wanted, settings, reached = tensor_shapes(model), list[Setting](), original
    for guess in _guesses(model.config, {block: count for block, count in counts.items() if count != block.count}):
        built = _built_with(model, [*settings, *guess])
        shapes = tensor_shapes(built) if built else reached
        is_closer = shapes != reached and all(shapes.get(name) in (old, wanted[name]) for name, old in reached.items())
        if built and is_closer:
            settings, reached = [*settings, *guess], shapes
            if all(shapes[name] == shape for name, shape in wanted.items()):
                return settings if _has_the_same_scales(built, model) else None
    return None


def tensor_shapes(model: nn.Module) -> TensorShapes:
    return {name: tuple(weight.shape) for name, weight in model.named_parameters(remove_duplicate=False)}


def _guesses(config: Any, counts: Mapping[Block, int]) -> Iterator[list[Setting]]:
    widths = {(block.count, count) for block, count in counts.items() if block.unit != Unit.HEAD}
    for name, value in list(vars(config).items()):
        if hasattr(value, "model_type"):
            yield from _guesses(value, counts)
        elif not name.startswith("_") and not isinstance(value, bool):
            for old, new in sorted(widths):
                if value is None or (isinstance(value, int) and value == old):
                    yield [(config, name, new)]
                elif isinstance(value, int | float) and value > 1 and old % value == 0:  # a ratio to the hidden size
                    ratio = value * new / old
                    yield [(config, name, int(ratio) if isinstance(value, int) and ratio % 1 == 0 else ratio)]

    heads = {_head_changes(block, count) for block, count in counts.items() if block.unit == Unit.HEAD}
    for changes, size in sorted(heads):
        named = [(name, value) for name, value in vars(config).items() if re.search("heads?$", name)]
        options = [[(config, name, new) for old, new in changes if value == old] for name, value in named]
        for choice in itertools.product(*filter(None, options)):
            yield [*choice, (config, "head_dim", size)]


def _head_changes(block: Block, count: int) -> tuple[tuple[tuple[int, int], ...], int]:
    """Return the old and the new number of heads, the same for their groups, and a head's size."""
    changes = (block.count, count), (block.groups or block.count, block.layout(count)[0])
    return tuple(dict.fromkeys(changes)), block.consumer.shape[2] // max(count, 1)


def _built_with(model: nn.Module, settings: Sequence[Setting]) -> nn.Module | None:
    edits = EditLog()
    with edits.trial():
        for setting in settings:
            edits.set(*setting)
        config: Any = copy.deepcopy(model.config)
    try:
        type(config).from_dict(config.to_dict())  # it has to pass the checks of a reload
        with torch.device("meta"):
            return type(model)(config)
    except Exception:  # most guesses are nonsense, and a constructor may say so in any way
        return None


def _has_the_same_scales(built: nn.Module, model: nn.Module) -> bool:
    """Equal shapes may hide other heads, or attention that is scaled by another head size."""
    ours = dict(model.named_modules())
    for name, module in built.named_modules():
        for key, value in vars(module).items():
            if re.search("scal|head", key) and isinstance(value, int | float) and vars(ours[name]).get(key) != value:
                return False
    return True
