"""The output Hessian `G`, which is kept as the blocks along its diagonal: `[blocks, size, size]`.

In full, each group of a layer's rows is one block.
"""

import math

from torch import Tensor

BLOCK = 64  # rows, which is one attention head or half of one
_LEAST_BLOCK = 16  # that a tensor core multiplies


def block_size(rows: int) -> int:
    """Return the size of the blocks for a sweep on both sides."""
    size = math.gcd(rows, BLOCK)
    return size if size >= _LEAST_BLOCK else 1


def diagonal_of(blocks: Tensor, groups: int) -> Tensor:
    """Return the diagonal as `[groups, rows, 1]`."""
    return blocks.diagonal(dim1=1, dim2=2).reshape(groups, -1, 1)


def times(blocks: Tensor, matrix: Tensor) -> Tensor:
    """Return `G @ matrix`, for one of `[groups, rows, columns]`."""
    return (blocks @ matrix.reshape(len(blocks), blocks.shape[1], -1)).view(matrix.shape)


def smaller_blocks(blocks: Tensor, size: int) -> Tensor:
    parts = blocks.unfold(1, size, size).unfold(2, size, size).diagonal(dim1=1, dim2=2)
    return parts.movedim(3, 1).flatten(0, 1)
