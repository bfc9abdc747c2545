"""Reading as much data as the plan needs, and watching the model on it."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from ..batches.batch import Batch
from ..batches.batching import trial_size
from ..batches.calibration import CalibrationData
from ..batches.own_text import can_write, text_length, write_texts
from ..calibration.amounts import Depth, positions_for, rationed, samples_needed, samples_to_hold
from ..calibration.survey import Survey, survey
from ..config import OBCConfig
from ..config.options import Options
from ..config.settings import is_papers_setting, searches_for_closeness, structure_settings
from ..data.reading import read_calibration_data
from ..data.running_text import for_a_language_model
from ..distributed import ProcessGroup
from ..errors import OBCError
from ..fitting.recipes import needs_output_hessian
from ..layers.kinds import Experts, all_layers
from ..layers.plan import Plan
from ..report.progress import Progress

_LEAST_TEXTS = 64  # however narrow the model is, since the tokens of one text are much alike


def read_and_survey(
    model: nn.Module,
    processor: Any,
    config: OBCConfig,
    plan: Plan,
    data: Any,
    options: Options,
    echoes: bool,
    joins_lines: bool,
) -> tuple[CalibrationData, Survey]:
    """A decoder that `echoes` reads its source text again, and not what the model generates."""
    depth = depth_of(config, plan)

    def need(batch: Batch) -> float:
        tried = next(batch.split(2)) if options.memory_limit else batch
        seen, is_searching = survey(model, list(plan.levels), [tried]), searches_for_closeness(config)
        held = samples_to_hold(seen, is_searching) * (1 + is_searching)
        return samples_needed(seen.uses, depth) + held

    data = for_a_language_model(data, model, processor, options) if joins_lines else data
    rationing = None if is_papers_setting(config) else need
    calibration = read_calibration_data(data, model, processor, options, rationing, echoes)
    if any(isinstance(layer, Experts) for layer in plan.levels):
        calibration = calibration.without_padding()  # a router would send padding to the experts
    seen = survey(model, plan.counted, _trials(calibration, options.memory_limit is not None))
    return calibration, rationed(seen, depth) if calibration.is_rationed else seen


def own_text(
    model: nn.Module, processor: Any, options: Options, processes: ProcessGroup, progress: Progress
) -> list[dict[str, Any]]:
    """Let a language model write what its widest layer needs, and a quarter more to be judged on."""
    if not can_write(model):
        raise OBCError("There is no calibration data. Pass a few hundred samples like those that the model will see.")
    length, widest = text_length(model, processor, options.max_length), max(x.shape[2] for x in all_layers(model))
    tokens = (
        length * options.num_samples
        if options.num_samples
        else 1.25 * max(positions_for(widest), _LEAST_TEXTS * length)
    )
    progress.say("No data was given, so the model writes its own calibration text.")
    with progress.titled("writing text"):
        return processes.on_main(lambda: write_texts(model, processor, tokens, options.max_length, options.seed))


def depth_of(config: OBCConfig, plan: Plan) -> Depth:
    if config.budget:
        return Depth.MILD if config.budget.metric == "latency" else Depth.DEEP
    is_demanding = structure_settings(config) or config.tuning_steps
    return Depth.DEEP if is_demanding or any(map(needs_output_hessian, plan.levels.values())) else Depth.FINE


def _trials(data: CalibrationData, is_limited: bool) -> Iterator[Batch]:
    """Yield all the samples, a few at a time, and typical ones first. What one takes in memory is not known yet."""
    for batch in [data.typical, *(batch for batch in data.unpadded if batch is not data.typical)]:
        yield from batch.split(2 if is_limited else trial_size(batch))
