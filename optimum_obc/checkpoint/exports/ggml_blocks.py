"""Our codes and scales, laid out as llama.cpp's blocks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...number_formats.nested import NestedScales
from ...solvers.matrix import CompressedMatrix


class _Blocks(NamedTuple):
    """Each is `[blocks, values in a block]`."""

    codes: np.ndarray
    floats: list[np.ndarray]  # the scale, and perhaps the offset, as the bytes of 16-bit floats
    multiples: list[np.ndarray]  # of a K type's groups


def to_blocks(matrix: CompressedMatrix) -> np.ndarray:
    """Return the bytes as `[blocks, bytes in a block]`, row after row."""
    grid = matrix.grid
    assert grid
    format, count = grid.format, matrix.entries.numel() // grid.format.period

    def by_block(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
        return tensor.to(dtype).reshape(count, -1).contiguous().numpy()

    floats, multiples = format.to_fields(grid), []
    if isinstance(format, NestedScales):
        floats, multiples = list(floats[0].chunk(2 - format.symmetric, -1)), format.multiples(grid)
    halves = [by_block(x, torch.float16).astype("<f2").view(np.uint8) for x in floats]
    blocks = _Blocks(by_block(matrix.entries, torch.uint8), halves, [by_block(x, torch.int16) for x in multiples])
    return np.concatenate([part.astype(np.uint8) for part in _LAYOUTS[str(format.name)](blocks)], 1)


def _planes(values: np.ndarray, bits: int, width: int) -> np.ndarray:
    """Pack the lowest `bits` of each value. Runs of `width` values go into the same bytes, each run above the last."""
    runs = (values & 2**bits - 1).reshape(len(values), -1, 8 // bits, width)
    shifts = np.arange(0, 8, bits, dtype=values.dtype)[:, None]
    return np.bitwise_or.reduce(runs << shifts, 2).reshape(len(values), -1)


def _six_bit_pairs(scales: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Pack eight 6-bit scales and eight 6-bit offsets into 12 bytes.

    The first four of each take the low bits of a byte. The last four take a nibble, and the top bits of those bytes.
    """
    firsts = [x[:, :4] | x[:, 4:] >> 4 << 6 for x in (scales, offsets)]
    return np.concatenate([*firsts, scales[:, 4:] & 15 | (offsets[:, 4:] & 15) << 4], 1)


def _of_four_bits(x: _Blocks) -> list[np.ndarray]:
    return [*x.floats, _planes(x.codes, 4, 16)]


def _of_five_bits(x: _Blocks) -> list[np.ndarray]:
    return [*x.floats, _planes(x.codes >> 4, 1, 1), _planes(x.codes, 4, 16)]


def _q3_k(x: _Blocks) -> list[np.ndarray]:
    scales = x.multiples[0] + 32
    return [
        _planes(x.codes >> 2, 1, 32),
        _planes(x.codes, 2, 32),
        _planes(scales, 4, 8),
        _planes(scales >> 4, 2, 4),
        *x.floats,
    ]


_LAYOUTS: dict[str, Callable[[_Blocks], list[np.ndarray]]] = {
    "Q8_0": lambda x: [*x.floats, x.codes ^ 128],
    **dict.fromkeys(("Q4_0", "Q4_1", "IQ4_NL"), _of_four_bits),
    **dict.fromkeys(("Q5_0", "Q5_1"), _of_five_bits),
    "Q2_K": lambda x: [x.multiples[0] | x.multiples[1] << 4, _planes(x.codes, 2, 32), *x.floats],
    "Q3_K": _q3_k,
    "Q4_K": lambda x: [*x.floats, _six_bit_pairs(*x.multiples), _planes(x.codes, 4, 32)],
    "Q5_K": lambda x: [*x.floats, _six_bit_pairs(*x.multiples), _planes(x.codes >> 4, 1, 32), _planes(x.codes, 4, 32)],
    "Q6_K": lambda x: [_planes(x.codes, 4, 64), _planes(x.codes >> 4, 2, 32), *x.multiples, *x.floats],
}
