"""The kernel of attention, `softmax(Q Kᵀ + bias) V`, in float32.

A task takes one head, and goes through its queries a tile at a time. The queries lie in the lanes, so keys and
values are read a number at a time, and the softmax needs no sum across lanes.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any, NamedTuple

from .arguments import Float, Scratch, Strided, StridedFloats, floats
from .forms import Form
from .language import F32, FLOATS, INTS, LANES, ROUNDER, VECTOR, WORD, Kernel, Value, Variable, transposed
from .launch import jit

_MOST_VECTORS, _MOST_DEPTH = 2, 8  # a tile's sums then take 16 of AVX-512's registers
_UNROLLED = 4  # columns in each turn of the loop that scores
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


def _scratch_bytes(keys: int, width: int) -> int:
    """A head's keys and values are copied there, and the tile's memory follows."""
    return (keys + _MOST_DEPTH + width) * (2 * width * WORD + _MOST_VECTORS * VECTOR)


@jit
def attend(
    kernel: Kernel,
    form: Form,
    query: Annotated[Strided, StridedFloats("samples, heads, queries, width")],
    key: Annotated[Strided, StridedFloats("samples, heads, keys, width")],
    value: Annotated[Strided, StridedFloats("samples, heads, keys, width")],
    output: Annotated[Strided, StridedFloats("samples, heads, queries, width")],
    biases: Annotated[Value, floats("samples * keys")],
    scale: Annotated[Value, Float()],
    memory: Annotated[Value, Scratch("_scratch_bytes(keys, width)")],
    samples: Value,
    heads: Value,
    queries: Value,
    keys: Value,
    width: Value,
) -> None:
    """Raise the flag if a softmax is NaN, as it is where every key is masked. `width` is a multiple of 16.

    for each sample and head:
        copy its keys and values, whose rows lie far apart and would crowd the cache's sets
        for each tile of queries:
            scores = queries × scale · keys + biases
            weights = 2 ^ (scores - the highest), so that the scale and the biases carry log₂ e
            output = weights · values / Σ weights
    """
    vectors, depth = (_MOST_VECTORS, _MOST_DEPTH) if form.is_wide else (1, 4)  # which is half of the registers
    padded, factor = (keys + depth - 1) // depth * depth, scale.splat()
    copies = memory, memory + padded * width * WORD

    with kernel.tasks(samples * heads) as task:
        sample, head = task // heads, task % heads
        q, k, v, out = (
            _Rows(x.start + sample * x.strides[0] + head * x.strides[1], x.strides[2], length)
            for x, length in ((query, queries), (key, keys), (value, keys), (output, queries))
        )
        bias = _Rows(biases + sample * keys * WORD, kernel.value(WORD), keys)
        with kernel.loop(0, padded) as row, kernel.loop(0, width, LANES) as column:
            place = _place_of_key(row - row % depth, column, width, depth) + row % depth * VECTOR
            (copies[0] + place).store((k.at(row) + column * WORD).load(FLOATS))
            (copies[1] + (row * width + column) * WORD).store((v.at(row) + column * WORD).load(FLOATS))

        def run(tile_vectors: int, first: Value) -> None:
            tile = _Tile(kernel, tile_vectors, depth, width, keys, memory + 2 * padded * width * WORD)
            tile.read_queries(q, first, factor)
            tile.weigh_values(copies[1], tile.exponentiate(tile.score(copies[0], bias)))
            tile.write_outputs(out, first)

        in_whole_tiles = (queries + LANES - 1) // (vectors * LANES) * (vectors * LANES)
        with kernel.loop(0, in_whole_tiles, vectors * LANES) as first:
            run(vectors, first)
        if vectors > 1:
            with kernel.loop(in_whole_tiles, queries, LANES) as first:
                run(1, first)


def _place_of_key(first: Value, column: Value, width: Value, depth: int) -> Value:
    """Keys are copied as `[keys / depth, width / 16, depth, 16]`, so that those of one turn lie at fixed distances."""
    return (first * width + (column & -LANES) * depth + (column & LANES - 1)) * WORD


@dataclass(frozen=True)
class _Tile:
    """Its memory has a row of vectors for each column of the queries, later of the outputs, and one for each key."""

    kernel: Kernel
    vectors: int
    depth: int  # keys, or columns of the values, that are summed side by side
    width: Value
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
                block = (keys + _place_of_key(first, column, self.width, self.depth)).opaque()
                queries = self._column(column, 0).opaque()
                for step, (key, vector) in product(range(_UNROLLED), cells):
                    number = (block + key * VECTOR + step * WORD).load(F32).splat()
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
