"""Setting samples aside. Those that share a passage of text stay together, or the held ones would not be unseen."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from torch import Tensor

from .batch import SOURCE_MASKS, Batch, real_positions
from .batching import with_its_masks

# One sample in 16 is held out, up to 256, if there are eight or more.
_USUAL_SHARE, _MOST_USUAL, _LEAST_TO_HOLD_OUT = 16, 256, 8
_RUN = 8  # so many tokens in a row are seldom shared by chance
# Tokens in a row that over this share of the samples have are a prompt's template, and no sign of a shared passage.
_TEMPLATE_SHARE = 1 / 4


def usual_count(total: int) -> int:
    return min(math.ceil(total / _USUAL_SHARE), _MOST_USUAL)


def hold_out(samples: list[Batch], count: int, by_passage: bool = True) -> tuple[list[Batch], list[Batch]]:
    """Split off about so many samples, evenly spread. Batches without a mask give up their last samples."""
    parts = [part for x in samples for part in (x.split(1) if x.size > 1 and with_its_masks(x).masks else [x])]
    total = sum(part.size for part in parts)
    if total < _LEAST_TO_HOLD_OUT:
        return parts, []
    if len(parts) == total:
        chosen = _spread(passages_of(parts) if by_passage else range(total), count)
        return [x for index, x in enumerate(parts) if index not in chosen], [parts[index] for index in sorted(chosen)]
    held: list[Batch] = []
    while count > 0:
        last = parts.pop()
        if last.size > count and last.has_batch_axis:
            parts.append(last.part(0, last.size - count))
            last = last.part(last.size - count, last.size)
        held.insert(0, last)
        count -= last.size
    return parts, held


def _spread(passages: Sequence[int], count: int) -> set[int]:
    """Return the samples of evenly spread passages. If every passage has too many, they have to be divided."""
    members = defaultdict(list)
    for index, passage in enumerate(passages):
        members[passage].append(index)
    most = max(count, _TEMPLATE_SHARE * len(passages))
    groups = [own for own in members.values() if len(own) <= most] or [[index] for index in range(len(passages))]
    taken = min(len(groups), math.ceil(count * len(groups) / sum(map(len, groups))))
    return {index for turn in range(taken) for index in groups[(2 * turn + 1) * len(groups) // (2 * taken)]}


def passages_of(samples: Sequence[Batch]) -> list[int]:
    """Return a number for each single sample, which is the same for those that a shared run of tokens links."""
    texts = map(_tokens_of, samples)
    runs = [[hash(tuple(text[start : start + _RUN])) for start in range(len(text) - _RUN + 1)] for text in texts]
    counts, holders = Counter(run for own in runs for run in set(own)), defaultdict(list)
    for index, own in enumerate(runs):
        of_template = [counts[run] > max(2, _TEMPLATE_SHARE * len(samples)) for run in own]
        for start, run in enumerate(own):
            if counts[run] > 1 and not any(of_template[max(0, start - _RUN + 1) : start + _RUN]):
                holders[run].append(index)
    parents = list(range(len(samples)))

    def root(index: int) -> int:
        while parents[index] != index:
            parents[index] = parents[parents[index]]
            index = parents[index]
        return index

    for first, *others in holders.values():
        for other in others:
            parents[root(other)] = root(first)
    return list(map(root, range(len(samples))))


def passages_in(batches: Sequence[Batch]) -> list[list[int]]:
    """Return the passages of each batch's samples."""
    singles = [list(batch.split(1)) for batch in batches]
    numbers = iter(passages_of([sample for own in singles for sample in own]))
    return [[next(numbers) for _ in own] for own in singles]


def _tokens_of(sample: Batch) -> list[int]:
    ids, real = sample.kwargs.get("input_ids"), real_positions(sample.kwargs, SOURCE_MASKS)
    if not isinstance(ids, Tensor):
        return []
    return (ids[real] if real is not None and real.shape == ids.shape else ids).flatten().tolist()
