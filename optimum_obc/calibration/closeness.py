"""How far a model's outputs are from the dense model's. This needs no labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..data.batch import Batch, tensors_in
from ..errors import OBCError, first_line
from ..storage.spill import CachedTensor
from .resources import Resources

Loss = Callable[[Any, Any], Any]


def divergence(outputs: Any, dense: Any) -> Tensor:
    """Return KL divergence for outputs named `logits`, and otherwise squared error relative to the dense energy."""
    if is_dataclass(dense) and not isinstance(dense, Mapping):
        outputs, dense = vars(outputs), vars(dense)
    if isinstance(dense, Mapping):
        names = [name for name, value in dense.items() if str(name).endswith("logits") and isinstance(value, Tensor)]
        if names and all(dense[name].shape[-1] > 1 for name in names):
            return torch.stack([_kl(outputs[name], dense[name]).cpu() for name in names]).mean()
        outputs, dense = dict(outputs), dict(dense)
    pairs = [(a, b) for a, b in zip(tensors_in(outputs), tensors_in(dense), strict=True) if b.is_floating_point()]
    if not pairs:
        raise OBCError(
            "The model returns no float tensor, so its outputs cannot be compared with the dense model's. "
            "Pass a loss of your own to compress."
        )
    return torch.stack([relative_error(a, b).cpu() for a, b in pairs]).mean()


def relative_error(value: Tensor, dense: Tensor) -> Tensor:
    dense = dense.float()
    return (value.float() - dense).square().sum() / dense.square().sum().clamp(min=1e-30)


def _kl(logits: Tensor, dense: Tensor) -> Tensor:
    dtype = torch.float64 if dense.is_cpu and dense.numel() < 1 << 20 else torch.float32  # for the mildest levels
    mine, theirs = (x.to(dtype).clamp(min=-1e30).log_softmax(-1) for x in (logits, dense))
    return (theirs.exp() * (theirs - mine)).sum(-1).mean()


def check_loss(loss: Loss, model: nn.Module, batch: Batch) -> None:
    """Refuse a loss that does not work on this model's outputs."""
    outputs = batch.run(model)
    try:
        float(loss(outputs, outputs))
    except (TypeError, ValueError, AttributeError, LookupError, RuntimeError) as error:
        raise OBCError(
            f"The loss failed ({first_line(error)}). It must take (outputs, dense_outputs) and return one number."
        ) from error


class DivergenceMeter:
    """Measures how far the model's outputs have moved since this was made, on some batches."""

    def __init__(self, model: nn.Module, loss: Loss, batches: Sequence[Batch], resources: Resources) -> None:
        self.batches = list(resources.processes.share_of(batches))
        self._model, self._loss, self._processes = model, loss, resources.processes
        self._samples = sum(batch.size for batch in batches)
        self._dense = [
            tree_map_only(Tensor, lambda x: resources.cache.put(x.clone()), batch.run(model)) for batch in self.batches
        ]

    def measure(self) -> float:
        return self.mean(self.local_sum(lambda index: self.batches[index].run(self._model)))

    def local_sum(self, outputs_for: Callable[[int], Any]) -> float:
        """Add up the loss over this process's samples. `outputs_for` runs the batch of an index."""
        total = 0.0
        for index, batch in enumerate(self.batches):
            dense = tree_map_only(CachedTensor, lambda item: item.view(), self._dense[index])
            total += float(self._loss(outputs_for(index), dense)) * batch.size
        return total

    def mean(self, local_sum: float) -> float:
        return float(self._processes.sum(torch.tensor(local_sum, dtype=torch.float64))) / self._samples
