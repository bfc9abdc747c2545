"""Naming the tensors of a tuple such as `(input_ids, attention_mask, labels)`."""

from typing import Any

from torch import Tensor

from ..batches.batch import SOURCE_MASKS
from ..batches.signature import Signature


def named_inputs(values: tuple[Tensor, ...], signature: Signature) -> tuple[Tensor, ...] | dict[str, Any]:
    """Return the model's arguments. What it does not ask for is labels, and is left out."""
    count = max(1, len(signature.required))
    required, rest = values[:count], list(values[count:])
    names = signature.required or [signature.main or next(iter(signature.names), "")]
    inputs: dict[str, Any] = dict(zip(names, required, strict=False))
    ids = values[0]
    takes_mask = "attention_mask" in signature.names and "attention_mask" not in inputs
    mask = _take_mask(rest, ids) if takes_mask else None
    if mask is not None:
        inputs["attention_mask"] = mask
        if "token_type_ids" in signature.names and rest and _is_token_types(rest[0], ids, is_last=len(rest) == 1):
            inputs["token_type_ids"] = rest.pop(0)
    if signature.has_target and rest and rest[-1].ndim == 2 and not rest[-1].is_floating_point():
        inputs["labels"] = rest[-1]
    has_mask = any(name in inputs for name in SOURCE_MASKS)
    return inputs if has_mask or (signature.main and count == 1) else required


def _take_mask(values: list[Tensor], ids: Tensor) -> Tensor | None:
    """Remove the attention mask from the list. Token types can look like one, but they cover real tokens."""
    candidates = [index for index, value in enumerate(values) if _is_one_run(value, ids) and value.any()]
    if not candidates:
        return None
    hides_padding = [index for index in candidates if len(ids[values[index] == 0].unique()) <= 1]
    return values.pop((hides_padding or candidates)[0])


def _is_token_types(value: Tensor, ids: Tensor, is_last: bool) -> bool:
    """The last tensor may be labels for each token, unless it has the very form of a pair's two segments."""
    if value.shape != ids.shape or value.is_floating_point():
        return False
    return not is_last or (_is_one_run(value, ids, most_edges=2) and not value[:, 0].any())


def _is_one_run(value: Tensor, ids: Tensor, most_edges: int = 1) -> bool:
    """Return whether each row is zeros and ones, and changes between them at most so often."""
    if value.ndim != 2 or value.shape != ids.shape[:2] or not ((value == 0) | (value == 1)).all():
        return False
    return bool(((value[:, 1:] != value[:, :-1]).sum(1) <= most_edges).all())
