"""The compiled kernel's rules for which weight goes next. The lowest score wins.

Each loop runs over plain slices from index 0, which is what lets the compiler vectorize it.
"""

import numpy as np

from .blas import Array, compiled

# The rows of `state`, which has one column per free weight. PRIORITY is added to the score: minus
# infinity for a weight that was zero on entry, and plus infinity for one that N:M has to keep.
WEIGHT, DIAGONAL, PRIORITY, SCALE, LOW, HIGH = range(6)


@compiled
def score_pruning(scores: Array, state: Array) -> None:
    w, diagonal, priority = state[WEIGHT], state[DIAGONAL], state[PRIORITY]
    for i in range(len(scores)):
        scores[i] = w[i] * w[i] / diagonal[i] + priority[i]


@compiled
def nearest(weight: float, scale: float, low: float, high: float) -> float:
    level = np.rint(weight / scale)
    level = level if level > low else low
    return (level if level < high else high) * scale


@compiled
def nearest_level(steps: float, low: float, high: float, table: Array) -> float:
    """An empty table means whole numbers."""
    first, last = 0, len(table) - 1
    while first < last:
        middle = (first + last) // 2
        first, last = (middle + 1, last) if steps + steps > table[middle] + table[middle + 1] else (first, middle)
    return min(max(table[first] if len(table) else np.rint(steps), low), high)


@compiled
def score_rounding(scores: Array, state: Array, table: Array, widest_step: float) -> None:
    """An outlier, more than half a step from its target, scores below zero, the worst one lowest."""
    w, diagonal, priority = state[WEIGHT], state[DIAGONAL], state[PRIORITY]
    scale, low, high = state[SCALE], state[LOW], state[HIGH]
    if len(table):
        for i in range(len(scores)):
            error = abs(w[i] - nearest_level(w[i] / scale[i], low[i], high[i], table) * scale[i])
            score = error * error / diagonal[i]
            scores[i] = (-error if error + error > abs(scale[i]) * widest_step else score) + priority[i]
        return
    for i in range(len(scores)):
        error = abs(w[i] - nearest(w[i], scale[i], low[i], high[i]))
        score = error * error / diagonal[i]
        scores[i] = (-error if error + error > abs(scale[i]) else score) + priority[i]


@compiled
def score_blocks(scores: Array, state: Array, blocks: Array, spare: Array) -> None:
    """`w_Pᵀ (A_PP)⁻¹ w_P` by Gaussian elimination, on all the blocks at once.

    `blocks[a, b, P]` is entry `(a, b)` of `A_PP`, for `b <= a`. The weights ride along as a last row.
    """
    size, count = len(blocks), len(scores)
    for a in range(size):
        copy(spare[size, a, :count], state[WEIGHT, a::size])
        for b in range(a + 1):
            copy(spare[a, b, :count], blocks[a, b])
    scores[:] = 0
    for b in range(size):
        pivot = spare[b, b]
        for a in range(b + 1, size + 1):
            for c in range(b + 1, min(a + 1, size)):
                target, left, right = spare[a, c], spare[a, b], spare[c, b]
                for i in range(count):
                    target[i] -= left[i] * right[i] / pivot[i]
        w = spare[size, b]
        for i in range(count):
            scores[i] += w[i] * w[i] / pivot[i]


@compiled
def downdate_blocks(blocks: Array, factors: Array, spare: Array) -> None:
    """Take the latest steps' factors out of the diagonal blocks."""
    size = len(blocks)
    count = factors.shape[1] // size
    for step in range(len(factors)):
        for a in range(size):
            left = spare[0, a, :count]
            copy(left, factors[step, a::size])
            for b in range(a + 1):
                target, right = blocks[a, b], spare[0, b]
                for i in range(count):
                    target[i] -= left[i] * right[i]


@compiled
def argmin(bits: Array) -> int:
    """The position of the lowest of some floats, given as integers, whose minimum vectorizes."""
    kind = bits.dtype.type
    magnitude, sign = kind(np.iinfo(bits.dtype).max), kind(8 * bits.itemsize - 1)
    lowest = magnitude
    for i in range(len(bits)):
        lowest = min(lowest, kind(bits[i] ^ magnitude) if bits[i] < 0 else bits[i])
    lowest = kind(lowest ^ ((lowest >> sign) & magnitude))
    position = np.int32(len(bits))
    for i in range(len(bits)):
        position = min(position, np.int32(i) if bits[i] == lowest else np.int32(0x7FFFFFFF))
    return int(position)


@compiled
def copy(target: Array, source: Array) -> None:
    """Fill `target` from the start of `source`, without the overlap checks of a slice assignment."""
    for i in range(len(target)):
        target[i] = source[i]
