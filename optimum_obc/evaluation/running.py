"""What the evaluations share: reading rows, and running a model over samples of different lengths."""

from collections.abc import Iterator, Sequence
from typing import Any

from torch import nn

from ..batches.batch import Batch
from ..batches.batching import make_batches
from ..batches.signature import Signature
from ..data.columns import Reading, choose_reading
from ..data.names import find_column
from ..data.rows import ITEMS_LOOKED_AT, RawRow, RowReader, peek
from ..data.sources import Source
from ..errors import OBCError, listed
from ..layers.calls import evaluating


def raw_rows(source: Source, model: nn.Module, processor: Any) -> Iterator[RawRow]:
    """Yield every row of the source, for the processor."""
    signature = Signature(model)
    source = source.suited_to(signature.takes)
    for row in RowReader(signature, processor, keeps_raw=True).rows(source, source):
        if not isinstance(row, RawRow):
            raise OBCError("An evaluation needs rows of raw text or images, and this data holds tensors.")
        yield row


def with_reading(
    rows: Iterator[RawRow], model: nn.Module, columns: Sequence[str] | None, label: str | None = None
) -> tuple[Reading, Iterator[RawRow]]:
    """Choose the input columns from the first rows, where the `label` is no candidate, and return all the rows."""
    head, rows = peek(rows, ITEMS_LOOKED_AT)
    unlabelled = [RawRow({name: cell for name, cell in row.cells.items() if name != label}) for row in head]
    return choose_reading(unlabelled, Signature(model), [columns] if isinstance(columns, str) else columns), rows


def column(row: Any, task: str, *names: str) -> Any:
    found = find_column(row, *names)
    if found is None:
        raise OBCError(
            f"For {task}, the data needs a column {names[0]!r}, but its columns are {listed(map(repr, row), 12)}. "
            "Rename the column that holds it."
        )
    return found


def run_all(model: nn.Module, samples: list[Batch]) -> Iterator[tuple[Sequence[int], Any]]:
    """Yield the indices of each batch's samples, and the model's outputs for them."""
    with evaluating(model):
        batches = make_batches(model, samples).full
    for batch in batches:
        with evaluating(model):
            outputs = batch.run(model)
        yield batch.indices, outputs
