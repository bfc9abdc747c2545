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
from .language import F32, FLOATS, INTS, LANES, VECTOR, WORD, Kernel, Value, Variable, power_of_two, transposed
from .launch import jit

LOG2_E = math.log2(math.e)
_MOST_VECTORS, _MOST_DEPTH = 2, 8  # a tile's sums then take 16 of AVX-512's registers
_UNROLLED = 4  # columns in each turn of the loop that scores
_NEGLIGIBLE = -64.0  # a power of two below which a weight is 0. Smaller ones would lead to slow, denormal products.


class Rows(NamedTuple):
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
    skips_padding: Value,
) -> None:
    """Raise the flag if a softmax is NaN, as it is where every key is masked. `width` is a multiple of 16.

    Masked keys at the end are left out. If it `skips_padding`, so are their queries but the first, which get zeros.

    for each sample and head:
        copy its keys and values, whose rows lie far apart and would crowd the cache's sets
        for each tile of queries:
            scores = queries × scale · keys + biases
            weights = 2 ^ (scores - the highest), so that the scale and the biases carry log₂ e
            output = weights · values / Σ weights
    """
    vectors, depth = (_MOST_VECTORS, _MOST_DEPTH) if form.is_wide else (1, 4)  # which is half of the registers
    with kernel.tasks(samples * heads) as task:
        sample, head = task // heads, task % heads
        seen = seen_keys(biases + sample * keys * WORD, keys)
        asking = (seen + 1).at_most(queries).where(skips_padding.compare("!=", 0), queries)
        q, k, v, out = (
            Rows(x.start + sample * x.strides[0] + head * x.strides[1], x.strides[2], length)
            for x, length in ((query, asking), (key, seen), (value, seen), (output, asking))
        )
        bias, padded = (
            Rows(biases + sample * keys * WORD, kernel.value(WORD), seen),
            (seen + depth - 1) // depth * depth,
        )
        copies = memory, memory + padded * width * WORD
        with kernel.loop(0, padded) as row, kernel.loop(0, width, LANES) as column:
            place = _place_of_key(row - row % depth, column, width, depth) + row % depth * VECTOR
            (copies[0] + place).store((k.at(row) + column * WORD).load(FLOATS))
            for index, part in enumerate((v.at(row) + column * WORD).load(FLOATS).parts(depth)):
                (copies[1] + ((column + index * depth) * seen + row.at_most(seen - 1) * depth) * WORD).store(part)
        with kernel.loop(asking, queries) as row, kernel.loop(0, width, LANES) as column:
            (out.start + row * out.stride + column * WORD).store(kernel.value(0.0, FLOATS))

        def run(tile_vectors: int, first: Value) -> None:
            tile = _Tile(kernel, tile_vectors, depth, width, seen, memory + 2 * padded * width * WORD)
            tile.read_queries(q, first, scale.splat())
            tile.weigh_values(copies[1], tile.exponentiate(tile.score(copies[0], bias)))
            tile.write_outputs(out, first)

        in_whole_tiles = (asking + LANES - 1) // (vectors * LANES) * (vectors * LANES)
        with kernel.loop(0, in_whole_tiles, vectors * LANES) as first:
            run(vectors, first)
        if vectors > 1:
            with kernel.loop(in_whole_tiles, asking, LANES) as first:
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

    def read_queries(self, queries: Rows, first: Value, factor: Value) -> None:
        with self.kernel.loop(0, self.width, LANES) as column, self.kernel.loop(0, self.vectors) as vector:
            rows = [(queries.at(first + vector * LANES + lane) + column * WORD).load(FLOATS) for lane in range(LANES)]
            for offset, values in enumerate(transposed(rows)):
                self._column(column + offset, vector).store(values * factor)

    def score(self, keys: Value, bias: Rows) -> list[Value]:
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
                weights = weight_of(self._scores(key, vector).load(FLOATS), highest[vector])
                self._scores(key, vector).store(weights)
                total.set(total.get() + weights)
        for total in totals:
            with kernel.when(total.get().compare(">", 0.0).cast("zext", INTS).total().compare("<", LANES)):
                kernel.raise_flag()
        return [total.get() for total in totals]

    def weigh_values(self, values: Value, totals: list[Value]) -> None:
        """The values have been copied as `[width / depth, keys, depth]`, which is the order that they are read in."""
        kernel, cells = self.kernel, list(product(range(self.depth), range(self.vectors)))
        shares = [kernel.value(1.0, FLOATS) / total for total in totals]
        with kernel.loop(0, self.width, self.depth) as first:
            sums = {cell: Variable(kernel.value(0.0, FLOATS)) for cell in cells}
            with kernel.loop(0, self.keys) as key:
                row = (values + (first * self.keys + key * self.depth) * WORD).opaque()
                for column, vector in cells:
                    number = (row + column * WORD).load(F32).splat()
                    sums[column, vector].add_product(number, self._scores(key, vector).load(FLOATS))
            for column, vector in cells:
                self._column(first + column, vector).store(sums[column, vector].get() * shares[vector])

    def write_outputs(self, outputs: Rows, first: Value) -> None:
        with self.kernel.loop(0, self.width, LANES) as column, self.kernel.loop(0, self.vectors) as vector:
            columns = [self._column(column + offset, vector).load(FLOATS) for offset in range(LANES)]
            for lane, values in enumerate(transposed(columns)):
                (outputs.at(first + vector * LANES + lane) + column * WORD).store(values)


def weight_of(score: Value, highest: Value) -> Value:
    """Return 2 ^ (score - highest). A NaN stays one."""
    x = score - highest
    return x.kernel.value(0.0, FLOATS).where(x.compare("<", _NEGLIGIBLE), power_of_two(x))


def seen_keys(bias: Value, keys: Value) -> Value:
    """Return how many keys there are up to the last one that is not masked, and at least one."""
    count = Variable(keys)

    def is_last_masked() -> Value:
        return (bias + (count.get() - 1) * WORD).load(F32).compare("==", -math.inf) & count.get().compare(">", 1)

    with keys.kernel.when(bias.is_given()), keys.kernel.repeat(is_last_masked):
        count.set(count.get() - 1)
    return count.get()
