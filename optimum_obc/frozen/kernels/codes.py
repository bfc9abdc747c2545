"""Kernels on weights of 2 to 8 bits, with 16 output rows in the lanes.

`words` is `[blocks of rows, groups, words, 16]`, and each word holds as many of one row's codes as fit.
`grids` is `[blocks of rows, groups, 2, 16]`: the scales, and then `MAGIC` plus the zero points.
"""

from collections.abc import Iterator

from .forms import Form
from .language import F32, FLOATS, INTS, VECTOR, WORD, Kernel, Value, Variable

MAGIC = 2.0**23  # with a code in its lowest bits, this float is itself plus the code
_MAGIC_BITS = 0x4B000000
BLOCKS_PER_TASK = 4


def _levels(word: Value, zero: Value, bits: int) -> Iterator[Value]:
    """Yield each code in a vector of words, as a float and less its zero point."""
    for index in range(32 // bits):
        yield (word >> index * bits & 2**bits - 1 | _MAGIC_BITS).cast("bitcast", FLOATS) - zero


def multiply(kernel: Kernel, form: Form, bits: int, tokens: int) -> None:
    """Multiply runs of `tokens` inputs by the weights, which are decoded in registers and never stored."""
    x, y, words, grids, bias, blocks, groups, group_words, group_size, runs, x_stride = kernel.arguments(11)
    chains = max(1, 4 // tokens)  # separate sums, so that no addition waits for the one before it
    zeros = kernel.value(0.0, FLOATS)
    with (
        kernel.tasks((blocks + BLOCKS_PER_TASK - 1) // BLOCKS_PER_TASK) as task,
        kernel.loop(0, runs) as run,
        kernel.loop(task * BLOCKS_PER_TASK, ((task + 1) * BLOCKS_PER_TASK).at_most(blocks)) as block,
    ):
        totals = [Variable((bias + block * VECTOR).load(FLOATS)) for _ in range(tokens)]
        with kernel.loop(0, groups) as group:
            grid = grids + (block * groups + group) * 2 * VECTOR
            zero, sums = (grid + VECTOR).load(FLOATS), [[Variable(zeros) for _ in range(chains)] for _ in totals]
            with kernel.loop(0, group_words) as index:
                word = (words + ((block * groups + group) * group_words + index) * VECTOR).load(INTS)
                first = x + run * tokens * x_stride + (group * group_size + index * (32 // bits)) * WORD
                for column, level in enumerate(_levels(word, zero, bits)):
                    for token, own in enumerate(sums):
                        value, chain = (first + x_stride * token + column * WORD).load(F32), own[column % chains]
                        chain.set(kernel.multiply_add(level, value.splat(), chain.get()))
            for total, own in zip(totals, sums, strict=True):
                whole = sum((chain.get() for chain in own[1:]), own[0].get())
                total.set(kernel.multiply_add(whole, grid.load(FLOATS), total.get()))
        for token, total in enumerate(totals):
            (y + ((run * tokens + token) * blocks + block) * VECTOR).store(total.get())


def unpack(kernel: Kernel, form: Form, bits: int) -> None:
    """Decode some blocks of rows into floats of `[columns, rows]`. A word's spare codes spill into the next columns."""
    out, words, grids, blocks, groups, group_words, group_size = kernel.arguments(7)
    with kernel.tasks(blocks) as block, kernel.loop(0, groups) as group:
        grid = grids + (block * groups + group) * 2 * VECTOR
        scale, zero = grid.load(FLOATS), (grid + VECTOR).load(FLOATS)
        with kernel.loop(0, group_words) as index:
            word = (words + ((block * groups + group) * group_words + index) * VECTOR).load(INTS)
            first = group * group_size + index * (32 // bits)
            for column, level in enumerate(_levels(word, zero, bits)):
                (out + ((first + column) * blocks + block) * VECTOR).store(level * scale)
