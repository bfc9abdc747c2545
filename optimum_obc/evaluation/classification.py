"""Top-1 accuracy, for text and for images."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from torch import nn

from ..batches.decoder import with_decoder_inputs
from ..batches.signature import Signature
from ..data.names import LABELS
from ..data.rows import peek
from ..data.samples import SampleEncoder
from ..data.sources import open_source
from ..errors import OBCError, listed, naming, warn
from .running import column, raw_rows, run_all, with_reading

_ROWS_AT_ONCE = 512  # enough to sort into batches of like lengths, and few enough to hold as images
_ONE_OUTPUT = "The model has one output, so it predicts a number and not a class. Score it as a regression."


def evaluate_classification(
    model: nn.Module, processor: Any, data: Any, *, columns: Sequence[str] | None = None, max_length: int | None = None
) -> dict[str, float]:
    """Return `accuracy`, out of 100.

    Args:
        model: A model that returns `logits`.
        processor: Its tokenizer or image processor.
        data: Rows with a `label` and a text, a pair of texts or an image, or the path or Hub id of a
            dataset. A label is the number or the name of one of the model's classes.
        columns: The one or two columns that hold the input, if they cannot be guessed.
        max_length: Texts are cut to this many tokens.
    """
    config = getattr(model, "config", None)
    if getattr(config, "problem_type", None) in ("regression", "multi_label_classification"):
        raise OBCError(f"The model's problem_type is {config.problem_type!r}, so it has no top-1 accuracy.")  # type: ignore[union-attr]
    classes = {str(name).lower(): int(index) for index, name in getattr(config, "id2label", {}).items()}
    if len(classes) == 1:
        raise OBCError(_ONE_OUTPUT)
    source = open_source(data, "validation").suited_to(Signature(model).takes)
    head, rows = peek(raw_rows(source, model, processor), 1)
    label = column(head[0].cells, "classification", *LABELS) if head else None
    names = getattr((source.features or {}).get(label), "names", [])
    names = names if {name.lower() for name in names} <= classes.keys() else []
    reading, rows = with_reading(rows, model, columns, label)
    encoder = SampleEncoder(model, processor, reading, max_length, source.folder)

    numbered, right, total, blanks = enumerate(rows, 1), 0, 0, 0
    while part := list(islice(numbered, _ROWS_AT_ONCE)):
        samples, labels = [], []
        for number, row in part:
            with naming(f"Row {number}"):
                sample = encoder.encode(row)
                if sample is not None:
                    samples.append(sample)
                    labels.append(_class_of(row.value(str(label)), classes, names))
        for indices, outputs in run_all(model, with_decoder_inputs(model, samples)):
            right += sum(labels[index] == guess for index, guess in zip(indices, _guesses(outputs), strict=True))
        total, blanks = total + len(samples), blanks + len(part) - len(samples)
    if not total:
        raise OBCError("The data has no rows to classify. Pass rows with an input and a label.")
    if blanks:
        warn(f"{blanks} of {total + blanks} rows have no input, and are not scored.")
    return {"accuracy": 100 * right / total}


def _guesses(outputs: Any) -> list[int]:
    logits = outputs.get("logits") if isinstance(outputs, Mapping) else outputs
    if logits is None or logits.ndim != 2:
        raise OBCError("The model has no classification head. Load it with an AutoModelFor…Classification class.")
    if logits.shape[1] == 1:
        raise OBCError(_ONE_OUTPUT)
    return list(logits.argmax(-1).tolist())


def _class_of(label: Any, classes: dict[str, int], names: list[str]) -> int:
    """Return a label's class. A dataset's own names count first, since it may order them unlike the model."""
    label = label.item() if hasattr(label, "item") and not label.ndim else label
    if isinstance(label, int) and 0 <= label < len(names):
        label = names[label]
    text = str(int(label) if isinstance(label, bool) else label).strip().lower()
    if isinstance(label, str) and text in classes:
        return classes[text]
    with suppress(ValueError):
        number = float(re.sub(r",(?=0{1,2}$|0*e)", ".", text))  # a spreadsheet may write 1 as 1,0 or as 1E+00
        if number.is_integer() and 0 <= number <= max(classes.values(), default=number):
            return int(number)
    raise OBCError(
        f"The label {label!r} is none of the model's classes: {listed(classes, 10)}, or their numbers from 0."
    )
