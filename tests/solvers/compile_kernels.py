"""Compiles each Triton kernel for two kinds of card, which takes no GPU."""

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from optimum_obc.solvers.gpu import greedy, rounding

POINTERS = dict.fromkeys(("index", "source", "order", "spare", "best"), "*i32") | {"matrix_of_row": "*i64"}
SCALARS = {"int32": "i32", "fp32": "fp32"}
PANEL = {"PANEL": greedy.PANEL, "WIDTH": 256}
SWEEP = {"TILE": rounding.TILE}
VARIANTS = [
    (greedy.panel_kernel, PANEL | {"ROUNDS": True, "POINTS": 16, "M": 0}),
    (greedy.panel_kernel, PANEL | {"ROUNDS": False, "POINTS": 0, "M": 4}),
    (greedy.block_panel_kernel, PANEL | {"BLOCK": 3, "PADDED": 4, "WIDTH": 64}),
    (greedy.update_kernel, {"PANEL": greedy.PANEL, "TILE": greedy.TILE}),
    (rounding.sweep_kernel, SWEEP | {"POINTS": 0, "IS_DESCENT": True, "IS_TWO_SIDED": False, "ROWS": 32}),
    (rounding.sweep_kernel, SWEEP | {"POINTS": 16, "IS_DESCENT": False, "IS_TWO_SIDED": True, "ROWS": 64}),
    (rounding.scales_kernel, {"POINTS": 0, "GROUPS": 64, "WIDTH": 32}),
]
SHARED_MEMORY = {80: 99 << 10, 90: 227 << 10}  # on the smallest card of each kind


def type_of(name, annotation):
    return "constexpr" if name.isupper() else SCALARS.get(str(annotation)) or POINTERS.get(name, "*fp32")


if __name__ == "__main__":
    for capability in SHARED_MEMORY:
        for kernel, constants in VARIANTS:
            signature = {name: type_of(name, kernel.fn.__annotations__[name]) for name in kernel.arg_names}
            compiled = triton.compile(ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, 32))
            assert compiled.asm["cubin"] and compiled.metadata.shared <= SHARED_MEMORY[capability]
        print(capability)
