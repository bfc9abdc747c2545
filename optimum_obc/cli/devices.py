"""Using a GPU when there is one."""

import os
import sys

import torch
from torch import nn

from ..report.units import megabytes
from ..solvers.devices import free_bytes

_HEADROOM = 2  # the widest layer of an 8B model takes two thirds as much as all the weights


def place(model: nn.Module) -> torch.device | None:
    """Move the model to a GPU if it fits there, and say so either way. Return a GPU that it has to be streamed to."""
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
        room = free_bytes(device)
    elif torch.backends.mps.is_available() and all(x.dtype != torch.float64 for x in model.parameters()):
        device, room = torch.device("mps"), torch.mps.recommended_max_memory()
    else:
        return None
    need = _HEADROOM * sum(weight.nbytes for weight in model.parameters())
    if need <= room:
        model.to(device)
        message = f"Running on {device}. To stay on the CPU, pass --device-map cpu."
    else:
        message = (
            f"The model stays on the CPU, since it needs {megabytes(need)} and {device} has {megabytes(room)} free."
        )
    if os.environ.get("RANK", "0") == "0":
        print(message, file=sys.stderr)
    return device if need > room and device.type == "cuda" else None
