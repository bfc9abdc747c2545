"""The model card. Whatever comes from a user is escaped, so that it stays text."""

import re
from collections.abc import Iterable
from typing import Any

from ..config import OBCConfig
from ..config.settings import changed_fields
from ..report.units import describe_gains
from .front_matter import declared_in, extended, split_card
from .manifest import FOREIGN_FORMATS, Manifest

_START, _END = "<!-- optimum-obc: start -->", "<!-- optimum-obc: end -->"
_LOADING = {
    "packed": 'from optimum_obc import load\n\nmodel = load("{}"{})',
    "dense": 'from optimum_obc import load  # or any loader of safetensors\n\nmodel = load("{}"{})',
    "compressed-tensors": 'from optimum_obc import load  # or stock transformers\n\nmodel = load("{}"{})',
    "gguf": 'import subprocess\n\nsubprocess.run(["llama-server", "-hf", "{}"])',
    "onnx": "import huggingface_hub\nimport onnxruntime\n\n"
    'session = onnxruntime.InferenceSession(huggingface_hub.snapshot_download("{}") + "/model.onnx")',
    "openvino": "import huggingface_hub\nimport openvino\n\n"
    'model = openvino.compile_model(huggingface_hub.snapshot_download("{}") + "/openvino_model.xml")',
}


def model_card(
    manifest: Manifest, repo_id: str, library: str | None, more_tags: Iterable[str] = (), earlier: str = ""
) -> str:
    """Return the card. Of an `earlier` one, everything stays but our own section."""
    front_matter, text = split_card(earlier)
    header = _header(manifest, repo_id, library, more_tags, front_matter)
    section = f"{_START}\n{_section(manifest, repo_id, library is not None)}\n{_END}"
    if _START in text and _END in text.partition(_START)[2]:
        before, _, rest = text.partition(_START)
        return f"---\n{header}---\n{before}{section}{rest.partition(_END)[2]}"
    own_text = text.strip("\r\n") or f"# {_text(repo_id)}"
    return f"---\n{header}---\n\n{own_text}\n\n{section}\n"


def _header(manifest: Manifest, repo_id: str, library: str | None, more_tags: Iterable[str], earlier: str) -> str:
    """Return the card's metadata. What the owner has declared counts before what we would."""
    declared = declared_in(earlier) or {}
    layers, tags = manifest["layers"].values(), ["optimum-obc"]
    tags += [tag for tag, key in (("pruned", "sparsity"), ("quantized", "bits")) if any(x[key] for x in layers)]
    ours: dict[str, Any] = {} if "license" in declared else dict(manifest["licence"])
    if library and manifest["format"] not in FOREIGN_FORMATS:
        ours["library_name"] = library
    if manifest["base_model"] and "base_model" not in declared and manifest["base_model"] != repo_id:
        ours |= {"base_model": manifest["base_model"], "base_model_relation": "quantized"}
    return extended(earlier, ours, [*tags, *more_tags])


def _section(manifest: Manifest, repo_id: str, is_transformers: bool) -> str:
    layers, base = manifest["layers"], manifest["base_model"]
    settings = changed_fields(OBCConfig.from_dict(manifest["config"]))
    if budget := settings.get("budget"):
        aims = [f"{budget.reduction:g}x less {budget.metric}" if budget.reduction else f"the least {budget.metric}"]
        aims += [f"in {budget.runtime}"] * bool(budget.runtime)
        settings["budget"] = " ".join(aims + [f"at a closeness of {budget.closeness}"] * bool(budget.closeness))
    layer_rows = [
        (
            name,
            f"{x['sparsity']:.1%}",
            x.get("number_format") or x["bits"] or "float",
            x.get("activation", {}).get("bits", "float"),
            x.get("relative_loss", ""),
        )
        for name, x in layers.items()
    ]
    options = "" if is_transformers else ", model=fresh_instance"
    if manifest["format"] == "packed" and manifest["speed"].get("runtime") == "frozen":
        options += ", frozen=True"
    usage = _LOADING[manifest["format"]].format(repo_id, options)
    gains = describe_gains(manifest)
    sections = [
        "## Compression",
        f"{_text(base or 'A model')}, compressed in one shot with optimum-obc, in the {manifest['format']} format.",
        "\n".join(f"- {_text(line)}" for line in gains),
        f"```python\n{usage}\n```",
        _table("Scores", ("Metric", "Value"), [(name, f"{score:.5g}") for name, score in manifest["scores"].items()]),
        _table("Reduction", ("Cost", "Factor"), [(name, f"{x:.2f}") for name, x in manifest["reduction"].items()]),
        "Size is that of the packed weights. FLOPs count multiplications, and BOPs weigh those by their bits.",
        _table("Settings", ("Field", "Value"), settings.items()),
        _table("Layers", ("Layer", "Sparsity", "Weight bits", "Input bits", "Relative loss"), layer_rows),
        _table("Left alone", ("Module", "Reason"), manifest["skipped"].items()),
    ]
    return "\n\n".join(filter(None, sections))


def _table(title: str, headings: tuple[str, ...], rows: Iterable[Iterable[Any]]) -> str:
    lines = [f"| {' | '.join(map(_text, row))} |" for row in rows]
    return (
        "\n".join([f"### {title}", "", f"| {' | '.join(headings)} |", "|---" * len(headings) + "|", *lines])
        if lines
        else ""
    )


def _text(value: Any) -> str:
    """Escape Markdown and HTML with character references. An underscore inside a word needs none."""
    markup = r"[<>&|`*\[\]\\!#~$@]|:(?=//)|(?<=www)\.|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])"
    return re.sub(markup, lambda match: f"&#{ord(match[0])};", " ".join(str(value).split()))
