"""The attention of one new token over a cache. A head's columns lie in the lanes."""

import math
from typing import Annotated

from .arguments import Float, Scratch, Strided, StridedFloats, floats
from .attention import LOG2_E, Rows, seen_keys, weight_of
from .finishing import STREAM_AHEAD, STREAMS
from .forms import Form
from .language import F32, FLOATS, LANES, VECTOR, WORD, Kernel, Value, Variable
from .launch import jit


@jit
def attend_one(
    kernel: Kernel,
    form: Form,
    query: Annotated[Strided, StridedFloats("samples, heads, 1, width")],
    key: Annotated[Strided, StridedFloats("samples, heads // sharing, keys, width")],
    value: Annotated[Strided, StridedFloats("samples, heads // sharing, keys, width")],
    biases: Annotated[Strided, StridedFloats("samples, heads, 1, keys")],
    new_key: Annotated[Strided, StridedFloats("samples, heads // sharing, 1, width")],
    new_value: Annotated[Strided, StridedFloats("samples, heads // sharing, 1, width")],
    output: Annotated[Value, floats("samples * heads * width")],
    scale: Annotated[Value, Float()],
    memory: Annotated[Value, Scratch("(keys // LANES + 2) * VECTOR")],
    samples: Value,
    heads: Value,
    sharing: Value,
    keys: Value,
    width: Value,
) -> None:
    """Raise the flag if a softmax is NaN. So many heads are `sharing` their keys, and `width` is a multiple of 16.

    If a new key and value are given, they are first written over the last ones.
    Keys and values are read once, in `STREAMS` places at a time. The scale and the biases do not carry log₂ e.
    """
    with kernel.tasks(samples * heads) as task:
        sample, head, out = task // heads, task % heads, output + task * width * WORD
        q, bias = (x.start + sample * x.strides[0] + head * x.strides[1] for x in (query, biases))
        count = seen_keys(bias, keys)
        k, v = (
            Rows(x.start + sample * x.strides[0] + head // sharing * x.strides[1], x.strides[2], count)
            for x in (key, value)
        )
        with kernel.when(new_key.start.is_given()), kernel.loop(0, width * WORD, VECTOR) as place:
            for rows, new in ((k, new_key), (v, new_value)):
                source = new.start + sample * new.strides[0] + head // sharing * new.strides[1]
                (rows.start + (keys - 1) * rows.stride + place).store((source + place).load(FLOATS))
        length = (count + STREAMS - 1) // STREAMS

        def read(rows: Rows, index: Value, place: Value) -> Value:
            (rows.at(index) + place + STREAM_AHEAD).prefetch()
            return (rows.at(index) + place).load(FLOATS)

        with kernel.loop(0, length) as first:
            sums = {first + length * stream: Variable(kernel.value(0.0, FLOATS)) for stream in range(STREAMS)}
            with kernel.loop(0, width * WORD, VECTOR) as place:
                for index, total in sums.items():
                    total.add_product(read(k, index, place), (q + place).load(FLOATS))
            for index, total in sums.items():
                (memory + index * WORD).store(total.get().total() * scale)

        share = _softmax(kernel, memory, bias, count)
        with kernel.loop(0, width * WORD, VECTOR) as place:
            (out + place).store(kernel.value(0.0, FLOATS))
        with kernel.loop(0, length) as first:
            indices = [first + length * stream for stream in range(STREAMS)]
            weights = {index: ((memory + index * WORD).load(F32) * share).splat() for index in indices}
            with kernel.loop(0, width * WORD, VECTOR) as place:
                total = Variable((out + place).load(FLOATS))
                for index, weight in weights.items():
                    total.add_product(read(v, index, place), weight)
                (out + place).store(total.get())


def _softmax(kernel: Kernel, scores: Value, bias: Value, count: Value) -> Value:
    """Turn so many scores into weights, with zeros after them, and return one over their total."""
    highest, total = (Variable(kernel.value(x, FLOATS)) for x in (-math.inf, 0.0))
    with kernel.loop(0, count + STREAMS, LANES) as first:
        real, score = kernel.first_lanes(count - first), Variable((scores + first * WORD).load(FLOATS))
        with kernel.when(bias.is_given()):
            score.set(score.get() + (bias + first * WORD).load_lanes(real))
        score.set((score.get() * LOG2_E).where(real, -math.inf))
        (scores + first * WORD).store(score.get())
        highest.set(highest.get().at_least(score.get()))
    top = highest.get().reduced(Value.at_least).splat()
    with kernel.loop(0, count + STREAMS, LANES) as first:
        weights = weight_of((scores + first * WORD).load(FLOATS), top)
        (scores + first * WORD).store(weights)
        total.set(total.get() + weights)
    with kernel.when(total.get().total().compare(">", 0.0).compare("==", 0)):
        kernel.raise_flag()
    return kernel.value(1.0, F32) / total.get().total()
