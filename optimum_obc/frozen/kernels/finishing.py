"""What follows a product: its bias, an activation, a skip connection and a norm.

Every activation is `x × sigmoid(x × p(x²))` for a polynomial `p`, so one piece of code serves them all.
"""

import math
from typing import Annotated, NamedTuple

from .arguments import Float, OrNone, floats
from .forms import Form
from .language import F32, FLOATS, I32, LANES, VECTOR, WORD, Kernel, Value, Variable, polynomial, power_of_two
from .launch import jit

TERMS = 7  # of the polynomial
PER_TASK = 1 << 14  # values, which take some microseconds: enough to hide the cost of handing out a task
STREAMS = 4  # One core reads memory half as fast again from so many distant places as from one.
STREAM_AHEAD = 8 * VECTOR  # how far ahead each is fetched
_MOST_SQUARE = 36.0  # beyond which the polynomial is held still
_SATURATED = 64.0  # a power of two at which a sigmoid is 0 or 1


class Outputs(NamedTuple):
    """`y = activation(product + bias) + skip`."""

    y: Annotated[Value, floats("tokens * rows")]
    bias: Annotated[Value, OrNone("rows")]
    activation: Annotated[Value, OrNone("TERMS")]
    skip: Annotated[Value, OrNone("tokens * rows")]
    tokens: Value

    def write(self, rows: Value, token: Value, block: Value, product: Value) -> None:
        """Finish one token's products with a block of 16 rows. The last block may be short."""
        kernel, place, result = rows.kernel, token * rows * WORD + block * VECTOR, Variable(product)
        real = kernel.first_lanes(rows - block * LANES)
        with kernel.when(self.bias.is_given()):
            result.set(product + (self.bias + block * VECTOR).load_lanes(real))
        with kernel.when(self.activation.is_given()):
            result.set(_activated(result.get(), self.activation))
        with kernel.when(self.skip.is_given()):
            result.set(result.get() + (self.skip + place).load_lanes(real))
        (self.y + place).store_lanes(result.get(), real)


def _activated(x: Value, coefficients: Value) -> Value:
    terms = [(coefficients + index * WORD).load(F32).splat() for index in range(TERMS)]
    exponent = x * -math.log2(math.e) * polynomial(terms, (x * x).at_most(_MOST_SQUARE))
    result = x / (power_of_two(exponent.at_most(_SATURATED).at_least(-_SATURATED)) + 1.0)
    return x.kernel.value(0.0, FLOATS).where(exponent.compare(">", _SATURATED), result)


@jit
def finish(
    kernel: Kernel, form: Form, x: Annotated[Value, floats("tokens * rows")], outputs: Outputs, rows: Value
) -> None:
    """Finish products that another kernel has stored. `y` may be `x`."""
    with kernel.shared_loop(outputs.tokens, kernel.value(PER_TASK) // rows) as token:
        with kernel.loop(0, (rows + LANES - 1) // LANES) as block:
            real = kernel.first_lanes(rows - block * LANES)
            outputs.write(rows, token, block, (x + token * rows * WORD + block * VECTOR).load_lanes(real))


@jit
def normalize(
    kernel: Kernel,
    form: Form,
    x: Annotated[Value, floats("tokens * vectors * LANES")],
    skip: Annotated[Value, OrNone("tokens * vectors * LANES")],
    y: Annotated[Value, floats("tokens * vectors * LANES")],
    weight: Annotated[Value, floats("vectors * LANES")],
    bias: Annotated[Value, OrNone("vectors * LANES")],
    epsilon: Annotated[Value, Float()],
    centres: Value,
    tokens: Value,
    vectors: Value,
) -> None:
    """A layer norm if it `centres`, and an RMS norm if not. `y` may be `x`.

    for each token:
        values = x + skip, less their mean
        y = values / √(mean(values²) + epsilon) × weight + bias
    """
    size, count = vectors * VECTOR, (vectors * LANES).cast("trunc", I32).cast("sitofp", F32)
    with kernel.shared_loop(tokens, kernel.value(PER_TASK // LANES) // vectors) as token:
        own, sums, squares = y + token * size, *(Variable(kernel.value(0.0, FLOATS)) for _ in range(2))
        with kernel.loop(0, size, VECTOR) as place:
            value = Variable((x + token * size + place).load(FLOATS))
            with kernel.when(skip.is_given()):
                value.set(value.get() + (skip + token * size + place).load(FLOATS))
            (own + place).store(value.get())
            sums.set(sums.get() + value.get())
        mean = (sums.get().total() / count).where(centres.compare("!=", 0), 0.0).splat()
        with kernel.loop(0, size, VECTOR) as place:
            centred = (own + place).load(FLOATS) - mean
            squares.add_product(centred, centred)
        deviation = kernel.call("llvm.sqrt.f32", F32, squares.get().total() / count + epsilon)
        gain = (kernel.value(1.0, F32) / deviation).splat()
        with kernel.loop(0, size, VECTOR) as place:
            value = Variable(((own + place).load(FLOATS) - mean) * gain * (weight + place).load(FLOATS))
            with kernel.when(bias.is_given()):
                value.set(value.get() + (bias + place).load(FLOATS))
            (own + place).store(value.get())


@jit
def fold_batch_norm(
    kernel: Kernel,
    form: Form,
    gain: Annotated[Value, floats("rows")],
    shift: Annotated[Value, floats("rows")],
    mean: Annotated[Value, floats("rows")],
    variance: Annotated[Value, floats("rows")],
    weight: Annotated[Value, OrNone("rows")],
    bias: Annotated[Value, OrNone("rows")],
    epsilon: Annotated[Value, Float()],
    new_gain: Annotated[Value, floats("rows")],
    new_shift: Annotated[Value, floats("rows")],
    rows: Value,
) -> None:
    """Join `x × gain + shift` and a batch norm after it, on one thread.

    factor = weight / √(variance + epsilon)
    new_gain, new_shift = gain × factor, (shift - mean) × factor + bias
    """
    with kernel.loop(0, rows, LANES) as first:
        real = kernel.first_lanes(rows - first)

        def read(values: Value) -> Value:
            return (values + first * WORD).load_lanes(real)

        scale, offset = Variable(kernel.value(1.0, FLOATS)), Variable(kernel.value(0.0, FLOATS))
        for variable, values in ((scale, weight), (offset, bias)):
            with kernel.when(values.is_given()):
                variable.set(read(values))
        factor = scale.get() / kernel.call(f"llvm.sqrt.v{LANES}f32", FLOATS, read(variance) + epsilon.splat())
        (new_gain + first * WORD).store_lanes(read(gain) * factor, real)
        (new_shift + first * WORD).store_lanes((read(shift) - read(mean)) * factor + offset.get(), real)
