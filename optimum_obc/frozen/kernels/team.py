"""Running a kernel on several threads: torch's own where they can be reached, and a pool of ours where not."""

import ctypes
import os
from array import array
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

from ...cores import usable_threads

Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
TASKS_PER_THREAD = 8  # so that the threads end together
_LEAST_WORK = 1 << 18  # multiply-adds that are worth another thread. They take some microseconds, as waking it does.
_OMP_PAUSE_SOFT = 1


def threads_for(work: int) -> int:
    return 1 if work < 2 * _LEAST_WORK else min(torch.get_num_threads(), work // _LEAST_WORK)


def run(function: Any, arguments: array, threads: int) -> None:
    """Call the function on so many threads at most. Any one of them can do all the work."""
    address, threads = arguments.buffer_info()[0], 1 if threads == 1 else usable_threads(threads)
    if threads == 1:
        function(address)
    elif parallel := _openmp("GOMP_parallel"):  # torch's workers spin, and would fight any other threads
        parallel(function, ctypes.c_void_p(address), threads, 0)
    else:
        helpers = [_pool().submit(function, address) for _ in range(threads - 1)]
        try:
            function(address)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def parallel_address() -> int:
    """Return where OpenMP's function for a team lies, or 0."""
    return address_of(_openmp("GOMP_parallel"))


def release_threads() -> None:
    """End this thread's OpenMP workers, which start again when they are needed.

    A forked process lacks them, but GNU's OpenMP would wait for them there forever.
    """
    if pause := _openmp("omp_pause_resource_all"):
        pause(_OMP_PAUSE_SOFT)


@cache
def _openmp(name: str) -> Any:
    """Return a function of the OpenMP that torch is linked with, or nothing."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="optimum-obc")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=release_threads, after_in_child=_pool.cache_clear)
