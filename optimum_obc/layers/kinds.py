"""Each kind of module as `[groups, rows, columns]` matrices, and its input as `[groups, n, columns]` patches."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from ..config.level import Level
from . import slots
from .edits import EditLog

_PATCH_ELEMENTS = 1 << 21  # values of the inputs at a time, which is 8 MB
_TRANSPOSED = "_obc_transposed"
ALL_GROUPS = slice(None)
Patches = Iterator[tuple[slice, Tensor]]


@dataclass(frozen=True)
class Layer:
    """A weight that acts on the last axis of its input, as `nn.Linear`'s does."""

    name: str
    module: nn.Module
    attribute: str = "weight"
    arguments: tuple[int, ...] = (0,)  # which of the module's arguments the weight acts on

    @property
    def parameter(self) -> Tensor:
        parameter: Tensor = getattr(self.module, self.attribute)
        return parameter

    @property
    def bias_name(self) -> str | None:
        name = self.attribute.replace("weight", "bias")
        return name if isinstance(getattr(self.module, name, None), nn.Parameter) else None

    @property
    def shape(self) -> tuple[int, int, int]:
        groups, rows, columns = self.to_matrix(torch.empty_like(self.parameter, device="meta")).shape
        return groups, rows, columns

    @property
    def channels(self) -> int:
        """Of its input."""
        return self.shape[2]

    @property
    def trailing_axes(self) -> int:
        """How many axes of its input follow that of the channels."""
        return 0

    @property
    def geometry(self) -> Hashable:
        """Layers with the same input and the same geometry have the same Hessian."""
        return len(self.arguments)

    @property
    def is_transposed(self) -> bool:
        """Whether the parameter's axes are swapped in a way that its module's class does not tell."""
        return False

    def supported(self, level: Level) -> Level:
        """Return the level without what this kind of layer cannot take."""
        return level

    def matrix(self) -> Tensor:
        return self.to_matrix(slots.read(self.module, self.attribute))

    def to_matrix(self, weight: Tensor) -> Tensor:
        return weight.unflatten(0, (len(self.arguments), len(weight) // len(self.arguments)))

    def from_matrix(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(0, 1)

    def patches(self, inputs: list[Tensor]) -> Patches:
        """Yield the inputs in chunks of bounded size, each with the groups that it belongs to."""
        for group, x in enumerate(inputs):
            for chunk in x.reshape(1, -1, x.shape[-1]).split(max(2048, _PATCH_ELEMENTS // x.shape[-1]), 1):
                yield slice(group, group + 1), chunk

    def positions(self, inputs: list[Tensor]) -> float:
        """Return how many times the weight is applied."""
        return sum(x.numel() // x.shape[-1] for x in inputs) / len(inputs)

    def output_rows(self, output: Tensor) -> Tensor:
        """Return the module's output as `[positions, channels]`."""
        return output.reshape(-1, output.shape[-1])


class Transposed(Layer):
    """GPT-2's `Conv1D`."""

    def to_matrix(self, weight: Tensor) -> Tensor:
        return weight.T[None]

    def from_matrix(self, matrix: Tensor) -> Tensor:
        return matrix[0].T


class EmbeddingTable(Layer):
    """An embedding. It is looked up, not multiplied, so it has no Hessian."""


class Experts(Layer):
    """One matrix of each expert, fused into one parameter. Each expert is a group, with inputs of its own."""

    @property
    def bias_name(self) -> None:
        return None

    @property
    def is_transposed(self) -> bool:
        seen = vars(self.module).get(_TRANSPOSED, {})
        return bool(seen.get(self.attribute, getattr(self.module, "is_transposed", False)))

    def set_transposed(self, is_transposed: bool, edits: EditLog) -> None:
        if is_transposed != self.is_transposed:
            edits.set(
                self.module, _TRANSPOSED, vars(self.module).get(_TRANSPOSED, {}) | {self.attribute: is_transposed}
            )

    def supported(self, level: Level) -> Level:
        return replace(level, activation_bits=None, activation_scheme="static")  # no hook could round their inputs

    def to_matrix(self, weight: Tensor) -> Tensor:
        return weight.mT if self.is_transposed else weight

    def from_matrix(self, matrix: Tensor) -> Tensor:
        return self.to_matrix(matrix)


@dataclass(frozen=True)
class Convolution(Layer):
    """Columns run over the kernel's positions, with the input channel fastest."""

    module: nn.Conv1d | nn.Conv2d | nn.Conv3d

    @property
    def geometry(self) -> Hashable:
        conv = self.module
        return conv.kernel_size, conv.stride, conv.padding, conv.dilation, conv.groups, conv.padding_mode

    @property
    def channels(self) -> int:
        return self.module.groups * self.parameter.shape[1]

    @property
    def trailing_axes(self) -> int:
        return self.parameter.ndim - 2

    def supported(self, level: Level) -> Level:
        return level.with_fixed_range()  # one sum of integers runs over several pixels

    def to_matrix(self, weight: Tensor) -> Tensor:
        return weight.movedim(1, -1).reshape(self.module.groups, len(weight) // self.module.groups, -1)

    def from_matrix(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(matrix.shape[0] * matrix.shape[1], *self.module.kernel_size, -1).movedim(-1, 1)

    def patches(self, inputs: list[Tensor]) -> Patches:
        groups, _, columns = self.shape
        most = max(256, _PATCH_ELEMENTS // (groups * columns))
        x = self._batched(inputs[0])
        per_sample = int(self.positions([x[:1]]))
        for samples in x.split(max(1, most // per_sample)):
            windows = self.windows(samples)
            for strip in windows.split(max(1, most * windows.shape[2] // per_sample), 2):
                yield ALL_GROUPS, strip.reshape(groups, -1, columns)

    def mean_patches(self, x: Tensor) -> Tensor:
        """Return the mean of each image's patches, as `[groups, images, columns]`."""
        axes = tuple(range(2, 2 + self.trailing_axes))
        return self.windows(self._batched(x)).mean(axes).flatten(2)

    def positions(self, inputs: list[Tensor]) -> float:
        conv, x = self.module, self._batched(inputs[0])
        padding = conv._reversed_padding_repeated_twice[::-1]
        axes = enumerate(zip(x.shape[2:], conv.kernel_size, conv.dilation, conv.stride, strict=True))
        return len(x) * math.prod(
            (n + sum(padding[2 * i : 2 * i + 2]) - d * (k - 1) - 1) // s + 1 for i, (n, k, d, s) in axes
        )

    def output_rows(self, output: Tensor) -> Tensor:
        return self._batched(output).movedim(1, -1).flatten(0, -2)

    def _batched(self, x: Tensor) -> Tensor:
        return x if x.ndim == self.parameter.ndim else x[None]

    def windows(self, x: Tensor) -> Tensor:
        """Return a view of the padded input as `[groups, samples, *positions, *kernel, channels]`."""
        conv = self.module
        x = F.pad(x, conv._reversed_padding_repeated_twice, conv.padding_mode.replace("zeros", "constant"))
        x = x.unflatten(1, (conv.groups, -1)).transpose(0, 1).movedim(2, -1).contiguous()
        channels = x.ndim - 1
        for axis, (size, dilation, stride) in enumerate(zip(conv.kernel_size, conv.dilation, conv.stride, strict=True)):
            x = x.unfold(2 + axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
        return x.movedim(channels, -1)


_KINDS: dict[type[nn.Module], type[Layer]] = {
    nn.Linear: Layer,
    Conv1D: Transposed,
    nn.Conv1d: Convolution,
    nn.Conv2d: Convolution,
    nn.Conv3d: Convolution,
    nn.Embedding: EmbeddingTable,
}


def layers_in(name: str, module: nn.Module) -> list[Layer]:
    """Return the weights that this module holds itself, if it is of a supported kind."""
    if hasattr(module, "weight_shape") and "packed" in module._modules:  # it is frozen
        return []
    if isinstance(module, nn.MultiheadAttention):
        if module.in_proj_weight is not None:
            return [Layer(name, module, "in_proj_weight", (0, 1, 2))]
        return [Layer(joined(name, f"{x}_proj"), module, f"{x}_proj_weight", (i,)) for i, x in enumerate("qkv")]
    if isinstance(module, tuple(_KINDS)) or type(module).__module__.startswith("torch.nn."):
        return [kind(name, module) for base, kind in _KINDS.items() if isinstance(module, base)]
    # Only a forward pass shows whether these really are stacks of matrices.
    weights = {key: x for key, x in module._parameters.items() if x is not None and not nn.parameter.is_lazy(x)}
    return [Experts(joined(name, key), module, key) for key, x in weights.items() if x.ndim == 3 and min(x.shape) > 1]


def all_layers(model: nn.Module) -> list[Layer]:
    return [layer for name, module in model.named_modules() for layer in layers_in(name, module)]


def keys_of(model: nn.Module) -> dict[Layer, str]:
    """Return the key of each layer's weight in the model's `state_dict`."""
    modules = model.named_modules()
    return {layer: joined(name, layer.attribute) for name, module in modules for layer in layers_in(name, module)}


def has_own_forward(module: nn.Module) -> bool:
    """Return whether this is a subclass that may compute something else than its base does."""
    return any(isinstance(module, base) and type(module).forward is not base.forward for base in _KINDS)


def joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name
