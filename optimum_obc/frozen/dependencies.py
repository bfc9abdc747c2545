"""The one list of what a recording depends on. It is checked before each replay.

A recording of a module holds while all of these stay as they were:

1. the class of each module in it;
2. their attributes, which include their children, their hooks and their modes, and those of their configs;
3. where their tensors lie. A tensor's values may change, since a replay reads them there;
4. the buffers of each packed weight;
5. the code that their `forward` can reach, and the registry of attention functions.

What cannot be watched is not recorded: code that no library defines, a hook, or a tensor subclass. And nothing is
replayed while someone looks on, through a global hook, one of torch's modes, or transformers' capture of outputs.
The kind of a call, such as its shapes, is no dependency but the key under which its recording is kept.
"""

from operator import getitem, is_
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as all_modules
from torch.overrides import _get_current_function_mode_stack
from transformers import PreTrainedConfig
from transformers.utils import output_capturing

from .code import Code, is_library_code
from .weight import PackedWeight

_HARMLESS_HOOKS = output_capturing.__name__, f"{__package__}.deferring"  # the files that define them
_HARMLESS_MODES = "torch.utils._device", f"{__package__}.recording"
_IDLE = {
    name for name, x in vars(nn.Module()).items() if "backward" in name or "state_dict" in name or isinstance(x, set)
}
_IDLE |= {"_forward_hooks_with_kwargs", "_forward_hooks_always_called", "_forward_pre_hooks_with_kwargs"}


def has_global_hooks() -> bool:
    return bool(all_modules._global_forward_hooks or all_modules._global_forward_pre_hooks)


def is_harmless_hook(hook: Any) -> bool:
    """Return whether it is ours, or one that transformers leaves behind after `output_hidden_states`."""
    return isinstance(hook, FunctionType) and hook.__globals__["__name__"] in _HARMLESS_HOOKS


class Dependencies:
    """All that a recording of one module depends on.

    The module's own hooks are left out, since they run outside its `forward`.
    """

    def __init__(self, root: nn.Module) -> None:
        self._objects: list[Any] = []  # modules and configs
        self._places: list[tuple[dict[str, Any], str]] = []  # of the values that must stay the very same objects
        self._captured: set[str] = set()  # the outputs that transformers has hooks for
        self._code, self.can_be_watched = Code(), True
        self._add_module(root, is_root=True)
        self.can_be_watched &= self._code.is_from_libraries
        self._objects += self._code.registries[:1]

        self._classes = list(map(type, self._objects))
        self._attributes = [_copied(vars(x)) for x in self._objects]
        self._holders: list[Any] = [holder for holder, _ in self._places]
        self._keys = [key for _, key in self._places]
        self._values: list[Any] = list(map(getitem, self._holders, self._keys))
        self._tensors = [x for x in self._values if type(x) in (Tensor, nn.Parameter) and x.layout == torch.strided]
        self.can_be_watched &= len(self._tensors) == sum(isinstance(x, Tensor) for x in self._values)
        self._addresses = list(map(Tensor.data_ptr, self._tensors))
        self._owners, self._names = zip(*self._code.bindings, strict=True)
        self._meanings = list(self._code.bindings.values())
        self._registered = [(x._global_mapping, dict(x._global_mapping)) for x in self._code.registries[:1]]

    def hold_for(self, root: nn.Module) -> bool:
        """Each check is one pass that runs no Python, since they are made for every token."""
        try:
            return (
                root is self._objects[0]
                and list(map(type, self._objects)) == self._classes
                and list(map(vars, self._objects)) == self._attributes
                and all(map(is_, map(getitem, self._holders, self._keys), self._values))
                and list(map(Tensor.data_ptr, self._tensors)) == self._addresses
                and all(map(is_, map(getattr, self._owners, self._names), self._meanings))
                and all(now == then for now, then in self._registered)
            )
        except (RuntimeError, ValueError, LookupError, AttributeError):  # something is gone, or compares by its values
            return False

    def is_looked_at(self) -> bool:
        """Return whether someone wants to see the steps of this very call."""
        if has_global_hooks() or torch._C._len_torch_dispatch_stack():
            return True
        if torch._C._len_torch_function_stack():
            if any(type(mode).__module__ not in _HARMLESS_MODES for mode in _get_current_function_mode_stack()):
                return True
        return bool(self._captured) and not self._captured.isdisjoint(output_capturing._active_collector.get() or ())

    def _add_module(self, module: nn.Module, is_root: bool = False) -> None:
        if isinstance(module, PackedWeight):  # what it keeps is made anew whenever its buffers change
            self._places.append((vars(module), "_kept"))
            return
        self._add_attributes(module)
        self._places += [(own, name) for own in (module._parameters, module._buffers) for name in own]
        self._code.add_class(type(module))
        if isinstance(original := getattr(type(module), "original", None), type):
            self._code.add_class(original)
        self.can_be_watched &= not module.training and "forward" not in vars(module)
        for hook in () if is_root else (*module._forward_pre_hooks.values(), *module._forward_hooks.values()):
            self._add_hook(hook)
        for child in module.children():
            self._add_module(child)

    def _add_attributes(self, owner: Any) -> None:
        if any(owner is x for x in self._objects):
            return
        self._objects.append(owner)
        for name, value in vars(owner).items():
            is_config = isinstance(value, PreTrainedConfig) or (name == "config" and hasattr(value, "__dict__"))
            if is_config or isinstance(value, Tensor):
                self._places.append((vars(owner), name))
            if is_config:
                self._add_attributes(value)
            self.can_be_watched &= is_library_code(value)
            self._code.add_function(value)

    def _add_hook(self, hook: Any) -> None:
        self.can_be_watched &= is_harmless_hook(hook)
        if is_harmless_hook(hook) and hook.__closure__:
            key = dict(zip(hook.__code__.co_freevars, hook.__closure__, strict=True)).get("key")
            self.can_be_watched &= key is not None
            self._captured |= {key.cell_contents} if key else set()


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    """Copy the containers too, apart from those of hooks that no forward pass runs."""
    return {
        name: x.copy() if isinstance(x, dict | list | set) and name not in _IDLE else x
        for name, x in attributes.items()
    }
