"""Rounding tables with a row for each token: embeddings, and the heads of language models.

A row that is only looked up is best at its nearest grid points. But a head multiplies every row by its inputs, of
which a few are huge. A sweep then keeps the errors out of those directions.
"""

import time
from collections.abc import Iterator

import torch

from ..calibration.fixed_ranges import few_samples
from ..config.level import Level
from ..layers.calls import tapped
from ..layers.edits import EditLog
from ..layers.kinds import EmbeddingTable, Layer, all_layers
from ..layers.state import header_for, install
from ..number_formats import Integers
from ..report.record import LayerReport
from ..solvers.hessian import all_finite
from ..solvers.matrix import CompressedMatrix
from ..solvers.problem import support_of
from ..solvers.recipe import Recipe
from ..solvers.scales import search_grid, weighted_search
from ..solvers.sweep import Sweeper
from ..storage.packed import pack
from .run import Run

# Weights at a time. GPTQ loops over the columns of each chunk, so it gets larger ones.
_CHUNK, _SWEPT_CHUNK = 1 << 18, 1 << 21


class TableRounder:
    def __init__(self, run: Run, table: Layer) -> None:
        self._table, self._device = table, run.resources.device_for(table)
        self._precise = torch.promote_types(table.parameter.dtype, torch.float32)
        hessian = _hessian_of_head(run, table) if run.objective == "model" else None
        self.hessian = None if hessian is None else hessian.to(self._device, self._precise)[None]
        self._sweeper = None if self.hessian is None else Sweeper(self.hessian)

    def round(self, level: Level, stride: int = 1) -> Iterator[tuple[torch.Tensor, CompressedMatrix]]:
        """Yield the rows at this stride a part at a time, as they are and rounded."""
        format, dtype, columns = level.format, self._table.parameter.dtype, self._table.shape[2]
        assert format
        for rows in self._table.matrix()[:, ::stride].split(
            max(1, (_SWEPT_CHUNK if self._sweeper else _CHUNK) // columns), 1
        ):
            weight = rows.to(self._device).to(self._precise)
            if isinstance(format, Integers) and not level.scheme:
                grid = search_grid(weight, format, dtype)
            else:
                importance = weight.new_ones(1, columns) if self.hessian is None else self.hessian.diagonal(0, 1, 2)
                grid = weighted_search(weight, format, importance, dtype)
            mask = support_of(weight, Recipe.alone(level))
            nearest = CompressedMatrix(mask, grid.encode(weight), grid)
            yield weight, self._sweeper.round(weight, mask, grid) if self._sweeper else nearest

    def install(self, level: Level, edits: EditLog) -> LayerReport:
        table, start, parts, error, energy = self._table, time.perf_counter(), [], 0.0, 0.0
        for weight, part in self.round(level):
            error += float((part.weight - weight).square().sum())
            energy += float(weight.square().sum())
            parts.append(part.map(lambda tensor: tensor.cpu()))
        matrix, loss = parts[0].map(lambda *tensors: torch.cat(tensors, 1), *parts[1:]), error / max(energy, 1e-30)
        install(table, pack(matrix, header_for(table, level)), edits)
        seconds = time.perf_counter() - start
        return LayerReport(matrix.sparsity, level.bits, loss, 0.0, "rounding", seconds, str(level), table.shape)


@torch.no_grad()
def _hessian_of_head(run: Run, table: Layer) -> torch.Tensor | None:
    """Return that of a head's inputs. It is damped by its mean, so that the rows stay good to look up."""
    heads = [x for x in all_layers(run.model) if x.parameter is table.parameter and not isinstance(x, EmbeddingTable)]
    seen: list[torch.Tensor] = []
    with tapped(heads, lambda _, inputs: seen.append(inputs[0].reshape(-1, table.shape[2]).cpu())):
        for batch in few_samples(run.data.unpadded) if heads else ():
            batch.run(run.model)
    if not (seen and all_finite(x := torch.cat(seen).double()) and x.any()):
        return None
    hessian = x.T @ x / x.square().sum() * table.shape[2]
    return hessian + torch.eye(len(hessian), dtype=hessian.dtype, device="cpu")
