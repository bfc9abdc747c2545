"""Kernels that skip zeros. They work on words: one float, or four bytes that stand for four adjacent inputs.

The columns are cut into slabs of `SLAB` words, and a slab's inputs stay in the first-level cache. For each slab,
and in it each row, `starts` says where the row's entries begin. An entry is a word in `values`, and its place in
the slab in `places`. `finish` is `[rows, 3]`: an integer to add to the sum, a scale, and a bias.
"""

from llvmlite import ir

from .forms import Form
from .language import BYTES, F32, FLOATS, I8, I32, I64, INTS, LANES, VECTOR, WORD, Kernel, Value, Variable, transposed

SLAB = 96
ROUNDED_PER_TASK = 1 << 14


def _accumulate(kernel: Kernel, form: Form, is_integer: bool, sums: Value, inputs: Value, weights: Value) -> Value:
    if is_integer:
        return form.dot(kernel, sums, inputs, weights)
    floats = (value.cast("bitcast", FLOATS) for value in (inputs, weights, sums))
    return kernel.multiply_add(*floats).cast("bitcast", INTS)


def _finished(kernel: Kernel, is_integer: bool, sums: Value, finish: Value) -> Value:
    offset, scale, bias = (finish.load(I32).splat(), *((finish + WORD * i).load(F32).splat() for i in (1, 2)))
    if is_integer:
        return kernel.multiply_add((sums + offset).cast("sitofp", FLOATS), scale, bias)
    return sums.cast("bitcast", FLOATS) + bias


def _entries(starts: Value, slab: Value, row: Value, rows: Value) -> tuple[Value, Value]:
    first = starts + (slab * rows + row) * WORD
    return first.load(I32).cast("zext", I64), (first + WORD).load(I32).cast("zext", I64)


def multiply_tiles(kernel: Kernel, form: Form, is_integer: bool, is_planar: bool, vectors: int) -> None:
    """Multiply tiles of `16 × vectors` tokens, which lie in the lanes. Each kept weight is broadcast to them all.

    Inputs are `[tokens, words]` and outputs `[tokens, rows]`. Planar ones are `[images, words or rows, tokens]`.
    Each axis in the lanes has 16 entries or more. Where one ends, the last vector overlaps the one before it.
    """
    x, y, starts, places, values, finish, scratch, scratch_size, *sizes = kernel.arguments(13)
    images, tokens, words, rows, chunk = sizes
    tile = vectors * VECTOR  # the bytes of one word for a whole tile
    tiles = (tokens + vectors * LANES - 1) // (vectors * LANES)
    chunks = (rows + chunk - 1) // chunk
    inputs = scratch + kernel.thread() * scratch_size + VECTOR - 1 & -VECTOR
    sums = inputs + (SLAB + LANES) * tile

    with kernel.tasks(images * tiles * chunks) as task:
        image, first_token = task // (tiles * chunks), task // chunks % tiles * (vectors * LANES)
        last_row = ((task % chunks + 1) * chunk).at_most(rows)
        first_row = (task % chunks * chunk).at_most(last_row - LANES).at_least(0)
        with kernel.loop(0, (words + SLAB - 1) // SLAB) as slab:
            first_word, last_word = slab * SLAB, ((slab + 1) * SLAB).at_most(words)
            slab_inputs = inputs + (first_word * -1 + LANES) * tile  # where word 0 would be
            with kernel.loop(0, vectors) as vector:
                token = first_token + vector * LANES
                if is_planar:
                    with kernel.loop(first_word, last_word) as word:
                        source = x + ((image * words + word) * tokens + token.at_most(tokens - LANES)) * WORD
                        (slab_inputs + word * tile + vector * VECTOR).store(source.load(INTS))
                else:
                    with kernel.loop(first_word, last_word, LANES) as start:
                        word = start.at_most(words - LANES)
                        sources = (
                            x + ((token + lane).at_most(tokens - 1) * words + word) * WORD for lane in range(LANES)
                        )
                        for offset, column in enumerate(transposed([source.load(INTS) for source in sources])):
                            (slab_inputs + (word + offset) * tile + vector * VECTOR).store(column)

            with kernel.loop(first_row, last_row) as row:
                addresses = [sums + (row - first_row) * tile + vector * VECTOR for vector in range(vectors)]
                totals = [Variable(kernel.value(0, INTS)) for _ in addresses]
                with kernel.when(slab.compare(">", 0)):
                    for total, address in zip(totals, addresses, strict=True):
                        total.set(address.load(INTS))
                with kernel.loop(*_entries(starts, slab, row, rows)) as entry:
                    column = inputs + LANES * tile + (places + entry).load(I8).cast("zext", I64) * tile
                    weight = (values + entry * WORD).load(I32).splat()
                    for index, total in enumerate(totals):
                        operand = (column + index * VECTOR).load(INTS)
                        total.set(_accumulate(kernel, form, is_integer, total.get(), operand, weight))
                for total, address in zip(totals, addresses, strict=True):
                    address.store(total.get())

        def result(row: Value, vector: Value) -> Value:
            total = (sums + (row - first_row) * tile + vector * VECTOR).load(INTS)
            return _finished(kernel, is_integer, total, finish + row * 3 * WORD)

        if is_planar:
            with kernel.loop(first_row, last_row) as row, kernel.loop(0, vectors) as vector:
                token = (first_token + vector * LANES).at_most(tokens - LANES)
                (y + ((image * rows + row) * tokens + token) * WORD).store(result(row, vector))
        else:
            with kernel.loop(0, vectors) as vector, kernel.loop(first_row, last_row, LANES) as start:
                row = start.at_most(last_row - LANES)
                for lane, outputs in enumerate(transposed([result(row + offset, vector) for offset in range(LANES)])):
                    token = (first_token + vector * LANES + lane).at_most(tokens - 1)
                    (y + (token * rows + row) * WORD).store(outputs)


def multiply_rows(kernel: Kernel, form: Form, is_integer: bool) -> None:
    """Multiply a few tokens one by one, with a row's entries in the lanes. Arrays need 16 spare entries."""
    x, y, starts, places, values, finish, tokens, words, rows = kernel.arguments(9)
    with (
        kernel.tasks((rows + 63) // 64) as task,
        kernel.loop(0, tokens) as token,
        kernel.loop(task * 64, ((task + 1) * 64).at_most(rows)) as row,
    ):
        total = Variable(kernel.value(0, INTS))
        with kernel.loop(0, (words + SLAB - 1) // SLAB) as slab:
            first, last = _entries(starts, slab, row, rows)
            with kernel.loop(first, last, LANES) as entry:
                is_own = kernel.value(list(range(LANES)), INTS).compare("<", (last - entry).cast("trunc", I32).splat())
                indices = (places + entry).load(BYTES).cast("zext", INTS)
                operand = _gather(kernel, x + (token * words + slab * SLAB) * WORD, indices, is_own)
                weights = (values + entry * WORD).load(INTS).where(is_own, 0)
                total.set(_accumulate(kernel, form, is_integer, total.get(), operand, weights))
        whole = total.get().total() if is_integer else total.get().cast("bitcast", FLOATS).total().cast("bitcast", I32)
        result = _finished(kernel, is_integer, whole.splat(), finish + row * 3 * WORD)
        (y + (token * rows + row) * WORD).store(result.shuffle(result, [0]))


def _gather(kernel: Kernel, base: Value, indices: Value, mask: Value) -> Value:
    """Read the words at these indices, and 0 in the lanes that the mask leaves out."""
    offsets = indices.cast("zext", ir.VectorType(I64, LANES)) * WORD
    addresses = (base.splat() + offsets).cast("inttoptr", ir.VectorType(I32.as_pointer(), LANES))
    arguments = addresses, kernel.value(1, I32), mask, kernel.value(0, INTS)
    return kernel.call(f"llvm.masked.gather.v{LANES}i32.v{LANES}p0", INTS, *arguments)


def round_inputs(kernel: Kernel, form: Form, is_planar: bool) -> None:
    """Round floats to the bytes of an activation grid, and raise the flag at a NaN. There are 16 `values` or more.

    Planar inputs are `[planes, 4, values]`, and become `[planes, values]` words.
    """
    x, out, grid, planes, values = kernel.arguments(5)
    scale, reciprocal, low, high, zero = ((grid + WORD * index).load(F32).splat() for index in range(5))
    parts, nans = (values + ROUNDED_PER_TASK - 1) // ROUNDED_PER_TASK, Variable(kernel.value(0, INTS))

    def code(address: Value) -> Value:
        value = address.load(FLOATS)
        nans.set(nans.get().where(value.compare("==", value), 1))
        value = value.at_least(low).at_most(high)
        # One step of Newton's method gives the quotient that a division would, in a fraction of its time.
        quotient = value * reciprocal
        quotient = kernel.multiply_add(kernel.multiply_add(quotient * -1.0, scale, value), reciprocal, quotient)
        return (kernel.call(f"llvm.rint.v{LANES}f32", FLOATS, quotient) + zero).cast("fptosi", INTS)

    with kernel.tasks(planes * parts) as task:
        plane, first = task // parts, task % parts * ROUNDED_PER_TASK
        with kernel.loop(first, (first + ROUNDED_PER_TASK).at_most(values), LANES) as start:
            index = start.at_most(values - LANES)
            if is_planar:
                a, b, c, d = (code(x + ((plane * 4 + byte) * values + index) * WORD) << 8 * byte for byte in range(4))
                (out + (plane * values + index) * WORD).store(a | b | c | d)
            else:
                (out + index).store(code(x + index * WORD).cast("trunc", BYTES))
    with kernel.when(nans.get().total().compare(">", 0)):
        kernel.raise_flag()
