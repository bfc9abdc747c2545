"""A compressed matrix as one self-describing string of bytes. docs/formats.md specifies it."""

import math
import struct
import zlib
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..config.level import Level
from ..errors import OBCError
from ..number_formats import Field, Grid, Integers, NumberFormat
from ..number_formats.inputs import INPUT_FORMATS
from ..number_formats.schemes import FORMATS
from ..solvers.activations import ActivationGrid
from ..solvers.matrix import CompressedMatrix
from ..solvers.smoothing import BYTES_PER_CHANNEL, Smoothing, per_column
from .bits import pack_bits, stream_bytes, unpack_bits

MAGIC, VERSION = b"OBC", 4  # a tensor is written in the lowest version that can hold it
DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.float64)
_PREFIX = struct.Struct("<3sBI")  # magic, version, and the CRC-32 of all that follows
_FIELDS = struct.Struct("<3IQ3I2H6Bf")
_INPUTS = struct.Struct("<2BI")  # from version 3: the kind of range, and the smoothing's trailing axes and channels
_SIGNED, _FIRST_NAMED = 2, 3  # kinds of weights, after asymmetric and symmetric integers
_FIRST_NAMED_INPUTS = 2  # after a fixed range and one for each token
HEADER_BYTES = _PREFIX.size + _FIELDS.size
_DAMAGED = "The checkpoint is damaged; download or save it again."


@dataclass(frozen=True)
class Header:
    """All there is to know about a compressed matrix, apart from its values."""

    shape: tuple[int, int, int]  # groups, rows, columns
    dtype: torch.dtype
    kept: int  # weights that are not pruned
    n_of_m: tuple[int, int] | None = None
    block_size: int = 1
    bits: int | None = None
    symmetric: bool = False
    group_size: int | None = None
    activation: ActivationGrid | None = None
    mask_run: int = 0  # weights that one bit of the mask stands for, or 0 if there is no mask
    transposed: bool = False  # whether fused experts hold each matrix as `[inputs, outputs]`
    number_format: str | None = None  # its name, unless the codes are plain integers
    signed: bool = False  # whether a scale of plain integers is negative

    @classmethod
    def of(cls, shape: tuple[int, int, int], dtype: torch.dtype, level: Level, kept: int) -> "Header":
        header = cls(shape, dtype, kept, level.n_of_m, level.block_size if level.sparsity else 1)
        if level.format:
            header = replace(header, number_format=level.format.name)
            group_size = level.group_size and min(level.group_size, shape[2])
            header = replace(header, bits=level.bits, symmetric=level.symmetric, group_size=group_size)
        return header

    @property
    def format(self) -> NumberFormat | None:
        if self.number_format:
            return FORMATS[self.number_format]
        return Integers(self.bits, self.symmetric, self.group_size) if self.bits else None

    @property
    def has_plain_levels(self) -> bool:
        """Whether its codes are integers around a zero point, which our kernels and ONNX compute with."""
        return isinstance(self.format, Integers)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def sparsity(self) -> float:
        return 1 - self.kept / self.count

    @property
    def fields(self) -> list[Field]:
        return self.format.fields(self.shape, self.dtype) if self.format else []

    @property
    def version(self) -> int:
        if self.number_format or self.signed or (self.activation and self.activation.format):
            return 4
        return 3 if self.activation and not self.activation.is_plain else 1 + self.transposed

    @property
    def smoothing(self) -> Smoothing | None:
        """The smoothing whose gains the codes have taken up. Floats stand for the weights themselves."""
        return self.activation.smoothing if self.bits and self.activation else None

    def weight_from(self, values: Tensor) -> Tensor:
        """Return the layer's weights, given the values of its matrix."""
        return values * per_column(self.smoothing.gains, self.shape).to(values.device) if self.smoothing else values

    @property
    def sections(self) -> list[int]:
        """The bytes of the input's scheme and smoothing, each of the grid's fields, the mask and the entries."""
        smoothing = self.activation and self.activation.smoothing
        return [
            input_bytes(len(smoothing.gains) if smoothing else 0) if self.activation and self.version > 2 else 0,
            *(stream_bytes(math.prod(x.shape), _bits_of(x.kind)) for x in self.fields),
            stream_bytes(self.count // self.mask_run, 1) if self.mask_run else 0,
            stream_bytes(self.kept if self.mask_run else self.count, self.bits or 8 * self.dtype.itemsize),
        ]

    @property
    def nbytes(self) -> int:
        return HEADER_BYTES + sum(self.sections)

    def smallest(self, mask_run: int) -> "Header":
        """Return this header with a mask or without one, whichever takes fewer bytes."""
        return min(replace(self, mask_run=0), replace(self, mask_run=mask_run), key=lambda header: header.nbytes)


def input_bytes(channels: int) -> int:
    """Return what it takes to store a range for each token, or a smoothing of so many channels."""
    return _INPUTS.size + BYTES_PER_CHANNEL * channels


def pack(matrix: CompressedMatrix, header: Header) -> Tensor:
    matrix = matrix.map(lambda tensor: tensor.cpu().contiguous())
    blocks = matrix.mask.view(-1, header.block_size)
    whole_blocks = header.block_size == 1 or bool((blocks == blocks[:, :1]).all())
    header = replace(header, kept=int(matrix.mask.count_nonzero())).smallest(header.block_size if whole_blocks else 1)
    header = replace(header, signed=bool(matrix.grid and not header.number_format and (matrix.grid.scale < 0).any()))

    sections = [_input_section(header.activation)] if header.activation and header.version > 2 else []
    for field, values in zip(
        header.fields, matrix.grid.format.to_fields(matrix.grid) if matrix.grid else (), strict=True
    ):
        sections.append(_field_bytes(values, field.kind))
    entries = (matrix.entries if matrix.grid else matrix.entries.to(header.dtype)).flatten()
    if header.mask_run:
        sections.append(np.packbits(matrix.mask.flatten()[:: header.mask_run].numpy(), bitorder="little"))
        entries = entries.masked_select(matrix.mask.flatten())
    sections.append(pack_bits(entries.numpy(), header.bits) if header.bits else _bytes_of(entries))
    return _sealed(header, sections)


def read_header(packed: Tensor) -> Header:
    """Check everything that can be checked without allocating more than the tensor holds."""
    if packed.dtype != torch.uint8 or packed.ndim != 1 or len(packed) < HEADER_BYTES:
        raise OBCError(f"This is not a packed tensor. {_DAMAGED}")
    data = packed.cpu().contiguous().numpy().data
    magic, version, checksum = _PREFIX.unpack_from(data)
    if magic == MAGIC and version > VERSION:
        raise OBCError(f"The packed tensor has format version {version}, which is too new. Upgrade optimum-obc.")
    if not version or (magic, checksum) != (MAGIC, zlib.crc32(data[_PREFIX.size :])):
        raise OBCError(f"The packed tensor does not match its checksum. {_DAMAGED}")
    groups, rows, columns, kept, group_size, block, run, n, m, *small, scale = _FIELDS.unpack_from(data, _PREFIX.size)
    dtype, bits, kind, input_bits, input_zero, transposed = small
    named = dict(enumerate(FORMATS.values(), _FIRST_NAMED)).get(kind)
    symmetric = named.symmetric if named else kind > 0
    sound = (
        min(groups, rows, columns, block) > 0
        and transposed <= 1
        and kept <= groups * rows * columns
        and dtype < len(DTYPES)
        and symmetric <= bool(bits)
        and (
            (bits, group_size or None, columns % named.period) == (named.bits, named.group_size, 0)
            if named
            else kind <= _SIGNED
        )
        and {bits, input_bits} <= {0, *range(2, 9)}
        and group_size <= columns
        and columns % block == 0
        and run in (0, 1, block)
        and (n == m == 0 or 0 < n < m)
        and (not input_bits or (0 < scale < math.inf and input_zero < 2**input_bits))
    )
    if sound:
        activation = ActivationGrid(input_bits, scale, input_zero) if input_bits else None
        if activation and version > 2:
            activation = _with_input_section(activation, data[HEADER_BYTES:], (groups, rows, columns))
        shape, pattern = (groups, rows, columns), (n, m) if m else None
        header = Header(shape, DTYPES[dtype], kept, pattern, block, bits or None, bool(symmetric), group_size or None)
        header = replace(header, activation=activation, mask_run=run, transposed=bool(transposed))
        header = replace(header, number_format=named.name if named else None, signed=kind == _SIGNED)
        if header.nbytes == len(packed) and header.version == version:
            return header
    raise OBCError(f"The packed tensor's header does not describe its contents. {_DAMAGED}")


def _input_section(grid: ActivationGrid) -> np.ndarray:
    smoothing = grid.smoothing
    sizes = (smoothing.trailing_axes, len(smoothing.gains)) if smoothing else (0, 0)
    kind = _FIRST_NAMED_INPUTS + list(INPUT_FORMATS).index(grid.format) if grid.format else grid.per_token
    return np.frombuffer(_INPUTS.pack(kind, *sizes) + (smoothing.to_bytes() if smoothing else b""), np.uint8)


def _with_input_section(grid: ActivationGrid, data: memoryview, shape: tuple[int, int, int]) -> ActivationGrid:
    if len(data) >= _INPUTS.size:
        per_token, trailing_axes, channels = _INPUTS.unpack_from(data)
        if (name := dict(enumerate(INPUT_FORMATS, _FIRST_NAMED_INPUTS)).get(per_token)) and not channels:
            return replace(grid, per_token=True, format=name)
        if per_token <= (not trailing_axes) and input_bytes(channels) <= len(data):
            values = bytes(data[_INPUTS.size : input_bytes(channels)])
            smoothing = Smoothing.from_bytes(values, trailing_axes) if channels else None
            if smoothing is None or smoothing.fits(shape):
                return replace(grid, per_token=bool(per_token), smoothing=smoothing)
    raise OBCError(f"The packed tensor does not describe how its input is rounded. {_DAMAGED}")


def checked_header(packed: Tensor, shape: tuple[int, int, int]) -> Header:
    """Return the header of a packed matrix that has to have this shape."""
    header = read_header(packed)
    if header.shape != shape:
        raise OBCError(f"The packed tensor is {header.shape}, but the layer is {shape}. Is this the right model?")
    return header


def unpack(packed: Tensor, shape: tuple[int, int, int]) -> CompressedMatrix:
    """Decode a packed matrix. The caller gives its shape, so that a file cannot decide how much is allocated."""
    header = checked_header(packed, shape)
    _, *fields, flags, values = np.split(packed.cpu().numpy()[HEADER_BYTES:], np.cumsum(header.sections)[:-1])
    mask, stored = torch.ones(shape, dtype=torch.bool), header.count
    if header.mask_run:
        runs = np.unpackbits(flags, count=header.count // header.mask_run, bitorder="little")
        mask, stored = torch.from_numpy(runs.repeat(header.mask_run)).bool().view(shape), header.kept
        if int(mask.count_nonzero()) != stored:
            raise OBCError(f"The packed tensor's mask does not match its entries. {_DAMAGED}")

    grid, blank = None, torch.zeros((), dtype=header.dtype)
    if format := header.format:
        precise = torch.promote_types(header.dtype, torch.float32)
        grid = format.from_fields([_field_from(*x).to(precise) for x in zip(fields, header.fields, strict=True)], shape)
        entries, blank = torch.from_numpy(unpack_bits(values, format.bits, stored)), grid.spread(shape[2])[1].byte()
        _check_grid(grid, header, entries)
    else:
        entries = _floats_from(values, header.dtype)
    entries = blank.expand(shape).masked_scatter(mask, entries) if header.mask_run else entries.view(shape)
    return CompressedMatrix(mask, entries, grid)


def _check_grid(grid: Grid, header: Header, codes: Tensor) -> None:
    scale = grid.scale.abs() if header.signed or header.number_format else grid.scale
    if not ((scale > 0) & scale.isfinite()).all() or (grid.offset is not None and not grid.offset.isfinite().all()):
        raise OBCError(f"The packed tensor has scales that are not positive numbers. {_DAMAGED}")
    if grid.format.points and codes.numel() and int(codes.max()) >= len(grid.format.points):
        raise OBCError(f"The packed tensor has codes that its format lacks. {_DAMAGED}")


def _bits_of(kind: torch.dtype | int) -> int:
    return kind if isinstance(kind, int) else 8 * kind.itemsize


def _field_bytes(values: Tensor, kind: torch.dtype | int) -> np.ndarray:
    return pack_bits(values.flatten().numpy(), kind) if isinstance(kind, int) else _bytes_of(values.to(kind))


def _field_from(data: np.ndarray, field: Field) -> Tensor:
    if isinstance(field.kind, int):
        return torch.from_numpy(unpack_bits(data, field.kind, math.prod(field.shape))).view(field.shape)
    return _floats_from(data, field.kind).view(field.shape)


def _sealed(header: Header, sections: list[np.ndarray]) -> Tensor:
    inputs = header.activation or ActivationGrid(0, 0, 0)
    sizes = (*header.shape, header.kept, header.group_size or 0, header.block_size, header.mask_run)
    kind = _SIGNED if header.signed else int(header.symmetric)
    kind = _FIRST_NAMED + list(FORMATS).index(header.number_format) if header.number_format else kind
    small = (DTYPES.index(header.dtype), header.bits or 0, kind, inputs.bits, inputs.zero)
    fields = bytes(_PREFIX.size) + _FIELDS.pack(
        *sizes, *(header.n_of_m or (0, 0)), *small, header.transposed, inputs.scale
    )
    data = np.concatenate([np.frombuffer(fields, np.uint8), *sections])
    _PREFIX.pack_into(data.data, 0, MAGIC, header.version, zlib.crc32(data[_PREFIX.size :].data))
    return torch.from_numpy(data)


def _bytes_of(tensor: Tensor) -> np.ndarray:
    flat = tensor.new_empty(tensor.numel()).copy_(tensor.flatten())  # torch lets a single value keep any stride
    return flat.view(torch.uint8).numpy() if tensor.numel() else np.zeros(0, np.uint8)


def _floats_from(data: np.ndarray, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(data.copy()).view(dtype) if len(data) else torch.zeros(0, dtype=dtype)
