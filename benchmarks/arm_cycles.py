"""The multiply-adds a cycle of the dense kernels' inner loops on Arm, as `llvm-mca` estimates them."""

import re
import subprocess

import llvmlite.binding as llvm

from optimum_obc.frozen.kernels import dense, forms, launch, panels
from optimum_obc.frozen.kernels.decoders import Codes

from .common import arguments, publish

CORES = {"neoverse-n1": ["sdot"], "neoverse-v1": ["sdot", "smmla"], "neoverse-v2": ["sdot", "smmla"]}
MULTIPLY_ADDS = {"fmla": 4, "sdot": 16, "smmla": 32}
ITERATIONS = 200


def assembly(instruction):
    form = next(x for x in forms.FORMS if type(x) is (forms.ArmWithMatrices if instruction == "smmla" else forms.Arm))
    target = llvm.Target.from_triple("aarch64-linux-gnu")
    machine = target.create_target_machine(features=",".join(f"+{name}" for name in form.features))
    if instruction == "fmla":
        return machine.emit_assembly(panels.multiply_many.optimized(form, (Codes(8), panels.tile_of(form)), machine))
    return machine.emit_assembly(dense.multiply_bytes.optimized(form, (1,), machine))


def inner_loop(instruction):
    """Return the block that jumps back to its own start, and has the most of this instruction."""
    loops = re.findall(r"^(\.LBB\w+):\n((?:(?!\.LBB).*\n)*?\tb\.\w+\t\1\n)", assembly(instruction), re.MULTILINE)
    return max((body for _, body in loops), key=lambda body: body.count(instruction))


def per_cycle(instruction, core, program):
    loop = inner_loop(instruction)
    command = program, "-mtriple=aarch64", f"-mcpu={core}", f"-iterations={ITERATIONS}"
    report = subprocess.run(command, input=loop, capture_output=True, text=True, check=True).stdout
    cycles = int(re.search(r"Total Cycles: +(\d+)", report)[1])
    return ITERATIONS * loop.count(instruction) * MULTIPLY_ADDS[instruction] / cycles


def main():
    parser = arguments(__doc__, data=False)
    parser.add_argument("--mca", default="llvm-mca-19", help="one that has models of these cores")
    program = parser.parse_args().mca
    launch.machine_for(forms.best_form())
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    rows = [["Core", "float32", "int8 with `sdot`", "int8 with i8mm"]]
    for core, instructions in CORES.items():
        floats, *integers = (per_cycle(name, core, program) for name in ("fmla", *instructions))
        cells = [f"{rate:.1f} ({rate / floats:.1f}×)" for rate in integers]
        rows.append([core, f"{floats:.1f}", *cells, *[""] * (2 - len(cells))])
    publish("arm", rows)


if __name__ == "__main__":
    main()
