"""The levels that each layer may choose from."""

from typing import Any

from ..config import OBCConfig
from ..config.level import Level, parse_level
from ..config.settings import has_runtime_menu, level_for
from ..layers.kinds import Layer

Choices = list[dict[str, Any]]


def sparsities(most: float) -> list[float]:
    """Return shares of zeros, of which each removes a tenth of what the one before it left."""
    return [share for step in range(1, 100) if (share := round(1 - 0.9**step, 4)) <= most]


_INT8 = {"bits": 8, "symmetric": True, "activation_bits": 8}
_INT7 = _INT8 | {"bits": 7}  # without VNNI, the fastest kernels overflow on eight bits
_BLOCK_SHARES = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_INT4 = {"bits": 4, "symmetric": True, "activation_bits": 4}
MENUS: dict[str, Choices] = {
    "sparse": [{}, *({"sparsity": share} for share in sparsities(0.99))],
    "gpu": [width | pattern for width in (_INT8, _INT4) for pattern in ({}, {"sparsity": "2:4"})],
    "cpu": [_INT8, *(_INT8 | {"sparsity": share, "block_size": 4} for share in sparsities(0.95))],
    "size": [{}, *({"bits": bits} for bits in (8, 6, 5, 4, 3, 2)), *({"bits": 3, "sparsity": s} for s in (0.75, 0.9))],
    "int8": [{}, _INT7],
    "onnxruntime": [{}, _INT7, {"bits": 4, "group_size": 32}],
}
RUNTIME_MENUS: dict[str, Choices] = {
    "torch": [{}],
    "frozen": [
        {},
        _INT7,
        *(_INT7 | {"sparsity": share, "block_size": 4} for share in _BLOCK_SHARES),
        {"bits": 4, "group_size": 128},
    ],
    "onnxruntime": MENUS["onnxruntime"],
    "openvino": MENUS["onnxruntime"],
}
DEFAULT_MENUS = {"flops": "sparse", "bops": "gpu", "size": "size", "latency": "onnxruntime"}


def menu_for(config: OBCConfig, layer: Layer) -> list[Level]:
    """Return a layer's levels. Each starts from the config's settings, and overrides have the last word."""
    budget = config.budget
    assert budget
    entries: Any = budget.levels or DEFAULT_MENUS[budget.metric]
    if budget.runtime and has_runtime_menu(config):
        entries = RUNTIME_MENUS[budget.runtime]
    if isinstance(budget.timings, dict) and not budget.levels:
        entries = [parse_level(name) for name in budget.timings["layers"].get(layer.name, ["dense"])]
    choices: Choices = []
    for entry in [entries] if isinstance(entries, str) else entries:
        choices += MENUS.get(entry, []) if isinstance(entry, str) else [entry]
    levels = (layer.supported(level_for(config, layer.name, choice)) for choice in choices or [{}])
    fitting = [level for level in dict.fromkeys(levels) if not level.misfit(layer.shape[2])]
    return fitting or [Level()]
