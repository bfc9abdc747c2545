"""The panel update `A -= FᵀF`, where nearly all of the greedy loop's arithmetic is.

BLAS first copies its operands into a layout of its own, which does not pay for panels this thin.
This works in place, a tile of `A` at a time, held in vector registers. Tiles overhang the triangle,
so the matrices need a margin of dead storage on every side: allocate them with `padded`.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .blas import Array, compiled

_VECTOR_BYTES = 64 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 32
_ROWS, _VECTORS = (8, 3) if _VECTOR_BYTES == 64 else (6, 2)  # the sums and their operands fill 32 or 16 registers
_DEPTH, _SPAN = 64, 768  # this much of the factors stays in the second-level cache
_LINE = 64  # bytes in a cache line
_HUGE = 8 << 20  # NumPy asks for huge pages for arrays this large, which speeds up strided reads


def padded(rows: int, columns: int, dtype: np.dtype) -> Array:
    """Rows are an odd number of cache lines apart, so that a column does not crowd one cache set."""
    stride = (-(-(columns * dtype.itemsize + _VECTORS * _VECTOR_BYTES) // _LINE) | 1) * _LINE
    memory = np.zeros(max((rows + 2 * _ROWS) * stride + _LINE, _HUGE), np.uint8)
    start = -memory.ctypes.data % _LINE + _ROWS * stride
    return memory[start : start + rows * stride].view(dtype).reshape(rows, -1)


@compiled
def update_rows(work: Array, factors: Array, first: int, end: int) -> None:
    """`work[i, :i + 1] -= factors[:, i] @ factors[:, :i + 1]` for `first <= i < end`. Spoils rows before `first`."""
    width = _VECTORS * _VECTOR_BYTES // work.itemsize
    for left in range(0, end, _SPAN):
        for k in range(0, len(factors), _DEPTH):
            depth = min(_DEPTH, len(factors) - k)
            for i in range(end - _ROWS, max(first, left) - _ROWS, -_ROWS):
                for j in range(left, min(left + _SPAN, i + _ROWS), width):
                    _tile(work, factors, i, j, k, depth)  # type: ignore[call-arg]


@intrinsic
def _tile(_: Any, work: Any, factors: Any, i: Any, j: Any, k: Any, depth: Any) -> Any:
    """`work[rows, columns] -= f[:, rows].T @ f[:, columns]` for the tile at `i, j`, with `f = factors[k:k + depth]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        bits, int32 = work.dtype.bitwidth, ir.IntType(32)
        lanes = 8 * _VECTOR_BYTES // bits
        vector = ir.VectorType(context.get_value_type(work.dtype), lanes)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f{bits}"
        )
        c, f = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 1))
        row, column, first, count = arguments[2:]

        def at(array: Any, row: Any, down: Any, column: Any, across: int, kind: Any = vector) -> Any:
            offset = builder.mul(builder.add(row, down), builder.extract_value(array.shape, 1))
            pointer = builder.gep(array.data, [builder.add(builder.add(offset, column), column.type(across))])
            return builder.bitcast(pointer, kind.as_pointer())

        def prefetch(pointer: Any) -> None:
            kind = ir.FunctionType(ir.VoidType(), [pointer.type, int32, int32, int32])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            builder.call(function, [pointer, int32(0), int32(3), int32(1)])

        cells = [(r, v) for r in range(_ROWS) for v in range(_VECTORS)]
        sums = {cell: cgutils.alloca_once_value(builder, vector(None)) for cell in cells}
        for r, line in product(range(_ROWS), range(_VECTORS * _VECTOR_BYTES // _LINE)):  # of the next tile
            prefetch(at(c, row, row.type(r), column, _VECTORS * lanes + line * 8 * _LINE // bits))
        with cgutils.for_range(builder, count) as loop:
            rights = [builder.load(at(f, first, loop.index, column, v * lanes), align=1) for v in range(_VECTORS)]
            for r, v in cells:
                left = builder.load(at(f, first, loop.index, row, r, vector.element))
                left = builder.insert_element(vector(None), left, int32(0))
                left = builder.shuffle_vector(left, left, ir.VectorType(int32, lanes)(None))
                builder.store(builder.call(multiply_add, [left, rights[v], builder.load(sums[r, v])]), sums[r, v])
        for r, v in cells:
            target = at(c, row, row.type(r), column, v * lanes)
            builder.store(builder.fsub(builder.load(target, align=1), builder.load(sums[r, v])), target, align=1)

    return types.void(work, factors, *[types.intp] * 4), generate
