"""OBS on groups of columns: which heads, neurons or channels to remove from all of a matrix's rows at once.

Removing a group `S` costs `tr(W_Sᵀ G W_S (A_SS)⁻¹)`, with `A` the inverse Hessian. With `G = L Lᵀ`, that is the
cost for `Lᵀ W` and no `G`. The best weights on the columns that stay do not depend on `G`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .problem import Problem

_PANEL = 64
Allowed = Callable[[Tensor], Tensor]  # from which units are gone, to which may go next


def removal_order(
    problem: Problem, columns: Tensor, count: int, allowed: Allowed | None = None
) -> tuple[Tensor, Tensor]:
    """Remove `count` units greedily, and return them in order, with the loss after each.

    `columns` is `[units, size]`. The loss is `tr(G Δ H Δᵀ)`, in the problem's own units.
    """
    weight, order = problem.weight[0].double(), columns.flatten().to(problem.weight.device)
    if problem.output_hessian is not None:
        weight = torch.linalg.cholesky(problem.output_hessian[0].double()).T @ weight
    inverse = problem.curvature.inverse[0][order][:, order].double()
    if columns.shape[1] == 1 and allowed is None:
        units, losses = _remove_columns(weight[:, order], inverse, count)
    else:
        units, losses = _remove_groups(weight[:, order], inverse, columns.shape[1], count, allowed)
    return units.cpu(), losses.cumsum(0).cpu()


def refit_columns(problem: Problem, kept: Tensor) -> Tensor:
    """Return the least-squares weights on these columns alone."""
    hessian, kept = problem.curvature.damped[0].double(), kept.to(problem.weight.device)
    if not len(kept):
        return problem.weight[..., :0]
    factor = torch.linalg.cholesky(hessian[kept][:, kept])
    return torch.cholesky_solve(hessian[kept] @ problem.weight[0].double().T, factor).T[None].to(problem.weight.dtype)


def _remove_columns(w: Tensor, inverse: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """As in the greedy loop, the updates of the two matrices wait for a panel of steps."""
    gone = torch.zeros(w.shape[1], dtype=torch.bool, device=w.device)
    order, losses = gone.new_zeros(count, dtype=torch.long), w.new_zeros(count)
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
            loss = shift.square().sum()
            norms += factor * (factor * loss - 2 * overlap)
            diagonal -= factor.square()
            factors[step], shifts[step], gone[p] = factor, shift, True
            order[start + step], losses[start + step] = p, loss
        inverse.addmm_(factors.T, factors, alpha=-1)
        w.addmm_(shifts.T, factors, alpha=-1)
    return order, losses


def _remove_groups(w: Tensor, inverse: Tensor, size: int, count: int, allowed: Allowed | None) -> tuple[Tensor, Tensor]:
    """Each group is a run of `size` columns."""
    gone = torch.zeros(w.shape[1] // size, dtype=torch.bool, device=w.device)
    order, losses = gone.new_zeros(count, dtype=torch.long), w.new_zeros(count)
    identity = torch.eye(size, dtype=w.dtype, device=w.device)
    for step in range(count):
        blocks = inverse.unfold(0, size, size).unfold(1, size, size).diagonal().movedim(2, 0)
        factors = torch.linalg.cholesky(torch.where(gone[:, None, None], identity, blocks))
        shifts = torch.linalg.solve_triangular(factors, w.T.unflatten(0, (-1, size)), upper=False)
        barred = gone if allowed is None else gone | ~allowed(gone.cpu()).to(w.device)
        scores = shifts.square().sum((1, 2)).masked_fill_(barred, torch.inf)
        unit = int(scores.argmin())
        rows = torch.linalg.solve_triangular(factors[unit], inverse[unit * size : (unit + 1) * size], upper=False)
        w.addmm_(shifts[unit].T, rows, alpha=-1)
        inverse.addmm_(rows.T, rows, alpha=-1)
        gone[unit], order[step], losses[step] = True, unit, scores[unit]
    return order, losses
