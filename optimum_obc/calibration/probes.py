"""Probes: random numbers computed from a model's outputs, whose gradients show what those outputs are sensitive to.

The mean of `g gᵀ` over a probe's gradients `g` is the Gauss-Newton Hessian of a divergence from the dense
model: of the KL divergence for logits, and of the squared error for anything else. No labels are needed.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..batches.batch import Batch, tensors_in
from .closeness import Loss, divergence, logits_in

HIDDEN_SHARE = 0.5  # the energy of the hidden state's probe, over that of the logits'
# A classifier with few classes is sure of most samples, and its softmax then has no slope. Compression moves logits
# by whole units, though, so those samples matter too.
FEW_CLASSES, TEMPERATURE = 16, 4.0
_MIXED_UNITS = 100  # channels whose sizes differ by more than this are taken to be in different units
_DISTORTION = 0.05  # of an output's size, to see how a user's loss responds
Cotangents = list[tuple[Tensor, Tensor]]  # outputs, each with the probe's gradient at it


class Prober:
    """Draws the probe of one batch."""

    def __init__(self, batch: Batch, loss: Loss, seed: int, hidden_share: float = HIDDEN_SHARE) -> None:
        self._batch, self._loss, self._hidden_share = batch, loss, hidden_share
        self._generator = torch.Generator().manual_seed(seed)

    def cotangents(self, outputs: Any, hidden: Tensor | None, gradient_at: Callable[..., Tensor | None]) -> Cotangents:
        """`hidden` is the base model's last hidden state. `gradient_at(tensor, cotangents)` carries a probe back."""
        logits = [x for x in logits_in(outputs).values() if x.requires_grad]
        if self._loss is not divergence:
            of_outputs = self._shaped_by_loss(outputs)
        elif logits:
            of_outputs = [(x, self._of_logits(x)) for x in logits]
        else:
            floats = [x for x in tensors_in(outputs) if x.requires_grad]
            floats = [hidden] if any(x is hidden for x in floats) and hidden is not None else floats
            of_outputs = [(x, self._of_floats(x, _size_of(floats[0]))) for x in floats]
        if hidden is None or self._loss is not divergence or not self._hidden_share:
            return of_outputs
        if sum(x.numel() for x, _ in of_outputs) >= hidden.numel():
            return of_outputs

        # A head with few outputs shows few directions in each pass, so the hidden state is probed as well.
        reaching, noise = gradient_at(hidden, of_outputs), self._of_floats(hidden, _size_of(hidden))
        if reaching is None or not reaching.any():
            return of_outputs
        noise = noise * reaching.ne(0).any(-1, keepdim=True)  # at the positions that the head reads
        factor = float(noise.float().norm()) / float(reaching.float().norm()) / self._hidden_share**0.5
        return [(hidden, noise), *((x, cotangent * factor) for x, cotangent in of_outputs)]

    def _of_logits(self, logits: Tensor) -> Tensor:
        """Return noise whose covariance is the Hessian of the KL divergence, `diag(p) - p pᵀ`."""
        values = logits.detach().float()
        positions = next((mask for mask in self._batch.masks if mask.shape == logits.shape), None)
        if positions is not None:  # the classes are the tokens, as in question answering
            values = values.masked_fill(~positions.to(values.device), -torch.inf)
        probabilities = (values / TEMPERATURE if values.shape[-1] <= FEW_CLASSES else values).softmax(-1)
        if probabilities.numel() > 1 << 20:  # a class drawn from the softmax has the same covariance, for less work
            draws = torch.rand(*values.shape[:-1], 1, generator=self._generator).to(values.device)
            classes = torch.searchsorted(probabilities.cumsum(-1), draws).clamp(max=values.shape[-1] - 1)
            noise = probabilities.scatter_add_(-1, classes, -torch.ones_like(draws))
        else:
            noise = probabilities.sqrt() * self._noise_like(values)
            noise -= probabilities * noise.sum(-1, keepdim=True)
        return self._without_padding(noise).to(logits.dtype)

    def _of_floats(self, output: Tensor, unit: float) -> Tensor:
        """Return noise relative to the output's size in this `unit`, channel by channel if those differ in kind."""
        values, noise = output.detach().float(), self._noise_like(output)
        size = values.new_tensor(_size_of(output))
        if values.ndim in (2, 3) and values[..., 0].numel() > 1:
            channels = values.flatten(0, -2)
            sizes = channels.square().mean(0).sqrt()
            are_probabilities = (channels.amin(0) >= 0) & (channels.amax(0) <= 1)
            if are_probabilities.any() and sizes.max() > _MIXED_UNITS * sizes.median():  # as in a detector's boxes
                spread = channels.std(0)
                size = torch.maximum(spread, spread.median())  # a class that is absent here must not count the most
        return self._without_padding(noise / (size / unit).clamp(min=1e-6)).to(output.dtype)

    def _shaped_by_loss(self, outputs: Any) -> Cotangents:
        """Distort the outputs, and see how hard the user's loss pulls each value back."""
        found: list[tuple[Tensor, Tensor, Tensor]] = []

        def distorted(x: Tensor) -> Tensor:
            if not x.requires_grad:
                return x
            noise = self._noise_like(x) * _DISTORTION * _size_of(x)
            found.append((x, (x.detach() + noise.to(x.dtype)).requires_grad_(), noise))
            return found[-1][1]

        value = self._loss(
            tree_map_only(Tensor, distorted, outputs), tree_map_only(Tensor, lambda x: x.detach(), outputs)
        )
        # This loss has no gradient, like a count of errors.
        if not isinstance(value, Tensor) or not value.requires_grad:
            self._loss = divergence
            return self.cotangents(outputs, None, lambda *_: None)
        pulls = torch.autograd.grad(value, [moved for _, moved, _ in found], allow_unused=True)
        # The loss's gradient is its Hessian times the noise. A probe needs the Hessian's square root times the noise.
        return [
            (x, ((pull * noise).abs().mul(self._batch.size).sqrt() * pull.sign()).to(x.dtype))
            for (x, _, noise), pull in zip(found, pulls, strict=True)
            if pull is not None
        ]

    def _noise_like(self, x: Tensor) -> Tensor:
        return torch.randn(x.shape, generator=self._generator).to(x.device)

    def _without_padding(self, noise: Tensor) -> Tensor:
        mask = self._batch.mask_for(noise) if noise.ndim > 2 else None
        return noise if mask is None else noise * mask.view(*mask.shape, *[1] * (noise.ndim - 2))


def _size_of(x: Tensor) -> float:
    """Return the root mean square, also where squares would overflow."""
    values = x.detach().float()
    largest = float(values.abs().max()) if values.numel() else 0.0
    return largest * float((values / largest).square().mean().sqrt()) if largest else 1.0
