"""Arranging a row's blocks of four bytes so that their products can be summed in 16 bits, which is quicker.

x86 without VNNI multiplies bytes into 16-bit lanes, two products to a lane. An input is at most 255, so a lane
is safe while its positive weights add up to 128 at most, and so do its negative ones. A chain is a run of blocks
that stays within this.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .kernels.arranging import arrange_entries
from .kernels.dense import MOST_IN_16_BITS as _LIMIT
from .kernels.language import LANES
from .kernels.sparse import ByteEntries

_INSTRUCTIONS = {1: 20.5, 2: 18.5, 4: 16.75}  # for each entry of the kernel, by the length of a chain
_SAMPLE = 64  # segments that the length is chosen on


class Arranged(NamedTuple):
    """`kernels/sparse.py` describes these."""

    starts: Tensor
    places: Tensor
    values: Tensor


def safe_parts(levels: Tensor) -> Tensor:
    """Split `[rows, columns]` integers into `[rows, words, parts]`: blocks that are each safe, and add up to them."""
    levels = F.pad(levels, (0, -levels.shape[1] % 4))
    if 2 * int(torch.stack(levels.aminmax()).abs().max()) <= _LIMIT:
        return levels.to(torch.int8).view(torch.int32)[..., None]
    rest, parts = levels.unflatten(1, (-1, 2)), list[Tensor]()
    while not parts or rest.any():
        first = rest[..., 0].clamp(-128, 127)
        second = rest[..., 1].clamp(-_LIMIT - first.clamp(max=0), (_LIMIT - first.clamp(min=0)).clamp(max=127))
        part = torch.stack([first, second], 2)
        parts.append(part.to(torch.int8).flatten(1).view(torch.int32))
        rest = rest - part
    return torch.stack(parts, 2)


def best_length(segments: Tensor) -> int:
    """Return the length of chain that takes the fewest instructions, padding included."""
    sample = segments[:_SAMPLE]
    return min(_INSTRUCTIONS, key=lambda length: _INSTRUCTIONS[length] * int(arrange(sample, length).starts[-1]))


def arrange(segments: Tensor, chain: int) -> Arranged:
    """Lay out `[segments, places, parts]` words without their zeros. Each segment is padded to whole steps."""
    (count, places, parts), step = segments.shape, ByteEntries(chain).step
    room = int(segments.count_nonzero()) * chain + (count + 1) * step + LANES  # were each entry alone in its chain
    outputs = Arranged(segments.new_zeros(count + 1), lazy_zeros(room, np.uint8), lazy_zeros(room, np.int32))
    sizes = {"segments": count, "width": places * parts, "parts": parts, "room": room}
    ran_out = arrange_entries(1, words=segments, chain=chain, step=step, **outputs._asdict(), **sizes)
    assert not ran_out
    size = int(outputs.starts[-1]) + LANES
    return Arranged(outputs.starts, outputs.places[:size].clone(), outputs.values[:size].clone())


def lazy_zeros(count: int, dtype: type) -> Tensor:
    """NumPy's take no memory until they are written to."""
    return torch.from_numpy(np.zeros(count, dtype))
