"""OBS on whole columns: which inputs of a matrix to remove from all its rows at once."""

import torch
from torch import Tensor

from .hessian import Curvature

_PANEL = 64


def remove_columns(weight: Tensor, curvature: Curvature, count: int) -> tuple[Tensor, Tensor]:
    """Remove `count` columns, each time the one with the least `‖W[:, p]‖² / A[p, p]`.

    Returns the indices of the kept columns and their updated weights. As in the greedy loop, the
    updates of the two matrices wait for a panel of steps.
    """
    inverse, w = curvature.inverse[0].to(torch.float64, copy=True), weight.to(torch.float64, copy=True)
    gone = torch.zeros(w.shape[1], dtype=torch.bool, device=w.device)
    for start in range(0, count, _PANEL):
        steps = min(_PANEL, count - start)
        factors, shifts = w.new_zeros(steps, w.shape[1]), w.new_zeros(steps, len(w))
        norms, diagonal = w.square().sum(0), inverse.diagonal().clone()
        for step in range(steps):
            p = (norms / diagonal).masked_fill_(gone, torch.inf).argmin()
            root = diagonal[p].rsqrt()
            factor = (inverse[p] - factors[:, p] @ factors) * root
            shift = (w[:, p] - factors[:, p] @ shifts) * root
            overlap = shift @ w - (shifts @ shift) @ factors
            norms += factor * (factor * shift.square().sum() - 2 * overlap)
            diagonal -= factor.square()
            factors[step], shifts[step], gone[p] = factor, shift, True
        inverse.addmm_(factors.T, factors, alpha=-1)
        w.addmm_(shifts.T, factors, alpha=-1)
    kept = (~gone).nonzero()[:, 0]
    return kept, w[:, kept].to(weight.dtype)
