"""Statistics correction: matching the dense model's means and variances, or re-estimating batch norms."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..batches.batch import Batch
from ..batches.calibration import spaced
from ..calibration.closeness import DivergenceMeter, check_loss, divergence, logits_in
from ..calibration.replay import Replay, StopForward
from ..calibration.resources import Resources
from ..config.settings import is_selected
from ..distributed import ProcessGroup
from ..errors import OBCError, warn
from ..layers.edits import EditLog
from .norms import Norm, find_norms, has_running_statistics
from .run import Run

MOST_HELD = 16  # batches
_MOST_BATCHES, _RATIONED_SHARE = 16, 1 / 6  # a mean and a variance need far fewer samples than a Hessian does
# Fitted on ResNet-20 and ResNet-18. With more predictions than these, the plain divergence chooses better.
_FEW_PREDICTIONS, _TEMPERATURE = 64, 4.0


class Channels(NamedTuple):
    positions: Tensor
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Correction:
    kind: str = "none"
    divergence: dict[str, float] = field(default_factory=dict)  # of each kind that was tried
    refused: dict[str, str] = field(default_factory=dict)  # why a norm cannot be corrected


def check_correction(model: nn.Module, correction: str) -> None:
    if correction == "batchnorm" and not any(map(has_running_statistics, model.modules())):
        raise OBCError('correction="batchnorm" needs batch norms, and this model has none. Use "match" or "auto".')


def correct(run: Run) -> Correction:
    """Apply the configured correction. `"auto"` tries each, and keeps the best on the samples held aside."""
    kind = run.config.correction
    if kind == "none":
        return Correction()
    matchable, batch_norms, refused = find_norms(run.model, run.data.trial)
    options = {}
    for name, method, found in (("match", _match, matchable), ("batchnorm", _re_estimate, batch_norms)):
        norms = [norm for norm in found if not is_selected(norm.name, run.config.ignore)]
        if norms:
            options[name] = partial(method, run.model, norms, run.edits, run.resources)
    with run.progress.task("correction", "correcting"), run.progress.timed("correction"):
        if kind in options:
            options[kind](run.data.batches)
            return Correction(kind, refused=refused)
        if kind == "auto" and options and batches_to_try(run):
            return replace(_keep_the_best(run, options), refused=refused)
    if kind != "auto":
        warn(f"correction={kind!r} found no normalization layer to work on, so nothing was corrected.")
    return Correction(refused=refused)


def batches_to_try(run: Run) -> list[Batch]:
    """Return what `"auto"` learns from, or nothing if it is not worth trying."""
    batches, held = run.data.divided()
    if not held or not run.may_need_correction:
        return []
    if not (run.data.is_rationed and run.data.held_out):
        return spaced(batches, _MOST_BATCHES)
    return spaced(run.data.full, min(_MOST_BATCHES, math.ceil(_RATIONED_SHARE * len(run.data.full))))


def _keep_the_best(run: Run, options: Mapping[str, Callable[[list[Batch]], None]]) -> Correction:
    try:
        check_loss(run.loss, run.model, run.data.trial)
    except OBCError as error:
        warn(f"No correction was tried. {error}")
        return Correction()
    meter, mark = _judge(run), len(run.edits)
    harm, best, changes = {"none": meter.measure()}, "none", []
    for name, option in options.items():
        with run.edits.trial():
            option(batches_to_try(run))
            harm[name] = meter.measure()
            if harm[name] < harm[best]:
                best, changes = name, run.edits.since(mark)
    for change in changes:
        run.edits.set(*change)
    return Correction(best, harm)


def _judge(run: Run) -> DivergenceMeter:
    """Return the meter that chooses among corrections.

    A classifier's KL divergence comes from the few samples that it is unsure of, and a small set may have none.
    At a higher temperature, every sample counts.
    """
    held, trial = spaced(run.data.divided()[1], MOST_HELD), run.data.trial
    rows = (logits.shape[:-1].numel() for logits in logits_in(trial.run(run.model)).values())
    predictions = max(rows, default=0) / trial.size * sum(batch.size for batch in held)
    if run.loss is divergence and predictions <= _FEW_PREDICTIONS:
        run = replace(run, loss=partial(divergence, temperature=_TEMPERATURE))
    return run.meter(held)


def _match(model: nn.Module, norms: list[Norm], edits: EditLog, resources: Resources, batches: list[Batch]) -> None:
    mine, sums = resources.processes.share_of(batches), dict[Norm, Tensor]()
    with edits.undone():
        for batch in mine:
            with _summing(norms, batch, sums, of_input=False):
                batch.run(model)
    dense = {norm: _reduced(resources.processes, sums.get(norm)) for norm in norms}
    for norm, now in _in_order(model, norms, resources, batches, of_input=False):
        wanted = dense[norm]
        if wanted is None or wanted.mean.shape != now.mean.shape:  # it has lost channels since
            continue
        if norm.has_bias:
            gain = _gain(wanted.variance, now.variance, now.mean)
            norm.fold(gain, wanted.mean - gain * now.mean, edits)
        else:
            gain = _gain(wanted.variance + wanted.mean**2, now.variance + now.mean**2, now.mean)
            norm.fold(gain, torch.zeros_like(gain), edits)


def _gain(wanted: Tensor, present: Tensor, mean: Tensor) -> Tensor:
    """Return the factor that gives each channel the wanted variance, or 1 for a channel that is constant."""
    return torch.where(present > 1e-10 * mean**2 + 1e-12 * wanted, wanted / present, 1).sqrt()


def _re_estimate(
    model: nn.Module, norms: list[Norm], edits: EditLog, resources: Resources, batches: list[Batch]
) -> None:
    """Replace running statistics by those of all the samples, so that the size of a batch does not matter."""
    for norm, now in _in_order(model, norms, resources, batches, of_input=True):
        if now.positions.min() > 1:
            edits.set(norm.module, "running_mean", now.mean)
            edits.set(norm.module, "running_var", now.variance * now.positions / (now.positions - 1))


def _in_order(
    model: nn.Module, norms: list[Norm], resources: Resources, batches: list[Batch], of_input: bool
) -> Iterator[tuple[Norm, Channels]]:
    """Yield each norm's statistics, with the norms before it already corrected."""
    replay = Replay(
        model, list(resources.processes.share_of(batches)), resources.cache, [norm.module for norm in norms]
    )

    def passes(norm: Norm) -> Tensor | None:
        sums: dict[Norm, Tensor] = {}
        for index, batch in enumerate(replay.batches):
            with _summing([norm], batch, sums, of_input, then_stop=replay.is_called_once(norm.module)):
                replay.run(index)
        if norm in sums and not sums[norm].isfinite().all():
            raise OBCError(f'The statistics of {norm.name} are not finite. Set correction="none", or use float32.')
        return sums.get(norm)

    for index, norm in enumerate(norms):
        replay.advance([later.module for later in norms[index:]])
        if channels := _reduced(resources.processes, replay.attempt(partial(passes, norm))):
            yield norm, channels


@contextmanager
def _summing(
    norms: list[Norm], batch: Batch, sums: dict[Norm, Tensor], of_input: bool, then_stop: bool = False
) -> Iterator[None]:
    """Add up each channel's count, values and squares."""

    def hook(norm: Norm, _: Any, args: tuple[Tensor, ...], output: Tensor) -> None:
        x = args[0] if of_input else output
        x = norm.by_channel(batch.real(x) if norm.axis == -1 else x).float()
        if len(x):
            mean = x.mean(0)
            variance = (x - mean).square_().mean(0).cpu().double()
            mean = mean.cpu().double()
            moments = torch.stack([torch.ones_like(mean), mean, variance + mean**2])
            sums[norm] = sums.get(norm, 0) + len(x) * moments
        if then_stop:
            raise StopForward

    with ExitStack() as stack:
        for norm in norms:
            stack.enter_context(norm.module.register_forward_hook(partial(hook, norm)))
        yield


def _reduced(processes: ProcessGroup, sums: Tensor | None) -> Channels | None:
    parts = [part for part in processes.gather(sums) if part is not None]
    if not parts:
        return None
    count, total, squares = torch.stack(parts).sum(0)
    return Channels(count, total / count, (squares / count - (total / count) ** 2).clamp(min=0))
