"""The shortcuts that trade float32's precision for speed: off for a run, and on for the products that can bear it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

import torch

from .features import host_features

# A setting of "none" inherits from the one above it, and reads as that one's value.
_DEFAULTS = ("generic", "all"), ("cuda", "all"), ("mkldnn", "all")
_OPERATORS = ("cuda", "matmul"), ("cuda", "conv"), ("cuda", "rnn"), ("mkldnn", "matmul"), ("mkldnn", "conv")
_AMD_WITH_AVX512 = "sse4a", "avx512bf16"  # LLVM's names. Only AMD has the first.


@contextmanager
def full_precision() -> Iterator[None]:
    """Run without autocast, and without TF32 or bfloat16 inside products and convolutions."""
    with ExitStack() as stack:
        for setting in _DEFAULTS:  # from the top, so that each is read as its own value
            stack.enter_context(_precision(*setting, "none"))
        for setting in _OPERATORS:
            stack.callback(torch._C._set_fp32_precision_setter, *setting, torch._C._get_fp32_precision_getter(*setting))
        # torch refuses to read cuDNN's older flag, as its exporter does, unless that agrees with the newer ones.
        with suppress(RuntimeError):
            stack.callback(setattr, torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)
            torch.backends.cudnn.allow_tf32 = False
        for setting in _OPERATORS:
            torch._C._set_fp32_precision_setter(*setting, "ieee")
        for device in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def tensor_cores() -> Iterator[None]:
    """Inside `full_precision`, let CUDA multiply in TF32. A Hessian is then off by 1e-4, far less than its damping."""
    with _precision("cuda", "matmul", "tf32"):
        yield


@contextmanager
def fastest_products() -> Iterator[None]:
    """Let oneDNN multiply float32 on AMD's AVX-512, where torch's usual library runs at under half its rate.

    torch calls oneDNN only if bfloat16 is allowed. But oneDNN needs AMX to use that, so nothing is rounded.
    """
    with _precision("mkldnn", "matmul", "bf16" if _onednn_is_faster_and_exact() else "ieee"):
        yield


@contextmanager
def usual_products() -> Iterator[None]:
    """Undo that, to time a model as it is served."""
    with _precision("mkldnn", "matmul", "ieee"):
        yield


@cache
def _onednn_is_faster_and_exact() -> bool:
    if not host_features().issuperset(_AMD_WITH_AVX512):
        return False
    fine = torch.full((512, 512), 1 + 2**-12, dtype=torch.float32, device="cpu")  # bfloat16 would make it 1
    with _precision("mkldnn", "matmul", "bf16"):
        return torch.equal(fine @ torch.eye(512, dtype=torch.float32, device="cpu"), fine)


@contextmanager
def _precision(backend: str, operator: str, value: str) -> Iterator[None]:
    before = torch._C._get_fp32_precision_getter(backend, operator)
    torch._C._set_fp32_precision_setter(backend, operator, value)
    try:
        yield
    finally:
        torch._C._set_fp32_precision_setter(backend, operator, before)
