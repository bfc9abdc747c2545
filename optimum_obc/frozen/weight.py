"""`PackedWeight`: what every layout of a frozen weight can do."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..solvers.matrix import CompressedMatrix
from ..storage.packed import Header, pack, unpack


class PackedWeight(nn.Module):
    """A compressed matrix in the layout of a kernel. This base keeps the bytes of its file, and has no kernel.

    Buffers hold integers, so that casting the model leaves them alone. They are built here from a matrix that has
    been checked, and never loaded, so no file decides which addresses a kernel reads.
    """

    rounds_inputs = False  # whether `multiply` applies the activation grid itself

    def __init__(self, matrix: CompressedMatrix, header: Header) -> None:
        super().__init__()
        self.header = header
        for name, tensor in self._laid_out(matrix).items():
            self.register_buffer(name, tensor.contiguous(), persistent=False)

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        return {"file": pack(matrix, self.header)}

    def matrix(self) -> CompressedMatrix:
        """Unpack the matrix, on the device of the buffers."""
        file = self.get_buffer("file")
        return unpack(file, self.header.shape).map(lambda tensor: tensor.to(file.device))

    def floats(self) -> Tensor:
        """Return the matrix's values."""
        return self.matrix().weight

    def rows(self, indices: Tensor) -> Tensor:
        """Look rows up, as an embedding does."""
        return self.floats()[0][indices]

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        """Return `x Wᵀ + bias` for contiguous float32 tensors on the CPU, or nothing if no kernel can."""
        return None

    def packed_bytes(self) -> Tensor:
        matrix = self.matrix().map(lambda tensor: tensor.cpu())
        if matrix.grid and self.header.sparsity:  # a layout need not tell a pruned weight from a code of zero
            runs = (matrix.weight != 0).unflatten(2, (-1, self.header.block_size)).any(3)
            matrix = replace(matrix, mask=runs.repeat_interleave(self.header.block_size, 2))
        return pack(matrix, self.header)

    def extra_repr(self) -> str:
        size = sum(buffer.nbytes for buffer in self.buffers())
        return f"bits={self.header.bits}, sparsity={self.header.sparsity:.2f}, bytes={size}"

    def _addresses(self, *names: str) -> list[int]:
        buffers: Any = self._buffers  # which is quicker than a module's attributes
        if not buffers[names[0]].is_cpu:
            raise RuntimeError("The input is on the CPU, and the frozen layer is not.")
        return [buffers[name].data_ptr() for name in names]


def as_words(floats: Tensor) -> Tensor:
    return floats.float().contiguous().view(torch.int32)
