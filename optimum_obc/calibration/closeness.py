"""How far a model's outputs are from the dense model's. This needs no labels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..batches.batch import Batch, tensors_in
from ..errors import OBCError, first_line
from ..storage.spill import CachedTensor
from .resources import Resources

Loss = Callable[[Any, Any], Any]


def divergence(outputs: Any, dense: Any, temperature: float = 1.0) -> Tensor:
    """Return KL divergence for outputs named `logits`, and otherwise squared error relative to the dense energy."""
    if is_dataclass(dense) and not isinstance(dense, Mapping):
        outputs, dense = vars(outputs), vars(dense)
    if isinstance(dense, Mapping):
        names = logits_in(dense)
        if names:
            each = [kl_divergences(outputs[name], dense[name], temperature).mean().cpu() for name in names]
            return torch.stack(each).mean()
        outputs, dense = dict(outputs), dict(dense)
    pairs = [(a, b) for a, b in zip(tensors_in(outputs), tensors_in(dense), strict=True) if b.is_floating_point()]
    if not pairs:
        raise OBCError(
            "The model returns no float tensor, so its outputs cannot be compared with the dense model's. "
            "Pass a loss of your own to compress."
        )
    return torch.stack([relative_error(a, b).cpu() for a, b in pairs]).mean()


def logits_in(outputs: Any) -> dict[str, Tensor]:
    """Return the outputs that are named `logits` and have several classes."""
    named = vars(outputs) if is_dataclass(outputs) and not isinstance(outputs, Mapping) else outputs
    if not isinstance(named, Mapping):
        return {}
    logits = {name: x for name, x in named.items() if str(name).endswith("logits") and isinstance(x, Tensor)}
    return logits if all(x.shape[-1] > 1 for x in logits.values()) else {}


def relative_error(value: Tensor, dense: Tensor) -> Tensor:
    dense = dense.float()
    return (value.float() - dense).square().sum() / dense.square().sum().clamp(min=1e-30)


def kl_divergences(logits: Tensor, dense: Tensor, temperature: float = 1.0) -> Tensor:
    dtype = torch.float64 if dense.is_cpu and dense.numel() < 1 << 20 else torch.float32  # for the mildest levels
    mine, theirs = (x.to(dtype).clamp(min=-1e30).div_(temperature).log_softmax(-1) for x in (logits, dense))
    return (theirs.exp() * (theirs - mine)).sum(-1)


def check_loss(loss: Loss, model: nn.Module, batch: Batch) -> None:
    """Refuse a loss that does not work on this model's outputs."""
    outputs = batch.run(model)
    try:
        float(loss(outputs, outputs))
    except (TypeError, ValueError, AttributeError, LookupError, RuntimeError) as error:
        raise OBCError(
            f"The loss failed ({first_line(error)}). It must take (outputs, dense_outputs) and return one number."
        ) from error


def has_gradient(loss: Loss, model: nn.Module, batch: Batch) -> bool:
    """Return whether the loss can shape a probe. One that counts errors, for example, cannot."""
    if loss is divergence:
        return True
    dense = batch.run(model)
    with torch.enable_grad():
        moved = tree_map_only(Tensor, lambda x: (1.1 * x).requires_grad_() if x.is_floating_point() else x, dense)
        return bool(getattr(loss(moved, dense), "requires_grad", False))


def signature_of(loss: Loss, model: nn.Module, batch: Batch) -> str:
    """Describe a loss by its value on one distorted output, since a function has no fingerprint."""
    dense = batch.run(model)
    distorted = tree_map_only(Tensor, lambda x: 0.7 * x + 0.2 * x.roll(1) if x.is_floating_point() else x, dense)
    return f"{getattr(loss, '__qualname__', '')} {float(loss(distorted, dense)):.3e}"


class DivergenceMeter:
    """Measures how far the model's outputs have moved since this was made, on some batches."""

    def __init__(self, model: nn.Module, loss: Loss, batches: Sequence[Batch], resources: Resources) -> None:
        self.batches = list(resources.processes.share_of(batches))
        self._model, self._loss, self._processes = model, loss, resources.processes
        self.samples = sum(batch.size for batch in batches)
        self._dense = [
            tree_map_only(Tensor, lambda x: resources.cache.put(x.clone()), batch.run(model)) for batch in self.batches
        ]

    def measure(self) -> float:
        return self.mean(self.local_sum(lambda index: self.batches[index].run(self._model)))

    def pairs(self) -> Iterator[tuple[Any, Any]]:
        """Yield the model's outputs and the dense ones, for each of this process's batches."""
        for index, batch in enumerate(self.batches):
            yield batch.run(self._model), self._dense_outputs(index)

    def _dense_outputs(self, index: int) -> Any:
        return tree_map_only(CachedTensor, lambda item: item.view(), self._dense[index])

    def local_sum(self, outputs_for: Callable[[int], Any]) -> float:
        """Add up the loss over this process's samples. `outputs_for` runs the batch of an index."""
        total = 0.0
        for index, batch in enumerate(self.batches):
            total += float(self._loss(outputs_for(index), self._dense_outputs(index))) * batch.size
        return total

    def mean(self, local_sum: float) -> float:
        return float(self._processes.sum(torch.tensor(local_sum, dtype=torch.float64))) / self.samples
