"""The instruction sets that kernels are compiled for. They differ in how bytes are multiplied."""

from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm
from llvmlite import ir

from .language import I8, I16, I32, INTS, LANES, Kernel, Value


@dataclass(frozen=True)
class Form:
    name: str
    features: tuple[str, ...]  # that the processor must have
    lanes: int = 0  # of its registers, if it has x86's instructions for bytes
    has_vnni: bool = False

    def dot(self, kernel: Kernel, sums: Value, inputs: Value, weights: Value) -> Value:
        """Add to each lane the products of its four unsigned `inputs` and four signed `weights`.

        Without VNNI, each two products are summed in 16 bits, so two weights of one sign may not pass 128 together.
        """
        if not self.lanes:
            for byte in range(4):
                signed = Value(kernel, kernel.builder.ashr((weights << 24 - 8 * byte).ir, kernel.value(24, INTS).ir))
                sums = sums + (inputs >> 8 * byte & 255) * signed
            return sums
        parts = []
        for first in range(0, LANES, self.lanes):
            operands = (x.shuffle(x, range(first, first + self.lanes)) for x in (sums, inputs, weights))
            parts.append(self._register_dot(kernel, *operands))
        return parts[0] if len(parts) == 1 else parts[0].shuffle(parts[1], range(LANES))

    def _register_dot(self, kernel: Kernel, sums: Value, inputs: Value, weights: Value) -> Value:
        words, halves, octets = (ir.VectorType(x, self.lanes * 32 // x.width) for x in (I32, I16, I8))
        if self.has_vnni:
            return kernel.call(f"llvm.x86.avx512.vpdpbusd.{32 * self.lanes}", words, sums, inputs, weights)
        names = ("avx512.pmaddubs.w.512", "avx512.pmaddw.d.512") if self.lanes == 16 else _AVX2
        pairs = kernel.call(f"llvm.x86.{names[0]}", halves, *(x.cast("bitcast", octets) for x in (inputs, weights)))
        return sums + kernel.call(f"llvm.x86.{names[1]}", words, pairs, kernel.value(1, halves))


_AVX2 = "avx2.pmadd.ub.sw", "avx2.pmadd.wd"
_AVX512 = "avx2", "fma", "avx512f", "avx512bw", "avx512vl", "avx512dq"
FORMS = (  # the best first
    Form("AVX-512 with VNNI", (*_AVX512, "avx512vnni"), 16, has_vnni=True),
    Form("AVX-512", _AVX512, 16),
    Form("AVX2 with VNNI", ("avx2", "fma", "avxvnni"), 8, has_vnni=True),
    Form("AVX2", ("avx2", "fma"), 8),
    Form("portable", ()),
)


@cache
def runnable_forms() -> list[Form]:
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        features = {}
    return [form for form in FORMS if all(features.get(name) for name in form.features)]


def best_form() -> Form:
    return runnable_forms()[0]
