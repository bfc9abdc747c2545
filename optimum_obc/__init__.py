"""One-shot pruning and quantization, with the solvers of *Optimal Brain Compression*."""

from .checkpoint.loading import load
from .compressor import Compressor
from .config import Budget, OBCConfig
from .errors import OBCError, OBCWarning
from .frozen.freezing import freeze, warm_up
from .integrations import quantizer as _quantizer  # noqa: F401  (registers the quantizer with transformers)
from .layers.zeros import release_zeros
from .report import Report
from .solvers.single import solve_layer
from .tradeoff import sweep

__version__ = "0.1.0"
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
