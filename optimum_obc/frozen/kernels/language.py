"""A small language for kernels: Python operators that emit LLVM IR.

A vector has 16 lanes on every processor, and LLVM splits it where registers are narrower. Addresses are integers.
A kernel is one function, which every thread of a team runs. `arguments.py` says how it gets its arguments.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

from llvmlite import ir

LANES, WORD = 16, 4  # a word is the four bytes in a lane
VECTOR = LANES * WORD
BAND = 4  # blocks of rows that a dense product of bytes takes together, at most
I8, I16, I32, I64, F32 = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.IntType(64), ir.FloatType()
INTS, FLOATS, BYTES, MASK = (ir.VectorType(kind, LANES) for kind in (I32, F32, I8, ir.IntType(1)))
ROUNDER = 1.5 * 2**23  # adding this rounds a small float to an integer, which is left in the lowest bits
COUNTERS = 3  # the arguments start with the next task, the next thread's number, and a flag for the caller
_PAGE = 4096  # bytes in the smallest page of any processor


def _operator(for_integers: str, for_floats: str = "") -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        emit = getattr(self.kernel.builder, for_floats if self.is_float else for_integers)
        return Value(self.kernel, emit(self.ir, self.kernel.value(other, self.ir.type).ir))

    return apply


class Value:
    def __init__(self, kernel: "Kernel", value: Any) -> None:
        self.kernel, self.ir = kernel, value

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __floordiv__, __mod__ = _operator("sub", "fsub"), _operator("sdiv"), _operator("srem")
    __truediv__ = _operator("sdiv", "fdiv")
    __and__, __or__, __lshift__, __rshift__ = map(_operator, ("and_", "or_", "shl", "lshr"))

    @property
    def is_float(self) -> bool:
        return bool(getattr(self.ir.type, "element", self.ir.type) == F32)

    def compare(self, operator: str, other: Any) -> "Value":
        builder = self.kernel.builder
        emit = builder.fcmp_ordered if self.is_float else builder.icmp_signed
        return Value(self.kernel, emit(operator, self.ir, self.kernel.value(other, self.ir.type).ir))

    def where(self, condition: "Value", otherwise: Any) -> "Value":
        other = self.kernel.value(otherwise, self.ir.type)
        return Value(self.kernel, self.kernel.builder.select(condition.ir, self.ir, other.ir))

    def at_most(self, other: Any) -> "Value":
        return self.where(self.compare("<", other), other)

    def at_least(self, other: Any) -> "Value":
        return self.where(self.compare(">", other), other)

    def cast(self, how: str, kind: Any) -> "Value":
        """Convert with one of LLVM's casts, such as `zext`, `sitofp` or `bitcast`."""
        return Value(self.kernel, getattr(self.kernel.builder, how)(self.ir, kind))

    def signed_shift(self, bits: int) -> "Value":
        """Shift to the right, and keep the sign."""
        return Value(self.kernel, self.kernel.builder.ashr(self.ir, self.kernel.value(bits, self.ir.type).ir))

    def signed_byte(self, place: int) -> "Value":
        """Return one of the four bytes in each lane."""
        return (self << 24 - 8 * place).signed_shift(24)

    def parts(self, lanes: int) -> list["Value"]:
        """Cut a vector into shorter ones. `joined` undoes that."""
        return [self.shuffle(self, range(first, first + lanes)) for first in range(0, self.ir.type.count, lanes)]

    def shuffle(self, other: "Value", lanes: Sequence[int]) -> "Value":
        mask = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return Value(self.kernel, self.kernel.builder.shuffle_vector(self.ir, other.ir, mask))

    def splat(self) -> "Value":
        empty = ir.Constant(ir.VectorType(self.ir.type, LANES), None)
        first = Value(self.kernel, self.kernel.builder.insert_element(empty, self.ir, I32(0)))
        return first.shuffle(first, [0] * LANES)

    def permuted(self, indices: "Value") -> "Value":
        """Return the lanes at these indices, which must be in range."""
        builder, result = self.kernel.builder, self.ir
        for lane in map(I32, range(self.ir.type.count)):
            picked = builder.extract_element(self.ir, builder.extract_element(indices.ir, lane))
            result = builder.insert_element(result, picked, lane)
        return Value(self.kernel, result)

    def is_given(self) -> "Value":
        """Return whether this address is that of a tensor, and not of None."""
        return self.compare("!=", 0)

    def total(self) -> "Value":
        """Return the sum of a vector's lanes."""
        return self.reduced(Value.__add__)

    def reduced(self, join: Callable[["Value", "Value"], "Value"]) -> "Value":
        value, width = self, self.ir.type.count
        while width > 1:
            width //= 2
            value = join(value.shuffle(value, range(width)), value.shuffle(value, range(width, 2 * width)))
        return Value(self.kernel, self.kernel.builder.extract_element(value.ir, I32(0)))

    def load(self, kind: Any) -> "Value":
        """Read from this address."""
        return Value(self.kernel, self.kernel.builder.load(self.cast("inttoptr", kind.as_pointer()).ir, align=1))

    def store(self, value: "Value") -> None:
        """Write to this address."""
        self.kernel.builder.store(value.ir, self.cast("inttoptr", value.ir.type.as_pointer()).ir, align=1)

    def load_lanes(self, mask: "Value") -> "Value":
        """Read floats into the mask's lanes, and zeros into the others, whose addresses need not be valid."""
        kernel, zeros = self.kernel, self.kernel.value(0.0, FLOATS)
        arguments = self.cast("inttoptr", FLOATS.as_pointer()), kernel.value(1, I32), mask, zeros
        masked_load = partial(kernel.call, f"llvm.masked.load.v{LANES}f32.p0", FLOATS, *arguments)
        if kernel.has_masked_moves:
            return masked_load()
        # That would branch for each lane. But if one lane is valid, so is the whole page that it lies in.
        is_in_one_page = (self & _PAGE - 1).compare("<=", _PAGE - VECTOR)
        loaded = Variable(zeros)
        with kernel.either(is_in_one_page & mask.cast("bitcast", I16).compare("!=", 0)) as (usually, rarely):
            with usually:
                loaded.set(self.load(FLOATS).where(mask, zeros))
            with rarely:
                loaded.set(masked_load())
        return loaded.get()

    def store_lanes(self, value: "Value", mask: "Value") -> None:
        """Write the mask's lanes, and touch no other memory."""
        kernel = self.kernel
        arguments = value, self.cast("inttoptr", FLOATS.as_pointer()), kernel.value(1, I32), mask
        with kernel.either(mask.cast("bitcast", I16).compare("==", -1)) as (whole, in_part):
            with whole:
                self.store(value)
            with in_part:
                kernel.call(f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), *arguments)

    def prefetch(self, is_read_once: bool = False) -> None:
        """Start to fetch this address into the cache. It need not be valid. What is read once evicts little else."""
        options = (self.kernel.value(option, I32) for option in (0, 0 if is_read_once else 3, 1))
        self.kernel.call("llvm.prefetch.p0", ir.VoidType(), self.cast("inttoptr", I8.as_pointer()), *options)

    def invoke(self, *arguments: "Value") -> None:
        """Call the C function at this address, which returns nothing."""
        kind = ir.FunctionType(ir.VoidType(), [argument.ir.type for argument in arguments])
        self.kernel.builder.call(self.cast("inttoptr", kind.as_pointer()).ir, [argument.ir for argument in arguments])

    def opaque(self) -> "Value":
        """Keep this address in one register. Intel's cores split an instruction that adds two to reach memory."""
        return Value(self.kernel, self.kernel.builder.asm(ir.FunctionType(I64, [I64]), "", "=r,0", [self.ir], False))


class Variable:
    """A value that changes in a loop. LLVM keeps it in a register."""

    def __init__(self, start: Value) -> None:
        self._kernel = start.kernel
        with self._kernel.builder.goto_entry_block():
            self._slot = self._kernel.builder.alloca(start.ir.type)
        self.set(start)

    def get(self) -> Value:
        return Value(self._kernel, self._kernel.builder.load(self._slot))

    def set(self, value: Value) -> None:
        self._kernel.builder.store(value.ir, self._slot)

    def add_product(self, a: Value, b: Value) -> None:
        self.set(self._kernel.multiply_add(a, b, self.get()))


class Kernel:
    """A kernel that is being written."""

    def __init__(self, has_masked_moves: bool) -> None:
        self.module, self.has_masked_moves = ir.Module(), has_masked_moves
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [I64]), "kernel")
        self.builder = ir.IRBuilder(function.append_basic_block("entry"))
        body = function.append_basic_block("body")
        self.builder.branch(body)
        self.builder.position_at_end(body)
        self._arguments = Value(self, function.args[0])

    def numbers(self) -> Iterator[Value]:
        """Read the 64-bit numbers that the launch has passed, one after the other."""
        return ((self._arguments + 8 * index).load(I64) for index in itertools.count(COUNTERS))

    def value(self, value: Any, kind: Any = I64) -> Value:
        if isinstance(value, Value):
            return value
        is_repeated = isinstance(kind, ir.VectorType) and not isinstance(value, list)
        return Value(self, ir.Constant(kind, [value] * kind.count if is_repeated else value))

    def call(self, name: str, result: Any, *arguments: Value) -> Value:
        kind = ir.FunctionType(result, [argument.ir.type for argument in arguments])
        function = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        return Value(self, self.builder.call(function, [argument.ir for argument in arguments]))

    def table(self, name: str, values: list[int]) -> Value:
        """Return the address of these 32-bit integers."""
        if name not in self.module.globals:
            variable = ir.GlobalVariable(self.module, ir.ArrayType(I32, len(values)), name)
            variable.initializer, variable.global_constant = variable.value_type(values), True
            variable.linkage, variable.align = "private", VECTOR
        return Value(self, self.builder.ptrtoint(self.module.globals[name], I64))

    def first_lanes(self, count: Value) -> Value:
        """Return the mask of so many lanes. The count may be out of range."""
        return self.value(list(range(LANES)), INTS).compare("<", count.cast("trunc", I32).splat())

    def multiply_add(self, a: Value, b: Value, c: Value) -> Value:
        return self.call(f"llvm.fmuladd.v{LANES}f32", FLOATS, a, b, c)

    @contextmanager
    def loop(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        index = Variable(self.value(start))
        with self.repeat(lambda: index.get().compare("<", stop)):
            yield index.get()
            index.set(index.get() + step)

    @contextmanager
    def tasks(self, count: Value) -> Iterator[Value]:
        """Loop over the tasks that this thread gets. Each goes to whichever thread is free first."""
        task = Variable(self._count(0))
        with self.repeat(lambda: task.get().compare("<", count)):
            yield task.get()
            task.set(self._count(0))

    @contextmanager
    def shared_loop(self, count: Value, per_task: Value) -> Iterator[Value]:
        """Loop over this thread's share of so many items. A task takes `per_task` of them, and at least one."""
        size = per_task.at_least(1)
        with (
            self.tasks((count + size - 1) // size) as task,
            self.loop(task * size, ((task + 1) * size).at_most(count)) as item,
        ):
            yield item

    @contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Loop while the condition holds."""
        test, body, end = (self.builder.append_basic_block(name) for name in ("test", "loop", "end"))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition().ir, body, end)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(end)

    def when(self, condition: Value) -> Any:
        return self.builder.if_then(condition.ir)

    def either(self, condition: Value) -> Any:
        """Return a context that yields two more: for when the condition holds, which is likely, and for when not."""
        return self.builder.if_else(condition.ir, likely=True)

    def thread_number(self) -> Value:
        """Return a number from 0 on that no other thread of the team gets. Ask only once."""
        return self._count(1)

    def raise_flag(self) -> None:
        self._count(2)

    def finish(self) -> str:
        self.builder.ret_void()
        return str(self.module)

    def _count(self, counter: int) -> Value:
        address = (self._arguments + 8 * counter).cast("inttoptr", I64.as_pointer())
        return Value(self, self.builder.atomic_rmw("add", address.ir, I64(1), "monotonic"))


def joined(parts: Sequence[Value]) -> Value:
    """Put vectors end to end. Their number is a power of two."""
    if len(parts) == 1:
        return parts[0]
    first, second = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
    return first.shuffle(second, range(2 * first.ir.type.count))


def power_of_two(x: Value) -> Value:
    """Return 2ˣ to 2e-7, for x within ±126. A NaN stays one."""
    kernel, shifted = x.kernel, x + ROUNDER
    series = [kernel.value(math.log(2) ** n / math.factorial(n), FLOATS) for n in range(7)]
    return polynomial(series, x - (shifted - ROUNDER)) * (shifted.cast("bitcast", INTS) + 127 << 23).cast(
        "bitcast", FLOATS
    )


def polynomial(coefficients: Sequence[Value], x: Value) -> Value:
    """The first coefficient is the constant."""
    return reduce(lambda result, coefficient: x.kernel.multiply_add(result, x, coefficient), reversed(coefficients))


def transposed(rows: list[Value]) -> list[Value]:
    """Transpose 16 vectors, by swapping ever smaller blocks across the diagonal."""
    rows = list(rows)
    for size in (8, 4, 2, 1):
        upper = [lane if not lane & size else LANES + lane - size for lane in range(LANES)]
        lower = [lane + size if not lane & size else LANES + lane for lane in range(LANES)]
        for index in (index for index in range(LANES) if not index & size):
            a, b = rows[index], rows[index + size]
            rows[index], rows[index + size] = a.shuffle(b, upper), a.shuffle(b, lower)
    return rows
