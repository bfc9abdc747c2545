"""The kernels that round a layer's inputs to bytes. Each raises the flag at a value that no byte can stand for."""

from collections.abc import Callable

from ...solvers.activations import LEAST_STEP
from .forms import Form
from .language import BYTES, F32, FLOATS, I32, INTS, LANES, ROUNDER, WORD, Kernel, Value, Variable

_PER_TASK = 1 << 14  # values
_NAN_BIT = 1 << 29  # of the exponent. That of `ROUNDER` lacks it.


def round_inputs(kernel: Kernel, form: Form, is_planar: bool, has_gains: bool) -> None:
    """Round floats on a fixed range, without regard to tokens. There are 16 `values` or more.

    Planar inputs are `[planes, 4, values]`, and become `[planes, values]` words. Only they can have `gains`, which
    repeat after so many `channels`.
    """
    x, out, grid, planes, values, gains, channels = kernel.arguments(7)
    coder = _Coder(kernel)
    code, parts = coder.on_fixed_range(form, grid), (values + _PER_TASK - 1) // _PER_TASK

    with kernel.tasks(planes * parts) as task:
        plane, first = task // parts, task % parts * _PER_TASK
        own = [(gains + (plane * 4 % channels + byte) * WORD).load(F32).splat() for byte in range(4 * has_gains)]

        def code_at(byte: int, index: Value) -> Value:
            value = _fetched(x + ((plane * 4 + byte) * values + index) * WORD)
            return code(value * own[byte] if has_gains else value)

        with kernel.loop(first, (first + _PER_TASK).at_most(values), LANES) as start:
            index = start.at_most(values - LANES)
            if is_planar:
                a, b, c, d = (code_at(byte, index) & 255 for byte in range(4))
                (out + (plane * values + index) * WORD).store(a | b << 8 | c << 16 | d << 24)
            else:
                (out + index).store(code_at(0, index).cast("trunc", BYTES))
    coder.flag_any_nan()


def round_tokens(kernel: Kernel, form: Form, per_token: bool, is_smoothed: bool) -> None:
    """Round `[tokens, columns]` floats, with 16 columns or more.

        for each token:
            values = (x - means) × gains                    if it is smoothed
            step, zero = those of the values' own range     if it goes per token, and they are noted in `ranges`
            codes = round(values / step) + zero

    `smoothing` is `[2, columns]`: gains, then means. `ranges` is `[2, tokens + 16]`: steps, then zero points.
    The spare entries repeat the last token's, as the lanes of a short tile do.
    """
    x, out, grid, tokens, columns, smoothing, ranges, top = kernel.arguments(8)
    coder, per_task = _Coder(kernel), (kernel.value(_PER_TASK) // columns).at_least(1)

    def smoothed(token: Value, column: Value) -> Value:
        value = _fetched(x + (token * columns + column) * WORD)
        if not is_smoothed:
            return value
        gains, means = ((smoothing + (columns * part + column) * WORD).load(FLOATS) for part in range(2))
        return (value - means) * gains

    def own_range(token: Value) -> tuple[Value, Value]:
        low, high = (Variable(kernel.value(0.0, FLOATS)) for _ in range(2))
        with kernel.loop(0, columns, LANES) as start:
            value = smoothed(token, start.at_most(columns - LANES))
            low.set(value.at_most(low.get()))
            high.set(value.at_least(high.get()))
        return low.get().reduced(Value.at_most).splat(), high.get().reduced(Value.at_least).splat()

    def note(token: Value, part: int, value: Value) -> None:
        address = ranges + ((tokens + LANES) * part + token) * WORD
        address.store(value.shuffle(value, [0]))
        with kernel.when(token.compare("==", tokens - 1)):
            address.store(value)

    with (
        kernel.tasks((tokens + per_task - 1) // per_task) as task,
        kernel.loop(task * per_task, ((task + 1) * per_task).at_most(tokens)) as token,
    ):
        if per_token:
            code, step, zero = coder.on_range(*own_range(token), top.cast("trunc", I32).splat())
            note(token, 0, step)
            note(token, 1, zero)
        else:
            code = coder.on_fixed_range(form, grid)
        with kernel.loop(0, columns, LANES) as start:
            column = start.at_most(columns - LANES)
            (out + token * columns + column).store(code(smoothed(token, column)).cast("trunc", BYTES))
    coder.flag_any_nan()


def finish_tokens(kernel: Kernel, form: Form) -> None:
    """Turn products with bare codes into outputs, in place. `ranges` are those of `round_tokens`.

    y[token, row] = (y[token, row] - zero[token] × totals[row]) × step[token] + bias[row]
    """
    y, bias, totals, ranges, tokens, rows = kernel.arguments(6)
    whole, rest = rows - rows % LANES, kernel.first_lanes(rows % LANES)
    per_task = (kernel.value(_PER_TASK) // rows).at_least(1)
    with (
        kernel.tasks((tokens + per_task - 1) // per_task) as task,
        kernel.loop(task * per_task, ((task + 1) * per_task).at_most(tokens)) as token,
    ):
        step, zero = (ranges + token * WORD).load(F32), (ranges + (tokens + LANES + token) * WORD).load(I32)
        offset, own = (zero * -1).cast("sitofp", F32).splat(), y + token * rows * WORD

        def finished(load: Callable[[Value], Value]) -> Value:
            return kernel.multiply_add(kernel.multiply_add(offset, load(totals), load(own)), step.splat(), load(bias))

        with kernel.loop(0, whole, LANES) as row:
            (own + row * WORD).store(finished(lambda start: (start + row * WORD).load(FLOATS)))
        with kernel.when(whole.compare("<", rows)):
            (own + whole * WORD).store_lanes(finished(lambda start: (start + whole * WORD).load_lanes(rest)), rest)


def _fetched(address: Value) -> Value:
    (address + 2048).prefetch()
    return address.load(FLOATS)


class _Coder:
    """Makes functions that give each value's code in the lowest byte of its lane, and that watch for NaN."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._seen = kernel, Variable(kernel.value(0, INTS))

    def on_fixed_range(self, form: Form, grid: Value) -> Callable[[Value], Value]:
        """`grid` holds five floats."""
        kernel = self._kernel
        scale, reciprocal, low, high, zero = ((grid + WORD * index).load(F32).splat() for index in range(5))
        zero, negated_scale = zero.cast("fptosi", INTS), scale * -1.0

        def code(value: Value) -> Value:
            value = high.at_most(low.at_least(value))  # in this order, a NaN stays one
            if not form.lanes:
                return self._nearest(value / scale) + zero
            guess = value * reciprocal  # with a step of Newton's method, it is what a division would give, and sooner
            error = kernel.multiply_add(guess, negated_scale, value)
            return self._nearest(kernel.multiply_add(error, reciprocal, guess)) + zero

        return code

    def on_range(self, low: Value, high: Value, top: Value) -> tuple[Callable[[Value], Value], Value, Value]:
        """Return the function, with the step and the zero point. An infinite range makes a NaN of its end."""
        step = ((high - low) / top.cast("sitofp", FLOATS)).at_least(LEAST_STEP)
        inverse = self._kernel.value(1.0, FLOATS) / step
        rounder = self._kernel.value(ROUNDER, FLOATS).cast("bitcast", INTS)
        zero = rounder - self._nearest(low * inverse)
        offset = zero - rounder
        return (lambda value: (self._nearest(value * inverse) + offset).at_most(top)), step, zero

    def _nearest(self, value: Value) -> Value:
        """Return the nearest integer, plus the bits of `ROUNDER`, whose lowest byte is zero."""
        bits = (value + ROUNDER).cast("bitcast", INTS)
        self._seen.set(self._seen.get() | bits)
        return bits

    def flag_any_nan(self) -> None:
        with self._kernel.when(((self._seen.get() & _NAN_BIT) >> 8).total().compare(">", 0)):
            self._kernel.raise_flag()
