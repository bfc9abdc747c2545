"""Choosing the layout that runs a compressed matrix fastest."""

from dataclasses import replace
from functools import cache, partial

import torch

from ..config.level import Level
from ..layers.kinds import Convolution, EmbeddingTable, Layer
from ..solvers.activations import ActivationGrid
from ..solvers.grid import range_grid
from ..solvers.matrix import CompressedMatrix
from ..stopwatch import typical_seconds
from ..storage.packed import Header
from . import onednn
from .integers import MOST_INTEGER_COLUMNS, levels_of
from .onednn import DenseBytes
from .panels import MaskedFloats, PackedCodes
from .sparse import SparseBytes, SparseFloats
from .weight import PackedWeight

_LEAST_SPARSITY = 0.7  # of floats. Below it, skipping zeros gains little with many tokens, and loses with few.
_LEAST_ONEDNN_COLUMNS = 64
_FIXED_SHARE = 0.1  # of our dense time, which no zeros save


def lay_out(matrix: CompressedMatrix, header: Header, kind: type[Layer]) -> PackedWeight:
    groups, _, columns = header.shape
    if header.dtype == torch.float64:
        return PackedWeight(matrix, header)
    if matrix.grid is None:
        return (SparseFloats if groups == 1 and matrix.sparsity >= _LEAST_SPARSITY else MaskedFloats)(matrix, header)
    is_one_product = groups == 1 and kind is not EmbeddingTable and matrix.grid.scale.shape[-1] == 1
    if not (header.activation and is_one_product and columns <= MOST_INTEGER_COLUMNS):
        return PackedCodes(matrix, header)
    if kind is not Convolution and columns >= _LEAST_ONEDNN_COLUMNS and onednn.is_exact(levels_of(matrix)):
        kept = 1 - matrix.sparsity if header.block_size % 4 == 0 else 1
        if _time_in_onednn() < _FIXED_SHARE + (1 - _FIXED_SHARE) * kept:
            return DenseBytes(matrix, header)
    return SparseBytes(matrix, header)


@cache
def _time_in_onednn() -> float:
    """Time a dense layer in oneDNN and in our kernel, and return the ratio. It depends greatly on the processor."""
    generator = torch.Generator().manual_seed(0)
    weight = torch.randn(1, 384, 768, generator=generator, dtype=torch.float32)
    grid, x = range_grid(weight, 7, True, None, torch.float32), weight[0, :128]
    matrix = CompressedMatrix(weight != 0, grid.encode(weight), grid)
    shape = Header.of((1, 384, 768), torch.float32, Level(bits=7, symmetric=True), weight.numel())
    header, bias = replace(shape, activation=ActivationGrid(8, 0.1, 128, per_token=True)), x.new_zeros(384)
    calls = {kind: partial(kind(matrix, header).multiply, x, bias) for kind in (DenseBytes, SparseBytes)}
    seconds = typical_seconds(calls, 0.1)
    return seconds[DenseBytes] / seconds[SparseBytes]
