"""Instructions that this processor may lack, written out by their makers' definitions, so that every form runs here."""

from dataclasses import replace

from llvmlite import ir

from optimum_obc.features import host_features
from optimum_obc.frozen.kernels import forms
from optimum_obc.frozen.kernels.language import I8, I16, I32, Kernel

_real_call = Kernel.call


def runnable(form):
    """Return the form, or a stand-in that is compiled for this processor's features alone."""
    if form in forms.runnable_forms():
        return form
    return replace(
        form, name=f"{form.name}, written out", features=tuple(x for x in form.features if x in host_features())
    )


def _widened(vector, kind, how):
    narrow = vector.cast(
        "bitcast", ir.VectorType(kind, vector.ir.type.count * vector.ir.type.element.width // kind.width)
    )
    return narrow.cast(how, ir.VectorType(I32, narrow.ir.type.count))


def _sums_of(products, size):
    count = products.ir.type.count
    return sum(products.shuffle(products, range(first, count, size)) for first in range(size))


def vpdpbusd(result, sums, a, b):
    return sums + _sums_of(_widened(a, I8, "zext") * _widened(b, I8, "sext"), 4)


def pmaddubsw(result, a, b):
    pairs = _sums_of(_widened(a, I8, "zext") * _widened(b, I8, "sext"), 2)
    return pairs.at_most(32767).at_least(-32768).cast("trunc", result)


def pmaddwd(result, a, b):
    return _sums_of(_widened(a, I16, "sext") * _widened(b, I16, "sext"), 2)


def vpermi2ps(result, a, indices, b):
    return a.permuted(indices & 15).where((indices & 16).compare("==", 0), b.permuted(indices & 15))


def sdot(result, sums, a, b):
    return sums + _sums_of(_widened(a, I8, "sext") * _widened(b, I8, "sext"), 4)


def smmla(result, sums, a, b):
    """Each operand is two rows of eight, and the sums are `a bᵀ`, row by row."""
    first, second = range(8), range(8, 16)
    a, b = a.shuffle(a, [*first, *first, *second, *second]), b.shuffle(b, [*first, *second, *first, *second])
    return sums + _sums_of(_widened(a, I8, "sext") * _widened(b, I8, "sext"), 8)


def tbl(result, table, indices):
    return table.permuted(indices & 15).where((indices >> 4).compare("==", 0), 0)


_DEFINITIONS = {  # by a part of LLVM's name, with the feature that the real instruction needs
    "vpdpbusd.512": ("avx512vnni", vpdpbusd),
    "vpdpbusd.256": ("avxvnni", vpdpbusd),
    "pmaddubs.w.512": ("avx512bw", pmaddubsw),
    "pmadd.ub.sw": ("avx2", pmaddubsw),
    "pmaddw.d.512": ("avx512bw", pmaddwd),
    "pmadd.wd": ("avx2", pmaddwd),
    "vpermi2var": ("avx512f", vpermi2ps),
    "neon.sdot": ("dotprod", sdot),
    "neon.smmla": ("i8mm", smmla),
    "neon.tbl1": ("neon", tbl),
}


def call(kernel, name, result, *arguments):
    """Stands in for `Kernel.call`."""
    for part, (feature, definition) in _DEFINITIONS.items():
        if part in name and feature not in host_features():
            return definition(result, *arguments)
    return _real_call(kernel, name, result, *arguments)
