"""Weights that a checkpoint lacks. transformers draws them at random, and no run may be steered by those."""

from typing import Any

import torch
from torch import Tensor

from ..batches.batch import tensors_in
from ..batches.made_up import made_up_batch
from ..errors import OBCError, listed, warn
from ..layers.calls import evaluating


def lacks_its_head(model: Any, absent: list[str]) -> bool:
    return model.base_model is not model and any(not x.startswith(f"{model.base_model_prefix}.") for x in absent)


def silence(model: Any, absent: list[str]) -> None:
    """Set these weights to zero, as suits an untrained pooler. Refuse if the model's main output depends on them."""
    weights = [x for name, x in model.named_parameters(remove_duplicate=False) if name in absent]
    if not weights:
        return
    with evaluating(model):
        is_unread = _is_unread(model, weights)
        for weight in weights:
            weight.zero_()
    if not is_unread:
        raise OBCError(
            f"The checkpoint lacks {listed(absent)}, so the model's outputs would be random. "
            "Download or save it again, or load the model yourself and pass it to Compressor."
        )
    warn(f"The checkpoint lacks {listed(absent)}. The main output does not depend on them, so they are set to zero.")


def _is_unread(model: Any, weights: list[Tensor]) -> bool:
    """Fill the weights with NaN, and see whether any gets through to the main output."""
    try:
        batch = made_up_batch(model, 1, 8)
    except OBCError:
        return False
    before = tensors_in(batch.run(model))[0].isnan()
    for weight in weights:
        weight.fill_(torch.nan)
    return tensors_in(batch.run(model))[0].isnan().equal(before)
