"""What the evaluations share: reading rows, and running a model over samples of different lengths."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..data.batch import Batch
from ..data.files import read_dataset
from ..data.items import Reader
from ..data.padding import comfortable_size
from ..data.rows import find_column
from ..errors import OBCError, listed
from ..layers.calls import evaluating


def rows_of(data: Any) -> Any:
    return read_dataset(data, "validation") if isinstance(data, str | os.PathLike) else data


def column(row: Any, task: str, *names: str) -> str:
    found = find_column(row, *names) if isinstance(row, Mapping) else None
    if found is None:
        present = (
            f"its columns are {listed(map(repr, row), 12)}" if isinstance(row, Mapping) else "its rows have no columns"
        )
        raise OBCError(
            f"For {task}, the data needs a column {names[0]!r}, but {present}. Rename the column that holds it."
        )
    return found


def run_all(model: nn.Module, samples: list[dict[str, Tensor]]) -> Iterator[tuple[list[int], Any]]:
    """Batches of samples with equal shapes, which need no padding: their indices, and the model's outputs."""
    alike: dict[str, list[int]] = {}
    for index, sample in enumerate(samples):
        alike.setdefault(repr([x.shape for x in sample.values()]), []).append(index)
    for indices in alike.values():
        size = comfortable_size(Batch((), samples[indices[0]], 1))
        for start in range(0, len(indices), size):
            chosen = indices[start : start + size]
            batch = Batch(
                (), {key: torch.cat([samples[i][key] for i in chosen]) for key in samples[chosen[0]]}, len(chosen)
            )
            with evaluating(model):
                outputs = Batch((), Reader(model).accepted(batch), batch.size).run(model)
            yield chosen, outputs
