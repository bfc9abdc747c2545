"""The kernels that round a layer's inputs to bytes. Each raises the flag at a value that no byte can stand for.

A byte is a code less the form's `input_offset`, and so is a zero point in `ranges`. Those are `[2, tokens + 16]`: each
token's step, then its zero point. The spare entries repeat the last token's, as the lanes of a short tile do.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

from .arguments import Float, floats, octets, words
from .finishing import PER_TASK
from .forms import X86, Form
from .language import BYTES, F32, FLOATS, I32, INTS, LANES, ROUNDER, WORD, Kernel, Value, Variable
from .launch import jit

Ranges = Annotated[Value, words("2 * (tokens + LANES)")]
_AHEAD = 2048  # bytes that inputs are fetched early, since the processor's own prefetcher stops at each page
_NAN_BIT = 1 << 29  # of the exponent. That of `ROUNDER` lacks it.


@jit
def round_planes(
    kernel: Kernel,
    form: Form,
    x: Annotated[Value, floats("images * channels * pixels")],
    out: Annotated[Value, words("images * channels * pixels // 4")],
    grid: Annotated[Value, words("5")],
    gains: Annotated[Value | None, words("channels")],
    images: Value,
    channels: Value,
    pixels: Value,
) -> None:
    """Round images of 16 pixels or more on a fixed range. A word takes one pixel of four channels.

    for each image, each four channels and each 16 pixels:
        word = the four codes, each round(x × gain / step) + zero
    """
    coder = Coder(kernel, form)
    (code, _, _), parts = coder.on_fixed_range(grid), (pixels + PER_TASK - 1) // PER_TASK

    with kernel.tasks(images * channels // 4 * parts) as task:
        plane, first = task // parts, task % parts * PER_TASK
        own = [(gains + (plane * 4 % channels + byte) * WORD).load(F32).splat() for byte in range(4)] if gains else []

        def code_at(byte: int, pixel: Value) -> Value:
            value = _fetched(x + ((plane * 4 + byte) * pixels + pixel) * WORD)
            return code(value * own[byte] if own else value) & 255

        with kernel.loop(first, (first + PER_TASK).at_most(pixels), LANES) as start:
            pixel = start.at_most(pixels - LANES)
            a, b, c, d = (code_at(byte, pixel) for byte in range(4))
            (out + (plane * pixels + pixel) * WORD).store(a | b << 8 | c << 16 | d << 24)
    coder.flag_any_nan()


class Rounding(NamedTuple):
    """How tokens of 16 columns or more get codes up to `top`. `smoothing` has the gains, then the means."""

    grid: Annotated[Value | None, words("5")]
    smoothing: Annotated[Value | None, words("2 * columns")]
    least_step: Annotated[Value, Float()]
    columns: Value
    top: Value

    def apply(self, coder: "Coder", x: Value, out: Value) -> tuple[Value, Value]:
        """Round one token, and return its step and zero point.

        values = (x - means) × gains                    if it is smoothed
        step, zero = those of the values' own range     unless there is a fixed `grid`
        codes = round(values / step) + zero
        """
        if self.grid:
            code, step, zero = coder.on_fixed_range(self.grid)
        else:
            code, step, zero = coder.on_range(*self._range(x), self.top, self.least_step)
        with x.kernel.loop(0, self.columns, LANES) as start:
            column = start.at_most(self.columns - LANES)
            (out + column).store(code(self._smoothed(x, column)).cast("trunc", BYTES))
        return step, zero

    def _smoothed(self, x: Value, column: Value) -> Value:
        value = _fetched(x + column * WORD)
        if not self.smoothing:
            return value
        gains, means = ((self.smoothing + (self.columns * part + column) * WORD).load(FLOATS) for part in range(2))
        return (value - means) * gains

    def _range(self, x: Value) -> tuple[Value, Value]:
        low, high = (Variable(x.kernel.value(0.0, FLOATS)) for _ in range(2))
        with x.kernel.loop(0, self.columns, LANES) as start:
            value = self._smoothed(x, start.at_most(self.columns - LANES))
            low.set(value.at_most(low.get()))
            high.set(value.at_least(high.get()))
        return low.get().reduced(Value.at_most).splat(), high.get().reduced(Value.at_least).splat()


@jit
def round_tokens(
    kernel: Kernel,
    form: Form,
    rounding: Rounding,
    x: Annotated[Value, floats("tokens * columns")],
    out: Annotated[Value, octets("tokens * stride")],
    ranges: Ranges,
    tokens: Value,
    stride: Value,
) -> None:
    """Round each token into `stride` bytes, and note its range."""
    coder, columns = Coder(kernel, form), rounding.columns
    with kernel.shared_loop(tokens, kernel.value(PER_TASK) // columns) as token:
        for part, value in enumerate(rounding.apply(coder, x + token * columns * WORD, out + token * stride)):
            address = ranges + ((tokens + LANES) * part + token) * WORD
            address.store(value.shuffle(value, [0]))
            with kernel.when(token.compare("==", tokens - 1)):
                address.store(value)
    coder.flag_any_nan()


def range_of(ranges: Value, tokens: Value, token: Value) -> tuple[Value, Value]:
    """Return a token's step and zero point, in every lane."""
    step = ranges + token * WORD
    return step.load(F32).splat(), (step + (tokens + LANES) * WORD).load(I32).splat()


@jit
def finish_tokens(
    kernel: Kernel,
    form: Form,
    y: Annotated[Value, floats("tokens * rows")],
    bias: Annotated[Value, floats("rows")],
    totals: Annotated[Value, words("rows")],
    ranges: Ranges,
    tokens: Value,
    rows: Value,
) -> None:
    """Turn products with bare codes into outputs, in place. `totals` are floats: the sum of each row's weights.

    for each token and row:
        y = (y - zero × total) × step + bias
    """
    whole, rest = rows - rows % LANES, kernel.first_lanes(rows % LANES)
    with kernel.shared_loop(tokens, kernel.value(PER_TASK) // rows) as token:
        step, zero = range_of(ranges, tokens, token)
        offset, own = (zero * -1).cast("sitofp", FLOATS), y + token * rows * WORD

        def finished(load: Callable[[Value], Value]) -> Value:
            return kernel.multiply_add(kernel.multiply_add(offset, load(totals), load(own)), step, load(bias))

        with kernel.loop(0, whole, LANES) as row:
            (own + row * WORD).store(finished(lambda start: (start + row * WORD).load(FLOATS)))
        with kernel.when(whole.compare("<", rows)):
            (own + whole * WORD).store_lanes(finished(lambda start: (start + whole * WORD).load_lanes(rest)), rest)


def _fetched(address: Value) -> Value:
    (address + _AHEAD).prefetch()
    return address.load(FLOATS)


class Coder:
    """Makes a function that leaves each value's byte lowest in its lane. It comes with the step and zero point."""

    def __init__(self, kernel: Kernel, form: Form) -> None:
        self._kernel, self._form, self._seen = kernel, form, Variable(kernel.value(0, INTS))

    def on_fixed_range(self, grid: Value) -> tuple[Callable[[Value], Value], Value, Value]:
        """`grid` holds five floats."""
        kernel = self._kernel
        step, reciprocal, low, high, zero = ((grid + WORD * index).load(F32).splat() for index in range(5))
        zero, negated_step = zero.cast("fptosi", INTS) - self._form.input_offset, step * -1.0

        def code(value: Value) -> Value:
            value = high.at_most(low.at_least(value))  # in this order, a NaN stays one
            if not isinstance(self._form, X86):
                return self._nearest(value / step) + zero
            guess = value * reciprocal  # with a step of Newton's method, it is what a division would give, and sooner
            error = kernel.multiply_add(guess, negated_step, value)
            return self._nearest(kernel.multiply_add(error, reciprocal, guess)) + zero

        return code, step, zero

    def on_range(
        self, low: Value, high: Value, top: Value, least_step: Value
    ) -> tuple[Callable[[Value], Value], Value, Value]:
        """An infinite range makes a NaN of its end."""
        top = top.cast("trunc", I32).splat()
        step = ((high - low) / top.cast("sitofp", FLOATS)).at_least(least_step.splat())
        inverse = self._kernel.value(1.0, FLOATS) / step
        rounder = self._kernel.value(ROUNDER, FLOATS).cast("bitcast", INTS)
        zero = rounder - self._nearest(low * inverse) - self._form.input_offset
        offset, highest = zero - rounder, top - self._form.input_offset
        return (lambda value: (self._nearest(value * inverse) + offset).at_most(highest)), step, zero

    def _nearest(self, value: Value) -> Value:
        """Return the nearest integer, plus the bits of `ROUNDER`, whose lowest byte is zero."""
        bits = (value + ROUNDER).cast("bitcast", INTS)
        self._seen.set(self._seen.get() | bits)
        return bits

    def flag_any_nan(self) -> None:
        with self._kernel.when(((self._seen.get() & _NAN_BIT) >> 8).total().compare(">", 0)):
            self._kernel.raise_flag()
