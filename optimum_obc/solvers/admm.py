"""ADMM, which alternates a ridge solve with projection onto what is allowed: a pattern, a grid, or both."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..config.level import Level
from .matrix import CompressedMatrix
from .patterns import project
from .problem import Problem

FIRST_PENALTY, LAST_PENALTY = 0.06, 0.9
STEPS = {"unstructured": 200, "n_of_m": 128, "codes": 98}  # what each needs to settle
_FEWEST_STEPS = 24
_FAST_EFFORT = 80_000  # steps times columns


def schedule(columns: int, method: str, kind: str) -> tuple[int, int]:
    """Return stages, and steps in each. `"fast"` takes fewer on wide layers, where they cost the most."""
    total = STEPS[kind] if method != "fast" else min(max(_FAST_EFFORT // columns, _FEWEST_STEPS), STEPS[kind])
    stages = round((2 * total) ** 0.5)
    return stages, total // stages


def kinds(level: Level) -> list[str]:
    """Return the runs of ADMM that a level takes."""
    return ["n_of_m" if level.n_of_m else "unstructured"] * bool(level.sparsity) + ["codes"] * bool(level.bits)


def prune(problem: Problem) -> CompressedMatrix:
    """Find a mask, and fit the weights on it."""
    support = None if problem.support.all() else problem.support.mT.contiguous()
    mask = problem.support.mT

    def nearest(proposal: Tensor, out: Tensor, last: bool) -> Tensor:
        nonlocal mask
        allowed = proposal if support is None else proposal * support
        mask = project(torch.square(allowed, out=out), problem.level, problem.processes, roughly=not last)
        return torch.mul(allowed, mask, out=out)

    weight = _alternate(problem, nearest, kinds(problem.level)[0])
    kept = mask.mT & problem.support
    return CompressedMatrix(kept, fit(problem, kept, weight))


def quantize(problem: Problem, like: CompressedMatrix) -> CompressedMatrix:
    """Find new codes for the mask and the grid of `like`."""
    assert like.grid
    scale, zero = like.grid.spread(like.mask.shape[-1])
    step, low, high = scale * _norms(problem).mT, -zero, like.grid.top - zero
    if not like.mask.all():
        low, high = low * like.mask, high * like.mask
    step, low, high = (tensor.mT.contiguous() for tensor in (step, low, high))

    def nearest(proposal: Tensor, out: Tensor, last: bool) -> Tensor:
        return torch.div(proposal, step, out=out).round_().clamp_(min=low).clamp_(max=high).mul_(step)

    return CompressedMatrix(like.mask, like.grid.encode(_alternate(problem, nearest, "codes")).contiguous(), like.grid)


def _norms(problem: Problem) -> Tensor:
    return problem.curvature.damped.diagonal(dim1=1, dim2=2).sqrt()[..., None]


def _alternate(problem: Problem, nearest: Callable[[Tensor, Tensor, bool], Tensor], kind: str) -> Tensor:
    """Run ADMM. The penalty grows once a stage, so that a step is a single matrix product.

    The Hessian is scaled to a unit diagonal. `nearest` sees weights in those units, and transposed,
    which makes N:M groups contiguous.
    """
    stages, steps = schedule(problem.weight.shape[-1], problem.level.method, kind)
    norms = _norms(problem)
    hessian = problem.curvature.damped / norms / norms.mT
    dense = (problem.weight.mT * norms).contiguous()
    growth = (LAST_PENALTY / FIRST_PENALTY) ** (1 / (stages - 1))

    allowed, dual = dense.clone(), torch.zeros_like(dense)
    for stage in range(stages):
        pull = _ridge_inverse(hessian, FIRST_PENALTY * growth**stage)
        for step in range(steps):
            offset = allowed.sub_(dual).sub_(dense)
            proposal = dual.add_(dense).baddbmm_(pull, offset)
            allowed = nearest(proposal, offset, (stage, step) == (stages - 1, steps - 1))
            dual = proposal.sub_(allowed)
        dual /= growth
    return (allowed / norms).mT


def fit(problem: Problem, mask: Tensor, start: Tensor, most_steps: int = 60, tolerance: float = 1e-4) -> Tensor:
    """Approach the least-squares weights on a mask, until a step gains less than `tolerance` of the loss."""
    hessian = problem.curvature.damped
    preconditioner = mask / hessian.diagonal(dim1=1, dim2=2)[:, None]
    weight = (start * mask).contiguous()
    residual = (problem.weight - weight) @ hessian
    loss = float(problem.processes.sum(_dot(residual, problem.weight - weight).sum()))
    direction = residual * preconditioner
    size = _dot(residual, direction)
    for _ in range(most_steps):
        image = direction @ hessian
        length = _ratio(size, _dot(direction, image))
        weight.addcmul_(direction, length)
        if float(problem.processes.sum((length * size).sum())) <= tolerance * loss:
            break
        residual.addcmul_(image, length, value=-1)
        steepest = residual * preconditioner
        previous, size = size, _dot(residual, steepest)
        direction = steepest.addcmul_(direction, _ratio(size, previous))
    return weight


def _ridge_inverse(hessian: Tensor, penalty: float) -> Tensor:
    """Return `ρ (H + ρI)⁻¹`."""
    shifted = hessian / penalty
    shifted.diagonal(dim1=1, dim2=2).add_(1)
    return torch.cholesky_inverse(torch.linalg.cholesky(shifted))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0)
