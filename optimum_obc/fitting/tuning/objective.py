"""What tuning minimizes: the error at each block's output, and at the model's."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ...batches.batch import Batch, tensors_in
from ...calibration.closeness import Loss, relative_error
from ...layers.edits import EditLog
from ...layers.kinds import Convolution, Layer


def find_blocks(model: nn.Module, layers: list[Layer]) -> dict[nn.Module, list[Layer]]:
    """Return the innermost members of a list or a sequence that hold two of these layers or more."""
    lists = [module for module in model.modules() if isinstance(module, nn.ModuleList | nn.Sequential)]
    members = {child: set(child.modules()) for module in lists for child in module.children()}
    held = {
        member: inside
        for member, parts in members.items()
        if not isinstance(member, nn.ModuleList | nn.ModuleDict)
        and len(inside := [layer for layer in layers if layer.module in parts]) > 1
    }
    return {block: inside for block, inside in held.items() if len(members[block] & held.keys()) == 1}


class Objective:
    """The model's divergence, plus the mean relative error of the blocks and of the layers outside any.

    Gradients stop between a transformer's blocks. Across them, a few very sharp directions swamp the
    rest, and no step size descends. Convolutional blocks gain from the whole gradient.
    """

    def __init__(self, model: nn.Module, layers: list[Layer], loss: Loss, edits: EditLog) -> None:
        blocks = find_blocks(model, layers)
        covered = {layer for inside in blocks.values() for layer in inside}
        self._model, self._loss, self._edits = model, loss, edits
        self._watched = [*blocks, *dict.fromkeys(layer.module for layer in layers if layer not in covered)]
        self._cut = {block for block, inside in blocks.items() if not any(isinstance(x, Convolution) for x in inside)}

    def __call__(self, values: dict[str, Tensor], batch: Batch) -> Tensor:
        """Return the loss on a batch, with `values` in place of the model's parameters of those names."""
        targets: dict[nn.Module, list[Tensor]] = defaultdict(list)
        errors: list[Tensor] = []

        def record(module: nn.Module, _: Any, output: Any) -> None:
            targets[module] += [x.clone() for x in _main(output, batch)]

        def compare(module: nn.Module, _: Any, output: Any) -> Any:
            for x in _main(output, batch):
                if targets[module] and (target := targets[module].pop(0)).shape == x.shape:
                    errors.append(relative_error(x, target).cpu())  # blocks may lie on different devices
                    return tree_map_only(Tensor, Tensor.detach, output) if module in self._cut else None
            return None

        with torch.no_grad(), self._edits.undone(), self._hooked(record):
            dense = batch.run(self._model)
        with self._hooked(compare):
            outputs = torch.func.functional_call(self._model, values, *batch.inputs(self._model))
        return torch.as_tensor(self._loss(outputs, dense)).cpu() + sum(errors) / max(1, len(errors))

    @contextmanager
    def _hooked(self, hook: Callable[[nn.Module, Any, Any], Any]) -> Iterator[None]:
        with ExitStack() as stack:
            for module in self._watched:
                stack.enter_context(module.register_forward_hook(hook))
            yield


def _main(output: Any, batch: Batch) -> list[Tensor]:
    """Return the first float tensor, if there is one, without padding."""
    return [batch.real(x) for x in tensors_in(output) if x.is_floating_point()][:1]
