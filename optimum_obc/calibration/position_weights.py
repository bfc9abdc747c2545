"""How much each position counts in a layer's Hessian: half alike, and half by the energy of its gradient."""

import torch
from torch import Tensor

from ..distributed import ProcessGroup

_BY_GRADIENT = 0.5  # of the Hessian's trace. The rest guards against the noise in one probe for each position.


class PositionWeights:
    """Sees one layer's inputs and then its gradient, batch by batch, as `[positions, channels]`."""

    def __init__(self) -> None:
        self._energies: list[Tensor] = []
        self._totals: list[Tensor] = []  # for each batch: its positions, Σ‖x‖², Σ‖g‖² and Σ‖g‖²‖x‖²
        self._of_inputs = torch.zeros(0)

    def add_inputs(self, x: Tensor) -> None:
        self._of_inputs = _energies(x)
        self._energies.append(torch.zeros_like(self._of_inputs))

    def add_gradient(self, gradient: Tensor) -> None:
        of_inputs, energies = self._of_inputs.to(gradient.device), _energies(gradient)
        if len(energies) == len(of_inputs):  # as it is not under a convolution's stride
            self._energies[-1] = energies
            self._totals.append(
                torch.stack([torch.ones_like(energies), of_inputs, energies, energies * of_inputs]).sum(1)
            )

    def finish(self, processes: ProcessGroup) -> list[Tensor] | None:
        """Return each batch's weights, whose mean over all the batches is 1."""
        totals = (
            torch.stack(self._totals).cpu().double().sum(0) if self._totals else torch.zeros(4, dtype=torch.float64)
        )
        count, of_inputs, of_gradients, of_both = processes.sum(totals).tolist()
        if not 0 < of_both < torch.inf:
            return None
        alike, by_gradient = (1 - _BY_GRADIENT) / of_inputs, _BY_GRADIENT / of_both
        mean = alike + by_gradient * of_gradients / count
        return [energies * (by_gradient / mean) + alike / mean for energies in self._energies]


def _energies(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1, dtype=torch.promote_types(rows.dtype, torch.float32)).square()
