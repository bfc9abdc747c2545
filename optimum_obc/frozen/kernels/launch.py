"""Compiling a kernel, and running it on torch's own threads."""

import ctypes
import threading
from array import array
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import torch

from . import forms
from .forms import Form
from .language import COUNTERS, VECTOR, Kernel

Writer = Callable[..., None]  # writes a kernel, given the `Kernel`, the `Form`, and its constants
_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_LEAST_WORK = 1 << 18  # multiply-adds that are worth another thread
_compiling, _own = threading.Lock(), threading.local()
_compiled: dict[tuple[Any, ...], tuple[Any, Any]] = {}  # each function, with the engine that owns its code


def machine_code(write: Writer, form: Form, *constants: Any) -> tuple[Any, Any]:
    """Return the optimized module, and the machine that it is for. This processor need not be able to run it."""
    kernel = Kernel()
    write(kernel, form, *constants)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(features=",".join(f"+{name}" for name in form.features), jit=True)
    module = llvm.parse_assembly(kernel.finish(), llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module, machine


def _function(*key: Any) -> Any:
    if known := _compiled.get(key):
        return known[0]
    with _compiling:
        engine = llvm.create_mcjit_compiler(*machine_code(*key))
        engine.finalize_object()
        return _compiled.setdefault(key, (_Function(engine.get_function_address("kernel")), engine))[0]


def threads_for(work: int) -> int:
    return max(1, min(torch.get_num_threads(), work // _LEAST_WORK))


def scratch_for(threads: int, size: int) -> tuple[int, int]:
    """Return the address of memory with `size` bytes for each thread, and that size. The next call reuses it."""
    if len(getattr(_own, "scratch", ())) < threads * size + VECTOR:
        _own.scratch = ctypes.create_string_buffer(threads * size + VECTOR)
    return ctypes.addressof(_own.scratch) + VECTOR - 1 & -VECTOR, size


def launch(write: Writer, constants: tuple[Any, ...], threads: int, *arguments: int) -> bool:
    """Run a kernel to its end, and return whether it raised its flag."""
    function = _function(write, forms.best_form(), *constants)
    block = array("q", (0,) * COUNTERS + arguments)
    address = block.buffer_info()[0]
    if threads == 1:
        function(address)
    else:
        _team()(function, address, threads, 0)
    return bool(block[COUNTERS - 1])


@cache
def _team() -> Callable[..., Any]:
    """Return OpenMP's way to run a function on a team. torch's workers spin, and would fight other threads."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return _in_pool
    parallel.argtypes, parallel.restype = [_Function, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel


def _in_pool(function: Any, address: int, threads: int, _: int) -> None:
    """Serve where torch is built without OpenMP."""
    with ThreadPoolExecutor(threads - 1) as pool:
        for _ in range(threads - 1):
            pool.submit(function, address)
        function(address)
