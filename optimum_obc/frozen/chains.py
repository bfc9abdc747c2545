"""Arranging a row's blocks of four bytes so that their products can be summed in 16 bits, which is quicker.

x86 without VNNI multiplies bytes into 16-bit lanes, two products to a lane. An input is at most 255, so a lane
is safe while its positive weights add up to 128 at most, and so do its negative ones. A chain is a run of blocks
that stays within this.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.blas import Array, compiled
from .kernels.dense import MOST_IN_16_BITS as _LIMIT
from .kernels.sparse import ByteEntries

_INSTRUCTIONS = {1: 20.5, 2: 18.5, 4: 16.75}  # for each entry of the kernel, by the length of a chain
_SAMPLE = 64  # segments that the length is chosen on


def safe_parts(levels: Tensor) -> Tensor:
    """Split `[rows, columns]` integers into `[rows, words, parts]`: blocks that are each safe, and add up to them."""
    rest, parts = F.pad(levels, (0, -levels.shape[1] % 4)).unflatten(1, (-1, 2)), list[Tensor]()
    while not parts or rest.any():
        first = rest[..., 0].clamp(-128, 127)
        second = rest[..., 1].clamp(-_LIMIT - first.clamp(max=0), (_LIMIT - first.clamp(min=0)).clamp(max=127))
        part = torch.stack([first, second], 2)
        parts.append(part.to(torch.int8).flatten(1).view(torch.int32))
        rest = rest - part
    return torch.stack(parts, 2)


def best_length(starts: Tensor, values: Tensor) -> int:
    """Return the length of chain that takes the fewest instructions, padding included."""
    sample = starts[: _SAMPLE + 1]
    return min(_INSTRUCTIONS, key=lambda length: _INSTRUCTIONS[length] * int(arrange(sample, values, length)[0][-1]))


def arrange(starts: Tensor, values: Tensor, chain: int) -> tuple[Tensor, Tensor]:
    """Return where each segment of entries starts once it is padded to whole steps, and where each entry goes."""
    counts, step = starts.diff(), ByteEntries(chain).step
    if chain > 1:
        weights = values[: int(starts[-1])].view(torch.int8).view(-1, 2, 2).short()
        loads = torch.cat([weights.clamp(min=0).sum(2), -weights.clamp(max=0).sum(2)], 1).short()
        slots, lengths = map(torch.from_numpy, _first_fit(starts.numpy(), loads.numpy(), loads.amax(1).numpy(), chain))
    else:
        slots, lengths = torch.arange(int(starts[-1]), device="cpu") - starts[:-1].repeat_interleave(counts), counts
    padded = F.pad((-(-lengths // step) * step).cumsum(0), (1, 0))
    return padded, padded[:-1].repeat_interleave(counts) + slots


@compiled
def _first_fit(starts: Array, loads: Array, peaks: Array, chain: int) -> tuple[Array, Array]:
    """Put each entry, the heaviest first, into its segment's first chain with room.

    Return its slot, and the slots in each segment.
    """
    slots, lengths = np.empty(len(loads), np.int64), np.zeros(len(starts) - 1, np.int64)
    totals = np.empty((np.diff(starts).max(), 5), np.int64)  # each chain's four loads, and its entries
    for segment in range(len(lengths)):
        first_open = chains = 0
        for entry in starts[segment] + np.argsort(-peaks[starts[segment] : starts[segment + 1]]):
            while first_open < chains and totals[first_open, 4] == chain:
                first_open += 1
            chosen = first_open
            while chosen < chains and not _has_room(totals, chosen, loads, entry, chain):
                chosen += 1
            if chosen == chains:
                totals[chosen] = 0
                chains += 1
            slots[entry] = chosen * chain + totals[chosen, 4]
            for lane in range(4):
                totals[chosen, lane] += loads[entry, lane]
            totals[chosen, 4] += 1
        lengths[segment] = chains * chain
    return slots, lengths


@compiled
def _has_room(totals: Array, chosen: int, loads: Array, entry: int, chain: int) -> bool:
    heaviest = 0
    for lane in range(4):
        heaviest = max(heaviest, totals[chosen, lane] + loads[entry, lane])
    return bool(heaviest <= _LIMIT and totals[chosen, 4] < chain)
