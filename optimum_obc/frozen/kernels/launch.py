"""`jit`, which turns a function that writes a kernel into one that launches it."""

import os
import threading
from array import array
from collections.abc import Callable
from functools import partial
from typing import Any

import llvmlite.binding as llvm

from . import disk, forms, team
from .arguments import Signature
from .forms import Form
from .language import COUNTERS, Kernel

Version = tuple[Any, ...]
_ZEROED_COUNTERS = [0] * COUNTERS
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
        version, numbers = self.signature.bind(arguments, threads)
        key = forms.best_form(), version
        function, _ = self._loaded.get(key) or self._load(*key)
        block = array("q", _ZEROED_COUNTERS + numbers)
        team.run(function, block, threads)
        return bool(block[COUNTERS - 1])

    def prepare(self, *constants: Any) -> None:
        """Get the version ready that has these constants, and no argument that is None."""
        self._load(forms.best_form(), constants)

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


def machine_for(form: Form) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(features=",".join(f"+{name}" for name in form.features), jit=True)
