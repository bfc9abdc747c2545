"""What this processor can do, by LLVM's names."""

import ctypes
import platform
import sys
from functools import cache

import llvmlite.binding as llvm

_AT_HWCAP, _AT_HWCAP2 = 16, 26  # these and the bits below are from Linux's "ARM64 ELF hwcaps"
_ON_LINUX = {"dotprod": (_AT_HWCAP, 20), "i8mm": (_AT_HWCAP2, 13)}
_ON_MACOS = {"dotprod": b"hw.optional.arm.FEAT_DotProd", "i8mm": b"hw.optional.arm.FEAT_I8MM"}


@cache
def host_features() -> frozenset[str]:
    """On Arm the system is asked, since LLVM's list may be empty or incomplete there."""
    is_arm = platform.machine().lower() in ("aarch64", "arm64")
    if is_arm and sys.platform == "linux":
        return frozenset({"neon", *(name for name, (word, bit) in _ON_LINUX.items() if _hwcap(word) >> bit & 1)})
    if is_arm and sys.platform == "darwin":
        return frozenset({"neon", *(name for name, key in _ON_MACOS.items() if _sysctl(key))})
    try:
        return frozenset(name for name, is_present in llvm.get_host_cpu_features().items() if is_present)
    except RuntimeError:
        return frozenset()


def _hwcap(word: int) -> int:
    getauxval = ctypes.CDLL(None).getauxval
    getauxval.restype = ctypes.c_ulong
    return int(getauxval(ctypes.c_ulong(word)))


def _sysctl(key: bytes) -> int:
    """Return 0 for a key that this version of macOS lacks."""
    value, size = ctypes.c_int(0), ctypes.c_size_t(ctypes.sizeof(ctypes.c_int))
    ctypes.CDLL(None).sysctlbyname(key, ctypes.pointer(value), ctypes.pointer(size), None, ctypes.c_size_t(0))
    return value.value
