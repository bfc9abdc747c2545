"""Laying words out without their zeros, as `sparse.py` describes, and in the chains of `frozen/chains.py`."""

from typing import Annotated

from llvmlite import ir

from . import arguments
from .dense import MOST_IN_16_BITS
from .forms import Form
from .language import I8, I32, I64, WORD, Kernel, Value, Variable
from .launch import jit

_LOADS = ir.VectorType(I32, 4)
_OF_ZEROS = MOST_IN_16_BITS + 1  # the rank of a word that is left out. The heaviest word has rank 0.
_RANKS = _OF_ZEROS + 2


class _Array:
    def __init__(self, start: Value, kind: ir.Type = I64, size: int = 8) -> None:
        self._start, self._kind, self._size = start, kind, size

    def __getitem__(self, index: Value | int) -> Value:
        return (self._start + index * self._size).load(self._kind)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        (self._start + index * self._size).store(value)


@jit
def arrange_entries(
    kernel: Kernel,
    form: Form,
    words: Annotated[Value, arguments.words("segments * width")],
    starts: Annotated[Value, arguments.words("segments + 1")],
    places: Annotated[Value, arguments.octets("room")],
    values: Annotated[Value, arguments.words("room")],
    memory: Annotated[Value, arguments.Scratch("8 * _RANKS + 40 * width")],
    segments: Value,
    width: Value,
    parts: Value,
    room: Value,
    chain: Value,
    step: Value,
) -> None:
    """Fill outputs that hold zeros, on one thread. A place has `parts` words. It stops where the `room` would run out.

    for each segment, and each of its words that is not zero, the heaviest first:
        put the word into the segment's first chain that stays safe with it, or else into a new one
    """
    counts, rest = _Array(memory), memory + 8 * _RANKS
    ranks, order, lengths = (_Array(rest + 8 * width * index) for index in range(3))
    totals, end = _Array(rest + 24 * width, _LOADS, 16), Variable(kernel.value(0))
    with kernel.loop(0, segments) as segment:
        own = _Array(words + segment * width * WORD, I32, WORD)
        count = _sort(own, width, chain, counts, ranks, order)
        used, first_open = Variable(kernel.value(0)), Variable(kernel.value(0))
        has_room = (end.get() + count * chain + step).compare("<=", room)
        with kernel.loop(0, count.where(has_room, 0)) as index:
            word, chosen = own[order[index]], Variable(first_open.get())
            loads = _loads(word)
            totals[used.get()], lengths[used.get()] = kernel.value(0, _LOADS), kernel.value(0)

            def is_unfit(candidate: Value) -> Value:
                is_heavy = _heaviest(totals[candidate] + loads).compare(">", MOST_IN_16_BITS)
                return (is_heavy | lengths[candidate].compare("==", chain)) & candidate.compare("<", used.get())

            with kernel.repeat(lambda: is_unfit(chosen.get())):
                chosen.set(chosen.get() + 1)
            slot = end.get() + chosen.get() * chain + lengths[chosen.get()]
            (values + slot * WORD).store(word)
            (places + slot).store((order[index].cast("trunc", I32) // parts.cast("trunc", I32)).cast("trunc", I8))
            totals[chosen.get()] += loads
            lengths[chosen.get()] += 1
            used.set(used.get().at_least(chosen.get() + 1))
            is_full = lengths[first_open.get()].compare("==", chain)
            first_open.set((first_open.get() + 1).where(is_full, first_open.get()))
        end.set(end.get() + (used.get() * chain + step - 1) // step * step)
        (starts + (segment + 1) * WORD).store(end.get().cast("trunc", I32))
        with kernel.when(has_room.compare("==", 0)):
            kernel.raise_flag()


def _sort(words: _Array, width: Value, chain: Value, counts: _Array, ranks: _Array, order: _Array) -> Value:
    """Sort the words' indices by counting, and return how many are not zero. Without chains they keep their order."""
    kernel = width.kernel
    with kernel.loop(0, _RANKS) as rank:
        counts[rank] = kernel.value(0)
    with kernel.loop(0, width) as index:
        lightness = (kernel.value(MOST_IN_16_BITS) - _heaviest(_loads(words[index])).cast("zext", I64)).at_least(0)
        ranks[index] = lightness.where(chain.compare(">", 1), 0).where(words[index].compare("!=", 0), _OF_ZEROS)
        counts[ranks[index] + 1] += 1
    with kernel.loop(1, _RANKS) as rank:
        counts[rank] += counts[rank - 1]
    with kernel.loop(0, width) as index:
        order[counts[ranks[index]]] = index
        counts[ranks[index]] += 1
    return counts[_OF_ZEROS - 1]


def _loads(word: Value) -> Value:
    """Return what the positive weights add to each of the two 16-bit lanes, and then what the negative ones take."""
    weights = word.cast("bitcast", ir.VectorType(I8, WORD)).cast("sext", _LOADS)
    positive, negative = weights.at_least(0), (weights * -1).at_least(0)
    return positive.shuffle(negative, [0, 2, 4, 6]) + positive.shuffle(negative, [1, 3, 5, 7])


def _heaviest(loads: Value) -> Value:
    return loads.reduced(Value.at_least)
