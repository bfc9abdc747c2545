"""The formats that a model can be saved in, with a class for each."""

from ...errors import check_keys
from .base import Checkpoint, Export
from .compressed_tensors import CompressedTensors
from .gguf import GGUF
from .graphs import Onnx, OpenVino
from .own import Dense, Packed

__all__ = ["EXPORTS", "Checkpoint", "Export", "export_named"]
EXPORTS: dict[str, Export] = {x.name: x for x in (Packed(), Dense(), CompressedTensors(), GGUF(), Onnx(), OpenVino())}


def export_named(format: str) -> Export:
    """Refuse an unknown format, or one whose extra is missing."""
    check_keys([format], EXPORTS, "format")
    EXPORTS[format].check_installed()
    return EXPORTS[format]
