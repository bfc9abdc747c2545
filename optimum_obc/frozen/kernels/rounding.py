"""The kernel that rounds a layer's inputs to bytes."""

from .forms import Form
from .language import BYTES, F32, FLOATS, INTS, LANES, ROUNDER, WORD, Kernel, Value, Variable

_PER_TASK = 1 << 14
_NAN_BIT = 1 << 29  # of the exponent. That of `ROUNDER` lacks it.


def round_inputs(kernel: Kernel, form: Form, is_planar: bool) -> None:
    """Round floats to the bytes of an activation grid, and raise the flag at a NaN. There are 16 `values` or more.

    Planar inputs are `[planes, 4, values]`, and become `[planes, values]` words.
    """
    x, out, grid, planes, values = kernel.arguments(5)
    scale, reciprocal, low, high, zero = ((grid + WORD * index).load(F32).splat() for index in range(5))
    zero, negated_scale = zero.cast("fptosi", INTS), scale * -1.0
    parts, seen = (values + _PER_TASK - 1) // _PER_TASK, Variable(kernel.value(0, INTS))

    def code(address: Value) -> Value:
        """Return each value's code in the lowest byte of its lane."""
        (address + 2048).prefetch()
        value = high.at_most(low.at_least(address.load(FLOATS)))  # in this order, a NaN stays one
        if form.lanes:  # with fused multiply-adds, a step of Newton's method gives what a division would, and sooner
            guess = value * reciprocal
            quotient = kernel.multiply_add(kernel.multiply_add(guess, negated_scale, value), reciprocal, guess)
        else:
            quotient = value / scale
        bits = (quotient + ROUNDER).cast("bitcast", INTS)
        seen.set(seen.get() | bits)
        return bits + zero

    with kernel.tasks(planes * parts) as task:
        plane, first = task // parts, task % parts * _PER_TASK
        with kernel.loop(first, (first + _PER_TASK).at_most(values), LANES) as start:
            index = start.at_most(values - LANES)
            if is_planar:
                a, b, c, d = (code(x + ((plane * 4 + byte) * values + index) * WORD) & 255 for byte in range(4))
                (out + (plane * values + index) * WORD).store(a | b << 8 | c << 16 | d << 24)
            else:
                (out + index).store(code(x + index * WORD).cast("trunc", BYTES))
    with kernel.when(((seen.get() & _NAN_BIT) >> 8).total().compare(">", 0)):
        kernel.raise_flag()
