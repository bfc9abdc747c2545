"""Finding the blocks whose padding can be left out: noise is put there, and must not reach the outputs."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..batches.batch import tensors_in
from ..batches.made_up import made_up_batch
from ..layers.mirror import mirror_of
from .blocks import blocks_of
from .faster import restore_classes
from .modules import FrozenLinear
from .padding import MaskPlace

_LENGTHS = 7, 2, 5  # of the samples. No other axis is likely to have as many entries as they or their tokens.


@torch.no_grad()
def mask_places(model: nn.Module, is_masked: bool) -> dict[nn.Module, MaskPlace]:
    """Return the blocks of a text encoder that may leave their padding out, with where each gets its mask.

    If the caller `is_masked`, it reads no output at a masked position, so the noise may show there.
    """
    blocks = blocks_of(model)
    mirror = mirror_of(model)  # a model may change itself to suit short inputs, as BigBird does
    restore_classes(mirror)
    originals = {twin: own for twin, own in zip(mirror.modules(), model.modules(), strict=True) if own in blocks}
    try:
        return {originals[twin]: place for twin, place in _proven(mirror, list(originals), is_masked).items()}
    except Exception:  # made-up inputs do not suit every model, and each fails in its own way
        return {}


def is_text_encoder(model: Any) -> bool:
    is_decoder = model.can_generate() and not model.config.is_encoder_decoder
    is_here = all(weight.is_cpu for weight in model.parameters())
    return model.main_input_name == "input_ids" and is_here and not is_decoder


def _proven(model: nn.Module, blocks: list[nn.Module], is_masked: bool) -> dict[nn.Module, MaskPlace]:
    batch = made_up_batch(model, len(_LENGTHS), max(_LENGTHS))
    real = torch.tensor([[place < length for place in range(max(_LENGTHS))] for length in _LENGTHS], device="cpu")
    batch.kwargs["attention_mask"] = real.long()
    found: dict[nn.Module, set[MaskPlace | None]] = {block: set() for block in blocks}

    def has_tokens(x: Any) -> bool:
        return isinstance(x, Tensor) and x.shape[:2] == real.shape

    def note_mask(block: nn.Module, args: Any, kwargs: Any) -> None:
        found[block].add(MaskPlace.of(args, kwargs, real) if args and has_tokens(args[0]) else None)

    def note_input(block: nn.Module, _: nn.Module, args: Any) -> None:
        if not args or (args[0].ndim == 3 and not has_tokens(args[0])):  # at other sizes it could be taken for tokens
            found[block].add(None)

    def disturb(_: nn.Module, __: Any, output: Any) -> None:
        for x in tensors_in(output)[:1]:
            if has_tokens(x) and x.ndim == 3:
                x[~real] = x[~real].flip(-1) + 1

    def real_outputs() -> list[Tensor]:
        return [x[real] if is_masked and has_tokens(x) else x for x in tensors_in(batch.run(model))]

    with ExitStack() as hooks:
        for block in blocks:
            hooks.enter_context(block.register_forward_pre_hook(note_mask, with_kwargs=True))
            for layer in _layers_of(block):
                hooks.enter_context(layer.register_forward_pre_hook(partial(note_input, block)))
        expected = real_outputs()
        places = {block: place for block, own in found.items() if len(own) == 1 and (place := next(iter(own)))}
        for module in (x for block in places for x in (block, *_layers_of(block))):
            hooks.enter_context(module.register_forward_hook(disturb))
        return places if places and all(map(partial(torch.allclose, rtol=1e-6), real_outputs(), expected)) else {}


def _layers_of(block: nn.Module) -> list[nn.Module]:
    return [module for module in block.modules() if isinstance(module, FrozenLinear)]
