"""Float products with 16 output rows in the lanes. A decoder unpacks the weights on the way.

Inputs are `[tokens, columns]`, with as many columns as the words cover.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, NamedTuple

import torch

from .arguments import Contiguous, Scratch, floats
from .decoders import MAGIC, Codes, Decoder, Operands
from .finishing import STREAM_AHEAD, STREAMS, Outputs
from .forms import Form
from .language import F32, FLOATS, I32, I64, INTS, LANES, VECTOR, WORD, Kernel, Value, Variable
from .launch import jit

DEPTH = 128  # words of a panel. At 16 columns a word and three blocks, that is 384 KB of the second-level cache.
_WORD_INPUTS = VECTOR + WORD
_BLOCKS_PER_TASK = 4  # so that threads seldom meet at the counter of tasks


class Product(NamedTuple):
    """`y = x Wᵀ + bias`. A block has 16 of the rows."""

    x: Annotated[Value, floats("tokens * used_words * decoder.columns_in_word")]
    y: Annotated[Value, floats("tokens * rows")]
    bias: Annotated[Value, floats("rows")]
    tokens: Value
    rows: Value


def most_few_tokens(form: Form) -> int:
    """Return how many tokens' sums fit in the registers, beside weights that are being decoded."""
    return 8 if form.is_wide else 4


def tile_of(form: Form) -> tuple[int, int]:
    """Return the tokens, and the blocks of rows, whose sums take three quarters of this form's registers."""
    return (8, 3) if form.is_wide else (6, 1)


@contextmanager
def _groups(kernel: Kernel, operands: Operands, first: Value, last: Value) -> Iterator[tuple[Value, Value, Value]]:
    """Loop over the groups that hold these words. Yield each with the range of its own words among them."""
    size = operands.group_words
    with kernel.loop(first // size, (last + size - 1) // size) as group:
        yield group, (first - group * size).at_least(0), (last - group * size).at_most(size)


@jit
def multiply_few(
    kernel: Kernel, form: Form, operands: Operands, product: Product, *, decoder: Decoder, run: int
) -> None:
    """Multiply at most `run` tokens by weights that are decoded in registers, and never stored.

    for each block:
        total = bias
        for each group:
            sums = Σ over its columns of decode(column) × x[token, column]
            total += sums × the group's scale
    """
    x, y, bias, tokens, rows = product
    blocks, step = operands.blocks, decoder.columns_in_word * WORD
    own_tokens = [(tokens - 1).at_most(token) for token in range(run)]
    chains = max(1, 4 // run)  # separate sums, so that no addition waits for the one before it
    with (
        kernel.tasks((blocks + _BLOCKS_PER_TASK - 1) // _BLOCKS_PER_TASK) as task,
        kernel.loop(task * _BLOCKS_PER_TASK, ((task + 1) * _BLOCKS_PER_TASK).at_most(blocks)) as block,
    ):
        real = kernel.first_lanes(rows - block * LANES)
        totals = [Variable((bias + block * VECTOR).load_lanes(real)) for _ in range(run)]
        with _groups(kernel, operands, kernel.value(0), operands.used_words) as (group, first, last):
            scale, columns = decoder.open(kernel, form, operands, block * operands.groups + group)
            sums = [[Variable(kernel.value(0.0, FLOATS)) for _ in range(chains)] for _ in totals]
            with kernel.loop(first, last) as index:
                word = group * operands.group_words + index
                inputs = [(x + (token * operands.used_words + word) * step).opaque() for token in own_tokens]
                for place, column in enumerate(columns(index)):
                    for source, own in zip(inputs, sums, strict=True):
                        own[place % chains].add_product(column, (source + place * WORD).load(F32).splat())
            for total, own in zip(totals, sums, strict=True):
                total.add_product(sum((chain.get() for chain in own[1:]), own[0].get()), scale)
        for token, total in zip(own_tokens, totals, strict=True):
            (y + token * rows * WORD + block * VECTOR).store_lanes(total.get(), real)


@jit
def multiply_one(
    kernel: Kernel,
    form: Form,
    operands: Operands,
    outputs: Outputs,
    x: Annotated[Value, floats("used_words * decoder.columns_in_word")],
    memory: Annotated[Value, Scratch("(STREAMS + 2 * used_words) * VECTOR")],
    rows: Value,
    task_blocks: Value,
    *,
    decoder: Codes,
) -> None:
    """Multiply one token by codes, as fast as memory gives them. A code is not shifted down: its input is scaled.

    for each `STREAMS` blocks, which lie far apart, and each group:
        sums = Σ over its columns of ((word & the column's bits) / their lowest - zero) × x[column]
        total += sums × scale

    The zero is taken off after each word, or a long sum would grow until it lost the digits that matter.
    """
    count, bits, blocks = decoder.columns_in_word, decoder.bits, operands.blocks
    inputs = memory + STREAMS * VECTOR  # for each word: its scaled inputs, and then minus their plain sum
    factors = kernel.value([2.0 ** -(place * bits) if place < count - 1 else 1.0 for place in range(LANES)], FLOATS)
    with kernel.loop(0, operands.used_words) as word:
        plain = (x + word * count * WORD).load_lanes(kernel.first_lanes(kernel.value(count)))
        (inputs + word * _WORD_INPUTS).store(plain * factors)
        (inputs + word * _WORD_INPUTS + VECTOR).store(plain.total() * -1.0)

    length = (blocks + STREAMS - 1) // STREAMS
    with kernel.shared_loop(length, task_blocks) as first_block:
        starts = [(first_block + length * stream).at_most(blocks - 1) * operands.groups for stream in range(STREAMS)]
        for stream in range(STREAMS):
            (memory + stream * VECTOR).store(kernel.value(0.0, FLOATS))
        with _groups(kernel, operands, kernel.value(0), operands.used_words) as (group, first, last):
            grids = [operands.of_groups + (start + group) * 2 * VECTOR for start in starts]
            sums, zeros = [Variable(kernel.value(0.0, FLOATS)) for _ in starts], []
            for grid in grids:
                (grid + 2 * VECTOR).prefetch(is_read_once=True)
                (grid + 3 * VECTOR).prefetch(is_read_once=True)
                zeros.append((grid + VECTOR).load(FLOATS) - MAGIC)
            with kernel.loop(first, last) as index:
                own = inputs + (group * operands.group_words + index) * _WORD_INPUTS
                for start, total, zero in zip(starts, sums, zeros, strict=True):
                    address = operands.words + ((start + group) * operands.group_words + index) * VECTOR
                    (address + STREAM_AHEAD).prefetch(is_read_once=True)
                    word = address.load(INTS)
                    total.add_product(zero, (own + VECTOR).load(F32).splat())
                    for place in range(count):
                        code = word >> place * bits if place == count - 1 else word & (2**bits - 1 << place * bits)
                        total.add_product(code.cast("sitofp", FLOATS), (own + place * WORD).load(F32).splat())
            for stream, (grid, total) in enumerate(zip(grids, sums, strict=True)):
                result = memory + stream * VECTOR
                result.store(kernel.multiply_add(total.get(), grid.load(FLOATS), result.load(FLOATS)))
        with kernel.loop(first_block, blocks, length) as block:
            outputs.write(rows, kernel.value(0), block, (memory + block // length * VECTOR).load(FLOATS))


def _decode(
    kernel: Kernel,
    form: Form,
    decoder: Decoder,
    operands: Operands,
    block: Value,
    words: tuple[Value, Value],
    out: Value,
    stride: int,
) -> None:
    """Store the columns of a range of a block's words, `stride` bytes apart."""
    with _groups(kernel, operands, *words) as (group, first, last):
        scale, columns = decoder.open(kernel, form, operands, block * operands.groups + group)
        with kernel.loop(first, last) as index:
            target = out + (group * operands.group_words + index - words[0]) * decoder.columns_in_word * stride
            for place, column in enumerate(columns(index)):
                (target + place * stride).store(column * scale)


@jit
def multiply_many(
    kernel: Kernel,
    form: Form,
    operands: Operands,
    product: Product,
    task_tokens: Value,
    panel: Annotated[Value, Scratch("DEPTH * decoder.columns_in_word * tile[1] * VECTOR")],
    *,
    decoder: Decoder,
    tile: tuple[int, int],
) -> None:
    """Decode a panel of weights at a time, and multiply all of a task's tokens by it, as `sgemm` would.

    for each tile's blocks, and each `task_tokens` tokens:
        for each `DEPTH` words:
            panel = decode(these blocks and words)
            for each tile's tokens:
                y += x · panel
    """
    (x, y, bias, tokens, rows), (run, width) = product, tile
    blocks, step = operands.blocks, decoder.columns_in_word
    panels = (blocks + width - 1) // width
    with (
        kernel.tasks(panels * ((tokens + task_tokens - 1) // task_tokens)) as task,
        kernel.loop(0, operands.used_words, DEPTH) as first_word,
    ):
        first_block, first_token = task % panels * width, task // panels * task_tokens
        last_word, last_token = (
            (first_word + DEPTH).at_most(operands.used_words),
            (first_token + task_tokens).at_most(tokens),
        )
        with kernel.loop(0, width) as place:
            block = (first_block + place).at_most(blocks - 1)
            _decode(
                kernel, form, decoder, operands, block, (first_word, last_word), panel + place * VECTOR, width * VECTOR
            )

        with kernel.loop(first_token, last_token, run) as start:
            own_tokens = [(start + token).at_most(last_token - 1) for token in range(run)]
            inputs = [x + (token * operands.used_words + first_word) * step * WORD for token in own_tokens]
            sums = _panel_products(kernel, inputs, panel, width, (last_word - first_word) * step)
            for part in range(width):
                real, offset = kernel.first_lanes(rows - (first_block + part) * LANES), (first_block + part) * VECTOR
                targets = [y + token * rows * WORD + offset for token in own_tokens]
                so_far = [
                    target.where(first_word.compare(">", 0), bias + offset).load_lanes(real) for target in targets
                ]
                for target, before, own in zip(targets, so_far, sums, strict=True):
                    target.store_lanes(before + own[part].get(), real)


def _panel_products(
    kernel: Kernel, inputs: list[Value], panel: Value, width: int, depth: Value
) -> list[list[Variable]]:
    """Return each input's products with the panel's blocks."""
    sums = [[Variable(kernel.value(0.0, FLOATS)) for _ in range(width)] for _ in inputs]
    with kernel.loop(0, depth) as column:
        addresses = [panel + (column * width + part) * VECTOR for part in range(width)]
        weights = [address.load(FLOATS) for address in addresses]
        for source, own in zip(inputs, sums, strict=True):
            value = (source + column * WORD).load(F32).splat()
            for total, weight in zip(own, weights, strict=True):
                total.add_product(weight, value)
    return sums


@jit
def unpack(
    kernel: Kernel,
    form: Form,
    operands: Operands,
    out: Annotated[Value, floats("blocks * used_words * decoder.columns_in_word * LANES")],
    *,
    decoder: Decoder,
) -> None:
    """Decode all the weights.

    for each block and column:
        out[block, column] = decode(column) × its group's scale
    """
    with kernel.tasks(operands.blocks) as block:
        target = out + block * operands.used_words * decoder.columns_in_word * VECTOR
        _decode(kernel, form, decoder, operands, block, (kernel.value(0), operands.used_words), target, VECTOR)


@jit
def look_up(
    kernel: Kernel,
    form: Form,
    operands: Operands,
    indices: Annotated[Value, Contiguous("count", torch.int64)],
    out: Annotated[Value, floats("count * used_words * decoder.columns_in_word + LANES")],
    count: Value,
    *,
    decoder: Codes,
) -> None:
    """Decode the rows at some indices, on one thread.

    for each index, and each word of its row:
        out[index, the word's columns] = decode(word), which writes a whole vector: hence the spare floats
    """
    shifts = kernel.value([min(lane * decoder.bits, 31) for lane in range(LANES)], INTS)
    with kernel.loop(0, count) as token:
        row = (indices + token * 8).load(I64)
        with _groups(kernel, operands, kernel.value(0), operands.used_words) as (group, first, last):
            own_group, lane = row // LANES * operands.groups + group, row % LANES * WORD
            grid = operands.of_groups + own_group * 2 * VECTOR + lane
            scale, zero = grid.load(F32).splat(), (grid + VECTOR).load(F32).splat()
            with kernel.loop(first, last) as index:
                word = (operands.words + (own_group * operands.group_words + index) * VECTOR + lane).load(I32)
                place = token * operands.used_words + group * operands.group_words + index
                (out + place * decoder.columns_in_word * WORD).store(
                    decoder.level(word.splat() >> shifts, zero) * scale
                )
