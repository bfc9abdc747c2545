"""Loading any transformers model and its processor, with errors that say what to do."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import transformers
from safetensors import SafetensorError

from ..errors import OBCError, first_line, listed, warn

HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download")
_SOURCE_OPTIONS = (*HUB_OPTIONS, "subfolder", "trust_remote_code", "gguf_file")


def check_source(name_or_path: str | os.PathLike[str]) -> None:
    name = str(name_or_path)
    if not os.path.isdir(name) and (os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name)):
        raise OBCError(f"There is no folder {name}. Pass the folder that holds the model, or a Hub id.")


def unreachable(name_or_path: object, error: BaseException) -> OBCError:
    if os.path.isdir(str(name_or_path)):
        return OBCError(
            f"The model in {name_or_path} cannot be loaded ({first_line(error)}). Download or save it again."
        )
    return OBCError(
        f"{name_or_path} is not a local folder, and the Hub did not give it ({first_line(error)}). "
        "Check the name, the network and your token, or pass a folder."
    )


def load_model(name_or_path: str | os.PathLike[str], strict: bool = False, **kwargs: Any) -> Any:
    """Load a model under the class that saved it. Missing weights would be random, so name or refuse them."""
    check_source(name_or_path)
    folder = Path(name_or_path, kwargs.get("subfolder", ""))
    if folder.is_dir() and not (folder / "config.json").exists() and "gguf_file" not in kwargs:
        raise OBCError(f"{folder} has no config.json, so it holds no transformers model. Pass the folder that does.")
    try:
        config = transformers.AutoConfig.from_pretrained(name_or_path, **_source_options(kwargs))
        model, info = _task_class(config, kwargs).from_pretrained(name_or_path, output_loading_info=True, **kwargs)
    except OBCError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, ImportError, SafetensorError) as error:
        raise unreachable(name_or_path, error) from error
    if missing := listed(sorted(info["missing_keys"])):
        if strict:
            raise OBCError(f"The checkpoint lacks {missing}. Download or save it again.")
        warn(f"The checkpoint lacks {missing}, which now have random values.")
    return model


def _task_class(config: Any, options: dict[str, Any]) -> Any:
    if "gguf_file" in options:
        return transformers.AutoModelForCausalLM
    name = (config.architectures or ["AutoModel"])[0]
    remote = [auto for auto, path in getattr(config, "auto_map", {}).items() if str(path).endswith(f".{name}")]
    kind = getattr(transformers, name, None) or getattr(transformers, remote[0] if remote else "", None)
    if (
        not isinstance(kind, type)
        or not issubclass(kind, transformers.PreTrainedModel)
        and "AutoModel" not in kind.__name__
    ):
        raise OBCError(f"transformers has no model class {name!r}. Load the model yourself, and pass it to Compressor.")
    return kind


def load_processor(name_or_path: str | os.PathLike[str], model: Any, **kwargs: Any) -> Any:
    """Return the tokenizer or image processor that was saved with the model, if there is one."""
    first = {"input_ids": "AutoTokenizer", "pixel_values": "AutoImageProcessor"}.get(
        model.main_input_name, "AutoFeatureExtractor"
    )
    is_multimodal = len(getattr(model.config, "sub_configs", ())) > 1 or first == "AutoFeatureExtractor"
    for name in ["AutoProcessor"] * is_multimodal + [first]:
        with suppress(OSError, ValueError, KeyError, TypeError, ImportError):
            processor = getattr(transformers, name).from_pretrained(name_or_path, **_source_options(kwargs))
            # Without its files, a tokenizer still loads, and knows little more than its special tokens.
            if not hasattr(processor, "all_special_tokens") or len(processor) > len(processor.all_special_tokens) + 2:
                return processor
    return None


def _source_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {key: kwargs[key] for key in _SOURCE_OPTIONS if key in kwargs}
