"""Finding the model inside what wraps it: `torch.compile`, data parallelism, or sentence-transformers."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from ..errors import OBCError, listed
from .edits import EditLog


def bare_model(model: nn.Module) -> nn.Module:
    """Return the module to compress. It is changed in place, so its wrappers follow."""
    if is_sentence_transformer(model):
        inner = outermost_transformers(model)
        if len(inner) != 1:
            raise OBCError(f"The wrapper holds {len(inner)} transformers models, not one. Compress each on its own.")
        return inner[0]
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return bare_model(model.module)
    original = model._modules.get("_orig_mod")
    return model if original is None else bare_model(original)


def is_sentence_transformer(model: nn.Module) -> bool:
    """Return whether this is a `SentenceTransformer`, a `CrossEncoder` or one of their kind."""
    is_theirs = any(kind.__module__.startswith("sentence_transformers.") for kind in type(model).__mro__)
    return is_theirs and hasattr(type(model), "save_pretrained")


def outermost_transformers(model: nn.Module) -> list[PreTrainedModel]:
    if isinstance(model, PreTrainedModel):
        return [model]
    return list(dict.fromkeys(inner for child in model.children() for inner in outermost_transformers(child)))


@contextmanager
def uncompiled(model: nn.Module) -> Iterator[None]:
    """Put each compiled part's original in its place for a while, so that hooks fire and names are plain."""
    edits = EditLog()
    with edits.trial():
        uncompile(model, edits)
        yield


def uncompile(model: nn.Module, edits: EditLog) -> None:
    for module in list(model.modules()):
        wrapped = {name: x for name, x in module._modules.items() if x is not None and "_orig_mod" in x._modules}
        for name, child in wrapped.items():
            edits.on_rollback(partial(module._modules.__setitem__, name, child))
            module._modules[name] = child._modules["_orig_mod"]
        if call := vars(module).pop("_compiled_call_impl", None):
            edits.on_rollback(partial(vars(module).__setitem__, "_compiled_call_impl", call))


def check_has_no_adapters(model: nn.Module) -> None:
    adapted = [name or "the model" for name, x in model.named_modules() if type(x).__module__.startswith("peft.")]
    if adapted:
        raise OBCError(
            f"The model has PEFT adapters (on {listed(adapted, 1)}). Merge them first, with merge_and_unload() on a "
            "PeftModel. Or pass the adapter's folder to Compressor.from_pretrained, which merges them."
        )


def leave_inference_mode(model: nn.Module) -> None:
    """Replace tensors that were made in `inference_mode` by ordinary ones, which can be changed. Ties hold."""
    copies: dict[nn.Parameter, nn.Parameter] = {}
    for module in model.modules():
        for name, weight in module._parameters.items():
            if weight is not None and not nn.parameter.is_lazy(weight) and weight.is_inference():
                if weight not in copies:
                    copies[weight] = nn.Parameter(weight.detach().clone(), weight.requires_grad)
                module._parameters[name] = copies[weight]
        for name, buffer in module._buffers.items():
            if buffer is not None and not nn.parameter.is_lazy(buffer) and buffer.is_inference():
                module._buffers[name] = buffer.clone()


def check_not_quantized(settings: Any) -> None:
    """Refuse a model whose `quantization_config` is another library's."""
    method = settings.get("quant_method") if isinstance(settings, dict) else getattr(settings, "quant_method", None)
    if method not in (None, "obc"):
        raise OBCError(
            f"The model is quantized already ({getattr(method, 'value', method)}), and rounding twice harms twice. "
            "Start from the model that it was made from, in 16 or 32 bits."
        )
