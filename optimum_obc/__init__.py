"""One-shot pruning and quantization, with the solvers of *Optimal Brain Compression*."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .checkpoint.loading import load
from .config import Budget, OBCConfig
from .errors import OBCError, OBCWarning
from .frozen.freezing import freeze, warm_up
from .integrations import quantizer as _quantizer  # noqa: F401  (registers the quantizer with transformers)
from .layers.zeros import release_zeros
from .report import Report

if TYPE_CHECKING:
    from .compressor import Compressor
    from .solvers.single import solve_layer
    from .tradeoff import sweep

__version__ = "0.2.0"
__all__ = [
    "Budget",
    "Compressor",
    "OBCConfig",
    "OBCError",
    "OBCWarning",
    "Report",
    "freeze",
    "load",
    "release_zeros",
    "solve_layer",
    "sweep",
    "warm_up",
]
_IMPORTED_ON_USE = {"Compressor": ".compressor", "solve_layer": ".solvers.single", "sweep": ".tradeoff"}


def __getattr__(name: str) -> Any:
    """A process that only serves a model starts sooner without the code that compresses one."""
    if name not in _IMPORTED_ON_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_IMPORTED_ON_USE[name], __name__), name)


def __dir__() -> list[str]:
    return [*globals(), *_IMPORTED_ON_USE]
