"""Extractive question answering: sliding windows, span selection, and the score."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import nn

from ..batches.batch import Batch, Sample
from ..batches.signature import length_limit
from ..data.contents import literal_in
from ..data.names import find_column
from ..data.sources import open_source
from ..errors import OBCError, naming
from .running import column, raw_rows, run_all
from .squad_metric import Squad

_QUESTIONS_AT_ONCE = 2048  # whose windows are held together, and sorted into batches
_MOST_QUESTION_TOKENS = 64  # as in BERT's own script for SQuAD
_MOST_CONTEXT = 4_000_000  # characters. A context is tokenized whole, so this bounds the memory.


class _Window(NamedTuple):
    question: int
    sample: Batch
    first: int  # the position of its first context token
    offsets: list[tuple[int, int]]  # of its context tokens, in characters


def evaluate_squad(
    model: nn.Module,
    tokenizer: Any,
    data: Any,
    *,
    max_length: int = 384,
    stride: int = 128,
    max_answer_length: int = 30,
    allow_no_answer: bool | None = None,
) -> dict[str, float]:
    """Return `exact_match` and `f1`, out of 100.

    Args:
        model: A model that returns `start_logits` and `end_logits`.
        tokenizer: Its tokenizer.
        data: Rows with `question`, `context` and `answers`, or the path or Hub id of a dataset.
        max_length: The tokens in a window.
        stride: The tokens that successive windows share.
        max_answer_length: The most tokens in an answer.
        allow_no_answer: SQuAD v2's rule. By default it applies if some question has no answer.
    """
    rows = []
    for number, row in enumerate(raw_rows(open_source(data, "validation"), model, tokenizer), 1):
        with naming(f"Row {number}"):
            rows.append(_parsed({name: cell.value for name, cell in row.cells.items()}))
    if not rows:
        raise OBCError("The data has no questions. Pass rows with question, context and answers.")
    if allow_no_answer is None:
        allow_no_answer = not all(answers for _, _, answers in rows)
    length, texts = min(max_length, length_limit(model, tokenizer)), list[str]()
    for start in range(0, len(rows), _QUESTIONS_AT_ONCE):
        part = rows[start : start + _QUESTIONS_AT_ONCE]
        windows = [w for index, row in enumerate(part) for w in _windows(tokenizer, index, *row[:2], length, stride)]
        spans = _best_spans(model, windows, len(part), max_answer_length, allow_no_answer)
        texts += [context[span] for (_, context, _), span in zip(part, spans, strict=True)]
    predictions = [{"id": index, "prediction_text": text} for index, text in enumerate(texts)]
    references = [{"id": index, "answers": {"text": answers}} for index, (_, _, answers) in enumerate(rows)]
    return dict(Squad().compute(predictions=predictions, references=references))


def _parsed(row: Any) -> tuple[str, str, list[str]]:
    names = ("question",), ("context",), ("answers", "answer")
    question, context, answers = (row[column(row, "question answering", *options)] for options in names)
    if isinstance(answers, str) and answers.lstrip()[:2] in ("{'", '{"', "['", '["', "[{", "[]"):  # from a CSV cell
        try:
            answers = literal_in(answers)
        except ValueError as error:
            raise OBCError(
                f"The answers {answers[:60]!r} cannot be parsed. Write them as JSON, or as plain text."
            ) from error
    if isinstance(answers, Mapping):
        answers = answers[column(answers, "question answering", "text")]
    answers = answers.tolist() if hasattr(answers, "tolist") else answers
    if len(str(context)) > _MOST_CONTEXT:
        raise OBCError(f"Its context is longer than the limit of {_MOST_CONTEXT:,} characters. Split it.")
    answers = answers if isinstance(answers, list | tuple) else [] if answers in (None, "") else [answers]
    texts = [item[find_column(item, "text")] if isinstance(item, Mapping) else item for item in answers]
    return str(question or "").strip()[:_MOST_CONTEXT], str(context or ""), list(map(str, texts))


def _windows(tokenizer: Any, index: int, question: str, context: str, length: int, stride: int) -> list[_Window]:
    """Cut from one encoding of the whole pair, so that any tokenizer's special tokens stay where they belong."""
    encoded = tokenizer(question, context, return_offsets_mapping=True, verbose=False)
    if "offset_mapping" not in encoded:
        raise OBCError("Question answering needs a fast tokenizer, which knows where its tokens are in the text.")
    offsets, owners = encoded.pop("offset_mapping"), encoded.sequence_ids()
    body, asked = ([i for i, owner in enumerate(owners) if owner == part] for part in (1, 0))
    if not body:
        return []
    surplus = set(asked[min(_MOST_QUESTION_TOKENS, length // 2) :])
    head, tail = [i for i in range(body[0]) if i not in surplus], list(range(body[-1] + 1, len(owners)))
    room = max(1, length - len(head) - len(tail))
    step = room - stride if stride < room else max(1, room // 2)
    windows = []
    for start in range(0, max(1, len(body) - room + step), step):
        part = body[start : start + room]
        inputs = {key: torch.tensor([[values[i] for i in head + part + tail]]) for key, values in encoded.items()}
        windows.append(_Window(index, Sample((), inputs, 1), len(head), [offsets[i] for i in part]))
    return windows


def _best_spans(model: nn.Module, windows: list[_Window], count: int, longest: int, may_abstain: bool) -> list[slice]:
    best, abstaining = [(-math.inf, slice(0))] * count, [math.inf] * count
    for indices, outputs in run_all(model, [window.sample for window in windows]):
        if "start_logits" not in outputs:
            raise OBCError("The model has no question-answering head. Load it with AutoModelForQuestionAnswering.")
        for index, starts, ends in zip(
            indices, outputs["start_logits"].float(), outputs["end_logits"].float(), strict=True
        ):
            question, _, first, offsets = windows[index]
            inside = slice(first, first + len(offsets))
            padded = torch.nn.functional.pad(ends[inside], (0, longest - 1), value=-math.inf)
            scores = starts[inside, None] + padded.unfold(0, longest, 1)
            start, extra = divmod(int(scores.argmax()), longest)
            if (score := float(scores[start, extra])) > best[question][0]:
                best[question] = score, slice(offsets[start][0], offsets[start + extra][1])
            abstaining[question] = min(abstaining[question], float(starts[0] + ends[0]))
    return [
        slice(0) if may_abstain and null > score else span for (score, span), null in zip(best, abstaining, strict=True)
    ]
