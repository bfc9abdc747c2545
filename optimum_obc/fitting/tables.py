"""Rounding embedding tables.

A row that is only looked up is best at its nearest grid points. But a head that is tied to the table multiplies every
row by its inputs, of which a few are huge. A sweep then keeps the errors out of those directions.
"""

import time

import torch

from ..calibration.fixed_ranges import few_samples
from ..config.level import Level
from ..layers.calls import tapped
from ..layers.kinds import EmbeddingTable, Layer, all_layers
from ..layers.state import header_for, install
from ..report.record import LayerReport
from ..solvers.grid import search_grid
from ..solvers.hessian import all_finite
from ..solvers.matrix import CompressedMatrix
from ..solvers.sweep import Sweeper
from ..storage.packed import pack
from .run import Run

_CHUNK, _SWEPT_CHUNK = 1 << 18, 1 << 21  # weights at a time. A sweep takes a step for each column of each chunk.


def round_table(run: Run, table: Layer, level: Level) -> LayerReport:
    assert level.bits
    start, dtype, device = time.perf_counter(), table.parameter.dtype, run.resources.device_for(table)
    precise = torch.promote_types(dtype, torch.float32)
    hessian = _hessian_of_head(run, table) if run.objective == "model" else None
    sweeper = None if hessian is None else Sweeper.by_diagonal(hessian.to(device, precise)[None])
    parts, error, energy = [], 0.0, 0.0
    for rows in table.matrix().split(max(1, (_SWEPT_CHUNK if sweeper else _CHUNK) // table.shape[2]), 1):
        weight = rows.to(device).to(precise)
        grid, mask = search_grid(weight, level.bits, level.symmetric, None, dtype), weight != 0
        part = sweeper.round(weight, mask, grid) if sweeper else CompressedMatrix(mask, grid.encode(weight), grid)
        error += float((part.weight - weight).square().sum())
        energy += float(weight.square().sum())
        parts.append(part.map(lambda tensor: tensor.cpu()))
    matrix, loss = parts[0].map(lambda *tensors: torch.cat(tensors, 1), *parts[1:]), error / max(energy, 1e-30)
    install(table, pack(matrix, header_for(table, level)), run.edits)
    seconds = time.perf_counter() - start
    return LayerReport(matrix.sparsity, level.bits, loss, 0.0, "rounding", seconds, str(level), table.shape)


@torch.no_grad()
def _hessian_of_head(run: Run, table: Layer) -> torch.Tensor | None:
    """Return that of a tied head's inputs. It is damped by its mean, so that the rows stay good to look up."""
    heads = [x for x in all_layers(run.model) if x.parameter is table.parameter and not isinstance(x, EmbeddingTable)]
    seen: list[torch.Tensor] = []
    with tapped(heads, lambda _, inputs: seen.append(inputs[0].reshape(-1, table.shape[2]).cpu())):
        for batch in few_samples(run.data.unpadded) if heads else ():
            batch.run(run.model)
    if not (seen and all_finite(x := torch.cat(seen).double()) and x.any()):
        return None
    hessian = x.T @ x / x.square().sum() * table.shape[2]
    return hessian + torch.eye(len(hessian), dtype=hessian.dtype, device="cpu")
