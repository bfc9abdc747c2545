"""GGUF, for llama.cpp and Ollama, with the very codes that were solved for.

llama.cpp's own converter turns the decoded model into a file of floats. It does the names, the tokenizer and the
permutations. Each of its tensors is then looked up among our layers by its values, and replaced by their blocks.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel

from ...errors import OBCError, listed, warn
from ...layers.slots import tensors_of
from ...layers.state import compressed_layers
from ...number_formats.schemes import GGUF_SCHEMES, GGUF_TYPES, MIX
from ...structure.stock_config import needs_plugin
from .. import weights
from ..beside import write_companions
from ..history import history_of
from ..unloaded import unloaded_tensors
from .base import OWN_SHAPES, USE_PACKED, Checkpoint, Export, Offered

FILE, ROOT_VARIABLE, CONVERTER = "model.gguf", "LLAMA_CPP_ROOT", "convert_hf_to_gguf.py"
_FLOAT_TYPES = {torch.bfloat16: "bf16", torch.float16: "f16"}
_NEEDS_A_SCHEME = (
    'GGUF holds only llama.cpp\'s types. Compress with a scheme such as "IQ4_NL" or "Q4_K_M", '
    f'or with Budget("size", …, levels="gguf"). Or: {USE_PACKED}'
)


class GGUF(Export):
    name, modules, usual_scheme = "gguf", ("gguf", "sentencepiece"), MIX

    def check_installed(self) -> None:
        super().check_installed()
        converter_path()

    def check_plan(self, checkpoint: Checkpoint, offered: Offered) -> None:
        """The converter tells from the config and the tokenizer alone whether it knows them."""
        if not any(level.scheme in GGUF_SCHEMES for menu in offered.values() for level in menu):
            raise OBCError(_NEEDS_A_SCHEME)
        _check_model(checkpoint.model)
        with tempfile.TemporaryDirectory(prefix="optimum-obc-") as folder:
            weights.write_config(checkpoint.model, Path(folder))
            _convert(checkpoint, Path(folder), "--vocab-only")

    def write(self, checkpoint: Checkpoint, config: dict[str, Any], folder: Path) -> None:
        from .gguf_file import rewrite  # which needs the extra

        model, states = checkpoint.model, compressed_layers(checkpoint.model)
        _check_model(model)
        held = {layer: state for layer, state in states.items() if state.header.number_format in GGUF_TYPES}
        if not held:
            raise OBCError(_NEEDS_A_SCHEME)
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as source:
            tensors = unloaded_tensors(checkpoint.companions) | tensors_of(model)
            weights.write(model, tensors, Path(source), None, checkpoint.max_shard_size)
            dtype = next(iter(held)).parameter.dtype
            floats = _convert(checkpoint, Path(source), "--outtype", _FLOAT_TYPES.get(dtype, "f32"))
            sizes = Counter[str]()
            for layer, state in held.items():
                sizes[str(state.header.number_format)] += layer.parameter.numel()
            placed = rewrite(floats, folder / FILE, held, config.get("scheme") or sizes.most_common(1)[0][0])
        if missing := [layer.name for layer in states if layer not in placed]:
            warn(f"In the GGUF file, these layers keep their values as floats, or are left out: {listed(missing)}.")


def converter_path() -> Path:
    root = os.environ.get(ROOT_VARIABLE)
    path = Path(root).expanduser() / CONVERTER if root else Path(shutil.which(CONVERTER) or "")
    if not path.is_file():
        raise OBCError(
            f"GGUF needs llama.cpp's {CONVERTER}, which is {f'not in {root}' if root else 'not on the PATH'}. "
            f"Run: git clone --depth 1 https://github.com/ggml-org/llama.cpp && export {ROOT_VARIABLE}=$PWD/llama.cpp"
        )
    return path


def _check_model(model: nn.Module) -> None:
    if not isinstance(model, PreTrainedModel):
        raise OBCError(f"GGUF holds transformers models only. {USE_PACKED}")
    if needs_plugin(model):
        raise OBCError(f"{OWN_SHAPES}, which GGUF needs. {USE_PACKED}")


def _convert(checkpoint: Checkpoint, source: Path, *options: str) -> Path:
    """Run the converter on a folder that has the model's config. It would name the model after that folder."""
    write_companions(checkpoint.processor, checkpoint.companions, source)
    if not any(source.glob("tokenizer*")):
        raise OBCError("A GGUF file holds its tokenizer. Pass that to Compressor as processor.")
    history, result = history_of(checkpoint.model), source / "floats.gguf"
    name = (history and history.base_model) or type(checkpoint.model).__name__
    named = source / name.rpartition("/")[2]
    named.mkdir()
    for path in [path for path in source.iterdir() if path != named]:
        path.rename(named / path.name)
    command = [sys.executable, str(converter_path()), str(named), "--outfile", str(result), *options]
    finished = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    if finished.returncode:
        reason = (finished.stderr.strip().splitlines() or ["no message"])[-1][:300]
        raise OBCError(f"llama.cpp's converter refuses this model ({reason}). Update llama.cpp. Or: {USE_PACKED}")
    return result
