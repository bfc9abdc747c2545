"""The tasks that a job has left, under the keys by which its stages report their progress."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

from ..batches.calibration import spaced
from ..budget import speed_check
from ..budget.measured import anchored_families, scoring_batches
from ..budget.menus import Menus, has_choices
from ..budget.predicted import can_predict
from ..budget.search import SearchSpace
from ..calibration.gradients import has_output_hessian, hessian_bytes, room_for_hessians
from ..calibration.inputs import chunks
from ..config.level import Level
from ..fitting.correction import MOST_HELD, batches_to_try
from ..fitting.loop import layer_stores
from ..fitting.recipes import needs_output_hessian
from ..fitting.removal import work_after_cuts
from ..fitting.run import Run
from ..layers.kinds import Layer
from ..runtimes import speed, timings
from ..runtimes.generation import samples_in
from ..storage.work import WorkStore
from . import flops
from .planning import Job
from .scoring import unscored

# In forward passes of the dense model:
_SEQUENTIAL = 3.0  # both models, each of which runs a part of every block again for the block's next layer
_RANGES = 1.3  # for the grids of activations
_TRIED_RANGES = 30.0  # of the trial batch, to find the layers that a fixed range harms
_REPLAYED = 2.0  # both models, through the layers that a work directory holds
_BACKWARD = 2.3  # there and back, without gradients for the weights
_SEARCH = 3.0  # the dense model, and one or two with noise
_CORRECTION, _TUNING_STEP = 4.0, 4.5  # for each sample that a correction is tried on, or that a step of tuning takes
_WITH_ZEROS = 0.4  # the share of layers that a budget gives a stronger level than the mildest, beside its cuts
_FREEZING = 6000.0  # flops for each weight, to make a draft and lay it out for a runtime


@dataclass(frozen=True)
class Work:
    """A task takes the sum of these."""

    samples: float = 0.0  # that go through the dense model once
    flops: float = 0.0
    seconds: float = 0.0

    def __add__(self, other: "Work") -> "Work":
        return Work(self.samples + other.samples, self.flops + other.flops, self.seconds + other.seconds)

    def __mul__(self, factor: float) -> "Work":
        return Work(factor * self.samples, factor * self.flops, factor * self.seconds)


Tasks = dict[Hashable, Work]


def whole_job(job: Job, space: SearchSpace | None, levels: Mapping[Layer, Level]) -> Tasks:
    """`space` is the budget's, if its prices are known already. `levels` stand for what it will choose."""
    run, structure = job.run, job.structure
    is_cut_at_once = bool(structure.free) and can_predict(run, job.menus)
    work = work_after_cuts(run, structure)
    tasks = {} if is_cut_at_once else _cutting(job, work)
    if not job.menus:
        return tasks | fitting(job, levels, work)
    fitted = fitting(job, levels, WorkStore(), is_probed=can_predict(run, job.menus))
    for layer, menu in job.menus.items() if structure.free else ():
        middling = replace(menu[len(menu) // 2], method=levels[layer].method)
        fitted[layer] = fitted.get(layer, Work()) + Work(flops=_WITH_ZEROS * _solving(run, layer, middling))
    size = _expected_size(job, levels)
    return tasks | _timing(job, space) | _scoring(job, space) | {key: x * size for key, x in fitted.items()}


def likely_levels(job: Job) -> dict[Layer, Level]:
    """A budget has yet to choose. One that can cut will use its mildest level, and any other a middling one."""
    places = {x: min(1, len(menu) - 1) if job.structure.free else len(menu) // 2 for x, menu in job.menus.items()}
    return {layer: job.menus[layer][place] for layer, place in places.items()} or job.plan.levels


def fitting(job: Job, levels: Mapping[Layer, Level], work: WorkStore, is_probed: bool = False) -> Tasks:
    """Return what follows the cuts. If the layers' output Hessians are known already, it `is_probed`."""
    run, tables = job.run, job.plan.tables
    stores = layer_stores(work, levels, tables, run.config.sequential)
    left = {layer: level for layer, level in levels.items() if not stores[layer].exists()}
    groups = run.survey.groups({layer: level.input_format for layer, level in levels.items()})
    tasks: Tasks = {layer: Work(flops=flops.of_table(layer.shape)) for layer in tables}
    tasks |= {layer: Work(flops=_solving(run, layer, level)) for layer, level in left.items()}

    passes = _passes(run, groups) + _RANGES * any(level.activation_bits for level in left.values())
    one_pass = _one_pass(run, [group[0] for group in groups])
    for group in groups if left else ():
        if any(layer in left for layer in group):
            tasks["inputs", group[0]] = one_pass[group[0]] * passes + _statistics(run, group[0], run.config.sequential)
        else:
            tasks["inputs", group[0]] = one_pass[group[0]] * _REPLAYED
    if (probed := [x for x, level in left.items() if needs_output_hessian(level)]) and not is_probed:
        first = next(group[0] for group in groups if any(layer in probed for layer in group))
        tasks["inputs", first] += _probing(run, probed)
    if not run.config.budget and any(level.activation_scheme == "smoothed" for level in levels.values()):
        tasks["ranges"] = Work(_TRIED_RANGES * run.data.trial.size)
    return tasks | _finishing(job)


def _solving(run: Run, layer: Layer, level: Level) -> float:
    recipe, resources = run.recipes.of(layer, level), run.resources
    return flops.of_solving(layer.shape, recipe, resources.device_for(layer), resources.processes.size)


def _samples(run: Run, enough: float = math.inf) -> float:
    """Return how many samples each process takes."""
    return min(enough, run.data.samples * (1 + run.data.augment)) / run.resources.processes.size


def _passes(run: Run, groups: list[list[Layer]]) -> float:
    return _SEQUENTIAL if run.config.sequential else min(1.3, len(chunks(groups, run.resources.memory)))


def _one_pass(run: Run, layers: list[Layer]) -> dict[Layer, Work]:
    """Share out one pass among these layers. The model runs as far as each, on all that any later one needs."""
    uses, shares = run.survey.uses, {}
    for layer in layers:
        enough = max(uses[x].enough_for_inputs for x in layers if uses[x].first >= uses[layer].first)
        shares[layer] = Work(_samples(run, enough) / len(layers))
    return shares


def _statistics(run: Run, layer: Layer, has_drift: bool = False) -> Work:
    use, (groups, _, columns) = run.survey.uses[layer], layer.shape
    positions = use.positions * _samples(run, use.enough_for_inputs)
    products = flops.of_hessian(groups, columns, positions) + flops.of_drift(layer.shape, positions) * has_drift
    return Work(flops=products + flops.of_inverse(layer.shape))


def _probing(run: Run, layers: Iterable[Layer]) -> Work:
    """Return the backward passes, with the output Hessians that they fill."""
    uses, layers = run.survey.uses, list(filter(has_output_hessian, layers))
    if run.objective != "model" or not layers:
        return Work()
    most = sum(batch.size for batch in run.probed)
    probings = {layer: run.probing(layer) for layer in layers}
    samples = {layer: _samples(run, min(most, probing.samples)) for layer, probing in probings.items()}
    held = sum(hessian_bytes(layer, probing.block) for layer, probing in probings.items())
    series = math.ceil(held / room_for_hessians(run.resources.memory))
    products = sum(
        flops.of_hessian(x.shape[0] * x.shape[1] // own.block, own.block, uses[x].positions * samples[x])
        for x, own in probings.items()
    )
    return Work(series * _BACKWARD * max(samples.values()), products)


def _cutting(job: Job, work: WorkStore) -> Tasks:
    run, counts = job.run, job.structure.counts
    left = [block for block in counts if not work.under("neurons", block.consumer.name).exists()]
    one_pass, tasks = _one_pass(run, [block.consumer for block in counts]), Tasks()
    for block in left:
        inputs = _statistics(run, block.consumer, True) + _statistics(run, block.producers[0], True)
        tasks[block] = (
            one_pass[block.consumer] * _SEQUENTIAL + inputs + Work(flops=flops.of_forecast(block.consumer.shape))
        )
    if left:
        tasks[left[0]] += _probing(run, [block.consumer for block in left])
    return tasks


def _scoring(job: Job, space: SearchSpace | None) -> Tasks:
    run, menus = job.run, space.menus if space else job.menus
    consumers = [block.consumer for block in job.structure.free]
    layers = unscored(job, space) if space else list(menus) if has_choices(menus) else consumers
    leaders = [group[0] for group in run.survey.groups(dict.fromkeys(layers))]
    one_pass, tasks = _one_pass(run, leaders), Tasks()
    is_predicted = can_predict(run, menus)
    for layer in layers:
        own = Work(flops=flops.of_forecast(layer.shape)) if is_predicted else _measuring(run, layer, menus)
        tasks["scores", layer] = own + (one_pass[layer] + _statistics(run, layer) if layer in leaders else Work())
    if leaders:
        tasks["scores", leaders[0]] += _probing(run, layers)
    return tasks


def _measuring(run: Run, layer: Layer, menus: Menus) -> Work:
    """Each level that is measured runs the model from its layer on, which is half of it on average."""
    families = anchored_families(menus[layer])
    samples = sum(batch.size for batch in scoring_batches(run.model, run.data)) / run.resources.processes.size
    runs = max(4, sum(len(places) for _, places in families))
    patterns = {replace(x[-1], bits=None, method=x[-1].method.replace("refined", "exact")) for x, _ in families}
    solving = sum(_solving(run, layer, pattern) for pattern in patterns) + runs * flops.of_one_sweep(layer.shape)
    return Work(runs * samples / 2, solving)


def _expected_size(job: Job, levels: Mapping[Layer, Level]) -> float:
    """Return the share of the fitting that is left after a budget's cuts. The dense model runs whatever is cut."""
    budget = job.run.config.budget
    if not budget or not job.structure.free:
        return 1.0
    by_levels = 1.7 if any(level.bits for level in levels.values()) else 1.0
    return 0.25 + 0.75 * min(1.0, by_levels / (budget.reduction or by_levels))


def _timing(job: Job, space: SearchSpace | None) -> Tasks:
    budget, tasks = job.run.config.budget, Tasks()
    samples, weights = samples_in(job.timed), sum(math.prod(x.shape) for x in job.menus)
    if job.timed and not space:
        kinds = {(layer.shape, job.run.survey.uses[layer].positions): menu for layer, menu in job.menus.items()}
        timed = sum(math.prod(shape) * min(len(menu), 6) for (shape, _), menu in kinds.items())
        tasks["prices"] = Work(3 * samples, _FREEZING * timed, 2 * timings.SECONDS)
    if budget and not budget.reduction:
        tasks["search"] = Work(_SEARCH * sum(batch.size for batch in job.run.data.held_out))
    elif budget and budget.runtime:
        draft = Work(3 * samples, _FREEZING * weights, speed_check.DRAFT_SECONDS)
        tasks["draft"] = draft * 2.5  # the usual number
    return tasks


def _finishing(job: Job) -> Tasks:
    run, tasks = job.run, Tasks()
    held = sum(batch.size for batch in run.data.unseen) or run.data.samples / 8
    if run.config.correction != "none":
        tried = sum(batch.size for batch in batches_to_try(run)) if run.config.correction == "auto" else _samples(run)
        judged = sum(batch.size for batch in spaced(run.data.divided()[1], MOST_HELD))
        tasks["correction"] = Work(_CORRECTION * tried + 3 * judged * bool(tried))
    step = run.data.samples / len(run.data.unpadded)
    tasks["tuning"] = Work(_TUNING_STEP * step * run.config.tuning_steps)
    if run.config.budget and run.config.budget.runtime:
        weights = sum(math.prod(layer.shape) for layer in job.menus)
        tasks["speed"] = Work(2 * samples_in(job.timed), _FREEZING * weights / 2, speed.SECONDS)
    return tasks | {"closeness": Work(2.5 * held)}
