"""Running launches one after the other without Python, and the small operations that lie between them."""

from typing import Annotated

import torch

from ...cores import usable_threads
from . import team
from .arguments import Contiguous, OrNone, floats
from .forms import Form
from .language import COUNTERS, I32, I64, LANES, WORD, Kernel, Value
from .launch import Launch, Ready, jit


@jit
def combine(
    kernel: Kernel,
    form: Form,
    a: Annotated[Value, floats("count")],
    factor: Annotated[Value, OrNone("count")],
    summand: Annotated[Value, OrNone("count")],
    y: Annotated[Value, floats("count")],
    count: Value,
) -> None:
    """`y = a × factor`, or `y = a + summand`, on one thread."""
    with kernel.loop(0, count, LANES) as first:
        real, is_product = kernel.first_lanes(count - first), factor.is_given()
        left, right = ((x + first * WORD).load_lanes(real) for x in (a, factor.where(is_product, summand)))
        (y + first * WORD).store_lanes((left * right).where(is_product, left + right), real)


@jit
def run_all(
    kernel: Kernel,
    form: Form,
    table: Annotated[Value, Contiguous("3 * count", torch.int64)],
    count: Value,
    parallel: Value,
    most_threads: Value,
) -> None:
    """A row of the table has a function, its block of arguments, and its threads. Any flag is passed on."""
    with kernel.loop(0, count) as row:
        function, block, threads = ((table + (row * 3 + column) * 8).load(I64) for column in range(3))
        threads = threads.where(threads.compare("<", most_threads), most_threads)
        for counter in range(COUNTERS):
            (block + counter * 8).store(kernel.value(0))
        with kernel.either(threads.compare(">", 1) & parallel.is_given()) as (together, alone):
            with together:
                parallel.invoke(function, block, threads.cast("trunc", I32), kernel.value(0, I32))
            with alone:
                function.invoke(block)
        with kernel.when((block + (COUNTERS - 1) * 8).load(I64).compare("!=", 0)):
            kernel.raise_flag()


_MOST_THREADS = run_all.signature.places["most_threads"].start


class Sequence:
    """Launches that are run again and again, on the same memory."""

    def __init__(self, launches: list[Ready]) -> None:
        rows = [[team.address_of(x.function), x.block.buffer_info()[0], x.threads] for x in launches]
        table = torch.tensor(rows, dtype=torch.int64, device="cpu")
        self._launches, self._threads = launches, max(x.threads for x in launches)
        team_of = {"parallel": team.parallel_address(), "most_threads": self._threads}
        self._all = Launch(run_all).ready(1, {"table": table, "count": len(rows), **team_of})
        self._address = self._all.block.buffer_info()[0]

    def __call__(self) -> bool:
        """Return whether any of them raised its flag."""
        flag, block = COUNTERS - 1, self._all.block
        block[flag], block[_MOST_THREADS] = 0, usable_threads(self._threads)
        self._all.function(self._address)
        return bool(block[flag])
