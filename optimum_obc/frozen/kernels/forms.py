"""The instruction sets that kernels are compiled for. They differ most in how bytes are multiplied."""

from dataclasses import dataclass
from functools import cache
from itertools import product

from llvmlite import ir

from ...features import host_features
from .language import I8, I16, I32, LANES, WORD, Kernel, Value, joined

Terms = list[tuple[Value, Value]]  # inputs and weights, with four bytes of each in a lane


@dataclass(frozen=True, eq=False)
class Form:
    """The portable form, which needs no special instruction."""

    name: str
    features: tuple[str, ...] = ()  # that the processor must have, by LLVM's names
    lanes: int = 4  # of a register

    has_masked_moves = False
    input_offset = 0  # an input's byte is its code less this
    span = WORD  # the bytes of one row that a dense product takes together

    @property
    def is_wide(self) -> bool:
        """Whether it has AVX-512's 32 registers, each of which holds a whole vector."""
        return self.lanes == LANES

    @property
    def sums_in_16_bits(self) -> bool:
        return False

    def dot(self, kernel: Kernel, sums: Value, terms: Terms) -> Value:
        """Add to each lane the products of each term's four inputs and four signed weights.

        Where the form sums in 16 bits, the terms must form a safe chain: see `frozen/chains.py`.
        """
        for (inputs, weights), byte in product(terms, range(WORD)):
            sums = sums + (inputs >> 8 * byte & 255) * weights.signed_byte(byte)
        return sums

    def four_words(self, address: Value) -> list[Value]:
        """Read four words, and spread each over a vector."""
        return [(address + place * WORD).load(I32).splat() for place in range(4)]


class _WithDot(Form):
    """A form with instructions for bytes, which LLVM does not split into registers by itself."""

    def dot(self, kernel: Kernel, sums: Value, terms: Terms) -> Value:
        by_term = [list(zip(x.parts(self.lanes), w.parts(self.lanes), strict=True)) for x, w in terms]
        by_register = zip(sums.parts(self.lanes), *by_term, strict=True)
        return joined([self._register_dot(kernel, own_sums, own_terms) for own_sums, *own_terms in by_register])

    def _register_dot(self, kernel: Kernel, sums: Value, terms: Terms) -> Value:
        raise NotImplementedError

    def _register_of(self, kind: ir.IntType) -> ir.VectorType:
        return ir.VectorType(kind, self.lanes * 32 // kind.width)


class X86(_WithDot):
    """`pmaddubsw` adds pairs of products in 16 bits, and `pmaddwd` adds pairs of those in 32."""

    has_masked_moves = True

    @property
    def sums_in_16_bits(self) -> bool:
        return True

    def _register_dot(self, kernel: Kernel, sums: Value, terms: Terms) -> Value:
        words, halves, octets = map(self._register_of, (I32, I16, I8))
        to_halves = "llvm.x86.avx512.pmaddubs.w.512" if self.is_wide else "llvm.x86.avx2.pmadd.ub.sw"
        to_words = "llvm.x86.avx512.pmaddw.d.512" if self.is_wide else "llvm.x86.avx2.pmadd.wd"
        first, *rest = (kernel.call(to_halves, halves, *(x.cast("bitcast", octets) for x in term)) for term in terms)
        return sums + kernel.call(to_words, words, sum(rest, first), kernel.value(1, halves))


class VNNI(X86):
    """`vpdpbusd` does both steps at once, and nothing overflows."""

    @property
    def sums_in_16_bits(self) -> bool:
        return False

    def _register_dot(self, kernel: Kernel, sums: Value, terms: Terms) -> Value:
        for term in terms:
            sums = kernel.call(f"llvm.x86.avx512.vpdpbusd.{32 * self.lanes}", self._register_of(I32), sums, *term)
        return sums


class Arm(_WithDot):
    """`sdot` is like `vpdpbusd`, but its inputs are signed too."""

    input_offset = 128

    def _register_dot(self, kernel: Kernel, sums: Value, terms: Terms) -> Value:
        for term in terms:
            sums = self.accumulate("sdot", sums, *term)
        return sums

    def accumulate(self, instruction: str, sums: Value, a: Value, b: Value) -> Value:
        octets = (x.cast("bitcast", self._register_of(I8)) for x in (a, b))
        return sums.kernel.call(f"llvm.aarch64.neon.{instruction}.v4i32.v16i8", sums.ir.type, sums, *octets)

    def four_words(self, address: Value) -> list[Value]:
        """`sdot` can take any one word of a register, so one load does."""
        words = address.load(self._register_of(I32))
        return [words.shuffle(words, [place] * LANES) for place in range(4)]


class ArmWithMatrices(Arm):
    """`smmla` multiplies two tokens by two rows, over eight columns. That is twice the work of an `sdot`."""

    span = 2 * WORD


_AVX2 = "avx2", "fma", "popcnt"
_AVX512 = *_AVX2, "avx512f", "avx512bw", "avx512vl", "avx512dq"
FORMS = (  # the best first
    VNNI("AVX-512 with VNNI", (*_AVX512, "avx512vnni"), 16),
    X86("AVX-512", _AVX512, 16),
    VNNI("AVX2 with VNNI", (*_AVX2, "avxvnni"), 8),
    X86("AVX2", _AVX2, 8),
    ArmWithMatrices("Arm with i8mm", ("neon", "dotprod", "i8mm")),
    Arm("Arm with sdot", ("neon", "dotprod")),
    Form("portable"),
)


def runnable_forms() -> list[Form]:
    return [form for form in FORMS if host_features().issuperset(form.features)]


@cache
def best_form() -> Form:
    return runnable_forms()[0]
