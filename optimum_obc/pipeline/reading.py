"""Reading as much data as the plan needs, and watching the model on it."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from ..calibration.amounts import Depth, rationed, samples_needed, samples_to_hold
from ..calibration.survey import Survey, survey
from ..config import OBCConfig
from ..config.options import Options
from ..config.settings import is_papers_setting, searches_for_closeness, structure_settings
from ..data.batch import Batch
from ..data.batching import trial_size
from ..data.calibration import CalibrationData, read_calibration_data
from ..fitting.recipes import needs_output_hessian
from ..layers.kinds import Experts
from ..layers.plan import Plan


def read_and_survey(
    model: nn.Module,
    processor: Any,
    config: OBCConfig,
    plan: Plan,
    data: Any,
    options: Options,
    echoes: bool,
) -> tuple[CalibrationData, Survey]:
    """A decoder that `echoes` reads its source text again, and not what the model generates."""
    depth = depth_of(config, plan)

    def need(batch: Batch) -> float:
        seen, is_searching = survey(model, list(plan.levels), [batch]), searches_for_closeness(config)
        held = samples_to_hold(seen, is_searching) * (1 + is_searching)
        return samples_needed(seen.uses, depth) + held

    rationing = None if is_papers_setting(config) else need
    calibration = read_calibration_data(data, model, processor, options, rationing, echoes)
    if any(isinstance(layer, Experts) for layer in plan.levels):
        calibration = calibration.without_padding()  # a router would hand it to the experts
    seen = survey(model, plan.counted, _trials(calibration, options.memory_limit is not None))
    return calibration, rationed(seen, depth) if calibration.is_rationed else seen


def depth_of(config: OBCConfig, plan: Plan) -> Depth:
    if config.budget:
        return Depth.MILD if config.budget.metric == "latency" else Depth.DEEP
    is_demanding = structure_settings(config) or config.tuning_steps
    return Depth.DEEP if is_demanding or any(map(needs_output_hessian, plan.levels.values())) else Depth.FINE


def _trials(data: CalibrationData, is_limited: bool) -> Iterator[Batch]:
    """Yield all the samples, a few at a time, and typical ones first. What one takes in memory is not known yet."""
    for batch in [data.typical, *(batch for batch in data.unpadded if batch is not data.typical)]:
        yield from batch.split(2 if is_limited else trial_size(batch))
