"""The compressed-tensors format, which stock transformers and vLLM read."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion

from ...batches.batch import tensors_in
from ...batches.decoder import can_generate
from ...batches.made_up import made_up_batch
from ...errors import OBCError, first_line, listed, warn
from ...layers.calls import evaluating
from ...layers.kinds import Experts, Layer, has_own_forward
from ...layers.serving import fused_sets, why_served_as_floats
from ...layers.slots import tensors_of
from ...layers.state import compressed_layers, header_for, matrix_of
from ...number_formats.schemes import SCHEMES
from ...solvers.activations import ActivationGrid
from ...solvers.matrix import CompressedMatrix
from ...storage.packed import Header
from ...structure.stock_config import needs_plugin
from .. import weights
from ..unloaded import unloaded_tensors
from .base import OWN_SHAPES, USE_PACKED, Checkpoint, Export, Offered, Reopener
from .disk_names import is_replaced_by_linears, name_on_disk, split_experts
from .served_tensors import FLOAT_WEIGHTS, as_served, group_for, tensors_for

_LIMITS = "compressed-tensors holds only quantized, untied Linear layers and experts, in whole groups of vLLM's formats"
# The relative squared error of an export's outputs. One that is read wrongly has about 1.
_IN_FLOAT32, _WITH_OTHER_ROUNDING = 1e-4, 0.25
Headers = Mapping[Layer, Header]


class CompressedTensors(Export):
    name, modules, usual_scheme = "compressed-tensors", ("compressed_tensors",), "W4A16"

    def check_plan(self, checkpoint: Checkpoint, offered: Offered) -> None:
        if any(len(menu) > 1 for menu in offered.values()):  # a budget has yet to choose
            return
        headers = {}
        for layer, (level,) in offered.items():
            named = SCHEMES[level.scheme].inputs if level.scheme else None
            inputs = level.activation_bits and ActivationGrid(level.activation_bits, 1, 0, format=named and named.name)
            headers[layer] = replace(header_for(layer, level), activation=inputs or None)
        _held_among(checkpoint.model, headers)

    def write(self, checkpoint: Checkpoint, config: dict[str, Any], folder: Path) -> Reopener | None:
        model, states = checkpoint.model, compressed_layers(checkpoint.model)
        if needs_plugin(model):
            raise OBCError(f"{OWN_SHAPES}, which compressed-tensors needs. {USE_PACKED}")
        held = _held_among(model, {layer: state.header for layer, state in states.items()})
        if floats := [layer.name for layer in states if layer not in held]:
            warn(f"{_LIMITS}. These keep their values, but are stored as floats: {listed(floats)}.")

        has_smoothing = any(header.smoothing for header in held.values())
        codes, served = dict[str, Tensor](), {}
        for layer in held:
            matrix, served[layer] = as_served(matrix_of(layer, states[layer]), states[layer].header, has_smoothing)
            for module, part in _modules_of(model, layer, matrix).items():
                own = tensors_for(part, served[layer], layer.parameter.dtype)
                codes |= {f"{module}.{name}": tensor for name, tensor in own.items()}
        coded = {x.name if isinstance(x, Experts) else f"{x.name}.weight" for x in held}
        others = revert_weight_conversion(model, {key: x for key, x in tensors_of(model).items() if key not in coded})  # type: ignore[arg-type]
        unloaded = unloaded_tensors(checkpoint.companions)
        settings = _settings(model, served, unloaded)
        weights.write(model, unloaded | others | codes, folder, settings, checkpoint.max_shard_size, rename=False)

        loaded = _reloaded(checkpoint, folder, is_exact=not any(x.activation or x.number_format for x in held.values()))
        return (lambda: loaded) if has_smoothing else None


def _held_among(model: nn.Module, headers: Headers) -> Headers:
    """Return the layers that are stored as codes, and refuse what would be lost, or would not load."""
    if not isinstance(model, PreTrainedModel):
        raise OBCError(f"compressed-tensors holds transformers models only. {USE_PACKED}")
    owners = Counter(id(weight) for _, weight in model.named_parameters(remove_duplicate=False))
    held = {x: header for x, header in headers.items() if owners[id(x.parameter)] == 1 and _fits(model, x, header)}
    if not held:
        raise OBCError(f"{_LIMITS}, and this model has none, so it needs bits or a scheme such as W4A16. {USE_PACKED}")
    inputs = {x: grid for x, header in headers.items() if (grid := header.activation) and not _is_pooler(x)}
    if lost := [x.name for x, grid in inputs.items() if x not in held or not (grid.bits == 8 or grid.format)]:
        raise OBCError(f"{_LIMITS}, and only 8-bit activations. It would lose those of {listed(lost)}. {USE_PACKED}")

    kinds = {layer: (x.bits, x.group_size, x.number_format, bool(x.activation)) for layer, x in held.items()}
    if not all(x.symmetric for x in held.values()) and (len(set(kinds.values())) > 1 or inputs):
        raise OBCError(
            "transformers loads asymmetric compressed-tensors weights only if all layers have one level and no "
            f"activation quantization. Compress with symmetric=True. Or: {USE_PACKED}"
        )
    linears = [Layer(name, module) for name, module in model.named_modules() if isinstance(module, nn.Linear)]
    if mixed := [" and ".join(x.name for x in own) for own in fused_sets(linears) if len(set(map(kinds.get, own))) > 1]:
        raise OBCError(f"vLLM fuses {listed(mixed, 2)}, so they need one level. Give them one. Or: {USE_PACKED}")
    return held


def _fits(model: nn.Module, layer: Layer, header: Header) -> bool:
    module = layer.module
    if (
        not header.bits
        or header.number_format not in (None, *FLOAT_WEIGHTS)
        or header.shape[2] % (header.group_size or 1)
    ):
        return False
    if isinstance(layer, Experts):  # transformers decodes those itself, and passes on no zero point
        return (header.symmetric or is_replaced_by_linears(layer)) and bool(split_experts(model, layer))
    is_called = not isinstance(module, nn.modules.linear.NonDynamicallyQuantizableLinear)
    is_plain = isinstance(module, nn.Linear) and is_called and not has_own_forward(module)
    return is_plain and not why_served_as_floats(layer) and name_on_disk(model, layer.name) is not None


def _is_pooler(layer: Layer) -> bool:
    """Return whether it is a pooler or a router. Servers leave the inputs of those in floats."""
    return isinstance(layer.module, nn.Linear) and bool(why_served_as_floats(layer))


def _modules_of(model: nn.Module, layer: Layer, matrix: CompressedMatrix) -> dict[str, CompressedMatrix]:
    """Return a layer's matrices by their names on disk, where each expert has modules of its own."""
    if not isinstance(layer, Experts):
        return {str(name_on_disk(model, layer.name)): matrix}

    def part(expert: int, rows: Tensor) -> CompressedMatrix:
        return matrix.map(lambda tensor: tensor[expert, None, rows])

    return {name: part(*place) for name, place in split_experts(model, layer).items()}


def _settings(model: Any, served: Headers, unloaded: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return the `quantization_config`.

    vLLM's names for modules differ from transformers'. So the largest group takes every Linear layer, and all that
    stays in floats is listed, by its names in memory and on disk.
    """
    members: dict[str, list[Layer]] = defaultdict(list)
    for layer, header in sorted(served.items(), key=lambda item: isinstance(item[0], Experts)):
        group = group_for(header)
        if isinstance(layer, Experts):  # their inputs may be rounded too, if that needs no tensor
            alike = (x for x in map(json.loads, members) if x["weights"] == group["weights"])
            group = next((x for x in alike if (x["input_activations"] or {}).get("dynamic") is True), group)
        members[json.dumps(group)].append(layer)
    groups = [
        {
            "targets": [name for layer in layers for name in _targets(model, layer)] if index else ["Linear"],
            **json.loads(group),
        }
        for index, (group, layers) in enumerate(sorted(members.items(), key=lambda item: -len(item[1])))
    ]
    held, formats = {layer.module for layer in served}, {group["format"] for group in groups}
    floats = [Layer(name, x) for name, x in model.named_modules() if x not in held and _may_be_linear(x)]
    ignored = [name for layer in floats for name in _targets(model, layer)]
    ignored += [key.removesuffix(".weight") for key, x in unloaded.items() if x.ndim == 2]
    settings: dict[str, Any] = {"quant_method": "compressed-tensors", "quantization_status": "compressed"}
    settings |= {"ignore": ignored, "format": formats.pop() if len(formats) == 1 else "mixed-precision"}
    if len(groups) == 1 and _must_be_decoded_on_loading(model, served):
        settings |= {"dequantize": True, "run_compressed": False}  # older versions of transformers read the second
    return settings | {"config_groups": {f"group_{i}": x for i, x in enumerate(groups)}}


def _must_be_decoded_on_loading(model: Any, served: Headers) -> bool:
    """Otherwise transformers decodes when the whole model is first called, which `generate` never does with an encoder.

    It then also knows no zero points, and leaves 4-bit floats in bfloat16, whatever the model's dtype.
    """
    has_own_entries = model.config.is_encoder_decoder or hasattr(model, "get_text_features")
    has_fp4 = any(header.number_format and header.bits == 4 for header in served.values())
    return (
        has_own_entries or (has_fp4 and model.dtype != torch.bfloat16) or not all(x.symmetric for x in served.values())
    )


def _may_be_linear(module: nn.Module) -> bool:
    """A router is a Linear layer in vLLM, whatever its class is here."""
    weight = module._parameters.get("weight")
    return weight is not None and weight.ndim == 2 and not isinstance(module, nn.Embedding)


def _targets(model: nn.Module, layer: Layer) -> list[str]:
    if isinstance(layer, Experts):
        patterns = {
            re.sub(r"experts\\\.\d+", r"experts\\.\\d+", re.escape(name)) for name in split_experts(model, layer)
        }
        return [f"re:{pattern}$" for pattern in sorted(patterns)]
    return list(dict.fromkeys([layer.name, name_on_disk(model, layer.name) or layer.name]))


def _reloaded(checkpoint: Checkpoint, folder: Path, is_exact: bool) -> nn.Module:
    """Load the export and run it, since only trying tells whether transformers reads it for this architecture."""
    model: Any = checkpoint.model
    try:
        with torch.random.fork_rng(devices=[]):
            loaded, info = type(model).from_pretrained(folder, output_loading_info=True, dtype=model.dtype)
        if info["missing_keys"]:
            raise KeyError(listed(sorted(info["missing_keys"])))
        with evaluating(model):
            batch = next(checkpoint.examples[0].split(1)) if checkpoint.examples else made_up_batch(model, 1, 16)
            if can_generate(loaded) and model.config.is_encoder_decoder:
                loaded.get_encoder()(batch.inputs(loaded)[1][model.main_input_name])
            ours, theirs = (tensors_in(batch.run(x))[0].cpu().float() for x in (model, loaded))
        tolerance = _IN_FLOAT32 if is_exact and model.dtype == torch.float32 else _WITH_OTHER_ROUNDING
        if not (ours - theirs).square().sum() <= tolerance * ours.square().sum():
            raise ValueError("its outputs differ")
    except (RuntimeError, AttributeError, KeyError, ValueError, TypeError) as error:
        problem = f"transformers cannot load a {type(model).__name__} from compressed-tensors ({first_line(error)})."
        raise OBCError(f"{problem} A later version of it may. {USE_PACKED}") from error
    return loaded
