"""A model as a function from tensors to tensors, with the inputs that users of ONNX expect."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DynamicCache

from ..batches.batch import Batch, tensors_in
from ..batches.signature import parameters_of
from ..calibration.closeness import relative_error
from ..errors import warn
from .substitutes import Substitutes

PAST, PRESENT = "past_key_values", "present"


class FlatModel(nn.Module):
    """A text model always takes an `attention_mask`, whether or not its examples have one."""

    is_traced = False  # then it has operators that only an export can run

    def __init__(self, model: nn.Module, example: Batch) -> None:
        super().__init__()
        self.model, self.training = model, False
        args, kwargs = self._arguments(example)
        self._positional = len(args)
        self._keys = [key for key, value in kwargs.items() if isinstance(value, Tensor)]
        self._constants = {key: value for key, value in kwargs.items() if key not in self._keys}
        self.input_names = (["input"] if len(args) == 1 else [f"input_{i}" for i in range(len(args))]) + self._keys
        self.output_names = _names_of(model(*args, **kwargs))

    def _arguments(self, batch: Batch) -> tuple[tuple[Any, ...], dict[str, Any]]:
        args, kwargs = batch.inputs(self.model)
        if "input_ids" in kwargs and "attention_mask" in parameters_of(self.model):
            kwargs.setdefault("attention_mask", torch.ones_like(kwargs["input_ids"]))
        return args, kwargs

    def inputs(self, batch: Batch) -> tuple[Tensor, ...]:
        args, kwargs = self._arguments(batch)
        return *args, *(kwargs[key] for key in self._keys)

    def inputs_to_trace(self, batch: Batch) -> tuple[Tensor, ...]:
        """Return two samples or more, of two tokens or more. The tracer would take an axis of size 1 to be fixed."""
        inputs = self.inputs(batch)
        inputs = tuple(x.repeat(1, 2) if x.shape[1:] == (1,) and not x.is_floating_point() else x for x in inputs)
        return tuple(torch.cat([x, x]) if x.shape[:1] == (1,) else x for x in inputs) if batch.size == 1 else inputs

    def inputs_to_check(self, batches: list[Batch]) -> list[tuple[Tensor, ...]]:
        return list(map(self.inputs, batches))

    def varying_axes(self, name: str, x: Tensor) -> list[int]:
        """Return the axes of an input that should be dynamic, if the model lets them be."""
        return [axis for axis in range(x.ndim) if axis == 0 or x.ndim > 2 or not x.is_floating_point()]

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        with Substitutes() if self.is_traced else nullcontext():
            return self._outputs(inputs)

    def _outputs(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        named = dict(zip(self._keys, inputs[self._positional :], strict=True))
        return tuple(tensors_in(self.model(*inputs[: self._positional], **named, **self._constants)))


class FlatDecoder(FlatModel):
    """A causal language model with its key/value cache. The mask covers the cached tokens and the new ones."""

    def __init__(self, model: nn.Module, example: Batch, counts_positions: bool) -> None:
        """With `counts_positions`, positions are counted from the first real token, as `generate` does."""
        super().__init__(model, example)
        self._counts_positions = counts_positions
        ids = example.kwargs["input_ids"][:1, :2]
        cache = DynamicCache()
        model(input_ids=ids, use_cache=True, **{cache_argument(model): cache})
        self._empty = [x[:, :, :0] for x in _tensors_of(cache)]
        parts = [f"{index}.{part}" for index in range(len(cache.layers)) for part in ("key", "value")]
        self.input_names = ["input_ids", "attention_mask", *(f"{PAST}.{part}" for part in parts)]
        self.output_names = ["logits", *(f"{PRESENT}.{part}" for part in parts)]

    def inputs(self, batch: Batch) -> tuple[Tensor, ...]:
        kwargs = self._arguments(batch)[1]
        return kwargs["input_ids"], kwargs["attention_mask"], *(x.repeat(batch.size, 1, 1, 1) for x in self._empty)

    def continued(self, inputs: tuple[Tensor, ...], cached: int) -> tuple[Tensor, ...]:
        """Return the same inputs, with so many of their tokens in the cache."""
        ids, mask, *empty = inputs
        return ids[:, cached:].contiguous(), mask, *self._outputs((ids[:, :cached], mask[:, :cached], *empty))[1:]

    def inputs_to_trace(self, batch: Batch) -> tuple[Tensor, ...]:
        ids = batch.kwargs["input_ids"][:1].repeat(2, 8)[:, :8]
        return self.continued(self.inputs(Batch((), {"input_ids": ids}, 2)), 3)

    def inputs_to_check(self, batches: list[Batch]) -> list[tuple[Tensor, ...]]:
        checks = super().inputs_to_check(batches)
        length = checks[0][0].shape[1]
        return [*checks, self.continued(checks[0], length - 1)] if length > 1 else checks

    def varying_axes(self, name: str, x: Tensor) -> list[int]:
        return [0, 2] if name.startswith(PAST) else [0, 1]

    def _outputs(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        ids, mask, *past = inputs
        cache = DynamicCache()
        for index, (keys, values) in enumerate(zip(past[::2], past[1::2], strict=True)):
            cache.update(keys, values, index)
        options: dict[str, Any] = {cache_argument(self.model): cache, "use_cache": True}
        if self._counts_positions:
            has_begun = (mask.cumsum(1) > 0).long()
            options["position_ids"] = (has_begun.cumsum(1) - 1).clamp(min=0).narrow(1, past[0].shape[2], ids.shape[1])
        outputs = self.model(input_ids=ids, attention_mask=mask, **options)
        return outputs["logits"], *_tensors_of(cache)


def flattened(model: nn.Module, example: Batch) -> FlatModel:
    """Return the model with a cache, if it is a decoder that is shown to give the same logits with one."""
    parameters = parameters_of(model)
    is_text_alone = not example.args and example.kwargs.keys() - {"attention_mask", "token_type_ids"} == {"input_ids"}
    can_generate = getattr(model, "can_generate", bool)()
    if not (is_text_alone and can_generate and not model.config.is_encoder_decoder):  # type: ignore[union-attr]
        return FlatModel(model, example)
    ids = example.kwargs["input_ids"][:1].repeat(1, 8)[:, :8]
    short = Batch((), {"input_ids": ids}, 1)
    for counts_positions in dict.fromkeys(["position_ids" in parameters, False]):
        try:
            decoder = FlatDecoder(model, short, counts_positions)
            logits = decoder(*decoder.continued(decoder.inputs(short), 5))[0]
            if relative_error(logits, short.run(model)["logits"][:, 5:]) < 1e-3:
                return decoder
        except (RuntimeError, ValueError, TypeError, AttributeError, LookupError):
            continue
    warn("This model's cache is no plain list of keys and values, so the export has none. It rereads every token.")
    return FlatModel(model, example)


def _tensors_of(cache: Any) -> list[Tensor]:
    return [x for layer in cache.layers for x in (layer.keys, layer.values)]


def cache_argument(model: nn.Module) -> str:
    return "cache" if "cache" in parameters_of(model) else PAST  # its older name


def _names_of(outputs: Any) -> list[str]:
    count = len(tensors_in(outputs))
    if is_dataclass(outputs) and not isinstance(outputs, Mapping):
        outputs = vars(outputs)
    named = [str(key) for key, x in outputs.items() if isinstance(x, Tensor)] if isinstance(outputs, Mapping) else []
    if len(named) == count:
        return named
    return ["output"] if count == 1 else [f"output_{index}" for index in range(count)]
