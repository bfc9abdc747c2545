"""The kernel of attention, `softmax(Q Kᵀ + bias) V`, in float32.

A task takes one head, and goes through its queries a tile at a time. The queries lie in the lanes, so keys and
values are read a number at a time, and the softmax needs no sum across lanes.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from .forms import Form
from .language import F32, FLOATS, I32, INTS, LANES, ROUNDER, VECTOR, WORD, Kernel, Value, Variable, transposed

_MOST_VECTORS, _MOST_DEPTH, _UNROLLED = 2, 8, 4
_NEGLIGIBLE = -64.0  # a power of two below which a weight is 0. Smaller ones would lead to slow, denormal products.
_SERIES = [math.log(2) ** n / math.factorial(n) for n in range(7)]  # of 2ˣ, to 2e-7 for x within ±0.5


class _Rows(NamedTuple):
    """One head's queries, keys, values or outputs."""

    start: Value
    stride: Value
    length: Value

    def at(self, index: Value) -> Value:
        """Return a row's address. Past the end, the last row is done again, which changes nothing."""
        return self.start + index.at_most(self.length - 1) * self.stride


def scratch_bytes(keys: int, width: int) -> int:
    return (keys + _MOST_DEPTH + width) * (2 * width * WORD + _MOST_VECTORS * VECTOR)


def attend(kernel: Kernel, form: Form, width: int) -> None:
    """Raise the flag if a softmax is NaN, as it is where every key is masked. `width` is a multiple of 16.

    The four tensors each come as an address and three strides in bytes: of samples, of heads and of rows.
    `biases` is `[samples, keys]`, and `scale` is a float's bits. Both are in powers of two, and not of e.
    """
    *tensors, biases, scale, samples, heads, queries, keys, scratch, size = kernel.arguments(24)
    factor, own = scale.cast("trunc", I32).cast("bitcast", F32).splat(), kernel.own_part(scratch, size)
    # A tile's sums and their operands fill 32 wide registers, or 16 narrow ones.
    vectors, depth = (_MOST_VECTORS, _MOST_DEPTH) if form.lanes == LANES else (1, 4)
    padded = (keys + depth - 1) // depth * depth

    with kernel.tasks(samples * heads) as task:
        sample, head = task // heads, task % heads
        q, k, v, out = (
            _Rows(tensors[at] + sample * tensors[at + 1] + head * tensors[at + 2], tensors[at + 3], length)
            for at, length in zip(range(0, 16, 4), (queries, keys, keys, queries), strict=True)
        )
        bias, copies = (
            _Rows(biases + sample * keys * WORD, kernel.value(WORD), keys),
            (own, own + padded * width * WORD),
        )
        with kernel.loop(0, padded) as key:  # in place, a head's rows lie far apart and crowd the cache's sets
            for (rows, copy), column in product(zip((k, v), copies, strict=True), range(0, width, LANES)):
                (copy + (key * width + column) * WORD).store((rows.at(key) + column * WORD).load(FLOATS))

        def run(tile_vectors: int, first: Value) -> None:
            tile = _Tile(kernel, tile_vectors, depth, width, keys, own + 2 * padded * width * WORD)
            tile.read_queries(q, first, factor)
            tile.weigh_values(copies[1], tile.exponentiate(tile.score(copies[0], bias)))
            tile.write_outputs(out, first)

        in_whole_tiles = (queries + LANES - 1) // (vectors * LANES) * (vectors * LANES)
        with kernel.loop(0, in_whole_tiles, vectors * LANES) as first:
            run(vectors, first)
        if vectors > 1:
            with kernel.loop(in_whole_tiles, queries, LANES) as first:
                run(1, first)


@dataclass(frozen=True)
class _Tile:
    """Its memory has a row of vectors for each column of the queries, later of the outputs, and one for each key."""

    kernel: Kernel
    vectors: int
    depth: int  # keys, or columns of the values, that are summed side by side
    width: int
    keys: Value
    memory: Value

    def _column(self, index: Value, vector: Any) -> Value:
        return self.memory + (index * self.vectors + vector) * VECTOR

    def _scores(self, key: Value, vector: int) -> Value:
        return self._column(key + self.width, vector)

    def read_queries(self, queries: _Rows, first: Value, factor: Value) -> None:
        with self.kernel.loop(0, self.width, LANES) as column, self.kernel.loop(0, self.vectors) as vector:
            rows = [(queries.at(first + vector * LANES + lane) + column * WORD).load(FLOATS) for lane in range(LANES)]
            for offset, values in enumerate(transposed(rows)):
                self._column(column + offset, vector).store(values * factor)

    def score(self, keys: Value, bias: _Rows) -> list[Value]:
        """Score every key, and return each query's highest."""
        kernel, cells = self.kernel, list(product(range(self.depth), range(self.vectors)))
        highest = [Variable(kernel.value(-math.inf, FLOATS)) for _ in range(self.vectors)]
        with kernel.loop(0, self.keys, self.depth) as first:
            sums = {(key, vector): Variable(bias.at(first + key).load(F32).splat()) for key, vector in cells}
            with kernel.loop(0, self.width, _UNROLLED) as column:
                block, queries = (
                    (keys + (first * self.width + column) * WORD).opaque(),
                    self._column(column, 0).opaque(),
                )
                for step, (key, vector) in product(range(_UNROLLED), cells):
                    number = (block + (key * self.width + step) * WORD).load(F32).splat()
                    sums[key, vector].add_product(
                        number, (queries + (step * self.vectors + vector) * VECTOR).load(FLOATS)
                    )
            for key, vector in cells:
                self._scores(first + key, vector).store(sums[key, vector].get())
                highest[vector].set(highest[vector].get().at_least(sums[key, vector].get()))
        return [variable.get() for variable in highest]

    def exponentiate(self, highest: list[Value]) -> list[Value]:
        """Turn the scores into weights, and return each query's total."""
        kernel, totals = self.kernel, [Variable(self.kernel.value(0.0, FLOATS)) for _ in highest]
        with kernel.loop(0, self.keys) as key:
            for vector, total in enumerate(totals):
                weights = _power_of_two(kernel, self._scores(key, vector).load(FLOATS) - highest[vector])
                self._scores(key, vector).store(weights)
                total.set(total.get() + weights)
        for total in totals:
            with kernel.when(total.get().compare(">", 0.0).cast("zext", INTS).total().compare("<", LANES)):
                kernel.raise_flag()
        return [total.get() for total in totals]

    def weigh_values(self, values: Value, totals: list[Value]) -> None:
        kernel, cells = self.kernel, list(product(range(self.depth), range(self.vectors)))
        shares = [kernel.value(1.0, FLOATS) / total for total in totals]
        with kernel.loop(0, self.width, self.depth) as first:
            sums = {cell: Variable(kernel.value(0.0, FLOATS)) for cell in cells}
            with kernel.loop(0, self.keys) as key:
                row = (values + (key * self.width + first) * WORD).opaque()
                for column, vector in cells:
                    number = (row + column * WORD).load(F32).splat()
                    sums[column, vector].add_product(number, self._scores(key, vector).load(FLOATS))
            for column, vector in cells:
                self._column(first + column, vector).store(sums[column, vector].get() * shares[vector])

    def write_outputs(self, outputs: _Rows, first: Value) -> None:
        with self.kernel.loop(0, self.width, LANES) as column, self.kernel.loop(0, self.vectors) as vector:
            columns = [self._column(column + offset, vector).load(FLOATS) for offset in range(LANES)]
            for lane, values in enumerate(transposed(columns)):
                (outputs.at(first + vector * LANES + lane) + column * WORD).store(values)


def _power_of_two(kernel: Kernel, x: Value) -> Value:
    """Return 2ˣ, for x up to 0. A NaN stays one."""
    shifted = x + ROUNDER
    fraction, result = x - (shifted - ROUNDER), kernel.value(_SERIES[-1], FLOATS)
    for coefficient in reversed(_SERIES[:-1]):
        result = kernel.multiply_add(result, fraction, kernel.value(coefficient, FLOATS))
    whole = (shifted.cast("bitcast", INTS) + 127 << 23).cast("bitcast", FLOATS)
    return kernel.value(0.0, FLOATS).where(x.compare("<", _NEGLIGIBLE), result * whole)
