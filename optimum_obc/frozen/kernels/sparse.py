"""What the kernels that skip zeros share.

They work on words: one float, or four bytes that stand for four adjacent inputs. The columns are cut into slabs of
`SLAB` words. For each slab, and in it each row, `starts` says where the row's entries begin. An entry is a word in
`values`, and its place in the slab in `places`. Entries come in whole steps. With slabs of four words and steps of two:

    row 0:  a . b .  . . . c        starts   0    2    4    6
    row 1:  . d . .  . . . .        values   a b  d 0  c 0
                                    places   0 2  1 0  3 0

The last row has no entry in the second slab, so `starts` ends with a second 6.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch

from . import arguments
from .forms import Form, Terms
from .language import F32, FLOATS, I32, I64, INTS, LANES, WORD, Value, Variable

# A slab of 64 tokens then takes 24 KB of a 32 KB first-level cache, and one token's takes six wide registers.
SLAB = 96
TokenRange = tuple[Value, Value]  # the step and the zero point, of the token in each lane


class Weight(NamedTuple):
    starts: Annotated[Value, arguments.words("-(-words // SLAB) * rows + 1")]
    places: Annotated[Value, arguments.octets("entry_count + LANES")]
    values: Annotated[Value, arguments.words("entry_count + LANES")]
    finish: Annotated[Value | None, arguments.words("rows * 2")]  # for bytes: each row's sum of levels, and its scale
    bias: Annotated[Value, arguments.floats("rows")]
    words: Value
    rows: Value
    entry_count: Value

    def entries_of(self, slab: Value, row: Value) -> tuple[Value, Value]:
        first = self.starts + (slab * self.rows + row) * WORD
        return first.load(I32).cast("zext", I64), (first + WORD).load(I32).cast("zext", I64)

    def finisher(
        self, row: Value, token_range: TokenRange | None, gain: Value | None = None
    ) -> Callable[[Value], Value]:
        """Return the function from a row's sums to its outputs. Floats have no range."""
        kernel, bias = row.kernel, (self.bias + row * WORD).load(F32).splat()
        gain = (gain or kernel.value(1.0, F32)).splat()
        if not (self.finish and token_range):
            return lambda sums: kernel.multiply_add(sums.cast("bitcast", FLOATS), gain, bias)
        own, (step, zero) = self.finish + row * 2 * WORD, token_range
        offset, scale = own.load(I32).splat() * zero, (own + WORD).load(F32).splat() * step * gain
        return lambda sums: kernel.multiply_add((sums - offset).cast("sitofp", FLOATS), scale, bias)


class Tokens(NamedTuple):
    """Inputs of `[tokens, words]`, and outputs of `[tokens, rows]`. `rounding.py` describes the `ranges` of bytes."""

    x: Annotated[Value, arguments.words("tokens * words")]
    ranges: Annotated[Value, arguments.OrNone("2 * (tokens + LANES)", torch.int32)]
    y: Annotated[Value, arguments.floats("tokens * rows")]
    tokens: Value

    def ranges_from(self, token: Value, weight: Weight) -> TokenRange | None:
        """Return the ranges of 16 successive tokens, if the weight is bytes."""
        if not weight.finish:
            return None
        steps = self.ranges + token * WORD
        return steps.load(FLOATS), (steps + (self.tokens + LANES) * WORD).load(INTS)


@dataclass(frozen=True)
class FloatEntries:
    step = 2  # entries in each turn of a loop, which halves what the loop itself costs
    sums = FLOATS

    def accumulate(self, form: Form, total: Variable, terms: Terms) -> None:
        """Add the products of these inputs and weights. Everything comes as integers' bits."""
        for term in terms:
            floats = (value.cast("bitcast", FLOATS) for value in (*term, total.get()))
            total.set(term[0].kernel.multiply_add(*floats).cast("bitcast", INTS))


@dataclass(frozen=True)
class ByteEntries:
    chain: int = 1  # how many successive entries can be summed in 16 bits
    sums = INTS

    @property
    def step(self) -> int:
        return max(self.chain, FloatEntries.step)

    def accumulate(self, form: Form, total: Variable, terms: Terms) -> None:
        for first in range(0, len(terms), self.chain):
            total.set(form.dot(terms[0][0].kernel, total.get(), terms[first : first + self.chain]))


Entries = FloatEntries | ByteEntries
