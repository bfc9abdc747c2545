"""Turning off the shortcuts that trade float32's precision for speed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Run without autocast, and without TF32 or bfloat16 inside products and convolutions."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        cudnn = backends.cudnn
        operators = backends.cuda.matmul, cudnn.conv, cudnn.rnn, backends.mkldnn.matmul, backends.mkldnn.conv
        for backend in operators:
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        # torch refuses to read cuDNN's older flag, as its exporter does, unless that agrees with the newer ones.
        with suppress(RuntimeError):
            stack.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        for backend in operators:
            backend.fp32_precision = "ieee"
        for device in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield
