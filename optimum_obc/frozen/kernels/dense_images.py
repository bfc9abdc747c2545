"""The dense convolution of bytes. Its images have their channels last, so each pixel is a token of `dense.py`."""

import math
import operator
from typing import Annotated, NamedTuple

import torch
from llvmlite import ir

from .arguments import Float, OrNone, Scratch, floats, octets, words
from .dense import Band, Finish, Levels, bands
from .finishing import PER_TASK
from .forms import Form
from .language import (
    BAND,
    BYTES,
    F32,
    FLOATS,
    I8,
    I32,
    I64,
    INTS,
    LANES,
    VECTOR,
    WORD,
    Kernel,
    Value,
    Variable,
    transposed,
)
from .launch import jit
from .rounding import Coder

_SPAN = 6  # tokens that a band finishes at a time, while the floats of the next ones are fetched
_COLOURS = 3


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
    row_taps: Value  # that lie side by side in the input
    is_pointwise: Value  # whether each pixel is its own patch

    def gather(self, first: Value, count: Value, out: Value, stride: Value) -> None:
        """Copy whole lines. What spills over a tap is overwritten by the next, or meets weights of zero."""
        kernel = out.kernel
        with kernel.loop(0, count) as index:
            token, patch = first + index, out + index * stride
            image = self.x + token // self.pixels * self.input_pixels * self.pixel_bytes
            sources = self.sources + token % self.pixels * self.taps * WORD
            with kernel.loop(0, self.taps, self.row_taps) as tap:
                self._gather_row(image, sources + tap * WORD, patch + tap * self.channels)

    def _gather_row(self, image: Value, sources: Value, out: Value) -> None:
        """A row of colours is one line, from which the padding of each pixel is dropped."""
        kernel, zeros = out.kernel, ((self.zero & 255) * 0x01010101).cast("trunc", I32).splat()
        first, last = ((sources + tap * WORD).load(I32).cast("sext", I64) for tap in (0, self.row_taps - 1))
        is_inside = first.compare(">=", 0) & last.compare("==", first + self.row_taps - 1)
        with kernel.either(self.channels.compare("==", _COLOURS) & is_inside) as (as_a_line, by_taps):
            with as_a_line:
                line = (image + first * WORD).load(ir.VectorType(I8, VECTOR))
                out.store(line.shuffle(line, [byte // _COLOURS * WORD + byte % _COLOURS for byte in range(VECTOR)]))
            with by_taps, kernel.loop(0, self.row_taps) as tap:
                source = (sources + tap * WORD).load(I32).cast("sext", I64)
                with kernel.loop(0, self.channels, VECTOR) as place:
                    line = (image + source.at_least(0) * self.pixel_bytes + place).load(INTS)
                    (out + tap * self.channels + place).store(line.where(source.compare(">=", 0), zeros))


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
    memory: Annotated[Value, Scratch("task_tokens * (BAND * VECTOR + stride)")],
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
        for each band of blocks:
            results = those of (sums - zero × total) × scale × step
    """
    tokens, parts = patches.images * patches.pixels, (weight.blocks + task_blocks - 1) // task_blocks
    coder, room, gathered = Coder(kernel, form), memory + task_tokens * BAND * VECTOR, Variable(kernel.value(-1))
    is_gathered = patches.is_pointwise.compare("==", 0)
    stride = stride.where(is_gathered, patches.pixel_bytes)
    with kernel.tasks((tokens + task_tokens - 1) // task_tokens * parts) as task:
        first = task // parts * task_tokens
        count, inputs = (tokens - first).at_most(task_tokens), room.where(is_gathered, patches.x + first * stride)
        with kernel.when(is_gathered & gathered.get().compare("!=", first)):
            patches.gather(first, count, room, stride)
        gathered.set(first)
        for blocks in bands(form, weight, task % parts * task_blocks, task_blocks):
            span = _SPAN if len(blocks) > 1 else task_tokens
            writer = _Writer(coder, patches, results, finish, rows, blocks)
            with kernel.loop(0, count, span) as start:
                own = (count - start).at_most(span)
                Band(form, weight, blocks, inputs + start * stride, stride, run).sum_into(memory, own)
                with kernel.loop(0, own) as index:
                    writer.write(first + start + index, memory + index * len(blocks) * VECTOR)
    coder.flag_any_nan()


class _Writer:
    """Finishes the sums of one band."""

    def __init__(
        self, coder: Coder, patches: Patches, to: Results, finish: Value, rows: Value, blocks: list[Value]
    ) -> None:
        kernel, zero = rows.kernel, patches.zero.cast("trunc", I32).splat()
        self._to, self._rows, self._first = to, rows, blocks[0] * LANES
        self._code = coder.on_fixed_range(to.next_grid)[0]
        self._floor = kernel.value(0.0, F32).where(to.is_rectified.compare(">", 0), -math.inf).splat()
        self._real = [kernel.first_lanes(rows - block * LANES) for block in blocks]
        self._offsets = [(finish + block * 3 * VECTOR).load(INTS) * zero for block in blocks]
        steps = [(finish + (block * 3 + 1) * VECTOR).load(FLOATS) * patches.step.splat() for block in blocks]
        self._scales = list(map(operator.mul, steps, self._read(to.gain, self._first)))
        self._biases = self._read(to.bias, self._first)
        self._next_gains = [Variable(kernel.value(1.0, FLOATS)) for _ in blocks]
        with kernel.when(to.next_gains.is_given()):
            for variable, gains in zip(self._next_gains, self._read(to.next_gains, self._first), strict=True):
                variable.set(gains)

    def _read(self, floats: Value, place: Value) -> list[Value]:
        return [(floats + place * WORD + index * VECTOR).load_lanes(real) for index, real in enumerate(self._real)]

    def _fetch(self, floats: Value, place: Value) -> None:
        """Fetch what is written next: the later tokens of a band, or the next block of a single one."""
        ahead = _SPAN * self._rows if len(self._real) > 1 else LANES
        for index in range(len(self._real)):
            (floats + (place + ahead) * WORD + index * VECTOR).prefetch()

    def write(self, token: Value, sums: Value) -> None:
        kernel, to, place = token.kernel, self._to, token * self._rows + self._first
        exact = [(sums + index * VECTOR).load(INTS) - offset for index, offset in enumerate(self._offsets)]
        products = map(kernel.multiply_add, (x.cast("sitofp", FLOATS) for x in exact), self._scales, self._biases)
        totals = list(map(Variable, products))
        with kernel.when(to.skip.is_given()):
            self._fetch(to.skip, place)
            for total, skip in zip(totals, self._read(to.skip, place), strict=True):
                total.set(total.get() + skip)
        results = [self._floor.at_least(total.get()) for total in totals]
        with kernel.when(to.y.is_given()):
            self._fetch(to.y, place)
            for index, (result, real) in enumerate(zip(results, self._real, strict=True)):
                (to.y + place * WORD + index * VECTOR).store_lanes(result, real)
        with kernel.when(to.codes.is_given()):
            for index, (result, gains) in enumerate(zip(results, self._next_gains, strict=True)):
                (to.codes + place + index * LANES).store(self._code(result * gains.get()).cast("trunc", BYTES))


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
