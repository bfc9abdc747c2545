"""The dense convolution of bytes. Its images have their channels last, so each pixel is a token of `dense.py`."""

import math
from typing import Annotated, NamedTuple

import torch

from .arguments import Float, OrNone, Scratch, floats, octets, words
from .dense import Block, Finish, Levels
from .finishing import PER_TASK
from .forms import Form
from .language import BYTES, F32, FLOATS, I32, I64, INTS, LANES, VECTOR, WORD, Kernel, Value, Variable, transposed
from .launch import jit
from .rounding import Coder


class Patches(NamedTuple):
    """For each output pixel and each tap, `sources` has a pixel of the input, or -1 for the zeros around it."""

    x: Annotated[Value, octets("images * input_pixels * pixel_bytes + VECTOR")]
    sources: Annotated[Value, words("pixels * taps")]
    step: Annotated[Value, Float()]
    zero: Value  # the byte that stands for 0
    images: Value
    input_pixels: Value
    pixel_bytes: Value
    channels: Value
    pixels: Value
    taps: Value

    def gather(self, token: Value, out: Value) -> None:
        """Copy whole lines. What spills over a tap is overwritten by the next, or meets weights of zero."""
        kernel, zeros = out.kernel, ((self.zero & 255) * 0x01010101).cast("trunc", I32).splat()
        image = self.x + token // self.pixels * self.input_pixels * self.pixel_bytes
        sources = self.sources + token % self.pixels * self.taps * WORD

        def copy(tap: Value, place: Value | int, filling: Value) -> None:
            source = (sources + tap * WORD).load(I32).cast("sext", I64)
            line = (image + source.at_least(0) * self.pixel_bytes + place).load(filling.ir.type)
            (out + tap * self.channels + place).store(line.where(source.compare(">=", 0), filling))

        with kernel.either(self.channels.compare(">", WORD)) as (many, few):
            with many, kernel.loop(0, self.taps) as tap, kernel.loop(0, self.channels, VECTOR) as place:
                copy(tap, place, zeros)
            with few, kernel.loop(0, self.taps) as tap:
                copy(tap, 0, zeros.reduced(Value.at_least))


class Results(NamedTuple):
    """`relu(product × gain + bias + skip)`, as floats in `y`, or as the next convolution's `codes`, or as both."""

    gain: Annotated[Value, floats("rows")]
    bias: Annotated[Value, floats("rows")]
    skip: Annotated[Value, OrNone("images * pixels * rows")]
    y: Annotated[Value, OrNone("images * pixels * rows")]
    codes: Annotated[Value, OrNone("images * pixels * (rows // LANES * LANES) + VECTOR", torch.uint8)]
    next_grid: Annotated[Value, words("5")]
    next_gains: Annotated[Value, OrNone("rows", torch.int32)]
    is_rectified: Value


@jit
def convolve_bytes(
    kernel: Kernel,
    form: Form,
    weight: Levels,
    finish: Finish,
    patches: Patches,
    results: Results,
    memory: Annotated[Value, Scratch("task_tokens * (VECTOR + stride)")],
    stride: Value,
    rows: Value,
    task_tokens: Value,
    task_blocks: Value,
    *,
    run: int,
) -> None:
    """Convolve rounded images. `stride` has a line to spare, and `codes` need rows in whole blocks.

    for each `task_tokens` pixels:
        gather their patches
        for each block:
            results = those of (sums - zero × total) × scale × step
    """
    tokens, parts = patches.images * patches.pixels, (weight.blocks + task_blocks - 1) // task_blocks
    coder, inputs, gathered = Coder(kernel, form), memory + task_tokens * VECTOR, Variable(kernel.value(-1))
    with kernel.tasks((tokens + task_tokens - 1) // task_tokens * parts) as task:
        first = task // parts * task_tokens
        count = (tokens - first).at_most(task_tokens)
        with kernel.when(gathered.get().compare("!=", first)), kernel.loop(0, count) as index:
            patches.gather(first + index, inputs + index * stride)
        gathered.set(first)
        with kernel.loop(
            task % parts * task_blocks, ((task % parts + 1) * task_blocks).at_most(weight.blocks)
        ) as block:
            Block(form, weight, block, inputs, stride, run).sum_into(memory, count)
            _write(coder, patches, results, finish + block * 3 * VECTOR, memory, rows, block, (first, count))
    coder.flag_any_nan()


def _write(
    coder: Coder,
    patches: Patches,
    to: Results,
    own: Value,
    sums: Value,
    rows: Value,
    block: Value,
    span: tuple[Value, Value],
) -> None:
    """Finish one block's sums, for a span of tokens."""
    kernel, (first, count) = rows.kernel, span
    real, code = kernel.first_lanes(rows - block * LANES), coder.on_fixed_range(to.next_grid)[0]
    offset, bias = own.load(INTS) * patches.zero.cast("trunc", I32).splat(), (to.bias + block * VECTOR).load_lanes(real)
    scale = (own + VECTOR).load(FLOATS) * patches.step.splat() * (to.gain + block * VECTOR).load_lanes(real)
    floor = kernel.value(0.0, F32).where(to.is_rectified.compare(">", 0), -math.inf).splat()
    next_gains = Variable(kernel.value(1.0, FLOATS))
    with kernel.when(to.next_gains.is_given()):
        next_gains.set((to.next_gains + block * VECTOR).load_lanes(real))
    with kernel.loop(0, count) as index:
        place, exact = (first + index) * rows + block * LANES, (sums + index * VECTOR).load(INTS) - offset
        result = Variable(kernel.multiply_add(exact.cast("sitofp", FLOATS), scale, bias))
        with kernel.when(to.skip.is_given()):
            (to.skip + place * WORD + VECTOR).prefetch()
            result.set(result.get() + (to.skip + place * WORD).load_lanes(real))
        result.set(floor.at_least(result.get()))
        with kernel.when(to.y.is_given()):
            (to.y + place * WORD + VECTOR).prefetch()
            (to.y + place * WORD).store_lanes(result.get(), real)
        with kernel.when(to.codes.is_given()):
            (to.codes + place).store(code(result.get() * next_gains.get()).cast("trunc", BYTES))


@jit
def pool_highest(
    kernel: Kernel,
    form: Form,
    x: Annotated[Value, floats("images * input_pixels * vectors * LANES")],
    y: Annotated[Value, floats("images * pixels * vectors * LANES")],
    sources: Annotated[Value, words("pixels * taps")],
    images: Value,
    input_pixels: Value,
    pixels: Value,
    taps: Value,
    vectors: Value,
) -> None:
    """Take the highest value in each window. A NaN is higher than any."""
    size = vectors * VECTOR
    with kernel.shared_loop(images * pixels, kernel.value(PER_TASK // LANES) // (vectors * taps)) as token:
        image, own = x + token // pixels * input_pixels * size, sources + token % pixels * taps * WORD
        with kernel.loop(0, size, VECTOR) as place:
            highest = Variable(kernel.value(-math.inf, FLOATS))
            with kernel.loop(0, taps) as tap:
                source = (own + tap * WORD).load(I32).cast("sext", I64)
                with kernel.when(source.compare(">=", 0)):
                    value = (image + source * size + place).load(FLOATS)
                    highest.set(value.at_least(highest.get()).where(value.compare("==", value), value))
            (y + token * size + place).store(highest.get())


@jit
def transpose(
    kernel: Kernel,
    form: Form,
    x: Annotated[Value, words("images * rows * columns")],
    y: Annotated[Value, words("images * rows * columns")],
    images: Value,
    rows: Value,
    columns: Value,
) -> None:
    """Transpose matrices of 16 rows and columns or more. The last tile overlaps the one before it."""
    bands = (rows + LANES - 1) // LANES
    with kernel.shared_loop(images * bands, kernel.value(PER_TASK // LANES) // columns) as band:
        start, row = band // bands * rows * columns, (band % bands * LANES).at_most(rows - LANES)
        with kernel.loop(0, columns, LANES) as first:
            column = first.at_most(columns - LANES)
            tile = [(x + (start + (row + index) * columns + column) * WORD).load(INTS) for index in range(LANES)]
            for index, line in enumerate(transposed(tile)):
                (y + (start + (column + index) * rows + row) * WORD).store(line)
