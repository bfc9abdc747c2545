"""Summing a layer's inputs into the statistics that it is solved from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributed import ProcessGroup
from ..errors import OBCError
from ..precision import tensor_cores
from ..solvers.hessian import all_finite

_LEAST_ROWS = 2048  # smaller products would not pay for being added in float64
NOT_FINITE = "Its input holds NaN or infinity. Check the calibration data and the layers before it."
_STRIPE = 128  # the fewest rows in one product of a triangle. Thinner products fall below the rate of `sgemm`.
_SAFE_RANGE = 1e-10, 1e12  # outside it, squares underflow or overflow in float32


@dataclass(frozen=True)
class Statistics:
    """Of inputs `x̃`, and of how far the dense model's inputs `x` lie from them. All in float64."""

    count: Tensor  # [groups]
    mean: Tensor  # [groups, columns]
    covariance: Tensor  # [groups, columns, columns]
    drift: Tensor | None = None  # the mean of P(x - x̃), for the projection P: [groups, k]
    coupling: Tensor | None = None  # its covariance with x̃: [groups, k, columns]
    drift_variance: Tensor | None = None  # [groups, k]
    effective_count: Tensor | None = None  # of equal positions that would tell as much as the weighted ones, after Kish

    @property
    def shares(self) -> Tensor:
        """Each group's weight in the layer's loss. They differ in a cross-attention, and among experts."""
        return (self.count / self.count.max())[:, None, None]

    def energies(self, centred: bool) -> Tensor:
        """Return the mean square of each input, around the mean if `centred`."""
        variances = self.covariance.diagonal(dim1=1, dim2=2)
        return variances if centred else variances + self.mean.square()

    def of_groups(self, groups: slice) -> "Statistics":
        return Statistics(*(x[groups] for x in (self.count, self.mean, self.covariance)))

    def scaled(self, gains: Tensor) -> "Statistics":
        """Return those of inputs that are multiplied by `[groups, 1, columns]` gains. The drift stays as it is."""
        gains = gains.to(self.mean.device)
        coupling = None if self.coupling is None else self.coupling * gains
        covariance = (self.covariance * gains).mul_(gains.mT)
        return replace(self, mean=self.mean * gains[:, 0], covariance=covariance, coupling=coupling)

    def hessian(self, centred: bool = False) -> Tensor:
        """Return `2XXᵀ/n`, around the mean if `centred`."""
        hessian = self.covariance * (2 * self.shares)
        # The covariance of a constant input is rounding noise, of either sign.
        hessian.diagonal(dim1=1, dim2=2).add_(1e-14 * self.mean.square().mean(1, keepdim=True))
        return hessian if centred else hessian.baddbmm_(2 * self.shares * self.mean[..., None], self.mean[:, None])


class _Part(NamedTuple):
    """Inputs that wait to be added. All are multiplied by the roots of their weights already."""

    x: Tensor
    drift: Tensor
    roots: Tensor  # [1, n, 1]


class Moments:
    """Products are taken in float32 around a first guess at the mean, and summed in float64."""

    def __init__(self, groups: int, columns: int, device: torch.device, drift_size: int = 0) -> None:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(groups, *shape, dtype=torch.float64, device=device)

        self._count, self._sum, self._gram = zeros(), zeros(columns), zeros(columns, columns)
        self._origin, self._drift, self._cross = zeros(columns), zeros(drift_size), zeros(drift_size, columns)
        self._drift_squares, self._squared_weights, self._dtype = zeros(drift_size), zeros(), torch.float32
        self._waiting: dict[tuple[int, int], list[_Part]] = {}

    def add(self, groups: slice, x: Tensor, drift: Tensor | None = None, weights: Tensor | None = None) -> None:
        """Add inputs `x`, which are `[groups, n, columns]`, with their `drift` as `[groups, n, k]` and `n` weights."""
        if not x.shape[1]:
            return
        key = groups.indices(len(self._count))[:2]
        if not self._waiting and not _SAFE_RANGE[0] < float(x.abs().max()) < _SAFE_RANGE[1] and x.any():
            self._dtype = torch.float64
        x = x.to(self._sum.device).to(torch.promote_types(x.dtype, self._dtype))
        if key not in self._waiting:
            self._origin[groups], self._waiting[key] = x.mean(1), []
        drift = x.new_zeros(*x.shape[:2], self._drift.shape[1]) if drift is None else drift.to(x.device).to(x)
        part = _Part(x - self._origin[groups, None].to(x.dtype), drift, x.new_ones(1, x.shape[1], 1))
        if weights is not None:
            roots = weights.to(x.device).to(x).sqrt().view(1, -1, 1)
            part = _Part(part.x.mul_(roots), drift * roots, roots)
        self._waiting[key].append(part)
        if sum(part.x.shape[1] for part in self._waiting[key]) >= _LEAST_ROWS or x.numel() > 1 << 20:
            self._flush(key)

    def check(self) -> None:
        for key in self._waiting:
            self._flush(key)
        if not all(map(all_finite, (self._sum, self._gram.diagonal(dim1=1, dim2=2), self._cross))):
            raise OBCError(NOT_FINITE)

    def forget_drift(self) -> None:
        for sums in (self._drift, self._drift_squares, self._cross):
            sums.zero_()

    def finish(self, processes: ProcessGroup) -> Statistics:
        """Sum over the processes. The buffers are handed over, so nothing can be added afterwards."""
        self.check()
        count = processes.sum(self._count).clamp(min=1e-9)
        mean = processes.sum(self._sum + self._count[:, None] * self._origin) / count[:, None]
        offset = self._origin - mean  # Σ(x - mean)² = Σ(x - origin + offset)²
        half = self._sum + self._count[:, None] * offset / 2
        gram = mirrored(self._gram).baddbmm_(torch.stack([half, offset], 2), torch.stack([offset, half], 1))
        covariance = processes.sum(gram).div_(count[:, None, None])
        if not self._drift.shape[1]:
            return Statistics(count, mean, covariance)
        cross = processes.sum(self._cross.baddbmm_(self._drift[..., None], offset[:, None]))
        drift, squares = (processes.sum(sums) / count[:, None] for sums in (self._drift, self._drift_squares))
        coupling, effective = cross.div_(count[:, None, None]), count.square() / processes.sum(self._squared_weights)
        return Statistics(count, mean, covariance, drift, coupling, squares - drift.square(), effective)

    def _flush(self, key: tuple[int, int]) -> None:
        waiting, groups = self._waiting[key], slice(*key)
        if not waiting:
            return
        x, drift, roots = (_joined(list(parts)) for parts in zip(*waiting, strict=True))
        self._count[groups] += roots.square().sum(dtype=torch.float64)
        self._sum[groups] += (roots.mT @ x)[:, 0]
        add_gram(self._gram[groups], x)
        if self._drift.shape[1]:
            self._drift[groups] += (roots.mT @ drift)[:, 0]
            self._squared_weights[groups] += roots.pow(4).sum(dtype=torch.float64)
            self._drift_squares[groups] += drift.square().sum(1)
            with tensor_cores():
                self._cross[groups] += drift.mT @ x
        waiting.clear()


def _stripes(columns: int) -> list[tuple[int, int]]:
    count = max(1, min(columns // _STRIPE, 12))
    size = -(-columns // (16 * count)) * 16
    return [(start, min(start + size, columns)) for start in range(0, columns, size)]


@tensor_cores()
def add_gram(total: Tensor, x: Tensor) -> None:
    """Add the lower triangle of `xᵀx`, for `x` of `[groups, n, columns]`."""
    for start, stop in _stripes(x.shape[2]):
        total[:, start:stop, :stop] += (x[..., start:stop].mT @ x[..., :stop]).to(total.device)


def mirrored(gram: Tensor) -> Tensor:
    """Fill in the upper triangle that `add_gram` leaves out."""
    for start, stop in _stripes(gram.shape[2]):
        gram[:, :start, start:stop] = gram[:, start:stop, :start].mT.clone()
    return gram


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
