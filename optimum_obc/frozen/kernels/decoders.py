"""Turning packed weights into vectors of floats, each of which is one column of a block of 16 rows.

A block's columns come in words, and its words in groups. `words` is `[blocks, groups, words in a group, ...]`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from llvmlite import ir

from .forms import Form
from .language import F32, FLOATS, I8, I16, I32, I64, INTS, LANES, MASK, VECTOR, WORD, Kernel, Value, Variable

MAGIC = 2.0**23  # with a code in its lowest bits, this float is itself plus the code
_MAGIC_BITS = 0x4B000000
_AHEAD = 16 * VECTOR  # how far ahead weights are fetched
Columns = Callable[[Value], list[Value]]  # from a word's index in its group to its columns, for words in order


class Operands(NamedTuple):
    """A kernel's first arguments."""

    words: Value
    of_groups: Value  # the address of what each group has: a grid, or where its values start
    values: Value
    groups: Value
    group_words: Value
    used_words: Value  # those of a block that hold any column


@dataclass(frozen=True)
class Codes:
    """A word is a vector, and each of its lanes holds as many of one row's codes as fit.

    A group has a vector of scales, and then one of `MAGIC` plus the zero points.
    """

    bits: int

    @property
    def columns_in_word(self) -> int:
        return 32 // self.bits

    def open(self, kernel: Kernel, form: Form, operands: Operands, group: Value) -> tuple[Value, Columns]:
        """Return a group's scales, and a function for its columns. `group` counts through all the blocks."""
        grid = operands.of_groups + group * 2 * VECTOR
        zero = (grid + VECTOR).load(FLOATS)

        def columns(index: Value) -> list[Value]:
            address = operands.words + (group * operands.group_words + index) * VECTOR
            (address + _AHEAD).prefetch()
            word = address.load(INTS)
            return [self.level(word >> place * self.bits, zero) for place in range(self.columns_in_word)]

        return grid.load(FLOATS), columns

    def level(self, word: Value, zero: Value) -> Value:
        """Return the lowest code of each lane, as a float and less its zero point."""
        return (word & 2**self.bits - 1 | _MAGIC_BITS).cast("bitcast", FLOATS) - zero


@dataclass(frozen=True)
class Masked:
    """A word is a mask of 16 bits for each of four columns. The floats that they keep lie in a row in `values`."""

    columns_in_word = 4

    def open(self, kernel: Kernel, form: Form, operands: Operands, group: Value) -> tuple[Value, Columns]:
        source = Variable(operands.values + (operands.of_groups + group * 8).load(I64) * WORD)

        def columns(index: Value) -> list[Value]:
            masks = operands.words + (group * operands.group_words + index) * 8
            for line in range(3):
                (source.get() + _AHEAD + line * VECTOR).prefetch()
            expand = _expand if form.lanes == LANES else _expand_by_halves
            return [expand(kernel, source, masks + 2 * place) for place in range(self.columns_in_word)]

        return kernel.value(1.0, FLOATS), columns


Decoder = Codes | Masked


def _expand(kernel: Kernel, source: Variable, address: Value) -> Value:
    """Spread the next floats over the lanes of the mask at this address, and move on past them."""
    mask = address.load(I16)
    pointer = source.get().cast("inttoptr", F32.as_pointer())
    _skip(kernel, source, mask)
    arguments = pointer, mask.cast("bitcast", MASK), kernel.value(0.0, FLOATS)
    return kernel.call(f"llvm.masked.expandload.v{LANES}f32", FLOATS, *arguments)


def _expand_by_halves(kernel: Kernel, source: Variable, address: Value) -> Value:
    """Do the same without AVX-512, by looking up which float each of eight lanes takes."""
    places = [(mask % (1 << lane)).bit_count() if mask >> lane & 1 else -1 for mask in range(256) for lane in range(8)]
    table, halves = kernel.table("places", places), []
    for half in range(2):
        mask = (address + half).load(I8)
        indices = (table + mask.cast("zext", I64) * 8 * WORD).load(ir.VectorType(I32, 8))
        floats = source.get().load(ir.VectorType(F32, 8))
        halves.append(floats.permuted(indices & 7).where(indices.compare(">=", 0), 0.0))
        _skip(kernel, source, mask)
    return halves[0].shuffle(halves[1], range(LANES))


def _skip(kernel: Kernel, source: Variable, mask: Value) -> None:
    source.set(source.get() + kernel.call("llvm.ctpop.i64", I64, mask.cast("zext", I64)) * WORD)
