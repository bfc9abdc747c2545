"""Feed-forward blocks: cutting neurons out of one, and making a model's config agree."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..layers import slots
from ..layers.edits import EditLog
from ..layers.kinds import Layer

Shapes = dict[str, tuple[int, ...]]
Setting = tuple[Any, str, Any]  # a config, one of its attributes, and a new value


@dataclass(frozen=True)
class Block:
    """`down(f(up(x), …))`, where `f` treats each neuron apart. A gate is a second `up`, or its other half."""

    ups: tuple[Layer, ...]
    down: Layer

    @property
    def width(self) -> int:
        return self.down.shape[2]

    def cut(self, kept: Tensor, edits: EditLog, down: Tensor | None = None) -> None:
        """Keep only these neurons. `down` is the second matrix for them, if it is to change."""
        width, kept = self.width, kept.cpu()
        for up in self.ups:
            rows = torch.cat([kept + start for start in range(0, up.shape[1], width)])
            if up.bias_name:
                edits.set(up.module, up.bias_name, slots.read(up.module, up.bias_name)[rows])
            resize(up, up.matrix()[:, rows], edits)
        resize(self.down, self.down.matrix()[..., kept] if down is None else down, edits)


def resize(layer: Layer, matrix: Tensor, edits: EditLog) -> None:
    edits.set(layer.module, layer.attribute, layer.from_matrix(matrix))
    _, rows, columns = matrix.shape
    for name, size in (("out_features", rows), ("in_features", columns), ("nf", rows), ("nx", columns)):
        if name in vars(layer.module):
            edits.set(layer.module, name, size)


def shapes_of(model: nn.Module) -> Shapes:
    return {name: tuple(weight.shape) for name, weight in model.named_parameters()}


def settings_towards(model: nn.Module, wanted: Shapes, widths: dict[int, int]) -> tuple[list[Setting], Shapes]:
    """Return the config attributes whose change moves shapes only to the wanted ones, and the shapes reached.

    Each guess is checked by building the model anew on the meta device. `widths` maps old to new.
    """
    present = shapes_of(model)
    settings: list[Setting] = []
    reached = _built_with(model, settings) or {}
    for guess in _guesses(model.config, widths):
        shapes = _built_with(model, [*settings, guess])
        if (
            shapes
            and shapes != reached
            and all(shapes.get(name) in (old, wanted[name]) for name, old in present.items())
        ):
            settings.append(guess)
            reached = shapes
    return settings, reached


def _guesses(config: Any, widths: dict[int, int]) -> Iterator[Setting]:
    for name, value in vars(config).items():
        if hasattr(value, "model_type"):
            yield from _guesses(value, widths)
        elif not name.startswith("_") and not isinstance(value, bool):
            for old, new in widths.items():
                if value is None or (isinstance(value, int) and value == old):
                    yield config, name, new
                elif isinstance(value, int | float) and value > 1 and old % value == 0:  # a ratio to the hidden size
                    ratio = value * new / old
                    yield config, name, int(ratio) if isinstance(value, int) and ratio % 1 == 0 else ratio


def _built_with(model: nn.Module, settings: list[Setting]) -> Shapes | None:
    edits = EditLog()
    with edits.trial():
        for setting in settings:
            edits.set(*setting)
        config: Any = copy.deepcopy(model.config)
    try:
        type(config).from_dict(config.to_dict())  # it has to pass the checks of a reload
        with torch.device("meta"):
            return shapes_of(type(model)(config))
    except Exception:  # most guesses are nonsense, and a constructor may say so in any way
        return None
