"""The model card. Whatever comes from a user is escaped, so that it stays text."""

import json
import re
from collections.abc import Iterable
from typing import Any

from ..config import OBCConfig
from ..config.settings import changed_fields
from .manifest import Manifest

_LOADING = {
    "packed": 'from optimum_obc import load\n\nmodel = load("{}"{})',
    "dense": 'from optimum_obc import load  # or any loader of safetensors\n\nmodel = load("{}"{})',
    "compressed-tensors": 'from optimum_obc import load  # or stock transformers\n\nmodel = load("{}"{})',
    "onnx": "import huggingface_hub\nimport onnxruntime\n\n"
    'session = onnxruntime.InferenceSession(huggingface_hub.snapshot_download("{}") + "/model.onnx")',
}


def model_card(manifest: Manifest, repo_id: str, is_transformers: bool, more_tags: Iterable[str] = ()) -> str:
    layers, base = manifest["layers"], manifest["base_model"]
    tags = [
        "optimum-obc",
        *(tag for tag, key in (("pruned", "sparsity"), ("quantized", "bits")) if any(x[key] for x in layers.values())),
    ]
    header: dict[str, Any] = {"tags": [*tags, *more_tags]}
    if is_transformers and manifest["format"] != "onnx":
        header["library_name"] = "transformers"
    if base:
        header |= {"base_model": base, "base_model_relation": "quantized"}

    settings = changed_fields(OBCConfig.from_dict(manifest["config"]))
    if budget := settings.get("budget"):
        settings["budget"] = f"{budget.reduction:g}x less {budget.metric}"
    layer_rows = [
        (
            name,
            f"{x['sparsity']:.1%}",
            x["bits"] or "float",
            x.get("activation", {}).get("bits", "float"),
            x.get("relative_loss", ""),
        )
        for name, x in layers.items()
    ]
    usage = _LOADING[manifest["format"]].format(repo_id, "" if is_transformers else ", model=fresh_instance")
    sections = [
        "\n".join(["---", *(f"{key}: {json.dumps(value)}" for key, value in header.items()), "---"]),
        f"# {_text(repo_id)}",
        f"{_text(base or 'A model')}, compressed in one shot with optimum-obc, in the {manifest['format']} format.",
        f"```python\n{usage}\n```",
        _table("Scores", ("Metric", "Value"), [(name, f"{score:.5g}") for name, score in manifest["scores"].items()]),
        _table("Reduction", ("Cost", "Factor"), [(name, f"{x:.2f}") for name, x in manifest["reduction"].items()]),
        "Size is that of the packed weights. FLOPs and BOPs are theoretical.",
        _table("Settings", ("Field", "Value"), settings.items()),
        _table("Layers", ("Layer", "Sparsity", "Weight bits", "Input bits", "Relative loss"), layer_rows),
        _table("Left alone", ("Module", "Reason"), manifest["skipped"].items()),
    ]
    return "\n\n".join(filter(None, sections)) + "\n"


def _table(title: str, headings: tuple[str, ...], rows: Iterable[Iterable[Any]]) -> str:
    lines = [f"| {' | '.join(map(_text, row))} |" for row in rows]
    return (
        "\n".join([f"## {title}", "", f"| {' | '.join(headings)} |", "|---" * len(headings) + "|", *lines])
        if lines
        else ""
    )


def _text(value: Any) -> str:
    """Escape Markdown and HTML with character references. An underscore inside a word needs none."""
    markup = r"[<>&|`*\[\]\\!#~$@]|:(?=//)|(?<=www)\.|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])"
    return re.sub(markup, lambda match: f"&#{ord(match[0])};", " ".join(str(value).split()))
