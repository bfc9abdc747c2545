"""The loss `tr(G Δ H Δᵀ)` that a level will have, without solving for it.

A weight that moves by `δ` on its own costs `δ² G[i, i] H[j, j]`. But the columns that are still free make up for
most of that. What they leave is the variance of column `j` given those columns, which is a pivot of the Cholesky
factorization. So, with the columns in a random order:

    loss of zeros    = Σ cost of the cheapest weights      × the pivot after as many columns as stay
    loss of rounding = Σ cost of a twelfth of a step squared × the mean pivot

Each has a factor for what the solvers gain beyond that. The factors are geometric means over twelve layers of
DistilBERT, with the loss taken on unseen samples. Single layers lie within about 1.4 times of the forecast.

Formats that differ by less than that, as llama.cpp's do, are told apart by sweeping a few of the rows.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..config.level import Level
from ..distributed import SINGLE_PROCESS
from ..number_formats import NumberFormat, grouped
from .output_hessian import diagonal_of, times
from .patterns import project
from .scales import range_grid, weighted_search
from .sweep import Sweeper

# The solvers' loss, as a share of the forecast before their updates. These are fitted constants.
_OF_ZEROS, _OF_A_FINE_GRID, _OF_EACH_BIT = 0.55, 0.75, 0.065
_WINDOW = 0.2  # pivots are averaged over this share to either side of their place
_SWEPT_ROWS = 48  # that stand for the layer, so that trying a scheme costs a small part of solving it
_MOST_SORTED = 1 << 18  # the most costs that are sorted. A larger layer's are sampled.


class Forecast:
    def __init__(self, weight: Tensor, hessian: Tensor, output_hessian: Tensor) -> None:
        """All are `[groups, …]`, and the Hessians are damped."""
        self._weight, self._hessian, self._output_hessian = weight, hessian, output_hessian
        self.device = weight.device
        self._inputs, self._outputs = hessian.diagonal(dim1=1, dim2=2), diagonal_of(output_hessian, len(weight))
        self._curvatures, self._sweeper = self._outputs * self._inputs[:, None], Sweeper(hessian)
        self._totals: dict[int, Tensor] = {}

    def energy(self) -> float:
        """Return the loss of removing every weight."""
        return float((self._weighted * (self._weight @ self._hessian)).sum(dtype=torch.float64))

    def of_weights(self, level: Level, gains: Tensor | float = 1.0) -> float:
        """`gains` are those of each column's smoothing."""
        return self._of_zeros(level) + (1 - level.zero_share) * self._of_rounding(level, gains)

    def of_input_noise(self, variances: Tensor | float) -> float:
        """Return the loss of independent noise on each input, with this variance in the units of the Hessian."""
        return float(((self._weighted * self._weight).sum(1, keepdim=True) * variances).sum(dtype=torch.float64))

    @cached_property
    def _weighted(self) -> Tensor:
        return times(self._output_hessian, self._weight)

    @cached_property
    def _pivots(self) -> Tensor:
        """The share of a column's variance that so many others do not explain."""
        order = torch.randperm(self._hessian.shape[1], generator=torch.Generator().manual_seed(0))
        shuffled = self._hessian[:, order.to(self._hessian.device)][..., order.to(self._hessian.device)]
        pivots = torch.linalg.cholesky(shuffled).diagonal(dim1=1, dim2=2).square()
        return (pivots / shuffled.diagonal(dim1=1, dim2=2)).mean(0)

    def _of_zeros(self, level: Level) -> float:
        if not level.sparsity:
            return 0.0
        if level.n_of_m:
            costs = (self._weight.square() * self._curvatures).mT
            alone = float((costs * ~project(costs, level, SINGLE_PROCESS)).sum(dtype=torch.float64))
        else:
            totals = self._running_totals(level.block_size)
            alone = float(totals[min(round(level.zero_share * (len(totals) - 1)), len(totals) - 1)])
        staying = (1 - level.zero_share) * (len(self._pivots) - 1)
        pivots = self._pivots[int((1 - _WINDOW) * staying) : int((1 + _WINDOW) * staying) + 1]
        return _OF_ZEROS * alone * float(pivots.mean())

    def _running_totals(self, block_size: int) -> Tensor:
        """Return the cost of removing none of the cheapest blocks, one, two, and so on."""
        if block_size not in self._totals:
            costs = (self._weight.square() * self._curvatures).unflatten(2, (-1, block_size)).sum(3).flatten().cpu()
            stride = len(costs) // _MOST_SORTED | 1  # an odd one, so that it does not follow a few columns
            sample = torch.cat([costs.new_zeros(1), costs[::stride]]).sort().values
            self._totals[block_size] = sample.double().cumsum(0) * len(costs) / (len(sample) - 1)
        return self._totals[block_size]

    def _of_rounding(self, level: Level, gains: Tensor | float) -> float:
        if not (level.bits and level.format):
            return 0.0
        if level.scheme:
            return self._of_a_sweep(level.format)
        steps = range_grid(self._weight / gains, level.format, self._weight.dtype).scale
        curvatures = grouped(self._curvatures * gains**2 * (self._weight != 0), level.group_size).sum(-1)
        alone = float((steps.square() / 12 * curvatures).sum(dtype=torch.float64))
        factor = _OF_A_FINE_GRID if level.has_fine_grid else _OF_EACH_BIT * level.bits
        return factor * alone * float(self._pivots.mean())

    def _of_a_sweep(self, format: NumberFormat) -> float:
        """The rows are drawn by their share in the loss, so that the few that count the most are among them."""
        shares = (self._curvatures * self._weight.square()).sum((0, 2)).double()
        marks = (torch.arange(_SWEPT_ROWS, device=self.device) + 0.5) * shares.sum() / _SWEPT_ROWS
        rows = torch.searchsorted(shares.cumsum(0), marks).clamp(max=len(shares) - 1)
        weight = self._weight[:, rows]
        grid = weighted_search(weight, format, self._inputs, weight.dtype)
        error = self._sweeper.round(weight, torch.ones_like(weight, dtype=torch.bool), grid).weight - weight
        losses = (self._outputs[:, rows] * (error @ self._hessian) * error).sum((0, 2))
        return float((losses / shares[rows]).nan_to_num(0).mean() * shares.sum())
