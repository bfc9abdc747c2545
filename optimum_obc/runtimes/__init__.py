"""Where a model runs. Each runtime is one class, and `base.py` says what such a class tells."""

from .base import Runtime
from .frozen import Frozen
from .graphs import GraphRuntime, OnnxRuntime, OpenVINO
from .plain import Torch

__all__ = ["RUNTIMES", "GraphRuntime", "Runtime"]

RUNTIMES: dict[str, Runtime] = {runtime.name: runtime for runtime in (Torch(), Frozen(), OnnxRuntime(), OpenVINO())}
