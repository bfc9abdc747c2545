"""What the kernels that skip zeros share.

They work on words: one float, or four bytes that stand for four adjacent inputs.
The columns are cut into slabs of `SLAB` words, and a slab's inputs stay in the first-level cache. For each slab,
and in it each row, `starts` says where the row's entries begin. An entry is a word in `values`, and its place in
the slab in `places`. Entries come in steps of `step_of(chain)`. `finish` is `[rows, 2]`: an integer to add to
the sum, and a scale. Where each token has a range of its own, the integer is first multiplied by the token's zero
point, and the scale by its step. `rounding.round_tokens` describes those `ranges`.

`chain` is 0 for floats. For bytes, it is how many successive entries can be summed in 16 bits.
"""

from collections.abc import Callable
from typing import NamedTuple

from .forms import Form
from .language import (
    F32,
    FLOATS,
    I32,
    I64,
    INTS,
    LANES,
    WORD,
    Value,
    Variable,
)

SLAB = 96


def step_of(chain: int) -> int:
    return max(chain, 2)


class TokenRange(NamedTuple):
    """Of the token in each lane."""

    step: Value
    zero: Value


class Operands(NamedTuple):
    x: Value
    y: Value
    bias: Value
    starts: Value
    places: Value
    values: Value
    finish: Value
    tokens: Value
    words: Value
    rows: Value
    ranges: Value

    def entries(self, slab: Value, row: Value) -> tuple[Value, Value]:
        first = self.starts + (slab * self.rows + row) * WORD
        return first.load(I32).cast("zext", I64), (first + WORD).load(I32).cast("zext", I64)

    def ranges_from(self, token: Value) -> TokenRange:
        """Return the ranges of 16 successive tokens."""
        steps = self.ranges + token * WORD
        return TokenRange(steps.load(FLOATS), (steps + (self.tokens + LANES) * WORD).load(INTS))

    def finisher(
        self, chain: int, row: Value, gain: Value | None = None, ranges: TokenRange | None = None
    ) -> Callable[[Value], Value]:
        """Return the function from a row's sums to its outputs."""
        kernel, own = row.kernel, self.finish + row * 2 * WORD
        scale = (own + WORD).load(F32) if chain else kernel.value(1.0, F32)
        scale, bias = (scale * gain if gain else scale).splat(), (self.bias + row * WORD).load(F32).splat()
        if not chain:
            return lambda sums: kernel.multiply_add(sums.cast("bitcast", FLOATS), scale, bias)
        offset = own.load(I32).splat()
        if ranges:
            offset, scale = offset * ranges.zero, scale * ranges.step
        return lambda sums: kernel.multiply_add((sums + offset).cast("sitofp", FLOATS), scale, bias)


def accumulate(form: Form, chain: int, total: Variable, terms: list[tuple[Value, Value]]) -> None:
    """Add the products of these inputs and weights."""
    kernel = terms[0][0].kernel
    for first in range(0, len(terms), chain or 1):
        if chain:
            total.set(form.dot(kernel, total.get(), terms[first : first + chain]))
        else:
            floats = (value.cast("bitcast", FLOATS) for value in (*terms[first], total.get()))
            total.set(kernel.multiply_add(*floats).cast("bitcast", INTS))
