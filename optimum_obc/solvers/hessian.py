"""Damping and inverting Hessians, and the products that solvers need of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import OBCError
from .sweep import Sweeper

RAISED_DAMPINGS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # that are tried in turn on a singular Hessian
# A pivot can fall from inverse[p, p] to 1 / hessian[p, p], so their ratio says how many digits
# the greedy loop may lose. These are the ratios at which three or more digits are left.
_FLOAT32_LIMIT = 2e4
_FLOAT64_LIMIT = 1e10


class Spectrum(NamedTuple):
    """Hessians as `N Q diag(values) Qᵀ N`, with `N` the diagonal matrix of the norms and `Q` the vectors."""

    norms: Tensor  # [groups, size]
    values: Tensor  # [groups, size], with a mean of 1
    vectors: Tensor

    @classmethod
    def of(cls, hessian: Tensor) -> "Spectrum":
        norms = hessian.diagonal(dim1=1, dim2=2).sqrt()
        scaled = hessian / norms[..., None] / norms[:, None]
        try:
            values, vectors = torch.linalg.eigh(scaled)
        except torch.linalg.LinAlgError:  # float32 may not converge on many equal eigenvalues
            values, vectors = (tensor.to(hessian.dtype) for tensor in torch.linalg.eigh(scaled.double()))
        return cls(norms, values.clamp(min=0), vectors.contiguous())

    def to_the_power(self, power: float) -> "Spectrum":
        values = self.values**power
        return self._replace(values=values / values.mean(1, keepdim=True))

    def matrix(self) -> Tensor:
        root = self.vectors * self.norms[..., None] * self.values.sqrt()[:, None]
        return root @ root.mT


@dataclass(frozen=True)
class Curvature:
    """A layer's Hessians, `[groups, columns, columns]`, in the dtype that is safe to solve them in.

    They are divided by `unit`, the mean of their diagonals, so the inputs' scale does not matter.
    """

    damped: Tensor
    inverse: Tensor
    ridge: Tensor  # `R` as `[groups, taps, taps]`, where `R ⊗ I` is what was added. A plain damping has one tap.
    damping: float  # the most of any group
    unit: float

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of(self.damped)

    @cached_property
    def sweeper(self) -> Sweeper:
        """Layers that share their input share its Cholesky factor too."""
        return Sweeper(self.damped)

    @property
    def degrees_of_freedom(self) -> Tensor:
        """The columns that the damping leaves free, in effect: `tr(H (H + R ⊗ I)⁻¹)`, as `[groups, 1, 1]`."""
        by_taps = _within_channels(self.inverse, self.ridge.shape[1]).sum(3, dtype=torch.float64)
        return self.inverse.shape[1] - (self.ridge * by_taps).sum((1, 2), keepdim=True)

    def row_losses(self, error: Tensor) -> Tensor:
        """Return `e H eᵀ` for each row, with the undamped Hessian."""
        added = (self.ridge[:, None] @ error.unflatten(-1, (self.ridge.shape[1], -1))).flatten(-2)
        return ((error @ self.damped - added) * error).sum(-1, dtype=torch.float64)

    def solve(self, right: Tensor) -> Tensor:
        """Return `right (H + λI)⁻¹` for a right side in the units of the original Hessian."""
        return (right / self.unit).to(self.inverse) @ self.inverse


class KernelDamping(NamedTuple):
    """Damping for a convolution, whose columns are the taps of its kernel, with the input channel fastest.

    It adds a share of `S ⊗ I`, where `S` is the Hessian among the taps of an average channel. Neighbouring taps
    see much the same, so their errors add up. A plain damping takes them to be independent.
    """

    taps: int = 1
    share: float = 0.0


def invert(
    hessian: Tensor,
    damping: float | tuple[float, ...],
    double: bool = False,
    may_be_rough: bool = False,
    kernel: KernelDamping | None = None,
) -> Curvature:
    """Damp and invert in float64. A singular Hessian gets the least of `RAISED_DAMPINGS` that does.

    There is one `damping` for all groups, or one for each.
    An inverse that `may_be_rough` is tried in float32 first, since most GPUs take 30 times as long for float64.
    """
    if not all_finite(hessian):
        raise OBCError("The Hessian holds NaN or infinity. Check the calibration data and the layers before this one.")
    means = hessian.diagonal(dim1=-2, dim2=-1).double().mean(-1, keepdim=True)
    unit = float(means.mean()) or 1.0
    relative = torch.where(means > 0, means / unit, 1)
    taps, of_kernel = kernel or KernelDamping()
    by_taps = of_kernel / abs(unit) * _within_channels(hessian, taps).mean(3, dtype=torch.float64)
    asked = damping if isinstance(damping, tuple) else (damping,)
    attempts = [(least, torch.float64) for least in (0.0, *(x for x in RAISED_DAMPINGS if x > min(asked)))]
    for least, precision in [(0.0, torch.float32)] * (may_be_rough and not double) + attempts:
        shares, share = means.new_tensor(asked).clamp(min=least)[:, None], max(least, *asked)
        ridge = by_taps + (shares * relative).expand(-1, taps).diag_embed()
        damped = _damped(hessian, abs(unit), ridge, precision)
        diagonal = damped.diagonal(dim1=-2, dim2=-1).clone()
        factor, failed = torch.linalg.cholesky_ex(damped)
        if failed.any():
            continue
        del damped
        inverse = torch.cholesky_inverse(factor)
        del factor
        amplification = float((inverse.diagonal(dim1=-2, dim2=-1) * diagonal).max())
        if amplification < (_FLOAT64_LIMIT if precision == torch.float64 else _FLOAT32_LIMIT):
            dtype = torch.float64 if double or amplification > _FLOAT32_LIMIT else torch.float32
            inverse = (inverse if inverse.is_contiguous() else inverse.mT).to(dtype).contiguous()
            return Curvature(_damped(hessian, unit, ridge, dtype), inverse, ridge.to(dtype), share, unit)
    raise OBCError(
        f"The Hessian is not positive definite even with damping={share:g}. It must be 2XXᵀ/n for the layer's inputs X."
    )


def _damped(hessian: Tensor, unit: float, ridge: Tensor, dtype: torch.dtype) -> Tensor:
    damped = torch.div(hessian.double(), unit, out=hessian.new_empty(hessian.shape, dtype=dtype))
    _within_channels(damped, ridge.shape[1]).add_(ridge[..., None])
    return damped


def _within_channels(matrix: Tensor, taps: int) -> Tensor:
    """Return a view of the entries between two taps of one channel, as `[groups, taps, taps, channels]`."""
    return matrix.unflatten(2, (taps, -1)).unflatten(1, (taps, -1)).diagonal(dim1=2, dim2=4)


def all_finite(tensor: Tensor) -> bool:
    """Return `isfinite().all()`, in one pass and without a temporary."""
    return tensor.numel() == 0 or bool(torch.stack(tensor.aminmax()).isfinite().all())
