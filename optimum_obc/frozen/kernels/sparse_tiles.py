"""The kernel that skips zeros for many tokens, or pixels. `sparse.py` describes the layout."""

import math
from functools import partial
from typing import NamedTuple

from .forms import Form
from .language import (
    F32,
    FLOATS,
    I8,
    I16,
    I32,
    I64,
    INTS,
    LANES,
    MASK,
    VECTOR,
    WORD,
    Kernel,
    Value,
    Variable,
    transposed,
)
from .sparse import SLAB, Operands, accumulate, step_of

VECTORS = 4  # of tokens in a tile
TILE = VECTORS * VECTOR  # the bytes of one word for a whole tile
_PLANES_AHEAD = 6  # that are fetched early, since the processor does not foresee such strides


def multiply_tiles(kernel: Kernel, form: Form, chain: int, is_planar: bool, per_token: bool) -> None:
    """Multiply tiles of up to 64 tokens, which lie in the lanes. Each kept weight is broadcast to them all.

    Inputs are `[tokens, words]` and outputs `[tokens, rows]`, unless they are planar: see `_Planes`.
    Each axis in the lanes has 16 entries or more. Where one ends, the last vector overlaps the one before it.
    """
    own = len(Operands._fields)
    arguments = kernel.arguments(own + 4 + is_planar * len(_Planes._fields))
    operands, (all_vectors, chunk, scratch, scratch_size) = Operands(*arguments[:own]), arguments[own : own + 4]
    planes = _Planes(*arguments[own + 4 :]) if is_planar else None
    words, rows = operands.words, operands.rows
    chunks = (rows + chunk - 1) // chunk
    inputs = kernel.own_part(scratch, scratch_size) + LANES * TILE  # an overlap may reach back so far
    sums = inputs + SLAB * TILE

    with kernel.tasks((all_vectors + VECTORS - 1) // VECTORS * chunks) as task:
        first_vector, last_row = task // chunks * VECTORS, ((task % chunks + 1) * chunk).at_most(rows)
        first_row = (task % chunks * chunk).at_most(last_row - LANES).at_least(0)
        vectors = (all_vectors - first_vector).at_most(VECTORS)
        tile = _Tile(operands, first_vector, vectors, first_row, last_row, sums - first_row * TILE)
        with kernel.loop(0, (words + SLAB - 1) // SLAB) as slab:
            read = partial(planes.read, tile) if planes else tile.read_tokens
            read(slab * SLAB, ((slab + 1) * SLAB).at_most(words), inputs - slab * SLAB * TILE)
            for count in range(1, VECTORS + 1):
                with kernel.when(vectors.compare("==", count)):
                    tile.add_slab(form, chain, slab, inputs, count)
        if planes:
            planes.write(tile, chain)
        else:
            tile.write_tokens(chain, per_token)


class _Tile(NamedTuple):
    """One task: some rows for some vectors of tokens."""

    operands: Operands
    first_vector: Value
    vectors: Value
    first_row: Value
    last_row: Value
    sums: Value  # where those of row 0 would be

    def read_tokens(self, first: Value, last: Value, inputs: Value) -> None:
        """Copy these words of each token to the slab. `inputs` is where word 0 would be."""
        kernel, x, words = first.kernel, self.operands.x, self.operands.words
        with kernel.loop(0, self.vectors) as vector, kernel.loop(first, last, LANES) as start:
            word = start.at_most(words - LANES)
            sources = [x + (token * words + word) * WORD for token in self._tokens_in(vector)]
            for offset, column in enumerate(transposed([source.load(INTS) for source in sources])):
                (inputs + (word + offset) * TILE + vector * VECTOR).store(column)

    def add_slab(self, form: Form, chain: int, slab: Value, inputs: Value, vectors: int) -> None:
        kernel, places, values = slab.kernel, self.operands.places, self.operands.values
        with kernel.loop(self.first_row, self.last_row) as row:
            addresses = [self.sums + row * TILE + vector * VECTOR for vector in range(vectors)]
            totals = [Variable(kernel.value(0, INTS)) for _ in addresses]
            with kernel.when(slab.compare(">", 0)):
                for total, address in zip(totals, addresses, strict=True):
                    total.set(address.load(INTS))
            with kernel.loop(*self.operands.entries(slab, row), step_of(chain)) as first:
                entries = [first + index for index in range(step_of(chain))]
                columns = [inputs + (places + entry).load(I8).cast("zext", I64) * TILE for entry in entries]
                columns = columns if chain else [column.opaque() for column in columns]
                weights = [(values + entry * WORD).load(I32).splat() for entry in entries]
                for vector, total in enumerate(totals):
                    factors = [(column + vector * VECTOR).load(INTS) for column in columns]
                    accumulate(form, chain, total, list(zip(factors, weights, strict=True)))
            for total, address in zip(totals, addresses, strict=True):
                address.store(total.get())

    def write_tokens(self, chain: int, per_token: bool) -> None:
        kernel, y, rows = self.sums.kernel, self.operands.y, self.operands.rows
        with kernel.loop(0, self.vectors) as vector, kernel.loop(self.first_row, self.last_row, LANES) as start:
            row = start.at_most(self.last_row - LANES)
            ranges = self.operands.ranges_from((self.first_vector + vector) * LANES) if per_token else None
            own_rows = [row + offset for offset in range(LANES)]
            finished = [self.operands.finisher(chain, x, ranges=ranges)(self.sums_of(x, vector)) for x in own_rows]
            results = transposed(finished)
            for token, outputs in zip(self._tokens_in(vector), results, strict=True):
                (y + (token * rows + row) * WORD).store(outputs)

    def _tokens_in(self, vector: Value) -> list[Value]:
        first = (self.first_vector + vector) * LANES
        return [(first + lane).at_most(self.operands.tokens - 1) for lane in range(LANES)]

    def sums_of(self, row: Value, vector: Value) -> Value:
        return (self.sums + row * TILE + vector * VECTOR).load(INTS)


class _Planes(NamedTuple):
    """A convolution's inputs are `[images, planes, tokens]`, and its outputs `[images, rows, tokens]`.

    Each tap stands for as many words as there are planes. `frozen/taps.py` describes `shifts` and `masks`.
    """

    planes: Value
    shifts: Value
    masks: Value
    fill: Value  # the word outside an image
    gains: Value  # of each row, before its bias is added
    skip: Value  # the address of floats to add to the outputs, or 0
    is_rectified: Value

    def read(self, tile: _Tile, first: Value, last: Value, inputs: Value) -> None:
        kernel, tokens = first.kernel, tile.operands.tokens
        fill = self.fill.cast("trunc", I32).splat().cast("bitcast", FLOATS)
        with kernel.loop(first // self.planes, (last + self.planes - 1) // self.planes) as tap:
            sources, masks = [], []
            for image, number, token in self._places(tile):
                pixel = (image - tap) * self.planes * tokens + token + (self.shifts + tap * 8).load(I64)
                sources.append(tile.operands.x + pixel * WORD)
                mask = (self.masks + (tap * ((tokens + LANES - 1) // LANES) + number) * 2).load(I16)
                masks.append(mask.cast("bitcast", MASK))
            with kernel.loop(first.at_least(tap * self.planes), last.at_most((tap + 1) * self.planes)) as word:
                for vector, (source, mask) in enumerate(zip(sources, masks, strict=True)):
                    (source + (word + _PLANES_AHEAD) * tokens * WORD).prefetch()
                    loaded = (source + word * tokens * WORD).load_lanes(mask).where(mask, fill)
                    (inputs + word * TILE + vector * VECTOR).store(loaded)

    def write(self, tile: _Tile, chain: int) -> None:
        kernel, operands, tokens = tile.sums.kernel, tile.operands, tile.operands.tokens
        floor = kernel.value(0.0, F32).where(self.is_rectified.compare(">", 0), -math.inf).splat()
        offsets = [(image * operands.rows * tokens + token) * WORD for image, _, token in self._places(tile)]
        with kernel.loop(tile.first_row, tile.last_row) as row:
            finish = operands.finisher(chain, row, (self.gains + row * WORD).load(F32))
            for vector, first in enumerate(offsets):
                offset, ahead = first + row * tokens * WORD, _PLANES_AHEAD * tokens * WORD
                result = Variable(finish(tile.sums_of(row, (tile.vectors - 1).at_most(vector))))
                with kernel.when(self.skip.compare("!=", 0)):
                    (self.skip + offset + ahead).prefetch()
                    result.set(result.get() + (self.skip + offset).load(FLOATS))
                (operands.y + offset + ahead).prefetch()
                (operands.y + offset).store(floor.at_least(result.get()))

    @staticmethod
    def _places(tile: _Tile) -> list[tuple[Value, Value, Value]]:
        """Return each vector's image, its number there, and its first token. A short tile repeats its last one."""
        tokens = tile.operands.tokens
        in_image = (tokens + LANES - 1) // LANES
        vectors = (tile.first_vector + (tile.vectors - 1).at_most(index) for index in range(VECTORS))
        return [(x // in_image, x % in_image, (x % in_image * LANES).at_most(tokens - LANES)) for x in vectors]
