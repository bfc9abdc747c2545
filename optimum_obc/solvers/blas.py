"""SciPy's BLAS and LAPACK for compiled code, on row-major arrays of either float type.

The routines are bound by symbol name. A function pointer held in a global would be baked into the
machine code, and Numba could not cache that on disk.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from numba import njit, types
from numba.extending import get_cython_function_address

Array = np.ndarray


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return njit(function, nogil=True, cache=True, error_model="numpy", **options)
    except RuntimeError:  # Numba has found no folder that it can write to
        return njit(function, nogil=True, error_model="numpy", **options)


def compiled_for_sums(function: Callable[..., Any]) -> Any:
    """Let the compiler add in any order, without which it cannot vectorize a sum."""
    return compiled(function, fastmath={"reassoc", "nsz"})


# Fortran takes everything by address, and sees a row-major matrix as its transpose.
_PLAIN, _LOWER = ord("N"), ord("L")


def _bind(library: str, name: str, arguments: int) -> list[Any]:
    routines = []
    for prefix in "sd":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
        llvmlite.binding.add_symbol(f"obc_{prefix}{name}", address)
        routines.append(types.ExternalFunction(f"obc_{prefix}{name}", types.void(*[types.uintp] * arguments)))
    return routines


_sgemv, _dgemv = _bind("blas", "gemv", 11)
_sposv, _dposv = _bind("lapack", "posv", 8)


@compiled
def scratch(like: Array) -> tuple[Array, Array]:
    """Room for the integer and float arguments of a call."""
    return np.zeros(8, np.int32), np.array([-1, 1], like.dtype)


@compiled
def _at(array: Array, index: int = 0) -> Any:
    return np.uintp(array.ctypes.data) + np.uintp(index * array.itemsize)


@compiled
def _stride(matrix: Array) -> int:
    return matrix.strides[0] // matrix.itemsize


@compiled
def _letter(code: int) -> int:
    """An integer whose first byte is this letter in either byte order."""
    return code * 0x01010101


@compiled
def subtract_gemv(y: Array, a: Array, x: Array, room: tuple[Array, Array]) -> None:
    """`y -= x @ a`."""
    n, f = room
    n[0], n[1], n[2], n[3], n[4] = _letter(_PLAIN), a.shape[1], a.shape[0], _stride(a), 1
    args = _at(n), _at(n, 1), _at(n, 2), _at(f), _at(a), _at(n, 3), _at(x), _at(n, 4), _at(f, 1), _at(y), _at(n, 4)
    if y.itemsize == 4:
        _sgemv(*args)
    else:
        _dgemv(*args)


@compiled
def cholesky_solve(a: Array, b: Array, room: tuple[Array, Array]) -> bool:
    """`b = a⁻¹ b`, from the upper triangle of `a`, which is overwritten. False if `a` is not definite."""
    n, _ = room
    n[0], n[1], n[2], n[3] = _letter(_LOWER), len(b), 1, _stride(a)
    args = _at(n), _at(n, 1), _at(n, 2), _at(a), _at(n, 3), _at(b), _at(n, 1), _at(n, 4)
    if a.itemsize == 4:
        _sposv(*args)
    else:
        _dposv(*args)
    return bool(n[4] == 0)
