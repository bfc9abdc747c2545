"""OBS on groups of columns: which heads, neurons or channels to remove from all of a matrix's rows at once.

Removing a group `S` costs `tr(W_Sᵀ G W_S (A_SS)⁻¹)`, with `A` the inverse Hessian. With `G = L Lᵀ`, that is the
cost for `Lᵀ W` and no `G`. The best weights on the columns that stay do not depend on `G`.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..errors import OBCError
from .output_hessian import times
from .problem import Problem

_PANEL = 64  # columns that go before the two matrices are updated
_CANDIDATES = 2  # a panel's units are chosen among twice as many, which were the cheapest at its start
Allowed = Callable[[Tensor], Tensor]  # from which units are gone, to which may go next


def removal_order(
    problem: Problem, columns: Tensor, count: int, allowed: Allowed | None = None
) -> tuple[Tensor, Tensor]:
    """Remove `count` units greedily, and return them in order, with the loss after each.

    `columns` is `[units, size]`. The loss is `tr(G Δ H Δᵀ)`, in the problem's own units.
    """
    order, size = columns.flatten().to(problem.weight.device), columns.shape[1]
    weight, inverse = problem.weight[0], problem.curvature.inverse[0][order][:, order]
    if problem.output_hessian is not None:
        weight = times(torch.linalg.cholesky(problem.output_hessian.double()).mT.to(weight.dtype), problem.weight)[0]
    weight, gone = weight.T[order], torch.zeros(len(columns), dtype=torch.bool, device=order.device)
    units, losses = [gone.new_zeros(0, dtype=torch.long)], [weight.new_zeros(0)]
    most = 1 if allowed else max(1, _PANEL // size)
    for start in range(0, count, most):
        barred = gone | ~allowed(gone.cpu()).to(gone.device) if allowed else gone
        units.append(_next_units(weight, inverse, size, barred, min(most, count - start)))
        losses.append(_remove(weight, inverse, units[-1], size))
        gone[units[-1]] = True
    return torch.cat(units).cpu(), torch.cat(losses).cpu().double().cumsum(0)


def refit_columns(problem: Problem, kept: Tensor) -> Tensor:
    """Return the least-squares weights on these columns alone."""
    hessian, kept = problem.curvature.damped[0].double(), kept.to(problem.weight.device)
    if not len(kept):
        return problem.weight[..., :0]
    factor = torch.linalg.cholesky(hessian[kept][:, kept])
    return torch.cholesky_solve(hessian[kept] @ problem.weight[0].double().T, factor).T[None].to(problem.weight.dtype)


def _next_units(weight: Tensor, inverse: Tensor, size: int, barred: Tensor, count: int) -> Tensor:
    """Return the next units to go. Each is the cheapest of the candidates, once those before it have gone."""
    by_unit = weight.unflatten(0, (-1, size))
    costs = _costs(by_unit @ by_unit.mT, _diagonal_blocks(inverse, size), barred)
    candidates = costs.argsort(stable=True)[: min(_CANDIDATES * count, int((~barred).sum()))]
    if count == 1:
        return candidates[:1]
    own = _columns_of(candidates, size)
    rows = weight[own].double()
    gram, small = (x.cpu().contiguous().numpy() for x in (rows @ rows.T, inverse[own][:, own].double()))
    return candidates[torch.from_numpy(_greedy_order(gram, small, size, count)).to(candidates.device)]


def _greedy_order(gram: np.ndarray, inverse: np.ndarray, size: int, count: int) -> np.ndarray:
    """Run the greedy loop on `WᵀW` and `A`. NumPy has less overhead than torch for matrices this small."""
    units = np.arange(len(gram) // size)
    order, blocks = [], (len(units), size, len(units), size)
    for _ in range(count):
        grams, inverses = (x.reshape(blocks)[units, :, units] for x in (gram, inverse))
        costs = grams / inverses if size == 1 else np.linalg.solve(inverses, grams)
        order.append(unit := units[costs.trace(axis1=1, axis2=2).argmin()])
        part, units = slice(unit * size, (unit + 1) * size), units[units != unit]
        update = np.linalg.solve(inverse[part, part], inverse[part])  # what each column takes over from the unit
        pull = gram[part] - gram[part, part] @ update / 2
        inverse -= np.einsum("ki,kj->ij", update, inverse[part])
        change = np.einsum("ki,kj->ij", update, pull)
        gram -= change + change.T
    return np.array(order)


def _remove(weight: Tensor, inverse: Tensor, units: Tensor, size: int) -> Tensor:
    """Make the OBS update for these units in place, and return what each adds to the loss."""
    own = _columns_of(units, size)
    factor, has_failed = torch.linalg.cholesky_ex(inverse[own][:, own].double())
    if has_failed:
        raise OBCError("Its Hessian is too ill-conditioned to remove units. Raise damping.")
    shifts, rows = (torch.linalg.solve_triangular(factor.to(x), x[own], upper=False) for x in (weight, inverse))
    weight.addmm_(rows.T, shifts, alpha=-1)
    inverse.addmm_(rows.T, rows, alpha=-1)
    return shifts.square().sum(1).view(-1, size).sum(1)


def _costs(grams: Tensor, blocks: Tensor, barred: Tensor) -> Tensor:
    """Return `tr(W_Sᵀ W_S (A_SS)⁻¹)` for each unit, from both as `[units, size, size]`."""
    if blocks.shape[1] == 1:
        return (grams / blocks).flatten().masked_fill(barred, torch.inf)
    identity = torch.eye(blocks.shape[1], dtype=blocks.dtype, device=blocks.device)
    ratios = torch.linalg.solve(torch.where(barred[:, None, None], identity, blocks), grams)
    return ratios.diagonal(dim1=1, dim2=2).sum(1).masked_fill(barred, torch.inf)


def _diagonal_blocks(matrix: Tensor, size: int) -> Tensor:
    return matrix.unfold(0, size, size).unfold(1, size, size).diagonal().movedim(2, 0)


def _columns_of(units: Tensor, size: int) -> Tensor:
    return (units[:, None] * size + torch.arange(size, device=units.device)).flatten()
