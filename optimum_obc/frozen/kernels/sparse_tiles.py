"""The kernel that skips zeros for many tokens. `sparse.py` describes the layout.

A tile has up to 64 tokens, which lie in the lanes. Each axis that lies in the lanes at any time has 16 entries or more.
Where one ends, its last vector overlaps the one before it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, NamedTuple

from .arguments import Scratch
from .forms import Form
from .language import I8, I32, I64, INTS, LANES, VECTOR, WORD, Kernel, Value, Variable, transposed
from .launch import jit
from .sparse import SLAB, Entries, FloatEntries, Tokens, Weight

VECTORS = 4  # of tokens in a tile. Their sums take half of AVX2's registers, and share the reading of each entry.
TILE = VECTORS * VECTOR  # the bytes of one word for a whole tile


class Tasks(NamedTuple):
    """A task takes one tile, and one `chunk` of rows."""

    vectors: Value  # of tokens, in all
    chunk: Value
    memory: Annotated[Value, Scratch("(LANES + SLAB + chunk) * TILE")]  # for an overlap, a slab's inputs, and the sums


class Tile(NamedTuple):
    first_vector: Value
    vectors: Value
    first_row: Value
    last_row: Value
    sums: Value  # where those of row 0 would be

    def sums_of(self, row: Value, vector: Value) -> Value:
        return (self.sums + row * TILE + vector * VECTOR).load(INTS)


Read = Callable[[Tile, Value, Value, Value], None]  # copies a range of words to where word 0 would be at this address


@jit
def multiply_tiles(
    kernel: Kernel, form: Form, weight: Weight, operands: Tokens, tasks: Tasks, *, entries: Entries
) -> None:
    """Multiply many tokens.

    for each tile and chunk of rows:
        sums = those of `summed_tiles`, from the inputs transposed
        y = finish(sums), transposed back
    """
    with summed_tiles(form, weight, tasks, entries, partial(_read_tokens, operands, weight.words)) as tile:
        with kernel.loop(0, tile.vectors) as vector, kernel.loop(tile.first_row, tile.last_row, LANES) as start:
            first, ranges = (
                start.at_most(tile.last_row - LANES),
                operands.ranges_from((tile.first_vector + vector) * LANES, weight),
            )
            finished = [weight.finisher(first + x, ranges)(tile.sums_of(first + x, vector)) for x in range(LANES)]
            for token, outputs in zip(_tokens_in(operands, tile, vector), transposed(finished), strict=True):
                (operands.y + (token * weight.rows + first) * WORD).store(outputs)


@contextmanager
def summed_tiles(form: Form, weight: Weight, tasks: Tasks, entries: Entries, read: Read) -> Iterator[Tile]:
    """Loop over this thread's tasks, and yield each tile once its sums are whole.

    for each slab:
        inputs = read(the slab's words of the tile)
        for each row, and each of its entries:
            sums[row] += inputs[place] × value, for all the tokens at once
    """
    kernel, words, rows, chunk = weight.rows.kernel, weight.words, weight.rows, tasks.chunk
    chunks, inputs = (rows + chunk - 1) // chunk, tasks.memory + LANES * TILE
    with kernel.tasks((tasks.vectors + VECTORS - 1) // VECTORS * chunks) as task:
        first_vector, last_row = task // chunks * VECTORS, ((task % chunks + 1) * chunk).at_most(rows)
        first_row = (task % chunks * chunk).at_most(last_row - LANES).at_least(0)
        vectors = (tasks.vectors - first_vector).at_most(VECTORS)
        tile = Tile(first_vector, vectors, first_row, last_row, inputs + SLAB * TILE - first_row * TILE)
        with kernel.loop(0, (words + SLAB - 1) // SLAB) as slab:
            read(tile, slab * SLAB, ((slab + 1) * SLAB).at_most(words), inputs - slab * SLAB * TILE)
            for count in range(1, VECTORS + 1):
                with kernel.when(vectors.compare("==", count)):
                    _add_slab(form, weight, entries, tile, slab, inputs, count)
        yield tile


def _add_slab(form: Form, weight: Weight, entries: Entries, tile: Tile, slab: Value, inputs: Value, count: int) -> None:
    kernel = slab.kernel
    with kernel.loop(tile.first_row, tile.last_row) as row:
        addresses = [tile.sums + row * TILE + vector * VECTOR for vector in range(count)]
        totals = [Variable(kernel.value(0, INTS)) for _ in addresses]
        with kernel.when(slab.compare(">", 0)):
            for total, address in zip(totals, addresses, strict=True):
                total.set(address.load(INTS))
        with kernel.loop(*weight.entries_of(slab, row), entries.step) as first:
            own = [first + index for index in range(entries.step)]
            columns = [inputs + (weight.places + entry).load(I8).cast("zext", I64) * TILE for entry in own]
            columns = [column.opaque() for column in columns] if isinstance(entries, FloatEntries) else columns
            values = [(weight.values + entry * WORD).load(I32).splat() for entry in own]
            for vector, total in enumerate(totals):
                factors = [(column + vector * VECTOR).load(INTS) for column in columns]
                entries.accumulate(form, total, list(zip(factors, values, strict=True)))
        for total, address in zip(totals, addresses, strict=True):
            address.store(total.get())


def _read_tokens(operands: Tokens, words: Value, tile: Tile, first: Value, last: Value, inputs: Value) -> None:
    kernel = first.kernel
    with kernel.loop(0, tile.vectors) as vector, kernel.loop(first, last, LANES) as start:
        word = start.at_most(words - LANES)
        sources = [operands.x + (token * words + word) * WORD for token in _tokens_in(operands, tile, vector)]
        for offset, column in enumerate(transposed([source.load(INTS) for source in sources])):
            (inputs + (word + offset) * TILE + vector * VECTOR).store(column)


def _tokens_in(operands: Tokens, tile: Tile, vector: Value) -> list[Value]:
    first = (tile.first_vector + vector) * LANES
    return [(first + lane).at_most(operands.tokens - 1) for lane in range(LANES)]
