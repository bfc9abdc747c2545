"""The memory that solving a layer takes, and the refusal of one that cannot fit."""

from collections import defaultdict
from collections.abc import Mapping

import torch

from ..calibration.gradients import has_output_hessian
from ..calibration.resources import Resources
from ..config.level import Level
from ..errors import OBCError
from ..layers.kinds import Experts, Layer
from ..report.units import megabytes
from ..solvers import batched
from ..solvers.devices import free_bytes

HOST = torch.device("cpu")


def layer_bytes(layer: Layer, level: Level, resources: Resources, objective: str = "layer") -> int:
    """Return the most that solving a layer holds at once, on its device."""
    (groups, rows, d), device, waiting = layer.shape, resources.device_for(layer), 0
    if isinstance(layer, Experts):  # they are solved one by one
        groups, waiting = 1, 8 * groups * d**2
    workspace = 0
    if is_coupled(layer, level, objective):
        workspace = 16 * groups * rows**2 + 12 * groups * d**2 + 16 * groups * rows * d  # `G`, and eigenvectors
    elif level.method != "fast":
        on_cpu = device.type == "cpu"
        workspace = 8 * torch.get_num_threads() * d**2 if on_cpu else batched.workspace_bytes(groups * rows, d, device)
    inverting, solving = 32 * groups * d**2, 24 * groups * d**2 + workspace
    copies = (48 if level.method == "exact" else 72) * groups * rows * d
    return waiting + max(inverting, solving) + copies


def is_coupled(layer: Layer, level: Level, objective: str) -> bool:
    return objective == "model" and level.method != "exact" and has_output_hessian(layer)


def room_for(layer: Layer, resources: Resources) -> int:
    device = resources.device_for(layer)
    return min(resources.processes.gather(free_bytes(device) if device.type == "cuda" else resources.memory))


def solving_bytes(levels: Mapping[Layer, Level], resources: Resources, objective: str) -> dict[torch.device, int]:
    """Return what the largest layer takes on each device, and refuse a layer that cannot fit."""
    memory: dict[torch.device, int] = defaultdict(int, {HOST: 0})
    for layer, level in sorted(levels.items(), key=lambda item: -item[0].shape[2]):
        need, room = layer_bytes(layer, level, resources, objective), room_for(layer, resources)
        if any(resources.processes.gather(need > room)):
            raise OBCError(
                f"{layer.name} has {layer.shape[1]} rows and {layer.shape[2]} columns, and needs about "
                f"{megabytes(need)} of memory, but {megabytes(room)} is free. "
                f"Leave it out with ignore=[{layer.name!r}], or free more memory."
            )
        device = resources.device_for(layer)
        memory[device] = max(memory[device], need)
    return memory
