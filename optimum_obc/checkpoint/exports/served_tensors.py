"""One matrix as compressed-tensors stores it: its tensors, and its group in the config."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...number_formats import Grid, Integers
from ...number_formats.tables import FP4_MAGNITUDES, FP8
from ...solvers.activations import ActivationGrid
from ...solvers.matrix import CompressedMatrix
from ...storage.packed import Header

_FP4 = {"num_bits": 4, "type": "float"}
_NVFP4 = _FP4 | {"strategy": "tensor_group", "group_size": 16, "scale_dtype": "torch.float8_e4m3fn"}
_FP8 = {"num_bits": 8, "type": "float"}
FLOAT_WEIGHTS: dict[str, tuple[str, dict[str, Any]]] = {
    "FP8": ("float-quantized", _FP8 | {"strategy": "channel"}),
    "FP8_BLOCK": ("float-quantized", _FP8 | {"strategy": "block", "block_structure": [128, 128]}),
    "NVFP4": ("nvfp4-pack-quantized", _NVFP4),
    "MXFP4": ("mxfp4-pack-quantized", _FP4 | {"strategy": "group", "group_size": 32, "scale_dtype": "torch.uint8"}),
}
_NAMED_INPUTS: dict[str, dict[str, Any]] = {
    "INT8": {"num_bits": 8, "type": "int", "strategy": "token", "dynamic": True},
    "FP8": _FP8 | {"strategy": "token", "dynamic": True},
    "FP8_GROUPS": _FP8 | {"strategy": "group", "group_size": 128, "dynamic": True},
    "NVFP4": _NVFP4 | {"dynamic": "local"},
}


def as_served(matrix: CompressedMatrix, header: Header, without_smoothing: bool) -> tuple[CompressedMatrix, Header]:
    """Return a layer with integer inputs as vLLM takes it: with 8 bits in place of 5 to 7, and with no smoothing.

    If any layer goes `without_smoothing`, all get a range for each token, since fused layers must be alike.
    """
    grid, inputs = matrix.grid, header.activation
    assert grid
    if not inputs or inputs.format or not (without_smoothing or grid.format.bits > 4):
        return matrix, header
    weight, wider = header.weight_from(matrix.weight), Integers(8, header.symmetric, header.group_size)
    if header.smoothing:
        grid = wider.range_grid(weight, header.dtype)
    else:  # the same points, among more
        grid = replace(grid, format=wider, zero=grid.zero + 128 - 2 ** (grid.format.bits - 1))
    inputs = replace(inputs, per_token=True, smoothing=None) if without_smoothing else inputs
    return CompressedMatrix(matrix.mask, grid.encode(weight), grid), replace(header, bits=8, activation=inputs)


def group_for(header: Header) -> dict[str, Any]:
    inputs = header.activation and _inputs_entry(header.activation)
    if header.number_format:
        format, weights = FLOAT_WEIGHTS[header.number_format]
    else:
        strategy = (
            {"strategy": "group", "group_size": header.group_size} if header.group_size else {"strategy": "channel"}
        )
        # vLLM's int8 kernels take a byte for each weight.
        format, weights = (
            "int-quantized" if inputs else "pack-quantized",
            {"num_bits": header.bits, "type": "int"} | strategy,
        )
    weights = weights | {"symmetric": header.symmetric, "dynamic": False}
    return {"weights": weights, "input_activations": inputs, "format": format}


def _inputs_entry(grid: ActivationGrid) -> dict[str, Any]:
    if grid.format:
        return _NAMED_INPUTS[grid.format] | {"symmetric": True}
    strategy = "token" if grid.per_token else "tensor"
    return {"num_bits": 8, "type": "int", "symmetric": False, "strategy": strategy, "dynamic": grid.per_token}


def tensors_for(matrix: CompressedMatrix, header: Header, dtype: torch.dtype) -> dict[str, Tensor]:
    """Return the tensors of a matrix with one group of rows, by their names in its module."""
    grid, inputs = matrix.grid, header.activation
    assert grid
    tensors = _floats(matrix.entries, grid, dtype) if header.number_format else _integers(matrix, grid, header, dtype)
    if inputs and inputs.format == "NVFP4":
        tensors["input_global_scale"] = torch.tensor([1 / inputs.scale], dtype=torch.float32)
    elif inputs and not inputs.per_token:
        tensors["input_scale"] = torch.tensor([inputs.scale], dtype=dtype)
        tensors["input_zero_point"] = torch.tensor([inputs.zero - 128], dtype=torch.int8)
    return {name: tensor.contiguous() for name, tensor in tensors.items()}


def _integers(matrix: CompressedMatrix, grid: Grid, header: Header, dtype: torch.dtype) -> dict[str, Tensor]:
    from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32

    def signed(codes: Tensor) -> Tensor:
        return (codes[0].short() - 2 ** (grid.format.bits - 1)).to(torch.int8)

    tensors = {"weight_scale": grid.scale[0].to(dtype)}
    if not header.symmetric:
        tensors["weight_zero_point"] = pack_to_int32(signed(grid.zero), grid.format.bits, packed_dim=0)
    if header.activation:
        return tensors | {"weight": signed(matrix.entries)}
    packed = pack_to_int32(signed(matrix.entries), grid.format.bits, packed_dim=1)
    return tensors | {"weight_packed": packed, "weight_shape": torch.tensor(matrix.entries.shape[1:])}


def _floats(codes: Tensor, grid: Grid, dtype: torch.dtype) -> dict[str, Tensor]:
    fields = [field[0] for field in grid.format.to_fields(grid)]
    if grid.format.bits == 8:
        return {"weight": grid.levels_of(codes)[0].to(FP8), "weight_scale": fields[0].to(dtype)}
    nibbles = codes.new_tensor([FP4_MAGNITUDES.index(abs(x)) + 8 * (x < 0) for x in grid.format.points])[codes[0].int()]
    tensors = {"weight_packed": nibbles[:, ::2] | nibbles[:, 1::2] << 4}
    if grid.outer is None:
        return tensors | {"weight_scale": fields[0].to(torch.uint8)}
    return tensors | {"weight_global_scale": 1 / fields[0].float().flatten(), "weight_scale": fields[1].to(FP8)}
