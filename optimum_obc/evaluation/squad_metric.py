"""SQuAD's exact match and F1, with the normalization of its official script."""

import re
import string
from collections import Counter
from typing import Any

import datasets
import evaluate

from ..errors import OBCError, listed

_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)


def words(answer: str) -> list[str]:
    """Return an answer's words in lower case, without punctuation and articles."""
    return re.sub(r"\b(a|an|the)\b", " ", answer.lower().translate(_NO_PUNCTUATION)).split()


def score_answer(prediction: str, answers: list[str]) -> tuple[float, float]:
    """Return exact match and F1 against the best of the answers. Without any, only an empty prediction is right."""
    predicted, truths = words(prediction), [truth for truth in map(words, answers) if truth] or [[]]

    def f1(truth: list[str]) -> float:
        common = sum((Counter(predicted) & Counter(truth)).values())
        return 2 * common / (len(predicted) + len(truth)) if predicted and truth else float(predicted == truth)

    return float(predicted in truths), max(map(f1, truths))


class Squad(evaluate.Metric):
    """SQuAD v1.1 and v2 as an `evaluate.Metric`, with scores out of 100.

    Predictions are `{"id", "prediction_text"}`, where an empty text says that there is no answer.
    References are `{"id", "answers": {"text": [...]}}`.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"keep_in_memory": True, **kwargs})

    def _info(self) -> evaluate.MetricInfo:
        text = datasets.Value("string")
        predictions, references = (
            {"id": text, "prediction_text": text},
            {"id": text, "answers": {"text": datasets.List(text)}},
        )
        features = datasets.Features({"predictions": predictions, "references": references})
        return evaluate.MetricInfo(description="SQuAD", citation="Rajpurkar et al. 2016, 2018", features=features)

    def add_batch(self, *, predictions: Any = None, references: Any = None, **kwargs: Any) -> None:
        """Add predictions and references. Keys that the scores do not need, such as `answer_start`, are dropped."""
        predictions = [{"id": str(item["id"]), "prediction_text": item["prediction_text"]} for item in predictions]
        references = [{"id": str(item["id"]), "answers": {"text": item["answers"]["text"]}} for item in references]
        super().add_batch(predictions=predictions, references=references, **kwargs)

    def add(self, *, prediction: Any = None, reference: Any = None, **kwargs: Any) -> None:
        """Add one prediction and its reference."""
        self.add_batch(predictions=[prediction], references=[reference], **kwargs)

    def _compute(self, predictions: Any, references: Any) -> dict[str, float]:
        predicted = {item["id"]: item["prediction_text"] for item in predictions}
        if missing := [item["id"] for item in references if item["id"] not in predicted]:
            raise OBCError(
                f"There is no prediction for the questions {listed(missing)}. Predict an empty text for none."
            )
        scores = [score_answer(predicted[item["id"]], item["answers"]["text"]) for item in references]
        exact, f1 = (100 * sum(values) / len(scores) for values in zip(*scores, strict=True))
        return {"exact_match": exact, "f1": f1}
