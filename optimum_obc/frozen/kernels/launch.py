"""`jit`, which turns a function that writes a kernel into one that launches it."""

import os
import threading
from array import array
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from torch import Tensor

from ..scope import scope
from . import disk, forms, team
from .arguments import Signature, scratch_in_use
from .forms import Form
from .language import COUNTERS, Kernel

Version = tuple[Any, ...]
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child would otherwise inherit a lock that no thread of its own releases
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


class jit:  # noqa: N801
    """A kernel. Each of its versions is compiled when it is first needed, or read from the disk."""

    def __init__(self, write: Callable[..., None]) -> None:
        self.name, self._write, self.signature = write.__name__, write, Signature(write)
        self._loaded: dict[tuple[Form, Version], tuple[Any, Any]] = {}  # a function, and what owns its code

    def __call__(self, threads: int, /, **arguments: Any) -> bool:
        """Run the kernel to its end, and return whether it raised its flag."""
        return Launch(self, **arguments)(threads)

    def function(self, version: Version) -> Any:
        key = forms.best_form(), version
        return (self._loaded.get(key) or self._load(*key))[0]

    def prepare(self, *constants: Any) -> None:
        """Get the version ready that has these constants, and no argument that is None."""
        self.function(constants)

    def optimized(self, form: Form, version: Version, machine: Any) -> Any:
        """Return LLVM's module for a machine, which need not be this one."""
        kernel = Kernel(form.has_masked_moves)
        self._write(kernel, form, **self.signature.read(kernel, version))
        module = llvm.parse_assembly(kernel.finish(), llvm.create_context())
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        return module

    def _compile(self, form: Form, version: Version) -> bytes:
        machine = machine_for(form)
        return bytes(machine.emit_object(self.optimized(form, version, machine)))

    def _load(self, form: Form, version: Version) -> tuple[Any, Any]:
        with _compiling:
            if (form, version) not in self._loaded:
                code = disk.kept(f"{self.name} {form} {version}", partial(self._compile, form, version))
                engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine_for(form))
                engine.add_object_file(llvm.ObjectFileRef.from_data(code))
                engine.finalize_object()
                self._loaded[form, version] = team.Function(engine.get_function_address("kernel")), (engine, code)
            return self._loaded[form, version]


class Ready(NamedTuple):
    """A launch with all its arguments. It keeps alive whatever they point to."""

    function: Any
    block: array
    threads: int
    arguments: dict[str, Any]
    scratch: Any

    @property
    def has_raised_flag(self) -> bool:
        return bool(self.block[COUNTERS - 1])


class Launch:
    """A kernel with some of its arguments, which are checked only once. They include all that decides the version."""

    def __init__(self, kernel: jit, /, **given: Any) -> None:
        now, self._later = kernel.signature.fillers(tuple(given))
        self._kernel, self._given, self._version = kernel, given, kernel.signature.version(given)
        self._block = [0] * kernel.signature.size
        now.fill(self._block, given, 0)
        self._tensors = [x for x in given.values() if type(x) is Tensor]
        self._addresses = list(map(Tensor.data_ptr, self._tensors))

    def __call__(self, threads: int, /, **arguments: Any) -> bool:
        """Run the kernel to its end with the other arguments, and return whether it raised its flag."""
        ready = self.ready(threads, arguments)
        team.run(ready.function, ready.block, threads)
        if scope.listener:
            scope.listener.hear_launch(ready)
        return ready.has_raised_flag

    def ready(self, threads: int, arguments: dict[str, Any]) -> Ready:
        if wrong := arguments.keys() ^ self._later.names:
            raise TypeError(f"{self._kernel.name} lacks, or does not take, {sorted(wrong)}.")
        if list(map(Tensor.data_ptr, self._tensors)) != self._addresses:  # as after `share_memory_`
            vars(self).update(vars(Launch(self._kernel, **self._given)))
        numbers, arguments = self._block.copy(), self._given | arguments
        self._later.fill(numbers, arguments, threads)
        return Ready(self._kernel.function(self._version), array("q", numbers), threads, arguments, scratch_in_use())


def machine_for(form: Form) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(features=",".join(f"+{name}" for name in form.features), jit=True)
