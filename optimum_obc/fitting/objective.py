"""Settling which objective a run can have, and measuring how near the result gets to it."""

from ..calibration.closeness import divergence
from ..calibration.gradients import has_output_hessian, why_no_gradients
from ..calibration.skips import find_residual_layers
from ..config.settings import wants_model_objective
from ..data.calibration import spaced
from ..errors import OBCError, warn
from ..layers.kinds import Layer
from ..report import Report
from .correction import MOST_HELD
from .run import Run


def settle_objective(run: Run, layers: list[Layer], batch_size: int | None) -> None:
    """Give the run the model's objective if it asks for that and gradients can be had, and hold samples out."""
    if not wants_model_objective(run.config):
        return
    if any(map(has_output_hessian, layers)):
        obstacle = why_no_gradients(run.model, run.data.typical, layers, run.loss, run.resources)
        if obstacle and run.config.objective == "model":
            raise OBCError(f'objective="model" needs the model\'s gradients, but {obstacle}. Use objective="layer".')
        if obstacle:
            warn(f'The model has no usable gradients, since {obstacle}. So objective="layer" is used.')
            return
    run.objective = "model"
    was_padded = any(batch.masks for batch in run.data.full)
    run.data = run.data.holding_out(run.model, batch_size)
    if run.loss is not divergence or not was_padded:  # a user's loss shapes the probes, and must see no padding
        run.data = run.data.without_padding()
    called_once = [layer for layer in layers if run.survey.uses[layer].calls == 1]
    for layer in find_residual_layers(run.model, called_once, run.data.typical):
        run.survey.uses[layer].is_residual = True


def measure_closeness(run: Run, report: Report) -> None:
    """Compare the result with the dense model on the samples held out, or else on some calibration samples."""
    batches = run.data.held_out or spaced(run.data.divided()[1] or run.data.unpadded, MOST_HELD)
    report.closeness = run.meter(batches).closeness()
    report.held_out = sum(batch.size for batch in run.data.held_out)
