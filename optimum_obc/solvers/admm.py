"""Pruning without the greedy loop: ADMM finds a mask, and conjugate gradients fit the weights."""

import torch
from torch import Tensor

from .matrix import CompressedMatrix
from .patterns import project
from .problem import Problem

FIRST_PENALTY, LAST_PENALTY = 0.04, 2.5
STAGES, STEPS = 16, 10


def prune(problem: Problem) -> CompressedMatrix:
    """Alternate a ridge solve with projection onto the pattern, while the penalty grows.

    The penalty changes once a stage, so that a step is a single matrix product. The Hessian is
    scaled to a unit diagonal, and weights are held transposed, which makes N:M groups contiguous.
    """
    stages, steps = STAGES, STEPS
    norms = problem.curvature.damped.diagonal(dim1=1, dim2=2).sqrt()[..., None]
    hessian = problem.curvature.damped / norms / norms.mT
    dense = (problem.weight.mT * norms).contiguous()
    support = None if problem.support.all() else problem.support.mT.contiguous()
    growth = (LAST_PENALTY / FIRST_PENALTY) ** (1 / (stages - 1))

    sparse, dual = dense.clone(), torch.zeros_like(dense)
    for stage in range(stages):
        pull = _ridge_inverse(hessian, FIRST_PENALTY * growth**stage)
        for step in range(steps):
            offset = sparse.sub_(dual).sub_(dense)
            proposal = dual.add_(dense).baddbmm_(pull, offset)
            allowed = proposal if support is None else proposal * support
            last = (stage, step) == (stages - 1, steps - 1)
            mask = project(torch.square(allowed), problem.level, problem.team, roughly=not last)
            sparse = torch.mul(allowed, mask, out=offset)
            dual = proposal.sub_(sparse)
        dual /= growth
    kept = mask.mT & problem.support
    return CompressedMatrix(kept, fit(problem, kept, (sparse / norms).mT))


def fit(problem: Problem, mask: Tensor, start: Tensor, most_steps: int = 60, tolerance: float = 1e-4) -> Tensor:
    """Approach the least-squares weights on a mask, until a step gains less than `tolerance` of the loss."""
    hessian = problem.curvature.damped
    preconditioner = mask / hessian.diagonal(dim1=1, dim2=2)[:, None]
    weight = (start * mask).contiguous()
    residual = (problem.weight - weight) @ hessian
    loss = float(problem.team.sum(_dot(residual, problem.weight - weight).sum()))
    direction = residual * preconditioner
    size = _dot(residual, direction)
    for _ in range(most_steps):
        image = direction @ hessian
        length = _ratio(size, _dot(direction, image))
        weight.addcmul_(direction, length)
        if float(problem.team.sum((length * size).sum())) <= tolerance * loss:
            break
        residual.addcmul_(image, length, value=-1)
        steepest = residual * preconditioner
        previous, size = size, _dot(residual, steepest)
        direction = steepest.addcmul_(direction, _ratio(size, previous))
    return weight


def _ridge_inverse(hessian: Tensor, penalty: float) -> Tensor:
    """`ρ (H + ρI)⁻¹`."""
    shifted = hessian / penalty
    shifted.diagonal(dim1=1, dim2=2).add_(1)
    return torch.cholesky_inverse(torch.linalg.cholesky(shifted))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0)
