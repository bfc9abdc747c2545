"""The instruction sets that kernels are compiled for. They differ in how bytes are multiplied."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import llvmlite.binding as llvm
from llvmlite import ir

from .language import I8, I16, I32, INTS, LANES, Kernel, Value


@dataclass(frozen=True, eq=False)
class Form:
    name: str
    features: tuple[str, ...]  # that the processor must have
    lanes: int = 0  # of its registers, if it has x86's instructions for bytes
    has_vnni: bool = False

    @property
    def sums_in_16_bits(self) -> bool:
        return bool(self.lanes) and not self.has_vnni

    @property
    def most_few_tokens(self) -> int:
        """How many tokens' sums fit in the registers, beside weights that are being decoded."""
        return 8 if self.lanes == LANES else 4

    def dot(self, kernel: Kernel, sums: Value, terms: list[tuple[Value, Value]]) -> Value:
        """Add to each lane the products of each term's four unsigned inputs and four signed weights.

        The terms must form a chain that is safe in 16 bits: see `frozen/chains.py`.
        """
        if not self.lanes:
            for (inputs, weights), byte in product(terms, range(4)):
                signed = Value(kernel, kernel.builder.ashr((weights << 24 - 8 * byte).ir, kernel.value(24, INTS).ir))
                sums = sums + (inputs >> 8 * byte & 255) * signed
            return sums
        parts = []
        for first in range(0, LANES, self.lanes):
            lanes = range(first, first + self.lanes)
            own_terms = [(inputs.shuffle(inputs, lanes), weights.shuffle(weights, lanes)) for inputs, weights in terms]
            parts.append(self._register_dot(kernel, sums.shuffle(sums, lanes), own_terms))
        return parts[0] if len(parts) == 1 else parts[0].shuffle(parts[1], range(LANES))

    def _register_dot(self, kernel: Kernel, sums: Value, terms: list[tuple[Value, Value]]) -> Value:
        words, halves, octets = (ir.VectorType(x, self.lanes * 32 // x.width) for x in (I32, I16, I8))
        if self.has_vnni:
            for term in terms:
                sums = kernel.call(f"llvm.x86.avx512.vpdpbusd.{32 * self.lanes}", words, sums, *term)
            return sums
        names = ("avx512.pmaddubs.w.512", "avx512.pmaddw.d.512") if self.lanes == 16 else _AVX2
        pairs = [
            kernel.call(f"llvm.x86.{names[0]}", halves, *(x.cast("bitcast", octets) for x in term)) for term in terms
        ]
        return sums + kernel.call(f"llvm.x86.{names[1]}", words, sum(pairs[1:], pairs[0]), kernel.value(1, halves))


_AVX2 = "avx2.pmadd.ub.sw", "avx2.pmadd.wd"
_AVX512 = "avx2", "fma", "popcnt", "avx512f", "avx512bw", "avx512vl", "avx512dq"
FORMS = (  # the best first
    Form("AVX-512 with VNNI", (*_AVX512, "avx512vnni"), 16, has_vnni=True),
    Form("AVX-512", _AVX512, 16),
    Form("AVX2 with VNNI", ("avx2", "fma", "popcnt", "avxvnni"), 8, has_vnni=True),
    Form("AVX2", ("avx2", "fma", "popcnt"), 8),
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
