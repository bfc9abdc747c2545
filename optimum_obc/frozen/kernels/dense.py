"""Dense products of bytes with bytes, with 16 output rows in the lanes.

`levels` is `[blocks of 16 rows, chains, spans, 16, form.span]`. A chain is 16 columns, which are four words.
`finish` is `[blocks, 2, 16]`: the sum of each row's levels, and then its scale.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import Annotated

import torch
from llvmlite import ir

from .arguments import Contiguous, Scratch, floats, octets, words
from .forms import VNNI, ArmWithMatrices, Form
from .language import FLOATS, I8, I32, I64, INTS, LANES, VECTOR, WORD, Kernel, Value, Variable, joined
from .launch import jit
from .rounding import Ranges, range_of

CHAIN = 4 * WORD  # columns
MOST_IN_16_BITS = 128  # that weights of one sign may add up to: an input is at most 255, and 255 × 128 < 2¹⁵
_CHAIN_BYTES = CHAIN * LANES
_AHEAD = 8 * _CHAIN_BYTES  # how far ahead weights are fetched: about what one token takes while memory answers
_HALVED = 0  # stands for a length, where even one word is not safe
Levels = Annotated[Value, Contiguous("blocks * chains * CHAIN * LANES", torch.int8)]
Lengths = Annotated[Value, octets("blocks * chains")]
Write = Callable[[Value, Value], None]  # takes a token and its sums


@jit
def measure_chains(
    kernel: Kernel,
    form: Form,
    levels: Levels,
    lengths: Lengths,
    blocks: Value,
    chains: Value,
) -> None:
    """Find how many words of each chain can be summed in 16 bits, on one thread. `frozen/chains.py` says why.

    for each block and chain:
        length = the most of 4, 2 and 1 at which every run of so many words is safe in every lane
    """
    with kernel.loop(0, blocks * chains) as chain:
        own = [(levels + chain * _CHAIN_BYTES + place * VECTOR).load(INTS) for place in range(4)]
        length = kernel.value(_HALVED, I8)
        for run in (1, 2, 4):
            loads = [
                sum((x.signed_byte(byte) * sign).at_least(0) for x in own[first : first + run] for byte in pair)
                for first, pair, sign in product(range(0, 4, run), ((0, 1), (2, 3)), (1, -1))
            ]
            heaviest = reduce(Value.at_least, loads).reduced(Value.at_least)  # type: ignore[arg-type, union-attr]
            length = kernel.value(run, I8).where(heaviest.compare("<=", MOST_IN_16_BITS), length)
        (lengths + chain).store(length)


@jit
def multiply_bytes(
    kernel: Kernel,
    form: Form,
    x: Annotated[Value, octets("tokens * stride")],
    ranges: Ranges,
    y: Annotated[Value, floats("tokens * rows")],
    bias: Annotated[Value, floats("rows")],
    levels: Levels,
    lengths: Lengths,
    finish: Annotated[Value, words("blocks * 2 * LANES")],
    memory: Annotated[Value, Scratch("task_tokens * VECTOR")],
    tokens: Value,
    stride: Value,
    rows: Value,
    blocks: Value,
    chains: Value,
    task_tokens: Value,
    task_blocks: Value,
) -> None:
    """Multiply rounded tokens by a dense weight.

    for each `task_tokens` tokens, and each block:
        sums = Σ over the columns of x[token, column] × levels[row, column]
        y = (sums - zero × total) × scale × step + bias
    """
    parts = (blocks + task_blocks - 1) // task_blocks
    with (
        kernel.tasks((tokens + task_tokens - 1) // task_tokens * parts) as task,
        kernel.loop(task % parts * task_blocks, ((task % parts + 1) * task_blocks).at_most(blocks)) as block,
    ):
        first = task // parts * task_tokens
        count, real = (tokens - first).at_most(task_tokens), kernel.first_lanes(rows - block * LANES)

        def write(index: Value, sums: Value) -> None:
            token, own = first + index, finish + block * 2 * VECTOR
            step, zero = range_of(ranges, tokens, token)
            exact, scale = (sums - zero * own.load(INTS)).cast("sitofp", FLOATS), (own + VECTOR).load(FLOATS) * step
            outputs = kernel.multiply_add(exact, scale, own_bias)
            (y + token * rows * WORD + block * VECTOR).store_lanes(outputs, real)

        own_bias = (bias + block * VECTOR).load_lanes(real)
        panel = _Block(form, x + first * stride, stride, levels + block * chains * _CHAIN_BYTES, chains)
        if form.sums_in_16_bits:
            panel.sum_in_memory(count, lengths + block * chains, memory, write)
        else:
            panel.sum_in_registers(count, write)


class _Block:
    """The product of one block with some tokens."""

    def __init__(self, form: Form, x: Value, stride: Value, levels: Value, chains: Value) -> None:
        self._kernel, self._form = x.kernel, form
        self._x, self._stride, self._levels, self._chains = x, stride, levels, chains

    def _weights(self, chain: Value) -> list[Value]:
        addresses = [self._levels + chain * _CHAIN_BYTES + place * VECTOR for place in range(4)]
        for address in addresses:
            (address + _AHEAD).prefetch()
        return [address.load(INTS) for address in addresses]

    def _inputs(self, token: Value, chain: Value) -> Value:
        return self._x + token * self._stride + chain * CHAIN

    def sum_in_memory(self, count: Value, lengths: Value, memory: Value, write: Write) -> None:
        """Keep a chain's weights in registers while all the tokens pass, so that its length is asked only once."""
        kernel = self._kernel
        with kernel.loop(0, count) as token:
            (memory + token * VECTOR).store(kernel.value(0, INTS))
        with kernel.loop(0, self._chains) as chain:
            weights, length = self._weights(chain), (lengths + chain).load(I8)
            for case in (4, 2, 1, _HALVED):
                with kernel.when(length.compare("==", case)), kernel.loop(0, count) as token:
                    terms = list(zip(self._form.four_words(self._inputs(token, chain)), weights, strict=True))
                    if case == _HALVED:
                        terms = [(inputs, half) for inputs, whole in terms for half in _halves(whole)]
                    sums, run = (memory + token * VECTOR).load(INTS), max(case, 1)
                    for start in range(0, len(terms), run):
                        sums = self._form.dot(kernel, sums, terms[start : start + run])
                    (memory + token * VECTOR).store(sums)
        with kernel.loop(0, count) as token:
            write(token, (memory + token * VECTOR).load(INTS))

    def sum_in_registers(self, count: Value, write: Write) -> None:
        """Take tiles of as many tokens as the registers have room for the sums of, and then smaller ones."""
        form, done = self._form, self._kernel.value(0)
        sizes = (12, 4, 1) if form.is_wide else (6, 2, 1) if isinstance(form, VNNI) else (4, 1)
        sums_of = partial(self._by_matrices, form) if isinstance(form, ArmWithMatrices) else self._by_dots
        for size in sizes:
            end = count - (count - done) % size
            with self._kernel.loop(done, end, size) as first:
                tokens = [first + index for index in range(size)]
                for token, sums in zip(tokens, sums_of(tokens), strict=True):
                    write(token, sums)
            done = end

    def _by_dots(self, tokens: list[Value]) -> list[Value]:
        kernel, totals = self._kernel, [Variable(self._kernel.value(0, INTS)) for _ in tokens]
        with kernel.loop(0, self._chains) as chain:
            inputs = [self._form.four_words(self._inputs(token, chain)) for token in tokens]
            for place, weights in enumerate(self._weights(chain)):
                for total, own in zip(totals, inputs, strict=True):
                    total.set(self._form.dot(kernel, total.get(), [(own[place], weights)]))
        return [total.get() for total in totals]

    def _by_matrices(self, form: ArmWithMatrices, tokens: list[Value]) -> list[Value]:
        """A register of sums has two rows of one token, and then those of the next. A lone token is taken twice."""
        kernel, pairs = self._kernel, list(zip(tokens[::2], tokens[1::2] or tokens, strict=True))
        totals = [[Variable(kernel.value(0, ir.VectorType(I32, 4))) for _ in range(LANES // 2)] for _ in pairs]
        with kernel.loop(0, self._chains) as chain:
            row_pairs = joined(self._weights(chain)).parts(4)
            inputs = [[self._inputs(token, chain).load(ir.VectorType(I64, 2)) for token in pair] for pair in pairs]
            for span, rows in product(range(2), range(LANES // 2)):
                for own, (a, b) in zip(totals, inputs, strict=True):
                    both, weights = a.shuffle(b, [span, 2 + span]), row_pairs[span * LANES // 2 + rows]
                    own[rows].set(form.accumulate("smmla", own[rows].get(), both, weights))
        sums = [joined([total.get().parts(2)[side] for total in own]) for own in totals for side in range(2)]
        return sums[: len(tokens)]


def _halves(weights: Value) -> list[Value]:
    """Split each byte into two of at most 64, whose pairs are always safe."""
    whole = weights.cast("bitcast", ir.VectorType(I8, VECTOR))
    half = whole.signed_shift(1)
    return [part.cast("bitcast", INTS) for part in (half, whole - half)]
