"""How far a solution has shrunk each of a layer's outputs.

Least squares pulls an output toward its mean, and a coarse grid clips its largest weights. That costs little squared
error. But a ReLU or a softmax responds to the largest values alone, so a model that has shrunk is unsure of everything.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ..calibration.moments import Statistics

Shares = Callable[[Tensor], Tensor]  # from a solution's weights, to a share for each row: [groups, rows, 1]
_LEAST_SHARE = 0.5  # no row is scaled up more than twofold, which would mostly magnify noise


def of_deviation(weight: Tensor, statistics: Statistics, rows: slice | None) -> Shares:
    """Compare with the dense model's outputs, which are `weight @ x̃` plus these `rows` of the drift."""
    wanted = _product(weight, statistics.covariance, weight)
    if rows and statistics.coupling is not None and statistics.drift_variance is not None:
        shared = (weight * statistics.coupling[:, rows]).sum(2, keepdim=True)
        wanted += 2 * shared + statistics.drift_variance[:, rows, None]
    return lambda solved: _bounded((_product(solved, statistics.covariance, solved) / wanted).sqrt())


def of_slope(weight: Tensor, hessian: Tensor) -> Shares:
    """For a classifier's head. A class's logit matters only where it is far above its mean, so its slope is kept."""
    along_weight = partial(_product, weight, hessian)
    return lambda solved: _bounded(along_weight(solved) / along_weight(weight))


def _product(left: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
    return (left.to(matrix) @ matrix * right.to(matrix)).sum(2, keepdim=True)


def _bounded(share: Tensor) -> Tensor:
    return share.nan_to_num(1).clamp(_LEAST_SHARE, 1)
