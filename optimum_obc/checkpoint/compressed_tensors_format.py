"""The compressed-tensors format, which stock transformers and vLLM read."""

import json
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..config import OBCConfig
from ..errors import OBCError, first_line, listed, require, warn
from ..layers.kinds import Layer, has_own_forward, joined
from ..layers.slots import tensors_of
from ..layers.state import State, compressed_layers, matrix_of
from ..solvers.grid import range_grid
from ..solvers.matrix import CompressedMatrix
from ..storage.packed import Header

_REMEDY = 'Use format="packed", which holds everything.'
_FUSED_BY_VLLM = (("q_proj", "k_proj", "v_proj"), ("query", "key", "value"), ("gate_proj", "up_proj"))


def convert(model: nn.Module) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the tensors to save, and the `quantization_config` that describes them."""
    require("compressed_tensors", "compressed-tensors")
    if not isinstance(model, PreTrainedModel):
        raise OBCError(f"compressed-tensors holds transformers models only. {_REMEDY}")
    states = compressed_layers(model)
    owners = Counter(id(weight) for _, weight in model.named_parameters(remove_duplicate=False))
    held = {layer: state for layer, state in states.items() if _fits(layer, state) and owners[id(layer.parameter)] == 1}
    _check(states, held)

    tensors, targets = tensors_of(model), defaultdict(list)
    has_smoothing = is_rounded_again(model)
    for layer, state in held.items():
        matrix, header = matrix_of(layer, state), state.header
        if has_smoothing and header.activation:
            matrix, header = _without_smoothing(matrix, header)
        del tensors[f"{layer.name}.weight"]
        tensors |= {
            f"{layer.name}.{key}": value for key, value in _tensors(matrix, header, layer.parameter.dtype).items()
        }
        targets[json.dumps(_scheme(header))].append(layer.name)
    is_asymmetric = not all(state.header.symmetric for state in held.values())
    if is_asymmetric and (len(targets) > 1 or any(state.header.activation for state in held.values())):
        raise OBCError(
            "transformers loads asymmetric compressed-tensors weights only if all layers have one level and no "
            f"activation quantization. Compress with symmetric=True. Or: {_REMEDY}"
        )
    groups = {
        f"group_{i}": {"targets": names, **json.loads(scheme)} for i, (scheme, names) in enumerate(targets.items())
    }
    formats = {group["format"] for group in groups.values()}
    format = formats.pop() if len(formats) == 1 else "mixed-precision"
    settings = {"quant_method": "compressed-tensors", "format": format, "quantization_status": "compressed"}
    _warn_if_unfusable(model, {name: scheme for scheme, names in targets.items() for name in names})
    return tensors, settings | {
        "config_groups": groups,
        "ignore": [],
        **({"dequantize": True} if is_asymmetric else {}),
    }


def is_rounded_again(model: nn.Module) -> bool:
    """Return whether the export has other weights than the model. The format has no place for a smoothing."""
    return any(state.header.smoothing for state in compressed_layers(model).values())


def reloaded(model: nn.Module, folder: Path) -> nn.Module:
    """Load the export, since only trying tells whether transformers reads it for this architecture."""
    kind: Any = type(model)
    try:
        with torch.random.fork_rng(devices=[]):
            loaded, info = kind.from_pretrained(folder, output_loading_info=True)
        if info["missing_keys"]:
            raise KeyError(listed(sorted(info["missing_keys"])))
    except (RuntimeError, AttributeError, KeyError, ValueError) as error:
        raise OBCError(
            f"transformers cannot load a {kind.__name__} from compressed-tensors ({first_line(error)}). {_REMEDY}"
        ) from error
    return loaded


def check_config(config: OBCConfig) -> None:
    """Refuse, before any work, settings whose result this format surely cannot hold."""
    if config.budget or config.overrides:
        return
    if not config.bits:
        raise OBCError(f"compressed-tensors holds only quantized weights, so it needs bits. {_REMEDY}")
    if config.activation_bits and not (config.activation_bits == 8 and config.bits and config.symmetric):
        raise OBCError(f"compressed-tensors holds only 8-bit activations, on symmetric quantized weights. {_REMEDY}")


def _fits(layer: Layer, state: State) -> bool:
    header, module = state.header, layer.module
    is_plain = isinstance(module, nn.Linear) and not has_own_forward(module)
    is_called = not isinstance(module, nn.modules.linear.NonDynamicallyQuantizableLinear)
    return bool(header.bits) and is_plain and is_called and header.shape[2] % (header.group_size or 1) == 0


def _check(states: dict[Layer, State], held: dict[Layer, State]) -> None:
    limits = "compressed-tensors holds only quantized, untied Linear layers with whole groups"
    if not held:
        raise OBCError(f"{limits}, and this model has none. {_REMEDY}")
    inputs = {layer: state.header.activation for layer, state in states.items()}
    if lost := [layer.name for layer, grid in inputs.items() if grid and (layer not in held or grid.bits != 8)]:
        raise OBCError(f"{limits}, and only 8-bit activations. It would lose those of {listed(lost)}. {_REMEDY}")
    if floats := [layer.name for layer in states if layer not in held]:
        warn(f"{limits}. These keep their values, but are stored as floats: {listed(floats)}.")


def _without_smoothing(matrix: CompressedMatrix, header: Header) -> tuple[CompressedMatrix, Header]:
    """Return the layer with 8 bits and a range for each token. Layers that vLLM fuses must all get the same."""
    assert matrix.grid and header.activation
    inputs, grid = replace(header.activation, per_token=True, smoothing=None), matrix.grid
    weight = header.weight_from(matrix.weight)
    if header.smoothing:
        grid = range_grid(weight, 8, grid.symmetric, grid.group_size, header.dtype)
    else:  # the same points, among more
        grid = replace(grid, bits=8, zero=grid.zero + 128 - 2 ** (grid.bits - 1))
    return CompressedMatrix(matrix.mask, grid.encode(weight), grid), replace(header, bits=8, activation=inputs)


def _scheme(header: Header) -> dict[str, Any]:
    common = {"type": "int", "dynamic": False}
    strategy = {"strategy": "group", "group_size": header.group_size} if header.group_size else {"strategy": "channel"}
    weights = {"num_bits": header.bits, "symmetric": header.symmetric, **strategy, **common}
    inputs = header.activation and {"num_bits": 8, "symmetric": False, "strategy": "tensor", **common}
    if inputs and header.activation and header.activation.per_token:
        inputs |= {"strategy": "token", "dynamic": True}
    # vLLM's int8 kernels take a byte for each weight.
    return {"weights": weights, "input_activations": inputs, "format": "int-quantized" if inputs else "pack-quantized"}


def _warn_if_unfusable(model: nn.Module, schemes: dict[str, str]) -> None:
    mixed = []
    for path, module in model.named_modules():
        for names in _FUSED_BY_VLLM:
            members = [joined(path, name) for name in names if name in module._modules]
            if len({schemes.get(member) for member in members}) > 1:
                mixed.append(" and ".join(members))
    if mixed:
        warn(f"vLLM fuses layers that have different levels here, so it will refuse them: {listed(mixed, 2)}.")


def _tensors(matrix: CompressedMatrix, header: Header, dtype: torch.dtype) -> dict[str, Tensor]:
    from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32

    grid = matrix.grid
    assert grid

    def signed(codes: Tensor) -> Tensor:
        return (codes[0].short() - 2 ** (grid.bits - 1)).to(torch.int8)

    def packed(codes: Tensor, axis: Any) -> Tensor:
        return pack_to_int32(signed(codes), grid.bits, packed_dim=axis).contiguous()

    tensors, inputs = {"weight_scale": grid.scale[0].to(dtype)}, header.activation
    if not grid.symmetric:
        tensors["weight_zero_point"] = packed(grid.zero, 0)
    if inputs is None:
        tensors["weight_packed"], tensors["weight_shape"] = packed(matrix.entries, 1), torch.tensor(header.shape[1:])
    else:
        tensors["weight"] = signed(matrix.entries)
    if inputs and not inputs.per_token:
        tensors["input_scale"] = torch.tensor([inputs.scale], dtype=dtype)
        tensors["input_zero_point"] = torch.tensor([inputs.zero - 128], dtype=torch.int8)
    return tensors
