"""How an embedder turns its tokens' states into one vector, as the files of sentence-transformers declare it."""

import json
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import torch
import torch.nn.functional as F
from safetensors import SafetensorError
from safetensors.torch import load
from torch import Tensor, nn

from ..errors import OBCError, first_line
from .predictions import Pooling, Readout


def _weighted_mean(states: Tensor) -> Tensor:
    places = torch.arange(1, states.shape[1] + 1, dtype=states.dtype)
    return (states * places[:, None]).sum(1) / places.sum()


_MODES: dict[str, tuple[str, Pooling]] = {  # in the order in which they are joined, with the flag of older files
    "cls": ("cls_token", lambda states: states[:, 0]),
    "max": ("max_tokens", lambda states: states.amax(1)),
    "mean": ("mean_tokens", lambda states: states.mean(1)),
    "mean_sqrt_len_tokens": ("mean_sqrt_len_tokens", lambda states: states.sum(1) / states.shape[1] ** 0.5),
    "weightedmean": ("weightedmean_tokens", _weighted_mean),
    "lasttoken": ("lasttoken", lambda states: states[:, -1]),
}


def readout_of(model: nn.Module, files: Mapping[str, bytes]) -> Readout:
    """`files` came with the model. If they declare no pooling, it is judged on both of those that are usual."""
    try:
        steps = _declared_steps(files)
    except (ValueError, LookupError, TypeError, AttributeError, SafetensorError) as error:
        raise OBCError(f"The model's modules.json or its pooling cannot be read ({first_line(error)}).") from error
    is_causal = any(vars(module).get("is_causal") is True for module in model.modules())
    usual = _MODES["mean"][1], _MODES["lasttoken" if is_causal else "cls"][1]
    poolings = (partial(reduce, lambda x, step: step(x), steps),) if steps else usual
    return Readout(poolings, getattr(getattr(model, "config", None), "problem_type", None))


def _declared_steps(files: Mapping[str, bytes]) -> list[Pooling]:
    """Return the pooling, and the projections after it."""
    steps: list[Pooling] = []
    for module in json.loads(files.get("modules.json", b"[]")):
        kind, folder = module["type"].rpartition(".")[2], module["path"]
        if kind == "Pooling":
            steps.append(_pooling(json.loads(files[f"{folder}/config.json"])))
        elif kind == "Normalize" and steps:
            steps.append(F.normalize)
        elif kind == "Dense" and steps and f"{folder}/model.safetensors" in files:
            steps.append(_projection(json.loads(files[f"{folder}/config.json"]), files[f"{folder}/model.safetensors"]))
    return steps


def _pooling(config: dict[str, Any]) -> Pooling:
    modes = config.get("pooling_mode") or [
        name for name, (flag, _) in _MODES.items() if config.get(f"pooling_mode_{flag}")
    ]
    parts = [_MODES[name][1] for name in ([modes] if isinstance(modes, str) else modes or ["mean"])]
    return lambda states: torch.cat([part(states) for part in parts], 1)


def _projection(config: dict[str, Any], weights: bytes) -> Pooling:
    tensors = {name: x.float() for name, x in load(weights).items()}
    name = str(config.get("activation_function", "Tanh")).rpartition(".")[2]
    activation = getattr(nn.modules.activation, name, nn.Identity)()
    return lambda x: activation(F.linear(x, tensors["linear.weight"], tensors.get("linear.bias")))
