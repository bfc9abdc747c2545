"""Choosing the layout that runs a compressed matrix fastest."""

import torch

from ..layers.kinds import EmbeddingTable, Layer
from ..solvers.matrix import CompressedMatrix
from ..storage.packed import Header
from .codes import PackedCodes
from .sparse import MOST_INTEGER_COLUMNS, SparseBytes, SparseFloats
from .weight import PackedWeight


def lay_out(matrix: CompressedMatrix, header: Header, kind: type[Layer]) -> PackedWeight:
    groups, _, columns = header.shape
    if groups > 1 or header.dtype == torch.float64:
        return PackedWeight(matrix, header)
    if matrix.grid is None:
        return SparseFloats(matrix, header)
    has_one_grid_a_row = matrix.grid.scale.shape[-1] == 1
    if header.activation and has_one_grid_a_row and kind is not EmbeddingTable and columns <= MOST_INTEGER_COLUMNS:
        return SparseBytes(matrix, header)
    return PackedCodes(matrix, header)
