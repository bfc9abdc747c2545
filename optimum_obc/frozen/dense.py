"""Dense bytes against rounded inputs, in our own kernel."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.matrix import CompressedMatrix
from .integers import IntegerWeight, byte_levels_of
from .kernels import forms
from .kernels.dense import CHAIN, measure_chains, multiply_bytes
from .kernels.language import LANES, VECTOR
from .kernels.team import threads_for
from .weight import as_words

_MOST_TASK_TOKENS = 96  # their sums and one cache line of each one's inputs take 12 KB of the first-level cache
_TASKS_PER_THREAD = 8  # so that the threads end together
_READING = 8  # the weights from memory takes about as long as so many tokens' products


class BlockedBytes(IntegerWeight):
    """`kernels/dense.py` describes the layout."""

    levels: Tensor

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        assert matrix.grid
        levels, span = byte_levels_of(matrix), forms.best_form().span
        rows, columns = levels.shape
        self._blocks, self._chains = -(-rows // LANES), -(-columns // CHAIN)
        padded = F.pad(levels, (0, -columns % CHAIN, 0, -rows % LANES)).contiguous()
        spans = padded.view(torch.int32 if span == 4 else torch.int64).view(self._blocks, LANES, -1)
        blocked = spans.mT.contiguous().view(torch.int8).view(self._blocks, -1, LANES, span)

        lengths = blocked.new_zeros(self._blocks, self._chains, dtype=torch.uint8)
        if forms.best_form().sums_in_16_bits:
            measure_chains(1, levels=blocked, lengths=lengths, blocks=self._blocks, chains=self._chains)
        scales = as_words(F.pad(matrix.grid.scale.flatten(), (0, -rows % LANES)))
        finish = torch.stack([padded.sum(1, dtype=torch.int32).view(-1, LANES), scales.view(-1, LANES)], 1)
        return {"levels": blocked, "lengths": lengths, "finish": finish, **self._grids(matrix, levels)}

    def matrix(self) -> CompressedMatrix:
        _, rows, columns = self.header.shape
        return self._matrix_of(self.levels.transpose(1, 2).reshape(1, self._blocks * LANES, -1)[:, :rows, :columns])

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        _, rows, columns = self.header.shape
        stride = (-(-columns // VECTOR) | 1) * VECTOR  # an odd number of lines, so that tokens use all the cache's sets
        rounded = self._rounded(x, stride)
        if rounded is None:
            return None
        tokens, y = x.numel() // columns, x.new_empty((*x.shape[:-1], rows))
        threads, parts = threads_for((tokens + _READING) * rows * columns // 4), -(-tokens // _MOST_TASK_TOKENS)
        multiply_bytes(
            threads,
            x=rounded.codes,
            ranges=rounded.ranges,
            y=y,
            bias=self._with_mean_output(bias),
            levels=self._buffers["levels"],
            lengths=self._buffers["lengths"],
            finish=self._buffers["finish"],
            tokens=tokens,
            stride=stride,
            rows=rows,
            blocks=self._blocks,
            chains=self._chains,
            task_tokens=-(-tokens // parts),
            task_blocks=max(1, self._blocks * parts // (threads * _TASKS_PER_THREAD)),
        )
        return y
