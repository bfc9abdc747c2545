"""The methods that we compare with. Each takes a layer's problem, as our own solvers do."""

from dataclasses import replace

import torch

from optimum_obc.number_formats import Integers
from optimum_obc.solvers import exact
from optimum_obc.solvers.matrix import CompressedMatrix
from optimum_obc.solvers.patterns import project
from optimum_obc.solvers.scales import range_grid

BLOCK = 128


def _keep(problem, scores):
    return project(scores.mT.contiguous(), problem.level, problem.processes).mT.contiguous()


def _rounded(problem, mask, weight):
    if not problem.level.bits:
        return CompressedMatrix(mask, weight * mask)
    grid = problem.searched_grid(weight * mask)
    return CompressedMatrix(mask, grid.encode(weight * mask), grid)


def rounding(problem):
    """To the nearest point of the paper's searched grid."""
    return _rounded(problem, problem.support, problem.weight)


def magnitude(problem):
    return _rounded(problem, _keep(problem, problem.weight.square()), problem.weight)


def l_obs(problem):
    """Dong et al. 2017: OBS scores and updates, all taken from the first inverse."""
    weight, inverse = problem.weight, problem.curvature.inverse
    diagonal = inverse.diagonal(dim1=1, dim2=2)[:, None]
    mask = _keep(problem, weight.square() / diagonal)
    return _rounded(problem, mask, weight - (weight * ~mask / diagonal) @ inverse)


def adaprune(problem):
    """Hubara et al. 2021, at the optimum that its gradient steps approach: magnitude, then least squares."""
    mask = _keep(problem, problem.weight.square())
    return _rounded(problem, mask, exact.refit(problem, mask))


def sparsegpt(problem):
    """Frantar and Alistarh 2023. With bits, it rounds in the same sweep."""
    grid = problem.searched_grid(problem.weight) if problem.level.bits else None
    return sweep(problem, torch.arange(problem.weight.shape[2]), grid)


def gptq(problem):
    """Frantar et al. 2023, in activation order, on the better of the min-max grid and the searched one."""
    grids = (
        range_grid(problem.weight, Integers(problem.level.bits), problem.storage),
        problem.searched_grid(problem.weight),
    )
    return min((sweep(problem, activation_order(problem), grid) for grid in grids), key=problem.loss)


def activation_order(problem):
    return problem.curvature.damped[0].diagonal().argsort(descending=True)


def sweep(problem, order, grid):
    """Fix one column after another, and spread its error over those to come."""
    level, w = problem.level, problem.weight[0].T[order]
    factor = torch.linalg.cholesky(problem.curvature.inverse[0][order][:, order], upper=True)
    mask = torch.ones_like(w, dtype=torch.bool)
    span = level.n_of_m[1] if level.n_of_m else BLOCK
    for start in range(0, len(w), BLOCK):
        stop = min(start + BLOCK, len(w))
        errors = torch.empty_like(w[start:stop])
        for j in range(start, stop):
            if level.sparsity and j % span == 0:
                scores = (w[j : j + span] / factor.diagonal()[j : j + span, None]).square()
                mask[j : j + span] = project(scores[None], level, problem.processes)[0]
            fixed = w[j] * mask[j]
            if grid:
                fixed = grid.decode(grid.encode(fixed[None, :, None]))[0, :, 0]
            errors[j - start] = (w[j] - fixed) / factor[j, j]
            w[j] = fixed
            w[j + 1 : stop].addr_(factor[j, j + 1 : stop], errors[j - start], alpha=-1)
        w[stop:].addmm_(factor[start:stop, stop:].T, errors, alpha=-1)
    result = CompressedMatrix(mask, w).map(lambda tensor: tensor[order.argsort()].T[None].contiguous())
    return replace(result, entries=grid.encode(result.entries), grid=grid) if grid else result


PRUNING = {"magnitude": magnitude, "L-OBS": l_obs, "AdaPrune": adaprune, "SparseGPT": sparsegpt}
QUANTIZATION = {"rounding": rounding, "GPTQ": gptq}


def rank_one(weight, inverse, grid, fused):
    """OBQ as the paper prints it, batched over rows. `fused` subtracts the outer product without forming it."""
    w, rows = weight.clone(), torch.arange(len(weight))
    inverse, done = inverse.repeat(len(w), 1, 1), torch.zeros_like(w, dtype=torch.bool)
    for _ in range(w.shape[1]):
        error, diagonal = w - grid.decode(grid.encode(w)), inverse.diagonal(dim1=1, dim2=2)
        scores = torch.where(2 * error.abs() > grid.scale, -error.abs(), error.square() / diagonal)
        p = scores.masked_fill_(done, torch.inf).argmin(1)
        column, pivot = inverse[rows, p], diagonal[rows, p][:, None]
        w -= column * error[rows, p][:, None] / pivot
        if fused:
            inverse.baddbmm_(column[..., None], (column / pivot)[:, None], alpha=-1)
        else:
            inverse -= column[..., None] @ (column / pivot)[:, None]
        done[rows, p] = True
    return w
