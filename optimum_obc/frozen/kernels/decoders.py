"""Turning packed weights into vectors of floats, each of which is one column of a block of 16 rows.

A block's columns come in words, and its words in groups. `words` is `[blocks, groups, words in a group, ...]`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from llvmlite import ir

from . import arguments
from .forms import Arm, Form
from .language import F32, FLOATS, I8, I16, I32, I64, INTS, LANES, MASK, VECTOR, WORD, Kernel, Value, Variable, joined

MAGIC = 2.0**23  # with a code in its lowest bits, this float is itself plus the code
_MAGIC_BITS = 0x4B000000  # those of `MAGIC` as a float32
_AHEAD = 16 * VECTOR  # how far ahead weights are fetched: about what is decoded while memory answers
Columns = Callable[[Value], list[Value]]  # from a word's index in its group to its columns, for words in order


class Operands(NamedTuple):
    """A packed weight. `decoder` is a constant of each kernel that takes it."""

    words: Annotated[Value, arguments.words("blocks * groups * group_words * decoder.word_size")]
    # What each group has: a grid, or where its values start.
    of_groups: Annotated[Value, arguments.words("blocks * groups * decoder.group_size")]
    values: Annotated[Value, arguments.words("value_count")]
    blocks: Value
    groups: Value
    group_words: Value
    used_words: Value  # those of a block that hold any column
    value_count: Value


@dataclass(frozen=True)
class Codes:
    """A word is a vector, and each of its lanes holds as many of one row's codes as fit.

    A group has a vector of scales, and then one of `MAGIC` plus the zero points.
    """

    bits: int
    word_size, group_size = LANES, 2 * LANES  # in 32-bit integers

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
    word_size = group_size = 2  # in 32-bit integers

    def open(self, kernel: Kernel, form: Form, operands: Operands, group: Value) -> tuple[Value, Columns]:
        source = Variable(operands.values + (operands.of_groups + group * 8).load(I64) * WORD)

        def columns(index: Value) -> list[Value]:
            masks = operands.words + (group * operands.group_words + index) * 8
            for line in range(3):
                (source.get() + _AHEAD + line * VECTOR).prefetch()
            expand = _expand if form.is_wide else _expand_by_quarters if isinstance(form, Arm) else _expand_by_halves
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
    table, halves = kernel.table("places", _places(8)), []
    for half in range(2):
        mask = (address + half).load(I8)
        indices = (table + mask.cast("zext", I64) * 8 * WORD).load(ir.VectorType(I32, 8))
        floats = source.get().load(ir.VectorType(F32, 8))
        halves.append(floats.permuted(indices & 7).where(indices.compare(">=", 0), 0.0))
        _skip(kernel, source, mask)
    return joined(halves)


def _expand_by_quarters(kernel: Kernel, source: Variable, address: Value) -> Value:
    """Do the same with Arm's `tbl`, which picks bytes, and gives a zero for an index that is out of range."""
    octets, quarters = ir.VectorType(I8, 4 * WORD), []
    table = kernel.table("bytes", [-1 if place < 0 else 0x03020100 + 0x04040404 * place for place in _places(4)])
    for quarter in range(4):
        mask = address.load(I16) >> 4 * quarter & 15
        indices = (table + mask.cast("zext", I64) * 4 * WORD).load(octets)
        picked = kernel.call("llvm.aarch64.neon.tbl1.v16i8", octets, source.get().load(octets), indices)
        quarters.append(picked.cast("bitcast", ir.VectorType(F32, 4)))
        _skip(kernel, source, mask)
    return joined(quarters)


def _places(lanes: int) -> list[int]:
    """Return, for each mask and each of its lanes, which of the next floats that lane takes, or -1."""
    pairs = ((mask, lane) for mask in range(1 << lanes) for lane in range(lanes))
    return [(mask % (1 << lane)).bit_count() if mask >> lane & 1 else -1 for mask, lane in pairs]


def _skip(kernel: Kernel, source: Variable, mask: Value) -> None:
    source.set(source.get() + kernel.call("llvm.ctpop.i64", I64, mask.cast("zext", I64)) * WORD)
