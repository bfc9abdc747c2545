"""The kernel that skips zeros for a few tokens. `sparse.py` describes the layout."""

from typing import Annotated

from .arguments import Scratch
from .forms import Form
from .language import BYTES, FLOATS, I32, INTS, LANES, VECTOR, WORD, Kernel, Value, Variable
from .launch import jit
from .sparse import SLAB, Entries, Tokens, Weight

MOST_TOKENS = 4  # whose slabs fit in 24 of the 32 registers
_ROWS_PER_TASK = 64  # whose sums for four tokens take half of the first-level cache
_AHEAD = 8 * VECTOR  # how far ahead weights are fetched


@jit
def multiply_rows(
    kernel: Kernel,
    form: Form,
    weight: Weight,
    operands: Tokens,
    sums: Annotated[Value, Scratch("_ROWS_PER_TASK * run * VECTOR")],
    *,
    entries: Entries,
    run: int,
) -> None:
    """Multiply `run` tokens, with a row's entries in the lanes. It needs AVX-512, whose permutes reach far.

    for each slab:
        inputs = the slab's words of each token, in registers
        for each row, and each 16 of its entries:
            sums[row, token] += inputs[token][places] × values
    y[token, row] = finish(Σ over the lanes of sums[row, token])
    """
    words, rows = weight.words, weight.rows

    def input_at(token: int, word: Value) -> Value:
        return (operands.x + (words * token + word) * WORD).load_lanes(kernel.first_lanes(words - word))

    with kernel.tasks((rows + _ROWS_PER_TASK - 1) // _ROWS_PER_TASK) as task:
        first_row, last_row = task * _ROWS_PER_TASK, ((task + 1) * _ROWS_PER_TASK).at_most(rows)
        with kernel.loop(0, _ROWS_PER_TASK * run) as index:
            (sums + index * VECTOR).store(kernel.value(0, INTS))
        with kernel.loop(0, (words + SLAB - 1) // SLAB) as slab:
            inputs = [[input_at(token, slab * SLAB + i) for i in range(0, SLAB, LANES)] for token in range(run)]
            with kernel.loop(first_row, last_row) as row:
                addresses = [sums + ((row - first_row) * run + token) * VECTOR for token in range(run)]
                totals, (start, stop) = [Variable(x.load(INTS)) for x in addresses], weight.entries_of(slab, row)
                with kernel.loop(start, stop, LANES) as entry:
                    (weight.values + entry * WORD + _AHEAD).prefetch()
                    places = (weight.places + entry).load(BYTES).cast("zext", INTS)
                    values = (weight.values + entry * WORD).load(INTS).where(kernel.first_lanes(stop - entry), 0)
                    for total, own in zip(totals, inputs, strict=True):
                        entries.accumulate(form, total, [(_picked(own, places), values)])
                for total, address in zip(totals, addresses, strict=True):
                    address.store(total.get())
        with kernel.loop(first_row, last_row) as row, kernel.loop(0, run) as token:
            lanes = (sums + ((row - first_row) * run + token) * VECTOR).load(entries.sums)
            finish = weight.finisher(row, operands.ranges_from(token, weight))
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
