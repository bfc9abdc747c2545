"""Rewriting a GGUF file of floats, with our blocks in the place of the values that they decode to."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch

from ...errors import OBCError
from ...layers.kinds import Layer
from ...layers.state import State, matrix_of
from .ggml_blocks import to_blocks

_LABELS = {"Q3_K": "Q3_K_S", "Q4_K": "Q4_K_S", "Q5_K": "Q5_K_S"}  # llama.cpp labels a file by a mix
_CHECKED_ROWS = 4096  # at a time


class _Index:
    """Finds the bytes of rows, or of single blocks, by their values. All its layers have one type and width."""

    def __init__(self, kind: str, width: int, dtype: torch.dtype) -> None:
        self.kind, self._width, self._dtype = gguf.GGMLQuantizationType[kind], width, dtype
        self._bytes: list[np.ndarray] = []
        self._layers: list[Layer] = []
        self._places: dict[int, tuple[int, int]] = {}

    def add(self, layer: Layer, state: State) -> None:
        values = layer.matrix().cpu().float().reshape(-1, self._width).numpy()
        self._places |= {hash(row.tobytes()): (len(self._bytes), place) for place, row in enumerate(values)}
        self._bytes.append(to_blocks(matrix_of(layer, state)).reshape(len(values), -1))
        self._layers.append(layer)

    def find(self, values: np.ndarray) -> tuple[np.ndarray, set[Layer]] | None:
        """Return a tensor's bytes and the layers that they are from, if all of it is here."""
        if values.shape[-1] % self._width:
            return None
        rows, places = values.reshape(-1, self._width), []
        for row in rows:
            if (place := self._places.get(hash(row.tobytes()))) is None:
                return None
            places.append(place)
        data = np.stack([self._bytes[number][place] for number, place in places])
        self._check(data, rows)
        return data.reshape(*values.shape[:-1], -1), {self._layers[number] for number, _ in places}

    def _check(self, data: np.ndarray, rows: np.ndarray) -> None:
        """Decode the bytes with llama.cpp's own code."""
        for start in range(0, len(rows), _CHECKED_ROWS):
            decoded = torch.from_numpy(gguf.dequantize(data[start : start + _CHECKED_ROWS], self.kind))
            if not np.array_equal(decoded.to(self._dtype).float().numpy(), rows[start : start + _CHECKED_ROWS]):
                raise OBCError(f"A tensor in {self.kind.name} does not decode to its weights. Use another format.")


def rewrite(source: Path, target: Path, layers: Mapping[Layer, State], scheme: str) -> set[Layer]:
    """Return the layers that were placed. Converters mostly move whole rows, and seldom reorder columns."""
    reader, found, placed = gguf.GGUFReader(source), {}, set[Layer]()
    for by_rows in (True, False):
        indices = _indices({layer: state for layer, state in layers.items() if layer not in placed}, by_rows)
        for tensor in (x for x in reader.tensors if indices and x.name not in found and len(x.shape) > 1):
            values = gguf.dequantize(tensor.data, tensor.tensor_type)
            for index in indices:
                if match := index.find(values):
                    found[tensor.name] = match[0], index.kind
                    placed |= match[1]
                    break

    writer = gguf.GGUFWriter(target, reader.fields[gguf.Keys.General.ARCHITECTURE].contents())
    _copy_metadata(reader, writer)
    writer.add_file_type(gguf.LlamaFileType[f"MOSTLY_{_LABELS.get(scheme, scheme)}"])
    for tensor in reader.tensors:
        data, kind = found.get(tensor.name, (tensor.data, tensor.tensor_type))
        writer.add_tensor(tensor.name, data, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return placed


def _indices(layers: Mapping[Layer, State], by_rows: bool) -> Collection[_Index]:
    indices: dict[Any, _Index] = {}
    for layer, state in layers.items():
        assert state.header.format
        key = (
            str(state.header.number_format),
            layer.shape[2] if by_rows else state.header.format.period,
            layer.parameter.dtype,
        )
        indices.setdefault(key, _Index(*key)).add(layer, state)
    return indices.values()


def _copy_metadata(reader: Any, writer: Any) -> None:
    own = gguf.Keys.General.ARCHITECTURE, gguf.Keys.General.FILE_TYPE
    for field in reader.fields.values():
        if field.name not in own and not field.name.startswith("GGUF."):
            is_array = field.types[0] == gguf.GGUFValueType.ARRAY
            writer.add_key_value(field.name, field.contents(), field.types[0], field.types[-1] if is_array else None)
