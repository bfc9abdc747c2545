"""Recording one call of a block as a tree: the modules that it calls, and the torch functions that each of those calls.

The call runs on stand-ins for the modules, which share all their state. So the modules themselves need no hooks.
"""

from functools import partial
from typing import Any

from torch import nn

from .faster import Faster
from .modules import Frozen
from .recording import Call, Listener, record


def call_tree(block: Faster, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """Run the block's original code, and return what it did."""
    tree = _Tree(Call(None))
    stand_in = tree.stand_in(block)
    try:
        record(tree, partial(stand_in.forward, *args, **kwargs))
    finally:  # a recurrent block may keep its state in an attribute
        for module, own, before in tree.states:
            vars(module).update({name: x for name, x in own.items() if before.get(name, tree) is not x})
    return tree.open[0].inner[0]


class _Tree(Listener):
    def __init__(self, root: Call) -> None:
        self.open = [root]
        self.states: list[tuple[nn.Module, dict[str, Any], dict[str, Any]]] = []  # a stand-in's, now and at first

    def hear_function(self, call: Call) -> None:
        self.open[-1].inner.append(call)

    def stand_in(self, module: nn.Module) -> nn.Module:
        stand_in = object.__new__(type(module))
        is_leaf = isinstance(module, Frozen) or not module._modules
        children = {name: x if x is None or is_leaf else self.stand_in(x) for name, x in module._modules.items()}
        vars(stand_in).update(vars(module), _modules=children, forward=partial(self._call, module, stand_in, is_leaf))
        self.states.append((module, vars(stand_in), dict(vars(stand_in))))
        return stand_in

    def _call(self, module: nn.Module, stand_in: Any, is_leaf: bool, /, *args: Any, **kwargs: Any) -> Any:
        self.open[-1].inner.append(call := Call(module, args, kwargs))
        self.open.append(call)
        try:
            kind = stand_in.original if isinstance(stand_in, Faster) else type(stand_in)
            call.output = module.forward(*args, **kwargs) if is_leaf else kind.forward(stand_in, *args, **kwargs)
        finally:
            self.open.pop()
        return call.output
