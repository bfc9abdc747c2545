"""The memory that a run takes, and the refusal of a layer that cannot fit."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import torch

from ..budget.menus import Menus
from ..calibration.gradients import has_output_hessian, hessian_bytes, room_for_hessians
from ..calibration.inputs import chunks
from ..calibration.resources import Resources
from ..config.level import Level
from ..errors import OBCError
from ..fitting.memory import layer_bytes
from ..fitting.recipes import needs_output_hessian
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..report.units import megabytes
from ..solvers.devices import HOST, free_bytes
from ..solvers.recipe import Recipe

OUTPUT_COPIES = 3  # that a divergence or a probe holds at once
_FRAGMENTATION = 1.25  # what real runs took from the system, over the tensors that are counted here
_ACTIVATION_BYTES = 16  # for each input and output of the widest layer: two models, and a temporary in each


def peak_bytes(
    run: Run, levels: Mapping[Layer, Level], tables: Mapping[Layer, Level], menus: Menus
) -> dict[torch.device, int]:
    """Return the most that the run holds on each device, besides the model and the data."""
    resources, uses, batches = run.resources, run.survey.uses, run.data.batches
    memory = _solving_bytes({layer: run.recipes.of(layer, level) for layer, level in levels.items()}, resources)
    if not run.config.sequential and levels:
        together = chunks(run.survey.groups(dict.fromkeys(levels)), resources.memory)
        hessians = (sum(8 * x.shape[0] * x.shape[2] ** 2 for x, *_ in chunk) for chunk in together)
        memory[resources.device_for(next(iter(levels)))] += max(hessians)

    largest = max(batch.extent for batch in batches) / run.data.trial.extent * run.data.trial.size  # in samples
    widest = max((uses[x].positions * x.shape[0] * sum(x.shape[1:]) for x in levels), default=0)
    for place in {layer.parameter.device for layer in levels if layer.parameter.is_cuda}:
        memory[place] += int(_ACTIVATION_BYTES * largest * widest)

    samples = sum(batch.size for batch in batches) / resources.processes.size
    streams = max((12 * samples * uses[x].positions * min(x.shape[1:]) for x in levels), default=0)
    originals = sum(layer.parameter.nbytes for layer in (*levels, *tables))
    fitting = memory[HOST] + min(resources.cache.limit, streams) * run.config.sequential
    fitting += min(resources.cache.limit, originals)

    probed = [x for x, level in levels.items() if has_output_hessian(x) and (menus or needs_output_hessian(level))]
    hessians_held = min(
        sum(hessian_bytes(x, run.recipes.output_block(x)) for x in probed), room_for_hessians(resources.memory)
    )
    backward = min(resources.cache.limit, 2 * largest * run.survey.activation_bytes) if probed else 0
    outputs = run.survey.output_bytes * all(weight.is_cpu for weight in run.model.parameters())
    kept = min(resources.cache.limit, outputs * sum(batch.size for batch in run.data.unseen))
    backward += kept + OUTPUT_COPIES * largest * outputs  # a language model's logits may be most of all
    memory[HOST] = int(_FRAGMENTATION * (max(fitting, backward) + hessians_held * (run.objective == "model")))
    return dict(memory)


def may_fit(layer: Layer, level: Level, resources: Resources) -> bool:
    """Return whether there is room for the layer under `method="fast"`, before its recipe is known."""
    recipe = Recipe.alone(replace(level, method="fast"))
    return layer_bytes(layer, recipe, resources.device_for(layer)) <= _room_for(layer, resources)


def _room_for(layer: Layer, resources: Resources) -> int:
    device = resources.device_for(layer)
    return min(resources.processes.gather(free_bytes(device) if device.type == "cuda" else resources.memory))


def _solving_bytes(recipes: Mapping[Layer, Recipe], resources: Resources) -> dict[torch.device, int]:
    """Return what the largest layer takes on each device, and refuse a layer that cannot fit."""
    memory: dict[torch.device, int] = defaultdict(int, {HOST: 0})
    for layer, recipe in sorted(recipes.items(), key=lambda item: -item[0].shape[2]):
        device = resources.device_for(layer)
        need, room = layer_bytes(layer, recipe, device), _room_for(layer, resources)
        if any(resources.processes.gather(need > room)):
            raise OBCError(
                f"{layer.name} has {layer.shape[1]} rows and {layer.shape[2]} columns, and needs about "
                f"{megabytes(need)} of memory, but {megabytes(room)} is free. "
                f"Leave it out with ignore=[{layer.name!r}], or free more memory."
            )
        memory[device] = max(memory[device], need)
    return memory
