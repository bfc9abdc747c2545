"""Writing what lies beside the weights: the processor, and the source's small files."""

import json
from pathlib import Path
from typing import Any

from ..errors import first_line
from ..storage.atomic import files_in
from .companions import PROCESSOR, Companions, matches_any
from .unloaded import UNLOADED

_TOKENIZER = "tokenizer.json"


def write_companions(processor: Any, companions: Companions, stage: Path) -> None:
    """Write the processor, and those of the source's files that nothing newer replaces."""
    has_processor = hasattr(processor, "save_pretrained")
    if has_processor:
        _write_processor(processor, companions, stage)
    taken = [*files_in(stage), UNLOADED]
    for name, content in companions.items():
        if name not in taken and not (has_processor and matches_any(name, PROCESSOR)):
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).write_bytes(content)
    _scrub(stage)


def _write_processor(processor: Any, companions: Companions, stage: Path) -> None:
    """A tokenizer saves the truncation and the padding of its last call. Its file gets those of the source's."""
    try:
        processor.save_pretrained(stage)
    except Exception as error:  # tokenizers raises a bare one on a full disk
        raise OSError(first_line(error)) from error
    if (path := stage / _TOKENIZER).is_file():
        written, source = json.loads(path.read_bytes()), json.loads(companions.get(_TOKENIZER, b"{}"))
        settled = written | {key: source.get(key) for key in ("truncation", "padding")}
        if settled == source:
            path.write_bytes(companions[_TOKENIZER])
        elif settled != written:
            path.write_text(json.dumps(settled, ensure_ascii=False), encoding="utf-8")


def _scrub(folder: Path) -> None:
    """Remove the local paths that configs and tokenizers note."""

    def without_paths(values: dict[str, Any]) -> dict[str, Any]:
        notes = [key for key in values if key.endswith(("name_or_path", "_file", "_dir"))]
        return {key: value for key, value in values.items() if key not in notes or not isinstance(value, str)}

    for path in folder.glob("*config.json"):
        text = path.read_text(encoding="utf-8")
        cleaned = json.loads(text, object_hook=without_paths)
        if cleaned != json.loads(text):
            path.write_text(json.dumps(cleaned, indent=2) + "\n", encoding="utf-8")
