"""Whatever an iterable of calibration data yields, turned into calls of the model."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import OBCError, listed
from . import rows
from .batch import Batch, parameters_of, tensors_in

_LABELS = ("label", "labels", "label_ids", "start_positions", "end_positions", "next_sentence_label")
_MASKS = ("attention_mask", "decoder_attention_mask")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


@dataclass(frozen=True)
class Reader:
    model: nn.Module
    processor: Any = None
    columns: Sequence[str] | None = None
    max_length: int | None = None

    def is_sample(self, item: Any) -> bool:
        """Whether this is one row, and not a batch."""
        if isinstance(item, Mapping):
            if "input_ids" in item:
                return np.ndim(item["input_ids"][:1]) == 1
            return any(map(rows.is_raw, item.values())) and not tensors_in(dict(item))
        if isinstance(item, tuple) and len(item) == 2:
            return rows.is_raw(item[0])
        return rows.is_raw(item)

    def read(self, item: Any, is_sample: bool) -> Iterator[tuple[Batch, bool]]:
        """The calls in an item, each with whether it is a single sample that still has to be batched."""
        if isinstance(item, list | tuple) and item and not rows.is_raw(item[0]):
            required = [p for p in parameters_of(self.model).values() if p.default is p.empty]
            count = sum(p.kind not in _VARIADIC for p in required)
            if isinstance(item[0], Tensor | np.ndarray):  # what the model does not ask for is labels
                yield self._positional(item[: max(1, count)], is_sample), is_sample
            elif is_sample and isinstance(item[0], int | float):
                yield self._positional([item], is_sample), is_sample
            else:
                for part in item if self.is_sample(item[0]) and isinstance(item[-1], type(item[0])) else item[:1]:
                    yield from self.read(part, is_sample or self.is_sample(part))
        elif isinstance(item, Tensor | np.ndarray) and not (rows.is_raw(item) and self.processor):
            yield self._positional([item], is_sample), is_sample
        elif isinstance(item, Mapping) and not self.columns and (inputs := self._model_inputs(item)):
            yield self._named(inputs, is_sample), is_sample
        else:
            for row in [item] if is_sample else _unbatched(item):
                if values := rows.contents(row, self.columns):
                    yield self._named(rows.encode(values, self.processor, self.model, self.max_length), False), True

    def accepted(self, batch: Batch) -> dict[str, Any]:
        """The keywords to call the model with. A mask may have served only to cut the padding."""
        named = parameters_of(self.model)
        if any(p.kind is p.VAR_KEYWORD for p in named.values()) and not named.keys() & batch.kwargs.keys() - set(
            _MASKS
        ):
            return batch.kwargs
        return {key: value for key, value in batch.kwargs.items() if key in named}

    def _model_inputs(self, item: Mapping[str, Any]) -> dict[str, Any]:
        numeric = {key: value for key, value in item.items() if _is_numeric(value)}
        named = parameters_of(self.model)
        if numeric.keys() & named.keys() - {*_LABELS, *_MASKS}:
            flags = {
                key: value for key, value in item.items() if key in named and isinstance(value, bool | int | float)
            }
            return flags | {key: value for key, value in numeric.items() if key in (*named, *_MASKS, "labels")}
        if any(
            rows.is_raw(value[0] if isinstance(value, list | tuple) and value else value) for value in item.values()
        ):
            return {}
        if any(p.kind is p.VAR_KEYWORD for p in named.values()) and not hasattr(self.model, "config"):
            return numeric
        raise OBCError(
            f"The data has the keys {listed(map(repr, item))}, but the model takes {listed(map(repr, named))}. "
            "Rename them, or pass raw text or images with a processor."
        )

    def _positional(self, values: Sequence[Any], is_sample: bool) -> Batch:
        args = tuple(_tensor(value, is_sample) for value in values)
        if hasattr(self.model, "main_input_name") and len(args) == 1:
            return self._named({str(self.model.main_input_name): args[0]}, False)
        return Batch(args, {}, len(args[0]) if args[0].ndim else 1)

    def _named(self, inputs: dict[str, Any], is_sample: bool) -> Batch:
        inputs = {key: _tensor(value, is_sample) if _is_numeric(value) else value for key, value in inputs.items()}
        config = getattr(self.model, "config", None)
        if getattr(config, "is_encoder_decoder", False) and "decoder_input_ids" in parameters_of(self.model):
            inputs = _with_decoder_inputs(inputs, config)
        inputs = {key: value for key, value in inputs.items() if key not in _LABELS}
        return Batch((), inputs, next((len(x) for x in tensors_in(inputs) if x.ndim), 1))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and (isinstance(value[0], int | float) or _is_numeric(value[0]))
    return isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")


def _tensor(value: Any, is_sample: bool) -> Tensor:
    try:
        if isinstance(value, list | tuple) and isinstance(value[0], Tensor):
            value = torch.stack(list(value), 1)  # a DataLoader collates lists position by position
        tensor = value.detach() if isinstance(value, Tensor) else torch.tensor(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise OBCError(f"A batch cannot be made into a tensor ({error}). Pad it, or pass one row at a time.") from error
    return tensor.to("cpu", copy=True)[None] if is_sample else tensor.cpu()


def _unbatched(item: Any) -> list[Any]:
    if isinstance(item, Mapping):
        columns = {key: value for key, value in item.items() if isinstance(value, list | tuple)}
        if columns:
            return [dict(zip(columns, values, strict=False)) for values in zip(*columns.values(), strict=False)]
        return [item]
    if isinstance(item, list | tuple):
        return list(item)
    raise OBCError(
        f"Calibration data cannot hold {type(item).__name__}. "
        "Pass texts, images, tensors, dicts of model inputs, or (inputs, labels) pairs."
    )


def _with_decoder_inputs(inputs: dict[str, Any], config: Any) -> dict[str, Any]:
    """The decoder reads the labels shifted right, or else the source, or else just its start token."""
    if "decoder_input_ids" in inputs or "decoder_inputs_embeds" in inputs:
        return inputs
    starts = (getattr(config, f"{name}_token_id", None) for name in ("decoder_start", "bos", "pad"))
    start = torch.full((len(tensors_in(inputs)[0]), 1), next((token for token in starts if token is not None), 0))
    labels = inputs.get("labels")
    if isinstance(labels, Tensor) and labels.ndim == 2:
        target, real = labels.clamp(min=0), inputs.get("decoder_attention_mask", labels >= 0).bool()
    elif "input_ids" in inputs:
        target = inputs["input_ids"]
        real = inputs.get("attention_mask", torch.ones_like(target)).bool()
    else:
        return inputs | {"decoder_input_ids": start}
    order = (~real).byte().argsort(dim=1, stable=True)  # padding goes to the right
    shifted = torch.cat([start, target.gather(1, order)[:, :-1]], 1)
    return inputs | {"decoder_input_ids": shifted, "decoder_attention_mask": real.gather(1, order).long()}
