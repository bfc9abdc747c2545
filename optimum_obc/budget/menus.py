"""The levels that each layer may choose from."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..calibration.inputs import Wanted
from ..config import OBCConfig
from ..config.level import INT8, Choices, Level, parse_level
from ..config.settings import has_runtime_menu, level_for
from ..layers.kinds import Layer
from ..layers.serving import fused_sets
from ..number_formats.schemes import GGUF_SCHEMES, GGUF_TYPES
from ..runtimes import RUNTIMES

Menus = dict[Layer, list[Level]]


def sparsities(most: float) -> list[float]:
    """Return shares of zeros, of which each removes a tenth of what the one before it left."""
    return [share for step in range(1, 100) if (share := round(1 - 0.9**step, 4)) <= most]


_W8A8 = {"bits": 8, "symmetric": True, "activation_bits": 8}
_W4A4 = {"bits": 4, "symmetric": True, "activation_bits": 4}
MENUS: dict[str, Choices] = {
    "sparse": [{}, *({"sparsity": share} for share in sparsities(0.99))],
    "gpu": [width | pattern for width in (_W8A8, _W4A4) for pattern in ({}, {"sparsity": "2:4"})],
    "cpu": [_W8A8, *(_W8A8 | {"sparsity": share, "block_size": 4} for share in sparsities(0.95))],
    "size": [{}, *({"bits": bits} for bits in (8, 6, 5, 4, 3, 2)), *({"bits": 3, "sparsity": s} for s in (0.75, 0.9))],
    "int8": [{}, INT8],
    "onnxruntime": RUNTIMES["onnxruntime"].levels,
    "gguf": [{"scheme": name} for name in GGUF_TYPES],
}
DEFAULT_MENUS = {"flops": "sparse", "bops": "gpu", "size": "size", "latency": "onnxruntime"}


def has_choices(menus: Menus) -> bool:
    return any(len(menu) > 1 for menu in menus.values())


def harmless_among(menus: Menus, harms: Mapping[Layer, Sequence[float]], most: float) -> frozenset[Layer]:
    """Return the layers that have a fine grid on their menu, with at most this harm."""
    options = ((layer, *pair) for layer, own in harms.items() for pair in zip(menus[layer], own, strict=True))
    return frozenset(layer for layer, level, harm in options if level.is_fine_alone and harm <= most)


def wanted_for_menu(menu: list[Level]) -> Wanted:
    """Return what scoring has to find out about a layer with this menu."""
    return Wanted(frozenset(x.input_format for x in menu if x.input_format), output_hessian=True)


def menu_for(config: OBCConfig, layer: Layer) -> list[Level]:
    """Return a layer's levels. Each starts from the config's settings, and overrides have the last word."""
    budget = config.budget
    assert budget
    entries: Any = budget.levels or DEFAULT_MENUS[budget.metric]
    if budget.runtime and has_runtime_menu(config):
        entries = RUNTIMES[budget.runtime].levels
    if isinstance(budget.timings, dict) and not budget.levels:
        entries = [parse_level(name) for name in budget.timings["layers"].get(layer.name, ["dense"])]
    choices: Choices = []
    for entry in [entries] if isinstance(entries, str) else entries:
        choices += MENUS.get(entry, []) if isinstance(entry, str) else [entry]
    levels = [
        layer.supported(level_for(config, layer.name, choice).for_width(layer.shape[2])) for choice in choices or [{}]
    ]
    fitting = [level for level in dict.fromkeys(levels) if not level.misfit(layer.shape[2])]
    return fitting or [Level()]


def tied_layers(menus: Menus) -> list[list[Layer]]:
    """Return the layers that have to choose alike, if the menus are such as vLLM can serve."""
    levels = [level for menu in menus.values() for level in menu if not level.is_dense]
    if not all(
        x.symmetric and x.scheme not in GGUF_SCHEMES and (x.scheme or x.activation_bits in (None, 8)) for x in levels
    ):
        return []
    return [members for members in fused_sets(menus) if all(menus[x] == menus[members[0]] for x in members)]
