"""Top-1 accuracy, for text and for images."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from torch import nn

from ..data import rows as raw
from ..errors import OBCError, listed
from .running import column, rows_of, run_all

_ROWS_AT_ONCE = 512


def evaluate_classification(
    model: nn.Module, processor: Any, data: Any, *, columns: Sequence[str] | None = None, max_length: int | None = None
) -> dict[str, float]:
    """`accuracy`, out of 100.

    Args:
        model: A model that returns `logits`.
        processor: Its tokenizer or image processor.
        data: Rows with a `label` and a text, a pair of texts or an image, or the path or Hub id of a
            dataset. A label is the number or the name of one of the model's classes.
        columns: The one or two columns that hold the input, if they cannot be guessed.
        max_length: Texts are cut to this many tokens.
    """
    data = rows_of(data)
    classes = {str(name).lower(): int(i) for i, name in getattr(getattr(model, "config", None), "id2label", {}).items()}
    stream, right, total = iter(data), 0, 0
    while part := list(islice(stream, _ROWS_AT_ONCE)):
        label = column(part[0], "classification", "label", "labels", "class", "target")
        names = getattr((getattr(data, "features", None) or {}).get(label), "names", [])
        names = names if {name.lower() for name in names} <= classes.keys() else []
        contents = [
            (raw.contents({k: v for k, v in row.items() if k != label}, columns), row.get(label)) for row in part
        ]
        labels = [_class_of(value, classes, names) for inputs, value in contents if inputs]
        samples = [raw.encode(inputs, processor, model, max_length) for inputs, _ in contents if inputs]
        for indices, outputs in run_all(model, samples):
            logits = outputs.get("logits") if isinstance(outputs, Mapping) else outputs
            if logits is None or logits.ndim != 2:
                raise OBCError(
                    "The model has no classification head. Load it with an AutoModelFor…Classification class."
                )
            right += sum(
                labels[index] == guess for index, guess in zip(indices, logits.argmax(-1).tolist(), strict=True)
            )
        total += len(samples)
    if not total:
        raise OBCError("The data has no rows to classify. Pass rows with an input and a label.")
    return {"accuracy": 100 * right / total}


def _class_of(label: Any, classes: dict[str, int], names: list[str]) -> int:
    """A dataset's own names for its numbers count first, since it may order them unlike the model."""
    if isinstance(label, int) and 0 <= label < len(names):
        label = names[label]
    text = str(int(label) if isinstance(label, bool) else label).strip().lower()
    if isinstance(label, str) and text in classes:
        return classes[text]
    number = text.removesuffix(".0").removesuffix(",0")
    if number.isdecimal() and (not classes or int(number) <= max(classes.values())):
        return int(number)
    raise OBCError(
        f"The label {label!r} is none of the model's classes: {listed(classes, 10)}, or their numbers from 0."
    )
