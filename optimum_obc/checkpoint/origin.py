"""What a model takes along from where it came from: its companion files and its licence."""

import tempfile
from pathlib import Path
from typing import Any

from torch import nn

from ..layers.edits import EditLog
from ..layers.wrappers import bare_model, is_sentence_transformer
from .companions import Companions, is_of_sentence_transformers, read_companions, read_licence, source_folder
from .history import history_of
from .model_methods import companions_of


def read_origin(model: nn.Module, **hub_options: Any) -> tuple[Companions, dict[str, str]]:
    """Return the companions and the licence of a bare model."""
    history = history_of(model)
    if history is not None:
        return companions_of(model), history.licence
    folder = source_folder(model, **hub_options)
    return read_companions(folder), read_licence(folder)


def companions_to_save(model: Any, companions: Companions) -> Companions:
    """Return the companions up to date. A `SentenceTransformer` describes its own modules, as they are now."""
    bare = bare_model(model)
    wrapper: Any = next((module for module in model.modules() if is_sentence_transformer(module)), None)
    if wrapper is None:
        return companions
    edits = EditLog()
    with tempfile.TemporaryDirectory(prefix="optimum-obc-") as folder, edits.trial():
        edits.set(bare, "save_pretrained", lambda *args, **kwargs: None)
        wrapper.save_pretrained(folder, create_model_card=False)
        current = read_companions(Path(folder))
    return {name: content for name, content in companions.items() if not is_of_sentence_transformers(name)} | current
