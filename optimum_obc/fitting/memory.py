"""The memory that solving one layer takes, and how many of its experts fit at once."""

import torch

from ..layers.kinds import Experts, Layer
from ..solvers import batched
from ..solvers.devices import free_bytes
from ..solvers.recipe import Objective, Recipe, Solver

_MOST_FOR_EXPERTS = 4 << 30  # bytes of a GPU, which is about what the widest layer of an 8B model takes


def layer_bytes(layer: Layer, recipe: Recipe, device: torch.device) -> int:
    """Return the most that solving a layer holds at once, on its device."""
    groups, rows, columns = layer.shape
    if isinstance(layer, Experts):
        together = experts_at_once(layer, recipe, device)
        return _waiting_bytes(layer) + _solver_bytes(together, rows, columns, recipe, device)
    return _solver_bytes(groups, rows, columns, recipe, device)


def experts_at_once(layer: Experts, recipe: Recipe, device: torch.device) -> int:
    """One expert's rows cannot fill a GPU, so several share a sweep. Under pruning they would compete for zeros."""
    if device.type != "cuda" or recipe.solver is not Solver.SWEEP or recipe.level.sparsity:
        return 1
    experts, rows, columns = layer.shape
    room = min((free_bytes(device) - _waiting_bytes(layer)) // 2, _MOST_FOR_EXPERTS)
    return max(1, min(experts, room // _solver_bytes(1, rows, columns, recipe, device)))


def _waiting_bytes(layer: Experts) -> int:
    """Every expert's Hessian is held until the last is solved."""
    experts, _, columns = layer.shape
    return 8 * experts * columns**2


def _solver_bytes(groups: int, rows: int, d: int, recipe: Recipe, device: torch.device) -> int:
    workspace = 0
    if recipe.objective is Objective.FULL:
        workspace = 16 * groups * rows**2 + 12 * groups * d**2 + 16 * groups * rows * d  # `G`, and eigenvectors
    elif recipe.solver in (Solver.EXACT, Solver.REFINED):
        on_cpu = device.type == "cpu"
        workspace = 8 * torch.get_num_threads() * d**2 if on_cpu else batched.workspace_bytes(groups * rows, d, device)
    inverting, solving = 32 * groups * d**2, 24 * groups * d**2 + workspace
    only_rounds = recipe.solver in (Solver.EXACT, Solver.SWEEP) and not recipe.level.sparsity
    copies = (48 if only_rounds else 72) * groups * rows * d
    return max(inverting, solving) + copies
