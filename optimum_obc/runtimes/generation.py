"""Timing a model that generates as it will be used: on a prompt, and then on one token at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from ..batches.batch import Batch, Inputs
from ..batches.decoder import can_generate
from ..errors import raise_if_out_of_memory

_MOST_PROMPT, _MOST_STEPS = 64, 16  # tokens
_STEPS_IN_A_PASS = 4  # generating so many tokens takes about as long as one sample's forward pass


@dataclass(frozen=True, eq=False)
class Generation(Batch):
    """Prompts, from which a model generates so many tokens."""

    steps: int = 1

    def form(self) -> str:
        return f"{super().form()} and {self.steps} steps"

    def inputs(self, model: nn.Module) -> Inputs:
        args, kwargs = super().inputs(model)
        lengths = {"min_new_tokens": self.steps, "max_new_tokens": self.steps}
        return args, kwargs | lengths | {"use_cache": True, "do_sample": False, "num_beams": 1}

    def call(self, model: Any, inputs: Inputs) -> Any:
        with _without_advice():
            return model.generate(*inputs[0], **inputs[1])


@torch.no_grad()
def as_generations(model: nn.Module, batches: list[Batch], size: int | None) -> list[Batch]:
    """Return generations like these batches, or the batches themselves if the model does not generate from them."""
    if not can_generate(model):
        return batches
    try:
        generations: list[Batch] = [_generation(next(batch.split(size or batch.size))) for batch in batches]
        generations[0].run(model)
    except (RuntimeError, ValueError, TypeError, LookupError) as error:
        raise_if_out_of_memory(error)
        return batches
    return generations


def samples_in(batches: list[Batch]) -> float:
    """Return how many samples take as long in one pass."""
    return sum(x.size + (x.steps / _STEPS_IN_A_PASS if isinstance(x, Generation) else 0) for x in batches)


def _generation(batch: Batch) -> Generation:
    """An encoder-decoder writes as much as its target has. A decoder writes the end of its text."""
    inputs = {name: x for name, x in batch.kwargs.items() if not name.startswith("decoder_")}
    if "decoder_input_ids" in batch.kwargs:
        return Generation(
            batch.args, inputs, batch.size, steps=min(batch.kwargs["decoder_input_ids"].shape[1], _MOST_STEPS)
        )
    ids = inputs["input_ids"]
    steps = max(1, min(ids.shape[1] // 2, _MOST_STEPS))
    length = max(1, min(ids.shape[1] - steps, _MOST_PROMPT))
    cut = {name: x[:, :length] if isinstance(x, Tensor) and x.shape == ids.shape else x for name, x in inputs.items()}
    return Generation(batch.args, cut | {"attention_mask": torch.ones_like(cut["input_ids"])}, batch.size, steps=steps)


@contextmanager
def _without_advice() -> Iterator[None]:
    """`generate` would repeat its remarks on padding and lengths for each round."""
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers.logging.set_verbosity(verbosity)
