"""Everything that can be settled, checked or refused before the work starts."""

from dataclasses import dataclass, replace

from ..batches.batch import Batch, Sample
from ..batches.calibration import CalibrationData
from ..batches.long_texts import long_texts
from ..budget.costs import DenseCosts
from ..budget.menus import Menus, menu_for
from ..calibration.amounts import Depth, fewest_held, held_count, samples_needed, with_coherence
from ..calibration.closeness import check_loss, divergence, signature_of
from ..calibration.gradients import gradient_maps, has_output_hessian, read_positions, why_no_gradients
from ..calibration.resources import Resources
from ..calibration.skips import find_residual_layers
from ..calibration.survey import Survey
from ..config import OBCConfig
from ..config.level import Level
from ..config.options import Options
from ..config.settings import searches_for_closeness, structure_settings, wants_model_objective, wants_shapes_by_budget
from ..errors import OBCError, warn
from ..fitting.correction import check_correction
from ..fitting.recipes import is_lean
from ..fitting.run import Run
from ..fitting.tuning.loop import check_tuning
from ..layers.edits import EditLog
from ..layers.kinds import Convolution, Experts, Layer
from ..layers.plan import Plan, warn_if_most_stays
from ..layers.slots import tensors_of
from ..layers.state import compressed_layers
from ..runtimes import RUNTIMES
from ..runtimes.generation import as_generations
from ..runtimes.speed import batches_to_time
from ..storage.work import WorkStore
from ..structure.plan import StructurePlan, plan_structure
from .memory import OUTPUT_COPIES, may_fit

_BATCH_BYTES = 256 << 20  # of one batch's activations or logits. A larger batch is split.
# The last convolution's coherence is about 1 in a detector, and near its number of positions before an average.
_LEAST_POOLED = 2.0


@dataclass(frozen=True)
class Job:
    """A run, with all that it is to do."""

    run: Run
    plan: Plan
    structure: StructurePlan
    dense_costs: DenseCosts
    menus: Menus  # empty without a budget
    timed: list[Batch]  # what a latency budget runs the model on


def planned(run: Run, plan: Plan, options: Options, may_hold_few: bool = False) -> Job:
    """Plan a run. `may_hold_few` lets a resumed run hold out as few samples as it did when it began."""
    config, uses = run.config, run.survey.uses
    plan = plan.without(_unfit(plan, run.survey, config, run.resources))
    plan.check_not_empty()
    warn_if_most_stays(run.model, plan, config)
    timed = _timed(run, options.batch_size)
    run = replace(run, data=replace(run.data, most_tried=_most_samples(run.survey, run.resources.memory)))
    if run.loss is not divergence or config.budget or config.tuning_steps:
        check_loss(run.loss, run.model, run.data.trial)
    run = _with_objective(run, list(plan.levels))
    offered = [
        x for layer, level in plan.levels.items() for x in (menu_for(config, layer) if config.budget else [level])
    ]
    cuts = bool(structure_settings(config)) or wants_shapes_by_budget(config)
    run = replace(run, is_lean=run.objective == "model" and is_lean(run.model, plan.levels, offered, cuts))
    run = replace(run, may_need_correction=_may_need_correction(run, offered, cuts))
    run = replace(run, data=_with_samples_held_out(run, plan, options.batch_size, may_hold_few))
    if run.objective == "model" and not run.is_fine and run.work.version > 1:
        texts = long_texts(run.model, run.data.unpadded, options.max_length)
        run = replace(run, data=replace(run.data, long_texts=texts))
    check_correction(run.model, config.correction)
    if config.tuning_steps:
        check_tuning(run.model, run.data)
    if run.work.folder or run.resources.processes.size > 1:
        shown = run.data.typical if run.work.version == 1 else run.data.trial
        signature = signature_of(run.loss, run.model, shown) if run.objective == "model" or config.budget else ""
        run = replace(run, work=_scoped(run, signature), loss_signature=signature)
    run = replace(run, data=run.data.in_parts(_most_samples(run.survey, run.resources.memory)))

    structure = plan_structure(run.model, config, list(uses), plan.levels, run.data.trial, run.edits)
    dense_costs = DenseCosts.of(run.model, {layer: use.positions for layer, use in uses.items()}, structure.attention)
    return Job(run, plan, structure, dense_costs, _menus(config, plan, structure, run.edits), timed)


def _may_need_correction(run: Run, levels: list[Level], cuts: bool) -> bool:
    """After mild rounding it gains nothing. On SmolLM2 at 4 bits, trying it would take a sixth of the run."""
    is_mild = not cuts and all(not level.sparsity and (level.bits or 8) >= 4 for level in levels)
    return run.objective == "layer" or not (run.is_fine or (run.is_lean and is_mild))


def _timed(run: Run, batch_size: int | None) -> list[Batch]:
    budget = run.config.budget
    if not (budget and budget.metric == "latency"):
        return []
    batches = batches_to_time(run.model, run.data, batch_size)
    if not (budget.runtime and RUNTIMES[budget.runtime].can_generate):
        return batches
    has_own_batches = not any(isinstance(batch, Sample) for batch in run.data.read)
    return as_generations(run.model, batches, batch_size or (None if has_own_batches else 1))


def _unfit(plan: Plan, survey: Survey, config: OBCConfig, resources: Resources) -> dict[Layer, str]:
    """Return the layers that the survey has shown cannot be compressed, with the reasons."""
    reasons = {}
    for layer, level in plan.levels.items():
        is_fused = isinstance(layer, Experts)
        if layer not in survey.uses:
            reasons[layer] = "it saw no input during calibration" + ", or is not a stack of matrices" * is_fused
        elif is_fused and not config.budget and (misfit := level.misfit(layer.shape[2])):
            reasons[layer] = misfit
        elif is_fused and not may_fit(layer, level, resources):
            reasons[layer] = "the Hessians of its experts do not fit in memory"
        elif not survey.uses[layer].is_plain:
            reasons[layer] = f"{type(layer.module).__name__} computes more than a product with its weight"
    return reasons


def _with_objective(run: Run, layers: list[Layer]) -> Run:
    """Return the run under the model's objective, if it asks for that and gradients can be had."""
    if not wants_model_objective(run.config):
        return run
    if any(map(has_output_hessian, layers)):
        obstacle = why_no_gradients(run.model, run.data.trial, layers, run.loss, run.resources)
        if obstacle and run.config.objective == "model":
            raise OBCError(f'objective="model" needs the model\'s gradients, but {obstacle}. Use objective="layer".')
        if obstacle:
            warn(f'The model has no usable gradients, since {obstacle}. So objective="layer" is used.')
            return run
    run = replace(run, objective="model", survey=_with_skips(run, layers))
    return replace(run, survey=_with_gradient_maps(run, layers)) if run.depth is not Depth.FINE else run


def _with_samples_held_out(run: Run, plan: Plan, batch_size: int | None, may_hold_few: bool) -> CalibrationData:
    """The layers' own objective uses every sample, as the paper does, unless a closeness is searched for."""
    data, is_searching = run.data, searches_for_closeness(run.config)
    if run.objective == "layer" and not is_searching:
        return data
    uses = {layer: run.survey.uses[layer] for layer in plan.levels}
    needed = samples_needed(uses, run.depth) if data.is_rationed else None
    count = held_count(run.survey, data.samples, needed, is_searching)
    if not (is_searching or may_hold_few):
        count = max(count, fewest_held(data.samples))
    was_padded = any(batch.masks for batch in data.full)
    data = data.holding_out(run.model, batch_size, count, count * is_searching, by_passage=run.work.version > 1)
    if any((x.isnan() | x.isposinf()).any() for batch in (*data.held_out, *data.confirming) for x in batch.tensors()):
        raise OBCError("The calibration data holds NaN or infinity. Remove those samples.")  # no layer would see them
    if is_searching and not data.confirming:
        raise OBCError(
            f"{data.samples} samples are too few to find a closeness and confirm it. Pass several hundred, "
            "or ask for a reduction."
        )
    if run.loss is not divergence or not was_padded:  # a user's loss shapes the probes, and must see no padding
        return data.without_padding()
    return data


def _with_skips(run: Run, layers: list[Layer]) -> Survey:
    """Return the survey with the layers that add to a residual stream, and the positions of it that are read."""
    uses, batch = dict(run.survey.uses), run.data.trial
    candidates = [
        x for x in layers if uses[x].calls == 1 and (run.depth is Depth.DEEP or not isinstance(x, Convolution))
    ]
    found = find_residual_layers(run.model, candidates, batch)
    uses |= {layer: replace(uses[layer], is_residual=True) for layer in found}
    if residual := [layer for layer in found if not isinstance(layer, Convolution)]:
        last = max(residual, key=lambda layer: uses[layer].first)
        read = read_positions(run.model, batch, last, run.loss, run.resources)
        for layer in residual:
            is_same_stream = uses[layer].positions == uses[last].positions
            uses[layer] = replace(uses[layer], read=read if is_same_stream else ())
    return replace(run.survey, uses=uses)


def _with_gradient_maps(run: Run, layers: list[Layer]) -> Survey:
    """Return the survey with each convolution's coherence and open share.

    Coherence is used only if the model averages over an image, as a classifier does and a detector does not.
    """
    uses = dict(run.survey.uses)
    convolutions: list[Layer] = [x for x in layers if isinstance(x, Convolution) and uses[x].calls == 1]
    maps = gradient_maps(run.model, run.data.trial, convolutions, run.loss, run.resources)
    pools = bool(maps) and maps[max(maps, key=lambda layer: uses[layer].last)].coherence > _LEAST_POOLED
    for layer, found in maps.items():
        coherence = found.coherence if pools and run.depth is Depth.DEEP else 1.0
        uses[layer] = replace(with_coherence(layer, uses[layer], coherence), open_share=found.open_share)
    return replace(run.survey, uses=uses)


def _menus(config: OBCConfig, plan: Plan, structure: StructurePlan, edits: EditLog) -> Menus:
    """Return a budget's menus, at the shapes that the config fixes. Without a budget, its levels must fit those."""
    with edits.trial():
        structure.apply_shapes(edits)
        if config.budget:
            return {layer: menu_for(config, layer) for layer in plan.levels}
        for block in structure.shares:
            if misfit := plan.levels[block.consumer].misfit(block.consumer.shape[2]):
                raise OBCError(
                    f"After {block.unit.setting}, {block.consumer.name} has a problem: {misfit}. Choose another share."
                )
    return {}


def _most_samples(survey: Survey, memory: int) -> float:
    """Return how many typical samples a batch may hold, so that memory grows with neither tokens nor vocabulary."""
    return min(_BATCH_BYTES, memory / 4) / max(1, survey.activation_bytes, OUTPUT_COPIES * survey.output_bytes)


def _scoped(run: Run, loss_signature: str) -> WorkStore:
    """Return the part of the work directory for these weights, this data and this way of fitting."""
    model = run.model
    settings = model.config.to_dict() if hasattr(model, "config_class") else {}  # type: ignore[union-attr, operator]
    settings = {key: value for key, value in settings.items() if key not in ("_name_or_path", "transformers_version")}
    modules = [(name, type(module).__name__, module.extra_repr()) for name, module in model.named_modules()]
    grids = [state.header.activation for state in compressed_layers(model).values()]
    work = run.work.under(*tensors_of(model).values(), *run.data.identity())
    if len(set(run.resources.processes.gather(work.scope))) > 1:
        raise OBCError(
            "The processes hold different weights or data. Give each the whole of both: compress shards them."
        )
    schemes = [(x.per_token, x.smoothing and x.smoothing.to_bytes()) for x in grids if x and not x.is_plain]
    work = work.under(sorted(settings.items()), modules, grids, run.config.sequential, *schemes)
    if run.objective == "layer":
        return work
    return work.under(run.objective, run.data.seed, loss_signature)
