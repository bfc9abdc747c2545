"""The layout for number formats that have no kernel: it saves memory, and decodes the weight for each call."""

import torch
from torch import Tensor

from ..solvers.matrix import CompressedMatrix
from ..storage.packed import unpack
from .weight import PackedWeight


class DecodedAsNeeded(PackedWeight):
    """An embedding keeps a byte for each code as well, so that it decodes only the rows that are looked up."""

    def rows(self, indices: Tensor) -> Tensor:
        if indices.numel() and int(indices.min()) < 0:
            raise IndexError("An index is out of the embedding's range.")
        table: CompressedMatrix = self.kept("rows", self._without_mask)
        return table.map(lambda tensor: tensor[0, indices.flatten()]).weight.view(*indices.shape, self.header.shape[2])

    def _without_mask(self) -> CompressedMatrix:
        file = self.get_buffer("file")
        matrix = unpack(file, self.header.shape).map(lambda tensor: tensor.to(file.device))
        return CompressedMatrix(
            file.new_ones((), dtype=torch.bool).expand(self.header.shape), matrix.entries, matrix.grid
        )
