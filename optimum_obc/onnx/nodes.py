"""One compressed layer as ONNX nodes, in the patterns that onnxruntime fuses into integer kernels."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from ..layers import slots
from ..layers.kinds import Convolution, EmbeddingTable, Layer, has_own_forward
from ..number_formats import Grid
from ..solvers.activations import ActivationGrid
from ..solvers.matrix import CompressedMatrix
from ..solvers.smoothing import per_column

OPSET = 21  # the first with 4-bit integers and with scales for groups
_INTEGER_PRODUCTS = 4  # the accuracy level at which MatMulNBits rounds each block of inputs to bytes
_PADDING_MODES = {"reflect": "reflect", "replicate": "edge", "circular": "wrap"}


@dataclass(frozen=True)
class LayerSpec:
    layer: Layer
    matrix: CompressedMatrix
    activation: ActivationGrid | None = None
    output_range: tuple[Tensor, Tensor] | None = None  # per channel, for an integer convolution

    @property
    def has_fixed_range(self) -> bool:
        """Whether the graph rounds the input. A range for each token is left to the runtime."""
        return self.activation is not None and not self.activation.per_token

    @property
    def is_integer_convolution(self) -> bool:
        grid = self.matrix.grid
        return isinstance(self.layer, Convolution) and bool(
            self.activation and grid and grid.format.symmetric and _per_row(grid)
        )


def has_nodes(layer: Layer) -> bool:
    """Return whether we write this layer's nodes. Attention's input projections and special embeddings are traced."""
    return layer.attribute == "weight" and not (isinstance(layer, EmbeddingTable) and has_own_forward(layer.module))


def use_float_products(model: Any) -> bool:
    """Make every `MatMulNBits` leave its inputs unrounded, and return whether there is any."""
    levels = [item for node in model.graph.node for item in node.attribute if item.name == "accuracy_level"]
    for level in levels:
        level.i = 0
    return bool(levels)


class Builder:
    """Collects nodes and constants. A constant that a layer asks for twice is stored once."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: dict[str, Any] = {}
        self._prefix = ""
        self._smoothed_inputs: dict[Any, str] = {}

    def add(self, spec: LayerSpec, x: str, y: str, rank: int) -> None:
        """Add the nodes that compute `y` from `x`, which has `rank` axes."""
        self._prefix = f"obc.{spec.layer.name}"
        if isinstance(spec.layer, EmbeddingTable):
            self._lookup(spec, x)
        elif isinstance(spec.layer, Convolution):
            self._convolution(_for_smoothed_inputs(spec), spec.layer, self._smoothed(x, spec))
        else:
            self._linear(_for_smoothed_inputs(spec), self._smoothed(x, spec), rank)
        self.nodes[-1].output[0] = y

    def _op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._prefix}.{kind}{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], name, **attributes))
        return name

    def _constant(self, name: str, value: Any, dtype: Any = np.float32) -> str:
        name = f"{self._prefix}.{name}"
        value = value.detach().cpu() if isinstance(value, Tensor) else value
        value = value.double() if isinstance(value, Tensor) and value.is_floating_point() else value
        self.constants[name] = numpy_helper.from_array(np.asarray(value).astype(dtype), name)
        return name

    def _smoothed(self, x: str, spec: LayerSpec) -> str:
        """Layers that share an input share its smoothing."""
        smoothing = spec.activation and spec.activation.smoothing
        if not smoothing:
            return x
        if (x, smoothing) not in self._smoothed_inputs:
            gains = self._constant("gains", smoothing.gains.view(-1, *[1] * smoothing.trailing_axes))
            centred = self._op("Sub", x, self._constant("means", smoothing.means)) if smoothing.means.any() else x
            self._smoothed_inputs[x, smoothing] = self._op("Mul", centred, gains)
        return self._smoothed_inputs[x, smoothing]

    def _rounded(self, x: str, grid: ActivationGrid | None, name: str = "input") -> str:
        if grid is None:
            return x
        if grid.bits < 8:
            low, high = (limit * grid.scale for limit in grid.limits)
            x = self._op("Clip", x, self._constant(f"{name}_low", low), self._constant(f"{name}_high", high))
        scale, zero = self._constant(f"{name}_scale", grid.scale), self._constant(f"{name}_zero", grid.zero, np.uint8)
        return self._op("DequantizeLinear", self._op("QuantizeLinear", x, scale, zero), scale, zero)

    def _dequantized(self, grid: Grid, codes: Tensor, scale: Tensor, zero: Tensor, **attributes: int) -> str:
        """Store codes as signed bytes, which are fastest, unless they have 8 bits, which overflow without VNNI."""
        dtype, shift = (np.uint8, 0) if grid.format.bits == 8 else (np.int8, 2 ** (grid.format.bits - 1))
        inputs = self._constant("codes", codes.short() - shift, dtype), self._constant("scale", scale)
        return self._op("DequantizeLinear", *inputs, self._constant("zero", zero - shift, dtype), **attributes)

    def _in_groups(self, grid: Grid, codes: Tensor, scale: Tensor, zero: Tensor, axis: int) -> str:
        """Dequantize a matrix whose groups run along an axis. OpenVINO needs the last group to be whole."""
        length = codes.shape[axis]
        size = min(grid.format.group_size or length, length)
        padded = F.pad(codes.movedim(axis, 1), (0, -length % size)).movedim(1, axis)
        weight = self._dequantized(grid, padded, scale, zero, axis=axis, block_size=size)
        if length % size == 0:
            return weight
        bounds = {"start": 0, "end": length, "axis": axis}
        return self._op("Slice", weight, *(self._constant(name, [x], np.int64) for name, x in bounds.items()))

    def _linear(self, spec: LayerSpec, x: str, rank: int) -> None:
        grid, entries, bias = spec.matrix.grid, spec.matrix.entries[0], _linear_bias(spec)
        x = self._rounded(x, spec.activation) if spec.has_fixed_range else x
        if grid is None:
            y = self._op("MatMul", x, self._constant("weight", entries.T))
        elif not spec.has_fixed_range if _per_row(grid) else (grid.format.group_size or 0) % 16 == 0:
            y = self._packed_product(x, grid, entries)
        elif _per_row(grid):
            y = self._op(
                "MatMul", x, self._dequantized(grid, entries.T, grid.scale.flatten(), grid.zero.flatten(), axis=1)
            )
        else:
            weight = self._in_groups(grid, entries.T, grid.scale[0].T, grid.zero[0].T, axis=0)
            y = self._op("MatMul", x, weight)
        if bias is not None and grid and rank == 2:  # onnxruntime would make an Add part of a float Gemm
            self._op("Sub", y, self._constant("negated_bias", -bias))
        elif bias is not None:
            self._op("Add", y, self._constant("bias", bias))

    def _packed_product(self, x: str, grid: Grid, codes: Tensor) -> str:
        """Multiply with `MatMulNBits`. Its blocks are powers of two, so a longer group's scale is repeated."""
        (rows, columns), bits = codes.shape, 4 if grid.format.bits <= 4 else 8
        block = math.gcd(128, 128 if _per_row(grid) else grid.format.group_size or 0)
        scale, zero = (tensor[0].expand(rows, columns)[:, ::block] for tensor in grid.spread(columns))

        def as_bytes(values: Tensor, multiple: int) -> Tensor:
            values = F.pad(values.byte(), (0, -values.shape[1] % multiple))
            return values if bits == 8 else values[:, ::2] | values[:, 1::2] << 4

        weight = self._constant("codes", as_bytes(codes, block).view(rows, -1, block * bits // 8), np.uint8)
        zeros = self._constant("zero", as_bytes(zero, 8 // bits).flatten(), np.uint8)
        attributes = {"K": columns, "N": rows, "bits": bits, "block_size": block, "accuracy_level": _INTEGER_PRODUCTS}
        return self._op(
            "MatMulNBits",
            x,
            weight,
            self._constant("scale", scale.flatten()),
            zeros,
            domain="com.microsoft",
            **attributes,
        )

    def _convolution(self, spec: LayerSpec, layer: Convolution, x: str) -> None:
        conv, grid, entries = layer.module, spec.matrix.grid, spec.matrix.entries
        padding = conv._reversed_padding_repeated_twice
        before, after = padding[::2][::-1], padding[1::2][::-1]
        attributes = {
            "kernel_shape": conv.kernel_size,
            "strides": conv.stride,
            "dilations": conv.dilation,
            "group": conv.groups,
        }
        if conv.padding_mode == "zeros":
            attributes["pads"] = [*before, *after]
        else:
            pads = self._constant("pads", [0, 0, *before, 0, 0, *after], np.int64)
            x = self._op("Pad", x, pads, mode=_PADDING_MODES[conv.padding_mode])
        x = self._rounded(x, spec.activation)

        if grid and spec.activation and spec.output_range:
            # The kernel rounds its output on one grid, so each channel is first scaled to fill that.
            low, high = (bound.cpu() - _bias(layer) for bound in spec.output_range)
            step = grid.scale.flatten() * spec.activation.scale
            unit, centre = torch.maximum((high - low) / 255, step / 4), ((high + low) / 2 / step).round()
            weight = self._dequantized(
                grid, layer.from_matrix(entries), grid.scale.flatten() / unit, grid.zero.flatten(), axis=0
            )
            offsets = self._constant("offset", -centre, np.int32), self._constant("offset_scale", step / unit)
            y = self._op("Conv", x, weight, self._op("DequantizeLinear", *offsets, axis=0), **attributes)
            y = self._rounded(y, ActivationGrid(8, 1.0, 128), "output")
            shape = (-1, *[1] * len(before))
            y = self._op("Mul", y, self._constant("unit", unit.view(shape)))
            self._op("Add", y, self._constant("bias", (centre * step + _bias(layer)).view(shape)))
            return
        if grid is None:
            weight = self._constant("weight", layer.from_matrix(entries))
        else:
            codes, scale, zero = (tensor.flatten(0, 1) for tensor in (entries, grid.scale, grid.zero))
            weight = self._in_groups(grid, codes, scale, zero, axis=1)
            weight = self._op(
                "Reshape", weight, self._constant("shape", [conv.out_channels, *conv.kernel_size, -1], np.int64)
            )
            weight = self._op("Transpose", weight, perm=[0, len(before) + 1, *range(1, len(before) + 1)])
        self._op("Conv", x, weight, self._constant("bias", _bias(layer)), **attributes)

    def _lookup(self, spec: LayerSpec, ids: str) -> None:
        grid = spec.matrix.grid
        assert grid
        codes = self._op("Gather", self._constant("codes", spec.matrix.entries[0], np.uint8), ids)
        scale, zero = grid.spread(spec.layer.shape[2])
        levels = self._op("Cast", codes, to=TensorProto.FLOAT)
        levels = self._op("Sub", levels, self._op("Gather", self._constant("zero", zero[0]), ids))
        self._op("Mul", levels, self._op("Gather", self._constant("scale", scale[0]), ids))


def _per_row(grid: Grid) -> bool:
    return grid.scale.shape[-1] == 1


def _for_smoothed_inputs(spec: LayerSpec) -> LayerSpec:
    """Codes have taken up a smoothing already, and floats do so here."""
    smoothing = spec.activation and spec.activation.smoothing
    if not smoothing or spec.matrix.grid:
        return spec
    entries = spec.matrix.entries / per_column(smoothing.gains, spec.layer.shape)
    return replace(spec, matrix=replace(spec.matrix, entries=entries))


def _linear_bias(spec: LayerSpec) -> Tensor | None:
    """Return the bias, with what the means that a smoothing takes away would have given."""
    smoothing = spec.activation and spec.activation.smoothing
    if smoothing and smoothing.means.any():
        return _bias(spec.layer) + spec.matrix.weight[0].double() @ (smoothing.gains * smoothing.means).double()
    return _bias(spec.layer) if spec.layer.bias_name else None


def _bias(layer: Layer) -> Tensor:
    if layer.bias_name:
        return slots.read(layer.module, layer.bias_name).float().cpu()
    return torch.zeros(layer.shape[0] * layer.shape[1])
