"""When a frozen text encoder leaves its padding out by itself: where no masked position can reach the caller.

That is so under a head that reads only real tokens, such as a classifier's, and under sentence-transformers' pooling.
"""

from functools import partial
from typing import Any

from torch import Tensor, nn

from ..layers.wrappers import is_sentence_transformer, outermost_transformers
from .faster import Faster, make_faster
from .padding import MaskPlace
from .padding_proof import is_text_encoder, mask_places
from .replaying import Recordings
from .scope import scope

_USUAL_ARGUMENTS = {"input_ids", "attention_mask", "token_type_ids", "position_ids", "labels", "return_dict"}
_AFTER_POOLING = {"Dense", "Normalize", "LayerNorm", "Dropout"}


class TextEncoder(Faster):
    """An encoder that may skip its padding. The proof that this is safe is made again after any change to the model."""

    _proofs: Recordings

    def compute(self, *args: Any, **kwargs: Any) -> Any:
        outer = scope.mask_places
        try:
            scope.mask_places = self._mask_places(args, kwargs)
            return self.as_before(*args, **kwargs)
        finally:
            scope.mask_places = outer

    def _mask_places(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[nn.Module, MaskPlace]:
        mask = kwargs.get("attention_mask", args[1] if len(args) == 2 else None)
        unusual = [x for name, x in kwargs.items() if name not in _USUAL_ARGUMENTS and x is not None and x is not False]
        if type(mask) is not Tensor or not mask.is_cpu or len(args) > 2 or unusual or mask.all():
            return {}
        if (recorded := self._proofs.of(self)) is None:
            return {}
        is_masked = scope.pooled is self
        if is_masked not in recorded.by_kind:
            recorded.by_kind[is_masked] = mask_places(self, is_masked)
        places: dict[nn.Module, MaskPlace] = recorded.by_kind[is_masked]
        return places


def skip_proven_padding(model: nn.Module) -> None:
    for encoder in filter(is_text_encoder, outermost_transformers(model)):
        vars(encoder)["_proofs"] = Recordings()
        make_faster(encoder, TextEncoder)
    for wrapper in filter(is_sentence_transformer, model.modules()):
        if hasattr(type(wrapper), "encode"):
            vars(wrapper)["encode"] = partial(_encode, wrapper)


def requested_mask_places(model: nn.Module) -> dict[nn.Module, MaskPlace]:
    """Return the blocks that may skip any padding, for a user who reads no masked position."""
    encoders = filter(is_text_encoder, outermost_transformers(model))
    return {block: place for encoder in encoders for block, place in mask_places(encoder, is_masked=True).items()}


def _encode(wrapper: Any, /, *args: Any, **kwargs: Any) -> Any:
    is_pooled = len(args) <= 1 and kwargs.get("output_value", "sentence_embedding") == "sentence_embedding"
    outer = scope.pooled
    try:
        scope.pooled = outermost_transformers(wrapper)[0] if is_pooled and _only_pools(wrapper) else None
        return type(wrapper).encode(wrapper, *args, **kwargs)
    finally:
        scope.pooled = outer


def _only_pools(wrapper: nn.Module) -> bool:
    """Return whether the tokens' states go into the library's own masked pooling, and nowhere else."""
    names = [type(module).__name__ for module in wrapper.children()]
    parts = [wrapper, *wrapper.children()]
    is_stock = all(
        type(x).forward.__module__.startswith("sentence_transformers.") and "forward" not in vars(x) for x in parts
    )
    is_hooked = any(x._forward_hooks or x._forward_pre_hooks for x in (*parts, *outermost_transformers(wrapper)))
    return is_stock and not is_hooked and names[:2] == ["Transformer", "Pooling"] and set(names[2:]) <= _AFTER_POOLING
