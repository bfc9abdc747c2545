"""The four changes that a cut makes to a module, and their stored form, from which a loader makes them again.

A module's tensors are sliced, and its sizes, such as a number of heads, follow. Where attention cannot run with
fewer heads, its projections are sliced all the same and padded with zeros. A sublayer that is left with nothing
is bypassed. Each module notes its own changes, so they survive copies and do not depend on its name.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..batches.batch import tensors_in
from ..config.level import is_count
from ..errors import OBCError
from ..layers import slots
from ..layers.edits import EditLog
from .attention import narrow_attention

_CHANGES = "_obc_cut"
_CACHE_SHAPE = "_get_static_cache_init_shape"  # a method of transformers' models that generate
Shapes = dict[str, dict[str, Any]]  # by module name: its "tensors", "sizes", "padding" and "bypass"


def changes_of(module: nn.Module) -> dict[str, Any]:
    return vars(module).get(_CHANGES) or {}


def _note(module: nn.Module, kind: str, values: dict[str, Any], edits: EditLog) -> None:
    changes = changes_of(module)
    edits.set(module, _CHANGES, changes | {kind: changes.get(kind, {}) | values})


def set_tensor(module: nn.Module, name: str, value: Tensor, edits: EditLog) -> None:
    """Give a parameter or a buffer a value, which may be smaller, and make the sizes of torch's own modules follow."""
    before = getattr(module, name).shape
    edits.set(module, name, value)
    if value.shape == before:
        return
    _note(module, "tensors", {name: list(value.shape)}, edits)
    for size, count in _standard_sizes(module, name).items():
        if size in vars(module):
            edits.set(module, size, count)


def _standard_sizes(module: nn.Module, name: str) -> dict[str, Any]:
    shape = getattr(module, name).shape
    if name == "weight" and isinstance(module, nn.modules.conv._ConvNd):
        groups = shape[0] if module.groups > 1 else 1  # only a depthwise convolution is ever cut across groups
        return {"out_channels": shape[0], "in_channels": shape[1] * groups, "groups": groups}
    if name == "weight" and len(shape) == 2:
        return {"out_features": shape[0], "in_features": shape[1], "nx": shape[0], "nf": shape[1]}
    return {"num_features": shape[0], "num_parameters": shape[0]} if len(shape) == 1 and name != "bias" else {}


def set_sizes(module: nn.Module, sizes: Mapping[str, int], edits: EditLog) -> None:
    for name, size in sizes.items():
        edits.set(module, name, size)
    _note(module, "sizes", dict(sizes), edits)
    if isinstance(module, nn.MultiheadAttention):
        narrow_attention(module, edits)


def pad(module: nn.Module, side: str, kept: Sequence[int], width: int, edits: EditLog) -> None:
    """Let a sliced layer's `"output"` or `"input"` keep its full width. `kept` are the places of its own values."""
    _note(module, "padding", {side: {"kept": list(kept), "width": width}}, edits)
    edits.set(module, f"_obc_kept_{side}", _Places(kept))
    if side == "output" and _spread_output not in module._forward_hooks.values():
        edits.on_rollback(module.register_forward_hook(_spread_output).remove)
    if side == "input" and _gather_input not in module._forward_pre_hooks.values():
        edits.on_rollback(module.register_forward_pre_hook(_gather_input, prepend=True).remove)


class _Places:
    """Indices that are neither a parameter nor a buffer, and so stay out of checkpoints."""

    def __init__(self, indices: Sequence[int]) -> None:
        self.indices = torch.tensor(list(indices), dtype=torch.long, device="cpu")


def _spread_output(module: nn.Module, _: Any, output: Tensor) -> Tensor:
    padding = changes_of(module).get("padding", {}).get("output")
    if padding is None:
        return output
    places = vars(module)["_obc_kept_output"].indices.to(output.device)
    return output.new_zeros(*output.shape[:-1], padding["width"]).index_copy(-1, places, output)


def _gather_input(module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...]:
    if "input" not in changes_of(module).get("padding", {}):
        return args
    places = vars(module)["_obc_kept_input"].indices.to(args[0].device)
    return args[0].index_select(-1, places), *args[1:]


def bypass(module: nn.Module, last: str | None, outputs: int, edits: EditLog) -> None:
    """Make a module skip its work. It returns nothing, or the bias of its child `last`, as the first of `outputs`."""
    _note(module, "bypass", {"last": last, "outputs": outputs}, edits)
    edits.set(module, "forward", partial(_bypassed, module))


def _bypassed(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    settings = changes_of(module)["bypass"]
    result = next(x for x in tensors_in((args, kwargs)) if x.is_floating_point())[..., :0]
    if settings["last"] is not None:
        last: Any = module.get_submodule(settings["last"])
        result = result.new_zeros(*result.shape[:-1], max(last.weight.shape))
        result = result if last.bias is None else result + last.bias
    if settings["outputs"] < 2:
        return (result,) if settings["outputs"] else result
    return result, *[None] * (settings["outputs"] - 2), _map_of_no_heads(module, result)


def _map_of_no_heads(module: nn.Module, states: Tensor) -> Tensor | None:
    """transformers leaves a None out of `attentions`, so the later layers' maps would move up."""
    returns_maps = getattr(getattr(module, "config", None), "_attn_implementation", None) in (None, "eager")
    tokens = states.shape[-2]
    return states.new_zeros(states.shape[0], 0, tokens, tokens) if returns_maps else None


def shapes_of(model: nn.Module) -> Shapes:
    return {name: changes for name, module in model.named_modules() if (changes := changes_of(module))}


def note_shapes(model: nn.Module, shapes: Shapes, edits: EditLog) -> None:
    """Let a model that was built with these shapes remember that they were once larger."""
    for name, module in model.named_modules():
        if name in shapes and not changes_of(module) and shapes[name].keys() <= {"tensors", "sizes"}:
            edits.set(module, _CHANGES, shapes[name])


def check_shapes(shapes: Any) -> None:
    """Refuse a stored form that is malformed. Whether it fits a model shows when it is applied."""

    def is_counts(values: Any) -> bool:
        return isinstance(values, list) and all(is_count(value, 0, 2**31) for value in values)

    def is_padding(side: str, x: Any) -> bool:
        is_whole = side in ("input", "output") and isinstance(x, dict) and x.keys() == {"kept", "width"}
        return is_whole and is_counts([x["width"]]) and is_counts(x["kept"]) and all(i < x["width"] for i in x["kept"])

    rules = {
        "tensors": lambda name, shape: is_counts(shape),
        "sizes": lambda name, size: is_counts([size]),
        "padding": is_padding,
        "bypass": lambda key, x: isinstance(x, str | None) if key == "last" else key == "outputs" and is_count(x, 0, 9),
    }
    try:
        entries = [(rules[kind], values) for changes in shapes.values() for kind, values in changes.items()]
        is_sound = all(rule(*item) for rule, values in entries for item in values.items())
        is_sound &= all(len(changes["bypass"]) == 2 for changes in shapes.values() if "bypass" in changes)
    except (AttributeError, KeyError, TypeError):
        is_sound = False
    if not is_sound:
        raise OBCError("The checkpoint's description of its shapes is damaged. Download or save it again.")


def apply_shapes(model: nn.Module, shapes: Shapes, edits: EditLog) -> None:
    """Give a new model the shapes of a checkpoint. No tensor grows, and their values are for the caller to load."""
    check_shapes(shapes)
    modules, prefix = dict(model.named_modules()), getattr(model, "base_model_prefix", "")
    for name, changes in shapes.items():
        # A checkpoint may be loaded with another head, or with none.
        spellings = (name, name.removeprefix(f"{prefix}."), f"{prefix}.{name}")
        module = next((modules[spelling] for spelling in spellings if spelling in modules), None)
        if module is None and prefix and prefix not in modules and not name.startswith(f"{prefix}."):
            continue
        if module is None or not _fits(module, changes):
            raise OBCError(f"The model has no {name} like the checkpoint's. Pass the model that it was saved from.")
        for key, shape in changes.get("tensors", {}).items():
            set_tensor(module, key, slots.read(module, key)[tuple(map(slice, shape))], edits)
        if "sizes" in changes:
            set_sizes(module, changes["sizes"], edits)
        for side, padding in changes.get("padding", {}).items():
            pad(module, side, padding["kept"], padding["width"], edits)
        if "bypass" in changes:
            bypass(module, changes["bypass"]["last"], changes["bypass"]["outputs"], edits)
    connect_attention(model, edits)


def _fits(module: nn.Module, changes: dict[str, Any]) -> bool:
    tensors = {**module._parameters, **module._buffers}
    for name, shape in changes.get("tensors", {}).items():
        tensor = tensors.get(name)
        if tensor is None or tensor.ndim != len(shape) or any(a > b for a, b in zip(shape, tensor.shape, strict=True)):
            return False
    weight, last = tensors.get("weight"), changes.get("bypass", {}).get("last")
    widest = max(
        [0, *(x["width"] for x in changes_of(module).get("padding", {}).values()), *getattr(weight, "shape", ())]
    )
    return (
        all(is_count(vars(module).get(name), size) for name, size in changes.get("sizes", {}).items())
        and all(padding["width"] <= widest for padding in changes.get("padding", {}).values())
        and (last is None or hasattr(dict(module.named_modules()).get(last), "weight"))
    )


def connect_attention(model: nn.Module, edits: EditLog) -> None:
    """Make attention and its caches run with the heads that are left, and never on nested tensors."""
    narrowed = {x for x in model.modules() if isinstance(x, nn.MultiheadAttention) and changes_of(x)}
    for module in model.modules():
        if module in narrowed:
            narrow_attention(module, edits)
        elif isinstance(module, nn.TransformerEncoder) and narrowed & set(module.modules()):
            edits.set(module, "use_nested_tensor", False)
        elif hasattr(module, _CACHE_SHAPE) and shapes_of(module):
            edits.set(module, _CACHE_SHAPE, _unknown_cache_shape)


def _unknown_cache_shape() -> None:
    """A static cache then takes its heads from the first keys that it gets, and not from the config."""
