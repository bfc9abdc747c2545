import datasets
import evaluate
import pytest
import torch
import transformers as hf
from torch import nn

from optimum_obc import OBCError
from optimum_obc.evaluation import Squad, evaluate_classification, evaluate_perplexity, evaluate_squad

from .. import tiny


@pytest.mark.parametrize(
    "prediction, answers, exact, f1",
    [
        ("The  Eiffel Tower!", ["eiffel tower"], 100, 100),
        ("in Paris, France", ["Paris", "paris france"], 0, 80),
        ("go go go", ["go"], 0, 50),
        ("theatre", ["atre"], 0, 0),
        ("", [], 100, 100),
        ("", ["Paris"], 0, 0),
        ("Paris", [], 0, 0),
    ],
)
def test_the_metric_on_answers_worked_out_by_hand(prediction, answers, exact, f1):
    metric, references = Squad(), [{"id": "q", "answers": {"text": answers, "answer_start": [0] * len(answers)}}]
    scores = metric.compute(predictions=[{"id": "q", "prediction_text": prediction}], references=references)
    assert isinstance(metric, evaluate.Metric) and scores == pytest.approx({"exact_match": exact, "f1": f1})


class Oracle(nn.Module):
    """Answers start at "red" and end at "tree". Failing that, it points to the first token."""

    def forward(self, input_ids):
        first = 0.7 * (torch.arange(input_ids.shape[1]) == 0)
        start, end = (first + (input_ids == 5 + tiny.WORDS.index(word)) for word in ("red", "tree"))
        return {"start_logits": start, "end_logits": end}


@pytest.mark.parametrize("filler", [0, 9, 10, 11, 12, 13, 50])
def test_the_answer_is_found_in_whichever_window_it_lies(filler):
    context = "tree " + "cat " * filler + "Red big tree" + " dog" * (filler % 2)
    rows = [{"question": "what red tree ?", "context": context, "answers": {"text": ["red big tree"]}}]
    rows.append({"question": "red tree ?", "context": "cat " * 30, "answers": {"text": []}})
    assert evaluate_squad(Oracle(), tiny.tokenizer(), rows, max_length=20, stride=4)["exact_match"] == 100
    assert evaluate_squad(Oracle(), tiny.tokenizer(), rows[:1], max_answer_length=2)["exact_match"] == 0


def test_accuracy_against_one_row_at_a_time():
    model, tokenizer = tiny.bert(hf.BertForSequenceClassification, id2label={0: "no", 1: "yes"}), tiny.tokenizer()
    guesses = [int(tiny.output(model, dict(tokenizer(text, return_tensors="pt"))).argmax()) for text in tiny.texts()]
    labels = guesses[:30] + [1 - guess for guess in guesses[30:]]
    flipped = datasets.Features(text=datasets.Value("string"), label=datasets.ClassLabel(names=["yes", "no"]))
    forms = [
        [{"text": x, "Label": names[y]} for x, y in zip(tiny.texts(), labels, strict=True)]
        for names in ((0, 1), "01", ("No", "yes"), ("0E+00", "1E+00"), ("0,0", "1.00"))
    ]
    for rows in (*forms, datasets.Dataset.from_dict({"text": tiny.texts(), "label": [1 - y for y in labels]}, flipped)):
        assert evaluate_classification(model, tokenizer, rows) == {"accuracy": 75}
    with pytest.raises(OBCError, match="Row 2: The label 'maybe' is none"):
        evaluate_classification(model, tokenizer, [{"text": "dog", "label": 1}, {"text": "cat", "label": "maybe"}])


def test_a_model_with_one_output_has_no_accuracy():
    with pytest.raises(OBCError, match="regression"):
        model = tiny.bert(hf.BertForSequenceClassification, num_labels=1)
        evaluate_classification(model, tiny.tokenizer(), [{"text": "cat", "label": 0}])


def test_answers_that_pandas_wrote_into_a_csv_cell(tmp_path):
    rows = [{"question": "what ?", "context": "cat red big tree", "answers": {"text": ["red big tree"], "start": [4]}}]
    datasets.Dataset.from_list(rows).to_csv(tmp_path / "dev.csv")
    assert evaluate_squad(Oracle(), tiny.tokenizer(), tmp_path / "dev.csv")["exact_match"] == 100


def test_perplexity_against_the_models_own_loss():
    model, tokenizer = tiny.llama(), tiny.tokenizer()
    ids = tokenizer("\n".join(tiny.texts()), return_tensors="pt")["input_ids"][0, :96].view(3, 32)
    scores = evaluate_perplexity(model, tokenizer, tiny.texts(), max_length=32, max_windows=3)
    assert scores["perplexity"] == pytest.approx(model(ids, labels=ids).loss.exp().item(), rel=1e-4)
