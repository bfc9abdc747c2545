"""Loading any transformers model, with errors that say what to do."""

import importlib.util
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import transformers
from safetensors import SafetensorError
from transformers.utils import find_adapter_config_file

from ..errors import OBCError, first_line, listed, warn
from ..layers.wrappers import check_not_quantized
from .absent_weights import lacks_its_head, silence
from .history import is_hub_id

HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download")
ADAPTER_FILES = ("adapter_config.json", "adapter_model.safetensors")
ADAPTERS_BASE = "obc-base"  # the folder inside an adapter's that holds a base model which is saved nowhere else
# An adapter for one of these tasks may bring a head that its base model lacks.
_ADAPTER_TASKS = {
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
}
_SOURCE_OPTIONS = (*HUB_OPTIONS, "subfolder", "trust_remote_code", "gguf_file")


def checked_source(name_or_path: str | os.PathLike[str]) -> str:
    """Return a folder's path, with `~` expanded, or a Hub id."""
    name = os.path.expanduser(name_or_path)
    if not os.path.isdir(name) and not is_hub_id(name):
        raise OBCError(f"There is no folder {name}. Pass the folder that holds the model, or a Hub id.")
    return name


def is_adapter(folder: Path) -> bool:
    """Return whether a folder holds a PEFT adapter, and no whole model."""
    return (folder / ADAPTER_FILES[0]).is_file() and not any(folder.glob("model*.safetensors"))


def base_of_adapter(folder: Path) -> str:
    if (folder / ADAPTERS_BASE).is_dir():
        return str(folder / ADAPTERS_BASE)
    try:
        base = json.loads((folder / ADAPTER_FILES[0]).read_bytes())["base_model_name_or_path"]
    except (ValueError, KeyError, TypeError) as error:
        raise OBCError(f"{folder / ADAPTER_FILES[0]} is damaged ({first_line(error)}). Save it again.") from error
    if not isinstance(base, str) or not base or Path(base).resolve() == folder.resolve():
        raise OBCError(
            f"The adapter in {folder} names no base model. Load that yourself, and merge the adapter into it."
        )
    return base


def load_merged(name_or_path: str | os.PathLike[str], **kwargs: Any) -> Any:
    """Load a model. For a PEFT adapter, load its base model and merge the adapter into that."""
    source, options = checked_source(name_or_path), source_options(kwargs)
    hub_options = {key: value for key, value in options.items() if key in (*HUB_OPTIONS, "subfolder")}
    adapter = None
    with suppress(OSError, ValueError):
        adapter = find_adapter_config_file(source, **hub_options)
    if adapter is None or not is_adapter(Path(adapter).parent):
        if "quantization_config" not in kwargs:
            with suppress(OSError, ValueError):  # loading the model explains those
                declared = transformers.PreTrainedConfig.get_config_dict(source, **options)[0]
                check_not_quantized(declared.get("quantization_config"))
        return load_model(source, **kwargs)
    if importlib.util.find_spec("peft") is None:
        raise OBCError(f"{source} is a PEFT adapter, which has to be merged into its model first: pip install peft")
    import peft

    own = {key: value for key, value in kwargs.items() if key not in ("revision", "subfolder")}
    settings = peft.PeftConfig.from_pretrained(source, **hub_options)
    if settings.is_prompt_learning:
        raise OBCError(f"{source} is a prompt, which cannot be merged. Compress its base model, and add it afterwards.")
    base = base_of_adapter(Path(adapter).parent)
    task = _ADAPTER_TASKS.get(str(getattr(settings.task_type, "value", settings.task_type)))
    model = getattr(transformers, task).from_pretrained(base, **own) if task else load_model(base, **own)
    merged = peft.PeftModel.from_pretrained(model, source, **hub_options).merge_and_unload()
    vars(merged).pop("peft_config", None)
    return merged


def unreachable(name_or_path: object, error: BaseException) -> OBCError:
    if isinstance(error, ImportError):
        return missing_package(name_or_path, error)
    if os.path.isdir(str(name_or_path)):
        return OBCError(
            f"The model in {name_or_path} cannot be loaded ({first_line(error)}). Download or save it again."
        )
    return OBCError(
        f"{name_or_path} is not a local folder, and the Hub did not give it ({first_line(error)}). "
        "Check the name, the network and your token, or pass a folder."
    )


def missing_package(name_or_path: object, error: ImportError) -> OBCError:
    named = re.search(r"pip install ([\w.-]*\w)", str(error))
    package = named[1] if named else (error.name or "").partition(".")[0]
    if not package:
        return OBCError(f"{name_or_path} needs a package that cannot be imported ({first_line(error)}). Install it.")
    return OBCError(f"{name_or_path} needs the package {package!r}, which cannot be imported: pip install {package}")


def load_model(name_or_path: str | os.PathLike[str], strict: bool = False, **kwargs: Any) -> Any:
    """Load a model under the class that saved it. Weights that its files lack would be random, so none stays."""
    name_or_path = checked_source(name_or_path)
    folder = Path(name_or_path, kwargs.get("subfolder") or "")
    if folder.is_dir() and not (folder / "config.json").exists() and "gguf_file" not in kwargs:
        raise OBCError(f"{folder} has no config.json, so it holds no transformers model. Pass the folder that does.")
    model, absent = _loaded(name_or_path, None, kwargs)
    if absent and strict:
        raise OBCError(f"The checkpoint lacks {listed(absent)}. Download or save it again.")
    if lacks_its_head(model, absent):
        named, (model, absent) = type(model).__name__, _loaded(name_or_path, type(model.base_model), kwargs)
        model.config.architectures = [type(model).__name__]
        warn(f"The checkpoint has no head for the {named} that it names, so it is loaded as {type(model).__name__}.")
    if absent:
        silence(model, absent)
    return model


def _loaded(name_or_path: str, kind: Any, kwargs: dict[str, Any]) -> tuple[Any, list[str]]:
    """Return the model, by default under its task class, and the names of the weights that its files lack."""
    try:
        config = transformers.AutoConfig.from_pretrained(name_or_path, **source_options(kwargs))
        kind = kind or task_class(config, kwargs)
        model, info = kind.from_pretrained(name_or_path, output_loading_info=True, **kwargs)
    except (OSError, ValueError, KeyError, RuntimeError, ImportError, SafetensorError) as error:
        raise unreachable(name_or_path, error) from error
    return model, sorted(info["missing_keys"])


def task_class(config: Any, options: dict[str, Any]) -> Any:
    if "gguf_file" in options:
        return transformers.AutoModelForCausalLM
    is_timm_classifier = config.model_type == "timm_wrapper" and config.num_labels > 0  # timm's files name no class
    name = (config.architectures or ["AutoModelForImageClassification" if is_timm_classifier else "AutoModel"])[0]
    remote = [auto for auto, path in getattr(config, "auto_map", {}).items() if str(path).endswith(f".{name}")]
    kind = getattr(transformers, name, None) or getattr(transformers, remote[0] if remote else "", None)
    if (
        not isinstance(kind, type)
        or not issubclass(kind, transformers.PreTrainedModel)
        and "AutoModel" not in kind.__name__
    ):
        raise OBCError(f"transformers has no model class {name!r}. Load the model yourself, and pass it to Compressor.")
    return kind


def source_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {key: kwargs[key] for key in _SOURCE_OPTIONS if key in kwargs}
