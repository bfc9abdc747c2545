"""How often a compressed model's predictions will flip on new data, estimated from a few hundred of them.

A count is too coarse: among 200 predictions, a rate of 1% shows as anything from no flip to five. But every prediction
shows how near it came. Its margin is the lead of its class over a rival, and compression closes some share of that.
"""

import math

import torch
from torch import Tensor

_ENOUGH_FLIPS = 40  # a count of so many flipped predictions has a standard error of a sixth
_MOST_MAGNIFIED = 0.1  # up to this rate, flipped predictions grow in proportion to the errors


def flip_rate(closing: Tensor, opening: Tensor, margin: Tensor, shift: Tensor, is_one_per_sample: bool) -> float:
    """Return the expected share of predictions that differ from the original's.

    Args:
        closing: For each prediction, the greatest share of any margin that the errors close. Above 1, it flips.
        opening: The same with the errors reversed, which is as likely.
        margin: The original's lead over its nearest rival.
        shift: What the errors add to that lead.
        is_one_per_sample: Whether each is a whole sample's label or answer, and not a token's.
    """
    count, flips = len(closing), int((closing > 1).sum())
    if flips >= min(_ENOUGH_FLIPS, _MOST_MAGNIFIED * count):
        rate = flips / count
    else:  # a few gross errors do not show in the margins of the rest, so the count still bounds the rate
        rate = max(_magnified(torch.cat([closing, opening])), (flips - math.sqrt(flips)) / count)
    return max(rate, _with_even_margins(margin, shift)) if is_one_per_sample else rate


def _magnified(shares: Tensor) -> float:
    """Magnify the errors until enough predictions flip, and scale that rate back."""
    enough = min(2 * _ENOUGH_FLIPS, math.ceil(_MOST_MAGNIFIED * len(shares)))
    return enough / len(shares) * min(1.0, float(shares.topk(enough).values[-1]))


def _with_even_margins(margin: Tensor, shift: Tensor) -> float:
    """Return the rate if the margins were spread evenly from zero to the usual one.

    A classifier is sure of the samples that it was trained on, and in doubt on many new ones. So its margins here may
    all be wide, while its errors are much as they will be. An error that shrinks all margins alike flips nothing.
    """
    is_finite = margin.isfinite() & shift.isfinite()
    margin, shift = margin[is_finite], shift[is_finite]
    if not margin.any():
        return 0.0
    slope = (shift * margin).sum() / margin.square().sum()
    usual = margin.median() * (1 + slope)
    return float(((shift - slope * margin).abs() / usual.clamp(min=1e-30)).clamp(max=1).mean()) / 2
