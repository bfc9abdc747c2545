"""Loading the tokenizer, image processor or feature extractor that fits a model's inputs."""

import os
from contextlib import suppress
from typing import Any

import transformers

from ..errors import warn
from .pretrained import missing_package, source_options

# For each main input: the class that makes it, and its name as a part of a joint processor.
_TOOLS = {"input_ids": ("AutoTokenizer", "tokenizer"), "pixel_values": ("AutoImageProcessor", "image_processor")}
_FOR_SOUNDS = "AutoFeatureExtractor", "feature_extractor"


def load_processor(name_or_path: str | os.PathLike[str], model: Any, **kwargs: Any) -> Any:
    """Return the processor that was saved with the model, if there is one."""
    tool, part = _TOOLS.get(model.main_input_name, _FOR_SOUNDS)
    parts = [getattr(model.config, name, None) for name in getattr(model.config, "sub_configs", ())]
    kinds = [getattr(transformers, tool)]
    if len(parts) > 1 or (tool, part) == _FOR_SOUNDS:
        # A model that is put together from two has no processor class of its own, but one of its halves may.
        of_parts = (transformers.PROCESSOR_MAPPING.get(type(config), None) for config in parts if config)
        kinds = [transformers.AutoProcessor, *filter(None, of_parts), *kinds]
    lacking = None
    for kind in kinds:
        with suppress(OSError, ValueError, KeyError, TypeError):
            try:
                processor = kind.from_pretrained(os.path.expanduser(name_or_path), **source_options(kwargs))
            except ImportError as error:
                lacking = error
                continue
            if (kind is kinds[-1] or hasattr(processor, part)) and not _is_blank(processor):
                return processor
    if lacking:
        warn(f"No processor was loaded, so only tensors can be read. {missing_package(name_or_path, lacking)}")
    return None


def _is_blank(processor: Any) -> bool:
    """Without its files, a tokenizer still loads, and knows little more than its special tokens."""
    return hasattr(processor, "all_special_tokens") and len(processor) <= len(processor.all_special_tokens) + 2
