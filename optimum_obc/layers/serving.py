"""What servers expect of a model's layers. They go by names, so this does too."""

import re
from collections.abc import Iterable, Mapping

from torch import nn

from ..config.level import Level
from ..number_formats.schemes import MIX
from .kinds import Convolution, Layer

# vLLM multiplies by each of these sets at once, so its members need one format.
_FUSED = (
    ("q_proj", "k_proj", "v_proj"),
    ("query", "key", "value"),
    ("gate_proj", "up_proj"),
    ("w1", "w3"),
    ("q_a_proj", "kv_a_proj_with_mqa"),
    ("in_proj_qkv", "in_proj_z"),
    ("in_proj_b", "in_proj_a"),
)
_ALWAYS_FLOATS = re.compile(r"(^|\.)(pooler\.dense|router|(mlp|block_sparse_moe)\.gate|shared_expert_gate)$")
# Q4_K_M gives more bits to these in some blocks: the values of attention, and the way back from the feed-forward.
_FAVOURED = (
    re.compile(r"\.(v_proj|value|kv_b_proj|qkv_proj|query_key_value|c_attn)$"),
    re.compile(r"\.(down_proj|w2|fc2|dense_4h_to_h|mlp\.c_proj)$"),
)


def why_served_as_floats(layer: Layer) -> str | None:
    if isinstance(layer, Convolution):
        return "servers run convolutions in floats"
    return "servers build poolers and routers as floats" if _ALWAYS_FLOATS.search(layer.name) else None


def fused_sets(layers: Iterable[Layer]) -> list[list[Layer]]:
    """Return those of the layers that a server joins into one."""
    found: dict[object, list[Layer]] = {}
    for layer in layers:
        parent, _, name = layer.name.rpartition(".")
        for names in _FUSED:
            if name in names:
                found.setdefault((parent, names), []).append(layer)
    return [members for members in found.values() if len(members) > 1]


def is_head(model: nn.Module, layer: Layer) -> bool:
    """Return whether a language model's logits come from this weight, which an embedding may share."""
    head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None  # type: ignore[operator]
    return getattr(head, "weight", None) is layer.parameter


def is_table_of_words(model: nn.Module, layer: Layer) -> bool:
    """llama.cpp wants other tables, such as that of positions, as floats."""
    return hasattr(model, "config_class") and model.get_input_embeddings() is layer.module  # type: ignore[operator]


def head_level(level: Level) -> Level:
    """Return what llama.cpp gives the head of a model at this level."""
    return level if level.scheme == "Q8_0" else level.with_scheme("Q6_K")


def unmixed(levels: Mapping[Layer, Level]) -> dict[Layer, Level]:
    """Return the levels with Q4_K_M as llama.cpp spells it: Q6_K in the outer blocks and each third, or else Q4_K."""
    favoured = set()
    for pattern in _FAVOURED:
        numbers = {x: re.search(r"\d+|$", x.name)[0] for x in levels if pattern.search(x.name)}  # type: ignore[index]
        count = max((int(number or 0) + 1 for number in numbers.values()), default=0)
        favoured |= {layer for layer, number in numbers.items() if _is_favoured(int(number or 0), count)}
    return {
        layer: level.with_scheme("Q6_K" if layer in favoured else "Q4_K") if level.scheme == MIX else level
        for layer, level in levels.items()
    }


def _is_favoured(block: int, count: int) -> bool:
    return block < count // 8 or block >= 7 * count // 8 or (block - count // 8) % 3 == 2
