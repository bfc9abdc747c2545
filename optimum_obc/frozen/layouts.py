"""Choosing the layout that runs a compressed matrix fastest."""

import struct
from dataclasses import replace
from functools import cache, partial

import torch

from ..config.level import Level
from ..layers.kinds import Convolution, EmbeddingTable, Layer
from ..number_formats import Integers
from ..solvers.activations import ActivationGrid
from ..solvers.matrix import CompressedMatrix
from ..stopwatch import processor_name, typical_seconds
from ..storage.packed import Header
from . import onednn
from .decoded import DecodedAsNeeded
from .dense import BlockedBytes
from .dense_images import BlockedImages
from .integers import MOST_INTEGER_COLUMNS, byte_levels_of, fits_in_bytes
from .kernels import disk, forms
from .onednn import DenseBytes
from .panels import MaskedFloats, PackedCodes
from .sparse import SparseBytes, SparseFloats
from .weight import PackedWeight

_LEAST_SPARSITY = 0.7  # of floats. Below it, skipping zeros gains little with many tokens, and loses with few.
_LEAST_ONEDNN_COLUMNS = 64  # in a narrower layer, the call would take longer than the product
# The sparse kernel's time over the dense one's: the share that no zeros save, and that for all the blocks.
# They were measured on AVX2, with 768 × 3072 weights and 64 to 512 tokens.
_FIXED_SHARE, _ALL_BLOCKS = 0.12, 0.93
_FIXED_FOR_IMAGES = 0.45  # as measured on ResNet-50. Sparse convolutions hand floats to each other, and not bytes.


def lay_out(matrix: CompressedMatrix, header: Header, kind: type[Layer]) -> PackedWeight:
    groups, _, columns = header.shape
    if header.dtype == torch.float64:
        return PackedWeight(matrix, header)
    if matrix.grid is None:
        return (SparseFloats if groups == 1 and matrix.sparsity >= _LEAST_SPARSITY else MaskedFloats)(matrix, header)
    if not header.has_plain_levels:
        return DecodedAsNeeded(matrix, header)
    is_one_product = groups == 1 and kind is not EmbeddingTable and matrix.grid.scale.shape[-1] == 1
    if not (header.activation and not header.activation.format and is_one_product and columns <= MOST_INTEGER_COLUMNS):
        return PackedCodes(matrix, header)
    if not fits_in_bytes(matrix):
        return SparseBytes(matrix, header)
    times: dict[type[PackedWeight], float] = {BlockedImages if kind is Convolution else BlockedBytes: 1.0}
    if header.sparsity and header.block_size % 4 == 0:
        times[SparseBytes] = (_FIXED_FOR_IMAGES if kind is Convolution else _FIXED_SHARE) + _ALL_BLOCKS * (
            1 - matrix.sparsity
        )
    is_wide = kind is not Convolution and columns >= _LEAST_ONEDNN_COLUMNS
    if is_wide and _time_in_onednn() < 1 and onednn.is_exact(byte_levels_of(matrix)):
        times[DenseBytes] = _time_in_onednn()
    return min(times, key=times.__getitem__)(matrix, header)


@cache
def _time_in_onednn() -> float:
    """Return a dense layer's time in oneDNN over that in our kernel. Without VNNI, ours has the fewer instructions."""
    if not (isinstance(forms.best_form(), forms.VNNI) and onednn.is_exact(torch.zeros(1, device="cpu"))):
        return 1.0
    timing = disk.kept(f"oneDNN of torch {torch.__version__} on {processor_name()}", lambda: struct.pack("f", _race()))
    return float(struct.unpack("f", timing)[0])


def _race() -> float:
    generator = torch.Generator().manual_seed(0)
    weight = torch.randn(1, 384, 768, generator=generator, dtype=torch.float32, device="cpu")
    grid, x = Integers(7, True).range_grid(weight, torch.float32), weight[0, :128]
    matrix = CompressedMatrix(weight != 0, grid.encode(weight), grid)
    shape = Header.of((1, 384, 768), torch.float32, Level(bits=7, symmetric=True), weight.numel())
    header, bias = replace(shape, activation=ActivationGrid(8, 0.1, 128, per_token=True)), x.new_zeros(384)
    calls = {kind: partial(kind(matrix, header).multiply, x, bias) for kind in (DenseBytes, BlockedBytes)}
    seconds = typical_seconds(calls, 0.1)
    return seconds[DenseBytes] / seconds[BlockedBytes]
