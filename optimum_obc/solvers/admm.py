"""ADMM, which alternates a ridge solve with projection onto what is allowed: a pattern, a grid, or both."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..number_formats.base import nearest as nearest_level
from .hessian import Spectrum
from .matrix import CompressedMatrix
from .output_hessian import diagonal_of
from .patterns import project
from .problem import Problem
from .recipe import Recipe, Solver

STEPS = {"unstructured": 200, "n_of_m": 128, "codes": 98}  # what each needs to settle, for independent rows
_FEWEST_STEPS = 24  # however wide the layer is, since the penalty has to grow gradually
_FAST_EFFORT = 80_000  # steps times columns
# Coupled rows take four products a step, and their Hessians' noise limits what more steps can gain on new data.
_COUPLED_STEPS_BY_BITS = {2: 64, 3: 32, 4: 16}
# The penalty has to grow gradually, and more steps only fit the Hessians' noise.
_FEWEST_COUPLED_STEPS, _MOST_COUPLED_STEPS = 12, 96
_COUPLED_STEPS_FOR_ZEROS = 8  # divided by the density, this gives the steps
_COUPLED_EFFORT = 100_000  # steps times columns. The widest layers have the least data for each, and cost the most.
_COUPLED_FITTING_STEPS = 10  # of conjugate gradients, which start near their end after ADMM


class Schedule(NamedTuple):
    """The penalty grows once a stage, by equal factors."""

    stages: int
    steps: int  # in each stage
    first_penalty: float
    last_penalty: float


def schedule(columns: int, recipe: Recipe, kind: str, is_coupled: bool) -> Schedule:
    """`"fast"` takes fewer steps on wide layers, where they cost the most. Coupled rows get what their level needs."""
    level = recipe.level
    if is_coupled:
        for_zeros = round(_COUPLED_STEPS_FOR_ZEROS / (1 - level.zero_share))
        wanted = _COUPLED_STEPS_BY_BITS.get(level.bits or 0, 0) if kind == "codes" else for_zeros
        wanted = _MOST_COUPLED_STEPS if recipe.is_thorough else min(wanted, _COUPLED_EFFORT // columns)
        return Schedule(min(max(wanted, _FEWEST_COUPLED_STEPS), _MOST_COUPLED_STEPS, STEPS[kind]), 1, 0.1, 0.5)
    total = STEPS[kind]
    if recipe.solver is not Solver.REFINED:
        total = min(max(_FAST_EFFORT // columns, _FEWEST_STEPS), total)
    stages = round((2 * total) ** 0.5)  # each takes an inverse
    return Schedule(stages, total // stages, 0.06, 0.9)


def kinds(recipe: Recipe) -> list[str]:
    """Return the runs of ADMM that a recipe takes."""
    level, has_codes = recipe.level, bool(recipe.format) and recipe.solver is not Solver.SWEEP
    return ["n_of_m" if level.n_of_m else "unstructured"] * bool(level.sparsity) + ["codes"] * has_codes


def prune(problem: Problem) -> CompressedMatrix:
    """Find a mask, and fit the weights on it."""
    support = None if problem.support.all() else problem.support.mT.contiguous()
    mask = problem.support.mT

    def nearest(proposal: Tensor, out: Tensor, last: bool) -> Tensor:
        nonlocal mask
        allowed = proposal if support is None else proposal * support
        mask = project(torch.square(allowed, out=out), problem.level, problem.processes, roughly=not last)
        return torch.mul(allowed, mask, out=out)

    weight = _alternate(problem, nearest, kinds(problem.recipe)[0])
    kept = mask.mT & problem.support
    if problem.output_hessian is None:
        return CompressedMatrix(kept, fit(problem, kept, weight))
    return CompressedMatrix(kept, fit(problem, kept, weight, _COUPLED_FITTING_STEPS, tolerance=2e-3))


def quantize(problem: Problem, like: CompressedMatrix) -> CompressedMatrix:
    """Find new codes for the mask and the grid of `like`."""
    assert like.grid
    scale, low, high = like.grid.limits(like.mask)
    step, low, high = (tensor.mT.contiguous() for tensor in (scale * _norms(problem).mT, low, high))
    table = like.grid.format.table(step)

    def nearest(proposal: Tensor, out: Tensor, last: bool) -> Tensor:
        return torch.mul(nearest_level(torch.div(proposal, step, out=out), low, high, table), step, out=out)

    return CompressedMatrix(like.mask, like.grid.encode(_alternate(problem, nearest, "codes")).contiguous(), like.grid)


def _norms(problem: Problem) -> Tensor:
    """Return the units in which both Hessians have a unit diagonal, as `[groups, columns, rows or 1]`."""
    norms = problem.curvature.damped.diagonal(dim1=1, dim2=2).sqrt()[..., None]
    if problem.output_hessian is None:
        return norms
    known = problem.output_spectrum
    return norms * (known.norms[:, None] if known else diagonal_of(problem.output_hessian, len(norms)).mT.sqrt())


def _alternate(problem: Problem, nearest: Callable[[Tensor, Tensor, bool], Tensor], kind: str) -> Tensor:
    """Run ADMM, whose penalty grows from stage to stage.

    `nearest` sees weights in the units of `_norms`, and transposed, which makes N:M groups contiguous.
    """
    is_coupled = problem.output_hessian is not None
    plan = schedule(problem.weight.shape[-1], problem.recipe, kind, is_coupled)
    stages, steps, first_penalty, last_penalty = plan
    norms = _norms(problem)
    ridge = _CoupledRidge(problem) if is_coupled else _RowRidge(problem)
    dense = (problem.weight.mT * norms).contiguous()
    growth = (last_penalty / first_penalty) ** (1 / (stages - 1))

    allowed, dual = dense.clone(), torch.zeros_like(dense)
    for stage in range(stages):
        ridge.set_penalty(first_penalty * growth**stage)
        for step in range(steps):
            offset = allowed.sub_(dual).sub_(dense)
            proposal = ridge.add_pull(dual.add_(dense), offset)
            allowed = nearest(proposal, offset, (stage, step) == (stages - 1, steps - 1))
            dual = proposal.sub_(allowed)
        dual /= growth
    return (allowed / norms).mT


class _RowRidge:
    """The ridge step for independent rows: one product with `ρ (H + ρI)⁻¹`."""

    def __init__(self, problem: Problem) -> None:
        norms = _norms(problem)
        self._hessian = problem.curvature.damped / norms / norms.mT

    def set_penalty(self, penalty: float) -> None:
        self._pull = _ridge_inverse(self._hessian, penalty)

    def add_pull(self, base: Tensor, offset: Tensor) -> Tensor:
        return base.baddbmm_(self._pull, offset)


class _CoupledRidge:
    """The ridge step for rows that `G` couples. In the eigenvectors of both Hessians, it scales each entry."""

    def __init__(self, problem: Problem) -> None:
        assert problem.output_hessian is not None
        _, input_values, self._inputs = problem.curvature.spectrum
        _, output_values, self._outputs = problem.output_spectrum or Spectrum.of(problem.output_hessian)
        self._values = input_values[..., None] * output_values[:, None]

    def set_penalty(self, penalty: float) -> None:
        self._pull = penalty / (self._values + penalty)

    def add_pull(self, base: Tensor, offset: Tensor) -> Tensor:
        rotated = (self._inputs.mT @ offset @ self._outputs).mul_(self._pull)
        return base.baddbmm_(self._inputs, rotated @ self._outputs.mT)


def fit(problem: Problem, mask: Tensor, start: Tensor, most_steps: int = 60, tolerance: float = 1e-4) -> Tensor:
    """Approach the least-squares weights on a mask, until a step gains less than `tolerance` of the loss.

    A GPU takes all the steps, since asking would make it wait.
    """
    diagonal, axes = problem.curvature.damped.diagonal(dim1=1, dim2=2)[:, None], [2]
    if problem.output_hessian is not None:  # then a group's rows take their steps together
        diagonal, axes = _norms(problem).mT.square(), [1, 2]

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True)

    preconditioner = mask / diagonal
    weight = (start * mask).contiguous()
    residual = problem.times_hessians(problem.weight - weight)
    loss = problem.processes.sum(dot(residual, problem.weight - weight).sum())
    direction = residual * preconditioner
    size = dot(residual, direction)
    for _ in range(most_steps):
        image = problem.times_hessians(direction)
        length = _ratio(size, dot(direction, image))
        weight.addcmul_(direction, length)
        if weight.is_cpu and problem.processes.sum((length * size).sum()) <= tolerance * loss:
            break
        residual.addcmul_(image, length, value=-1)
        steepest = residual * preconditioner
        previous, size = size, dot(residual, steepest)
        direction = steepest.addcmul_(direction, _ratio(size, previous))
    return weight


def _ridge_inverse(hessian: Tensor, penalty: float) -> Tensor:
    """Return `ρ (H + ρI)⁻¹`."""
    shifted = hessian / penalty
    shifted.diagonal(dim1=1, dim2=2).add_(1)
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(shifted).L)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0)
