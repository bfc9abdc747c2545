"""The formats `"onnx"` and `"openvino"`, with the files and the inputs that their readers look for."""

import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel

from ..batches.batch import Batch
from ..batches.signature import parameters_of
from ..errors import OBCError, first_line, warn
from ..layers.state import compressed_layers
from ..onnx import export
from ..onnx.session import convert_to_openvino
from ..runtimes import RUNTIMES, GraphRuntime
from ..structure.shapes import changes_of

_SEGMENTS = "token_type_ids"


def write(model: nn.Module, processor: Any, examples: Sequence[Batch], folder: Path, format: str) -> None:
    examples = [_with_segments(batch) for batch in examples] if _takes_segments(model, processor) else examples
    (_write_onnx if format == "onnx" else _write_openvino)(model, examples, folder)
    _write_special_tokens(getattr(processor, "tokenizer", processor), folder)
    _warn_of_head_width(model)


def rounds_more(model: nn.Module) -> bool:
    """Return whether a runtime may round inputs or outputs otherwise than the model does. Its integer kernels do."""
    return any(state.header.bits or state.header.activation for state in compressed_layers(model).values())


def reopened(model: nn.Module, folder: Path, format: str) -> nn.Module:
    runtime = RUNTIMES["onnxruntime" if format == "onnx" else "openvino"]
    assert isinstance(runtime, GraphRuntime)
    return runtime.open(folder, getattr(model, "config", None), format)


def _write_onnx(model: nn.Module, examples: Sequence[Batch], folder: Path) -> None:
    """transformers.js looks only in `onnx/`, so each file lies there too."""
    export.write(model, examples, folder, with_parts=True)
    if isinstance(model, PreTrainedModel):
        graphs = sorted(folder.glob("*.onnx*"))
        (folder / "onnx").mkdir()
        for path in graphs:
            _duplicate(path, folder / "onnx" / path.name)


def _duplicate(path: Path, target: Path) -> None:
    """A hard link takes no room. But the package onnx refuses a file of weights that has one."""
    if path.suffix == ".onnx":
        with suppress(OSError):
            os.link(path, target)
    if not target.exists():
        shutil.copyfile(path, target)


def _write_openvino(model: nn.Module, examples: Sequence[Batch], folder: Path) -> None:
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as graphs:
        export.write(model, examples, Path(graphs), with_parts=True)
        for path in Path(graphs).glob("*.onnx"):
            try:
                convert_to_openvino(path, folder / f"openvino_{path.stem}.xml")
            except RuntimeError as error:
                raise OBCError(f"OpenVINO cannot read this model ({first_line(error)}). Use another format.") from error


def _takes_segments(model: nn.Module, processor: Any) -> bool:
    """Return whether a server will be given pairs of texts with their segments, whatever the calibration data had."""
    has_segments = getattr(getattr(model, "config", None), "type_vocab_size", 0) > 1
    is_given = _SEGMENTS in getattr(processor, "model_input_names", ())
    return has_segments and is_given and _SEGMENTS in parameters_of(model)


def _with_segments(batch: Batch) -> Batch:
    if "input_ids" not in batch.kwargs or _SEGMENTS in batch.kwargs:
        return batch
    ids = batch.kwargs["input_ids"]
    mask = batch.kwargs.get("attention_mask", torch.ones_like(ids))
    return replace(batch, kwargs={**batch.kwargs, "attention_mask": mask, _SEGMENTS: torch.zeros_like(ids)})


def _write_special_tokens(tokenizer: Any, folder: Path) -> None:
    """transformers no longer writes this file, and older versions of fastembed need it."""
    if tokens := getattr(tokenizer, "special_tokens_map", None):
        (folder / "special_tokens_map.json").write_text(json.dumps(tokens, indent=2) + "\n", encoding="utf-8")


def _warn_of_head_width(model: Any) -> None:
    """optimum-onnx makes a decoder's first cache from the config, and takes the heads to fill the hidden size."""
    if not (isinstance(model, PreTrainedModel) and model.can_generate()) or model.config.is_encoder_decoder:
        return
    config = model.config.get_text_config()
    width, heads = getattr(config, "head_dim", None), getattr(config, "num_attention_heads", None)
    has_cut_heads = any(hasattr(module, "head_dim") and changes_of(module) for module in model.modules())
    if (has_cut_heads and not width) or (width and heads and width * heads != config.hidden_size):
        warn(
            "This model's heads do not follow from its hidden size, as optimum-onnx's ORTModelForCausalLM assumes, "
            "so that class will not run it. onnxruntime and OpenVINO themselves do."
        )
