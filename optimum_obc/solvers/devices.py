"""Where solvers can run, and how much room they have there."""

import torch

HOST = torch.device("cpu")
_ELSEWHERE = 1 << 29  # bytes to assume on a device that cannot be asked


def solving_device(device: torch.device) -> torch.device:
    """Return the device itself, or the CPU for one that has no float64 or no memory."""
    return HOST if device.type in ("mps", "meta") else device


def free_bytes(device: torch.device) -> int:
    """Return a GPU's free memory, which includes what torch has cached and is not using."""
    if device.type != "cuda":
        return _ELSEWHERE
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(torch.cuda.mem_get_info(device)[0] + cached)


def is_half_empty(device: torch.device) -> bool:
    return device.type == "cuda" and 2 * free_bytes(device) > torch.cuda.mem_get_info(device)[1]
