"""The kernel that skips zeros for a few tokens. `sparse.py` describes the layout."""

from .forms import Form
from .language import (
    BYTES,
    FLOATS,
    I32,
    INTS,
    LANES,
    VECTOR,
    WORD,
    Kernel,
    Value,
    Variable,
)
from .sparse import SLAB, Operands, accumulate

ROWS_PER_TASK = 64


def multiply_rows(kernel: Kernel, form: Form, chain: int, tokens: int, per_token: bool) -> None:
    """Multiply a few tokens, with a row's entries in the lanes and a slab's inputs in registers.

    It needs AVX-512, whose permutes reach across two registers. Arrays need 16 spare entries.
    """
    *first, scratch, scratch_size = kernel.arguments(len(Operands._fields) + 2)
    operands, sums = Operands(*first), kernel.own_part(scratch, scratch_size)
    words, rows = operands.words, operands.rows

    def input_at(token: int, word: Value) -> Value:
        return (operands.x + (words * token + word) * WORD).load_lanes(kernel.first_lanes(words - word))

    with kernel.tasks((rows + ROWS_PER_TASK - 1) // ROWS_PER_TASK) as task:
        first_row, last_row = task * ROWS_PER_TASK, ((task + 1) * ROWS_PER_TASK).at_most(rows)
        with kernel.loop(0, ROWS_PER_TASK * tokens) as index:
            (sums + index * VECTOR).store(kernel.value(0, INTS))
        with kernel.loop(0, (words + SLAB - 1) // SLAB) as slab:
            inputs = [[input_at(token, slab * SLAB + i) for i in range(0, SLAB, LANES)] for token in range(tokens)]
            with kernel.loop(first_row, last_row) as row:
                addresses = [sums + ((row - first_row) * tokens + token) * VECTOR for token in range(tokens)]
                totals, (start, stop) = [Variable(x.load(INTS)) for x in addresses], operands.entries(slab, row)
                with kernel.loop(start, stop, LANES) as entry:
                    (operands.values + entry * WORD + 8 * VECTOR).prefetch()
                    places = (operands.places + entry).load(BYTES).cast("zext", INTS)
                    weights = (operands.values + entry * WORD).load(INTS).where(kernel.first_lanes(stop - entry), 0)
                    for total, own in zip(totals, inputs, strict=True):
                        accumulate(form, chain, total, [(_picked(own, places), weights)])
                for total, address in zip(totals, addresses, strict=True):
                    address.store(total.get())
        with kernel.loop(first_row, last_row) as row, kernel.loop(0, tokens) as token:
            lanes = (sums + ((row - first_row) * tokens + token) * VECTOR).load(INTS if chain else FLOATS)
            finish = operands.finisher(chain, row, ranges=operands.ranges_from(token) if per_token else None)
            result = finish(lanes.total().cast("bitcast", I32).splat())
            (operands.y + (token * rows + row) * WORD).store(result.shuffle(result, [0]))


def _picked(inputs: list[Value], places: Value) -> Value:
    """Return the words at these places of a slab. A gather would take many times as long."""
    picked = None
    for index in range(0, len(inputs), 2):
        operands = inputs[index], places, inputs[index + 1]
        pair = places.kernel.call("llvm.x86.avx512.vpermi2var.ps.512", FLOATS, *operands)
        picked = pair if picked is None else pair.where(places.compare(">=", index * LANES), picked)
    assert picked
    return picked.cast("bitcast", INTS)
