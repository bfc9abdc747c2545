"""What an encoder-decoder model's decoder reads during calibration."""

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..errors import OBCError, first_line, warn
from .batch import Batch
from .batching import comfortable_size
from .signature import LABELS, Signature, length_limit

_MOST_GENERATED = 64  # tokens for each sample
_GENERATED_AT_ONCE = 16  # samples, at most. A step of generating reads all the weights, however many share it.
_FEW_SAMPLES = 2  # so few samples may all have a one-word answer by chance


def with_decoder_inputs(model: nn.Module, samples: list[Batch], echoes: bool = False) -> list[Batch]:
    """Drop the labels. A decoder first gets its inputs from them, or else from what the model generates.

    One that `echoes` reads a source text again instead, as a classifier's does.
    """
    signature = Signature(model)
    if signature.has_decoder:
        samples = _with_generated_labels(model, samples, echoes or not (signature.has_target and can_generate(model)))
        samples = [replace(sample, kwargs=_shifted(sample.kwargs, signature.config)) for sample in samples]
    return [replace(x, kwargs={key: value for key, value in x.kwargs.items() if key not in LABELS}) for x in samples]


def can_generate(model: Any) -> bool:
    return hasattr(model, "generate") and model.can_generate()


def is_causal_language_model(model: Any) -> bool:
    return can_generate(model) and not Signature(model).has_decoder


def _has_target(inputs: dict[str, Any], echoes: bool) -> bool:
    labels = inputs.get("labels")
    has_labels = isinstance(labels, Tensor) and labels.ndim == 2
    return has_labels or bool(inputs.keys() & {"decoder_input_ids", "decoder_inputs_embeds", *["input_ids"] * echoes})


def _start_token(config: Any) -> int:
    starts = (getattr(config, f"{name}_token_id", None) for name in ("decoder_start", "bos", "pad"))
    return next((token for token in starts if token is not None), 0)


def _shifted(inputs: dict[str, Any], config: Any) -> dict[str, Any]:
    """Return the inputs with the labels, or else the source, shifted right behind the start token."""
    if "decoder_input_ids" in inputs or "decoder_inputs_embeds" in inputs:
        return inputs
    size = next(len(value) for value in inputs.values() if isinstance(value, Tensor))
    start, labels = torch.full((size, 1), _start_token(config)), inputs.get("labels")
    if isinstance(labels, Tensor) and labels.ndim == 2:
        target, real = labels.clamp(min=0), inputs.get("decoder_attention_mask", labels >= 0).bool()
        # Whisper's tokenizer writes the start token itself.
        if "input_ids" not in inputs and target.shape[1] > 1 and target[:, :1].equal(start):
            target, real = target[:, 1:], real[:, 1:]
    elif "input_ids" in inputs:
        target = inputs["input_ids"]
        real = inputs.get("attention_mask", torch.ones_like(target)).bool()
    else:
        return inputs | {"decoder_input_ids": start}
    order = (~real).byte().argsort(dim=1, stable=True)  # padding goes to the right
    shifted = torch.cat([start, target.gather(1, order)[:, :-1]], 1)
    return inputs | {"decoder_input_ids": shifted, "decoder_attention_mask": real.gather(1, order).long()}


def _with_generated_labels(model: Any, samples: list[Batch], echoes: bool) -> list[Batch]:
    """Let the dense model write the target of each sample that has none."""
    lacking = [index for index, sample in enumerate(samples) if not _has_target(sample.kwargs, echoes)]
    if not lacking:
        return samples
    if not can_generate(model):
        warn(f"A {type(model).__name__} cannot generate, so its decoder sees one token. Add labels or a text column.")
        return samples
    alike: dict[str, list[int]] = {}
    for index in sorted(lacking, key=lambda index: samples[index].extent if _is_text(samples[index]) else 0):
        alike.setdefault("text" if _is_text(samples[index]) else samples[index].form(), []).append(index)
    result, written = list(samples), set[int]()
    for indices in alike.values():
        at_once = comfortable_size(next(samples[indices[-1]].split(1)), _GENERATED_AT_ONCE)
        step = max(1, at_once // max(samples[index].size for index in indices))
        for start in range(0, len(indices), step):
            chosen = {index: samples[index] for index in indices[start : start + step]}
            labels = _generated(model, _joined(list(chosen.values())))
            written.update(labels[:, 1:].flatten().tolist())
            if "input_ids" in samples[indices[0]].kwargs:  # a text's labels do not hold the start token
                labels = labels[:, 1:]
            for (index, sample), part in zip(
                chosen.items(), labels.split([x.size for x in chosen.values()]), strict=True
            ):
                result[index] = replace(sample, kwargs=sample.kwargs | {"labels": part})
    if len(written - {-100}) < 2 and sum(samples[index].size for index in lacking) > _FEW_SAMPLES:
        warn(
            "The model generates only one token, whatever its input, so its decoder is fitted to that alone. "
            "Check its generation config, or add labels or a column with the target text."
        )
    return result


def _is_text(sample: Batch) -> bool:
    return "input_ids" in sample.kwargs and sample.kwargs.keys() <= {"input_ids", "attention_mask"}


def _joined(samples: list[Batch]) -> Batch:
    """Join samples of one form, or texts of any length."""
    if not _is_text(samples[0]):
        return Batch.joined(samples)
    longest, padded = max(sample.kwargs["input_ids"].shape[1] for sample in samples), []
    for sample in samples:
        inputs = {"attention_mask": torch.ones_like(sample.kwargs["input_ids"])} | sample.kwargs
        padded.append(replace(sample, kwargs={key: F.pad(x, (0, longest - x.shape[1])) for key, x in inputs.items()}))
    return Batch.joined(padded)


def _generated(model: Any, batch: Batch) -> Tensor:
    """Return greedy outputs as labels, which are -100 after the end of each."""
    inputs = {key: value for key, value in batch.inputs(model)[1].items() if key not in (*LABELS, "use_cache")}
    most = min(_MOST_GENERATED, length_limit(model, None) // 2)
    try:
        output = model.generate(
            **inputs, max_new_tokens=most, do_sample=False, num_beams=1, return_dict_in_generate=True
        )
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        raise OBCError(
            f"The model cannot generate its decoder's inputs ({first_line(error)}). Add labels or a text column."
        ) from error
    tokens = output["sequences"].cpu()
    ends = model.generation_config.eos_token_id
    is_end = torch.isin(tokens, torch.tensor([] if ends is None else ends, dtype=tokens.dtype))
    is_end[:, 0] = False  # some models start with their end token
    is_after_end = is_end.cumsum(1) - is_end.long() > 0
    return tokens.masked_fill(is_after_end, -100)
