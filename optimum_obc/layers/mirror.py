"""A second set of modules around the same tensors, which can be changed while another thread runs the first."""

import copy
from collections import OrderedDict
from functools import partial
from types import MethodType
from typing import Any, TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)
_CONFIGS = "config", "generation_config"


def mirror_of(model: Module) -> Module:
    """Copy the modules, their configs, and whatever leads from one module to another. All else is shared.

    A deep copy would also take offloaded weights, and would fail on a lock or a process group.
    """
    copies: dict[int, Any] = {}

    def mirrored(value: Any, name: Any = None) -> Any:
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, nn.Module):
            module = copies[id(value)] = object.__new__(type(value))
            vars(module).update(mirrored(dict(vars(value))))
            return module
        if name in _CONFIGS and hasattr(value, "to_dict"):
            return copy.deepcopy(value, copies)
        if type(value) in (dict, OrderedDict):
            return type(value)((key, mirrored(item, key)) for key, item in list(value.items()))
        if type(value) in (list, tuple, set):
            return type(value)(map(mirrored, list(value)))
        if isinstance(value, MethodType):
            return MethodType(value.__func__, mirrored(value.__self__))
        if isinstance(value, partial):
            bound = partial(mirrored(value.func), *mirrored(value.args), **value.keywords)
            vars(bound).update(vars(value))
            return bound
        return value

    mirror: Module = mirrored(model)
    return mirror
