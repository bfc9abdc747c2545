"""Dense products of bytes with bytes, with 16 output rows in the lanes.

`levels` is `[blocks of 16 rows, chains, spans, 16, form.span]`. A chain is 16 columns, which are four words.
`finish` is `[blocks, 3, 16]`: the sum of each row's levels, its scale, and what it gives for a smoothing's means.

Where a form sums in 16 bits, each `run` of words must be safe: `frozen/chains.py` says why. The little that would not
be is taken out of `levels`. It lies in `excess`, as vectors, with their words' `places` and each block's `starts`.
"""

import operator
from collections.abc import Iterator
from itertools import product
from typing import Annotated, NamedTuple

import torch
from llvmlite import ir

from .arguments import Contiguous, Scratch, floats, octets, words
from .finishing import STREAM_AHEAD, STREAMS, Outputs
from .forms import VNNI, ArmWithMatrices, Form
from .language import BAND, FLOATS, I32, I64, INTS, LANES, VECTOR, WORD, Kernel, Value, Variable, joined
from .launch import jit
from .rounding import Coder, Ranges, Rounding, range_of

CHAIN = 4 * WORD  # columns
MOST_IN_16_BITS = 128  # that weights of one sign may add up to: an input is at most 255, and 255 × 128 < 2¹⁵
_CHAIN_BYTES = CHAIN * LANES
_AHEAD = 8 * _CHAIN_BYTES  # how far ahead weights are fetched: about what one tile takes while memory answers


class Levels(NamedTuple):
    levels: Annotated[Value, Contiguous("blocks * chains * CHAIN * LANES", torch.int8)]
    starts: Annotated[Value, words("blocks + 1")]
    places: Annotated[Value, words("excess_count")]
    excess: Annotated[Value, words("excess_count * LANES")]
    blocks: Value
    chains: Value
    excess_count: Value

    def at(self, block: Value, chain: Value) -> Value:
        return self.levels + (block * self.chains + chain) * _CHAIN_BYTES

    def add_excess(self, form: Form, block: Value, x: Value, stride: Value, sums: Value, count: Value) -> None:
        """Add what a block's excess gives to the stored sums of so many tokens."""
        if not form.sums_in_16_bits:
            return
        kernel, bounds = x.kernel, ((self.starts + (block + end) * WORD).load(I32).cast("zext", I64) for end in (0, 1))
        with kernel.loop(*bounds) as entry:
            word = x + (self.places + entry * WORD).load(I32).cast("zext", I64) * WORD
            excess = (self.excess + entry * VECTOR).load(INTS)
            with kernel.loop(0, count) as token:
                terms = [((word + token * stride).load(I32).splat(), excess)]
                (sums + token * VECTOR).store(form.dot(kernel, (sums + token * VECTOR).load(INTS), terms))


Finish = Annotated[Value, words("blocks * 3 * LANES")]


def _scaled(finish: Value, block: Value, sums: Value, step: Value, zero: Value) -> Value:
    total, scale, of_means = (finish + (block * 3 + part) * VECTOR for part in range(3))
    exact = (sums - zero * total.load(INTS)).cast("sitofp", FLOATS)
    return finish.kernel.multiply_add(exact, scale.load(FLOATS) * step, of_means.load(FLOATS))


@jit
def take_excess(kernel: Kernel, form: Form, weight: Levels, *, run: int) -> None:
    """Make `levels` safe, on one thread. There must be room for an excess of every word.

    An excess is safe alone if `run` is 1, or if no level is beyond ±64.
    """
    count = Variable(kernel.value(0))
    with kernel.loop(0, weight.blocks) as block:
        with kernel.loop(0, weight.chains * 4, run) as first:
            rooms = [[kernel.value(sign * MOST_IN_16_BITS, INTS) for sign in (-1, 1)] for _ in range(2)]
            for place in (first + index for index in range(run)):
                address, kept, rest = weight.at(block, kernel.value(0)) + place * VECTOR, *[kernel.value(0, INTS)] * 2
                for byte in range(WORD):
                    level, (low, high) = address.load(INTS).signed_byte(byte), rooms[byte // 2]
                    fitting = level.at_most(high).at_least(low)
                    rooms[byte // 2] = [low - fitting.at_most(0), high - fitting.at_least(0)]
                    kept, rest = kept | (fitting & 255) << 8 * byte, rest | (level - fitting & 255) << 8 * byte
                with kernel.when(rest.reduced(operator.or_).compare("!=", 0)):
                    address.store(kept)
                    (weight.excess + count.get() * VECTOR).store(rest)
                    (weight.places + count.get() * WORD).store(place.cast("trunc", I32))
                    count.set(count.get() + 1)
        (weight.starts + (block + 1) * WORD).store(count.get().cast("trunc", I32))


@jit
def multiply_bytes(
    kernel: Kernel,
    form: Form,
    weight: Levels,
    finish: Finish,
    outputs: Outputs,
    x: Annotated[Value, octets("tokens * stride")],
    ranges: Ranges,
    memory: Annotated[Value, Scratch("task_tokens * BAND * VECTOR")],
    stride: Value,
    rows: Value,
    task_tokens: Value,
    task_blocks: Value,
    *,
    run: int,
) -> None:
    """Multiply rounded tokens by a dense weight.

    for each `task_tokens` tokens, and each band of blocks:
        sums = Σ over the columns of x[token, column] × levels[row, column]
        product = (sums - zero × total) × scale × step
    """
    tokens, parts = outputs.tokens, (weight.blocks + task_blocks - 1) // task_blocks
    with kernel.tasks((tokens + task_tokens - 1) // task_tokens * parts) as task:
        first = task // parts * task_tokens
        count = (tokens - first).at_most(task_tokens)
        for blocks in bands(form, weight, task % parts * task_blocks, task_blocks):
            Band(form, weight, blocks, x + first * stride, stride, run).sum_into(memory, count)
            with kernel.loop(0, count) as index, kernel.loop(0, len(blocks)) as place:
                sums = (memory + (index * len(blocks) + place) * VECTOR).load(INTS)
                product = _scaled(finish, blocks[0] + place, sums, *range_of(ranges, tokens, first + index))
                outputs.write(rows, first + index, blocks[0] + place, product)


@jit
def multiply_few(
    kernel: Kernel,
    form: Form,
    weight: Levels,
    finish: Finish,
    rounding: Rounding,
    outputs: Outputs,
    x: Annotated[Value, floats("tokens * columns")],
    memory: Annotated[Value, Scratch("tokens * (3 * VECTOR + stride)")],
    stride: Value,
    rows: Value,
    task_blocks: Value,
    *,
    run: int,
) -> None:
    """The same for a few tokens in floats. Each thread rounds them for itself, which is quicker than another launch."""
    coder, tokens = Coder(kernel, form), outputs.tokens
    steps, zeros, codes = (memory + tokens * part * VECTOR for part in (1, 2, 3))
    with kernel.loop(0, tokens) as token:
        step, zero = rounding.apply(coder, x + token * rounding.columns * WORD, codes + token * stride)
        (steps + token * VECTOR).store(step)
        (zeros + token * VECTOR).store(zero)
    coder.flag_any_nan()
    with kernel.shared_loop(weight.blocks, task_blocks) as block:
        Band(form, weight, [block], codes, stride, run).sum_into(memory, tokens)
        with kernel.loop(0, tokens) as token:
            own = (start + token * VECTOR for start in (memory, steps, zeros))
            values = map(Value.load, own, (INTS, FLOATS, INTS))
            outputs.write(rows, token, block, _scaled(finish, block, *values))


@jit
def multiply_one(
    kernel: Kernel,
    form: Form,
    weight: Levels,
    finish: Finish,
    rounding: Rounding,
    outputs: Outputs,
    x: Annotated[Value, floats("tokens * columns")],
    memory: Annotated[Value, Scratch("STREAMS * VECTOR + stride")],
    stride: Value,
    rows: Value,
    task_blocks: Value,
    *,
    run: int,
) -> None:
    """The same for one token, as fast as memory gives the weights.

    for each `STREAMS` blocks, which lie far apart:
        sums = Σ over the columns of x[column] × levels[row, column]
    """
    coder, codes, length = Coder(kernel, form), memory + STREAMS * VECTOR, (weight.blocks + STREAMS - 1) // STREAMS
    step, zero = rounding.apply(coder, x, codes)
    coder.flag_any_nan()
    with kernel.shared_loop(length, task_blocks) as first:
        blocks = [(first + length * stream).at_most(weight.blocks - 1) for stream in range(STREAMS)]
        for stream, sums in enumerate(Band(form, weight, blocks, codes, stride, run).streamed()):
            (memory + stream * VECTOR).store(sums)
        with kernel.loop(first, weight.blocks, length) as block:
            own = memory + block // length * VECTOR
            weight.add_excess(form, block, codes, stride, own, kernel.value(1))
            outputs.write(rows, kernel.value(0), block, _scaled(finish, block, own.load(INTS), step, zero))


def bands(form: Form, weight: Levels, first: Value, count: Value) -> Iterator[list[Value]]:
    """Loop over so many blocks, in bands. With VNNI a single block would wait for its inputs to be loaded."""
    last = (first + count).at_most(weight.blocks)
    for width in (BAND, 1) if form.is_wide and isinstance(form, VNNI) else (1,):
        end = last - (last - first) % width
        with first.kernel.loop(first, end, width) as block:
            yield [block + place for place in range(width)]
        first = end


class Band:
    """The product of some blocks with some tokens, whose sums stay in registers."""

    def __init__(self, form: Form, weight: Levels, blocks: list[Value], x: Value, stride: Value, run: int) -> None:
        self._kernel, self._form, self._weight, self._blocks = x.kernel, form, weight, blocks
        self._x, self._stride, self._run = x, stride, run

    def _weights(self, block: Value, chain: Value, is_read_once: bool = False) -> list[Value]:
        addresses = [self._weight.at(block, chain) + place * VECTOR for place in range(4)]
        for address in addresses:
            (address + (STREAM_AHEAD if is_read_once else _AHEAD)).prefetch(is_read_once)
        return [address.load(INTS) for address in addresses]

    def _inputs(self, token: Value, chain: Value) -> Value:
        return self._x + token * self._stride + chain * CHAIN

    def sum_into(self, memory: Value, count: Value) -> None:
        """Store `[tokens, blocks]` vectors. Take as many tokens as the registers have room for, and then fewer."""
        form, done, width = self._form, self._kernel.value(0), len(self._blocks)
        sizes = (12, 4, 1) if form.is_wide and width == 1 else (6, 2, 1) if isinstance(form, VNNI) else (4, 1)
        for size in sizes:
            end = count - (count - done) % size
            with self._kernel.loop(done, end, size) as first:
                for place, sums in enumerate(self._sums([first + index for index in range(size)])):
                    (memory + (first * width + place) * VECTOR).store(sums)
            done = end
        self._weight.add_excess(form, self._blocks[0], self._x, self._stride, memory, count)

    def streamed(self) -> list[Value]:
        """Return the first token's sums for each block."""
        form, token = self._form, self._kernel.value(0)
        if isinstance(form, ArmWithMatrices):
            return [self._by_matrices(form, block, [token])[0] for block in self._blocks]
        totals = [Variable(self._kernel.value(0, INTS)) for _ in self._blocks]
        with self._kernel.loop(0, self._weight.chains) as chain:
            inputs = form.four_words(self._inputs(token, chain))
            for total, block in zip(totals, self._blocks, strict=True):
                terms = list(zip(inputs, self._weights(block, chain, is_read_once=True), strict=True))
                for first in range(0, 4, self._run):
                    total.set(form.dot(self._kernel, total.get(), terms[first : first + self._run]))
        return [total.get() for total in totals]

    def _sums(self, tokens: list[Value]) -> list[Value]:
        if isinstance(self._form, ArmWithMatrices):
            return self._by_matrices(self._form, self._blocks[0], tokens)
        return self._by_dots(tokens) if len(self._blocks) == 1 else self._by_words(tokens)

    def _by_dots(self, tokens: list[Value]) -> list[Value]:
        kernel, totals = self._kernel, [Variable(self._kernel.value(0, INTS)) for _ in tokens]
        with kernel.loop(0, self._weight.chains) as chain:
            weights = self._weights(self._blocks[0], chain)
            terms = [list(zip(self._form.four_words(self._inputs(x, chain)), weights, strict=True)) for x in tokens]
            for first, (total, own) in product(range(0, 4, self._run), zip(totals, terms, strict=True)):
                total.set(self._form.dot(kernel, total.get(), own[first : first + self._run]))
        return [total.get() for total in totals]

    def _by_words(self, tokens: list[Value]) -> list[Value]:
        """The registers have room for only one word of each block."""
        kernel, start = self._kernel, self._kernel.value(0)
        totals = [Variable(kernel.value(0, INTS)) for _ in product(tokens, self._blocks)]
        with kernel.loop(0, self._weight.chains * 4) as word:
            addresses = [self._weight.at(block, start) + word * VECTOR for block in self._blocks]
            for address in addresses:
                (address + _AHEAD // 2).prefetch()
            weights = [address.load(INTS) for address in addresses]
            inputs = ((self._inputs(token, start) + word * WORD).load(I32).splat() for token in tokens)
            for total, term in zip(totals, ((x, w) for x in inputs for w in weights), strict=True):
                total.set(self._form.dot(kernel, total.get(), [term]))
        return [total.get() for total in totals]

    def _by_matrices(self, form: ArmWithMatrices, block: Value, tokens: list[Value]) -> list[Value]:
        """A register of sums has two rows of one token, and then those of the next. A lone token is taken twice."""
        kernel, pairs = self._kernel, list(zip(tokens[::2], tokens[1::2] or tokens, strict=True))
        totals = [[Variable(kernel.value(0, ir.VectorType(I32, 4))) for _ in range(LANES // 2)] for _ in pairs]
        with kernel.loop(0, self._weight.chains) as chain:
            row_pairs = joined(self._weights(block, chain)).parts(4)
            inputs = [[self._inputs(token, chain).load(ir.VectorType(I64, 2)) for token in pair] for pair in pairs]
            for span, rows in product(range(2), range(LANES // 2)):
                for own, (a, b) in zip(totals, inputs, strict=True):
                    both, weights = a.shuffle(b, [span, 2 + span]), row_pairs[span * LANES // 2 + rows]
                    own[rows].set(form.accumulate("smmla", own[rows].get(), both, weights))
        sums = [joined([total.get().parts(2)[side] for total in own]) for own in totals for side in range(2)]
        return sums[: len(tokens)]
