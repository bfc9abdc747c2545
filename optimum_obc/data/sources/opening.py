"""Telling the kinds of data apart: names, datasets, tables and other containers."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pandas
import pyarrow
import torch

from ...errors import OBCError, naming
from .files import open_file
from .folders import open_folder
from .hub import open_hub
from .source import Batches, Examples, Items, Lazy, Source, Stream, Whole


def open_data(data: Any, split: str) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        with naming(f"Cannot read the dataset {data}"):
            return _open_name(data, split)
    if isinstance(data, datasets.DatasetDict | datasets.IterableDatasetDict):
        raise OBCError(f'The data has several splits ({", ".join(map(str, data))}). Pass one, such as data["train"].')
    if isinstance(data, datasets.Dataset):
        return Examples.of_dataset(data)
    if isinstance(data, datasets.IterableDataset):
        return Stream(data)
    if isinstance(data, torch.utils.data.DataLoader):
        return Batches(data)
    if isinstance(data, torch.utils.data.Dataset) and not isinstance(data, torch.utils.data.IterableDataset):
        return Examples(data)
    return _open_container(data)


def _open_name(name: str | os.PathLike[str], split: str) -> Source:
    path = Path(name).expanduser()
    if os.path.isfile(path):
        return open_file(path, split)
    if os.path.isdir(path):
        return open_folder(path, split)
    return open_hub(str(name), split)


def _open_container(data: Any) -> Source:
    if isinstance(data, pyarrow.Table):
        return Examples.of_dataset(datasets.Dataset(data))
    if hasattr(data, "to_dicts"):  # a polars DataFrame
        return Examples(data.to_dicts())
    if isinstance(data, pandas.DataFrame):
        if data.columns.has_duplicates:
            raise OBCError("The DataFrame has two columns of one name. Give each column a name of its own.")
        return Examples(Lazy(range(len(data)), partial(_row_of, data)))
    if isinstance(data, pandas.Series | pandas.Index):
        return Items([_cell(value) for value in data])
    if isinstance(data, pyarrow.Array | pyarrow.ChunkedArray):
        return Items(data.to_pylist())
    if isinstance(data, np.ndarray) and data.dtype.kind in "OUST":
        return Items(data.astype(str).tolist() if data.dtype.kind == "S" else data.tolist())
    if isinstance(data, set | frozenset):
        return Items(sorted(data, key=repr))
    if isinstance(data, torch.Tensor | np.ndarray | Mapping) or _is_inputs_and_labels(data):
        return Whole(data)
    if isinstance(data, list | tuple | datasets.arrow_dataset.Column):
        return Items(list(data))
    if not isinstance(data, Iterable) and not hasattr(data, "__getitem__"):
        raise OBCError(
            f"The data must be a dataset, a list or another iterable, not {type(data).__name__}. "
            "Pass a few hundred samples like those that the model will see."
        )
    return Source(data)


def _is_inputs_and_labels(data: Any) -> bool:
    """Tell one `(inputs, labels)` pair from a tuple of batches."""
    if not isinstance(data, tuple) or len(data) != 2 or not isinstance(data[1], torch.Tensor):
        return False
    return not isinstance(data[0], torch.Tensor) or data[0].shape[1:] != data[1].shape[1:]


def _row_of(frame: pandas.DataFrame, index: int) -> dict[str, Any]:
    (row,) = frame.iloc[[index]].to_dict("records")
    return {str(name): _cell(value) for name, value in row.items()}


def _cell(value: Any) -> Any:
    """pandas marks a missing text as NaN, and keeps lists as arrays of objects."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return value.tolist()
    return None if pandas.api.types.is_scalar(value) and pandas.isna(value) else value
