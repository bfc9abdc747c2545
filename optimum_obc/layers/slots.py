"""Reading and writing a module's tensors, also when accelerate keeps them off the module."""

from collections import ChainMap
from typing import Any

from torch import Tensor, nn


def read(module: nn.Module, name: str) -> Tensor:
    hook = offloading_hook(module, name)
    tensor: Tensor = hook.weights_map[name] if hook else getattr(module, name)
    return tensor.detach()


def write(module: nn.Module, name: str, value: Tensor) -> None:
    """Point the parameter at other memory. The old memory is left as it was, and ties hold."""
    hook, tensor = offloading_hook(module, name), getattr(module, name)
    if hook:
        if not isinstance(hook.weights_map, ChainMap):
            hook.weights_map = ChainMap({}, hook.weights_map)
        hook.weights_map[name] = value
        value = value.to(tensor.device)
    tensor.data = value


def offloading_hook(module: nn.Module, name: str) -> Any:
    outer = vars(module).get("_hf_hook")
    for hook in getattr(outer, "hooks", [outer]):
        if getattr(hook, "offload", False) and (name in module._parameters or hook.offload_buffers):
            return hook
    return None


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """Return the `state_dict`, with offloaded tensors read in, and the very same object for tied ones."""
    result, seen = {}, {}
    for key, tensor in model.state_dict(keep_vars=True).items():
        if isinstance(tensor, Tensor):
            if id(tensor) not in seen:
                path, _, name = key.rpartition(".")
                seen[id(tensor)] = read(model.get_submodule(path), name) if tensor.is_meta else tensor.detach()
            result[key] = seen[id(tensor)]
    return result
