"""Running a model on a GPU that cannot hold it. Each module's weights go there when it is called."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..storage.weights import WeightStore
from .edits import EditLog


def stream(model: nn.Module, device: torch.device, store: WeightStore, edits: EditLog) -> None:
    """Make a model on the host compute on this device. Between calls, its tensors are the host's."""
    for module in model.modules():
        if module is model or _own_tensors(module):
            forward = partial(_forward_on, device, store, module, module.forward)
            edits.set(module, "forward", update_wrapper(forward, module.forward))


def _forward_on(
    device: torch.device,
    store: WeightStore,
    module: nn.Module,
    forward: Callable[..., Any],
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    args, kwargs = tree_map_only(Tensor, lambda x: x.to(device), (args, kwargs))
    resting = {tensor: tensor.data for tensor in _own_tensors(module)}
    try:
        for tensor, data in resting.items():
            tensor.data = store.on_device(data, device)
        return forward(*args, **kwargs)
    finally:
        for tensor, data in resting.items():
            tensor.data = data


def _own_tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(recurse=False), *module.buffers(recurse=False)]
