"""Each kind of model is judged on what its task needs, as another library or brute force computes that."""

import copy

import pytest
import scipy.stats
import torch
import transformers as hf
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Dense, Pooling

from optimum_obc import Compressor, OBCConfig
from optimum_obc.calibration.agreement import Closeness, Tally
from optimum_obc.calibration.predictions import Readout

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)


def closeness(ours, dense, readout=Readout()):  # noqa: B008
    samples = len(next(iter(dense.values())))
    return Closeness.of([Tally.of(readout(ours), readout(dense), range(samples))])


def agreement(ours, dense):
    return float((ours.argmax(-1) == dense.argmax(-1)).double().mean())


@pytest.mark.parametrize("truth", [0.7, 0.97])
def test_the_interval_holds_the_truth_although_passages_go_wrong_together(truth):
    def holds_it():
        dense = torch.tensor([1.0, 0]).expand(60, 4, 2)
        ours = torch.where(torch.rand(60, 1, 1) < truth, dense, -dense)
        low, high = closeness({"logits": ours}, {"logits": dense}).interval
        return low <= truth <= high, high - low

    hits, widths = zip(*(holds_it() for _ in range(300)), strict=True)
    assert sum(hits) > (0.9 if truth < 0.9 else 0.8) * 300 and sum(widths) / 300 < 0.3


def test_a_question_answerer_is_judged_on_its_best_span():
    def best(start, end):
        return max((start[i] + end[j], i, j) for i in range(50) for j in range(i, min(i + 30, 50)))[1:]

    dense = {name: torch.randn(40, 50) for name in ("start_logits", "end_logits")}
    ours = {name: x + 0.4 * torch.randn_like(x) for name, x in dense.items()}
    spans = (map(best, *(x.tolist() for x in side.values())) for side in (ours, dense))
    closing = Readout()(dense).compared_to(Readout()(ours))["closing"]
    assert (closing <= 1).tolist() == list(map(tuple.__eq__, *spans))


def test_many_flips_are_counted_and_a_few_are_told_by_the_margins():
    dense = 3 * torch.randn(4000, 50, 10)
    rough, fine = (dense + size * torch.randn_like(dense) for size in (1, 0.02))
    assert closeness({"logits": rough}, {"logits": dense}).value == pytest.approx(agreement(rough, dense))
    truth, parts = 1 - agreement(fine, dense), list(zip(fine.split(4), dense.split(4), strict=True))[:100]
    estimates = torch.tensor([1 - closeness({"logits": a}, {"logits": b}).value for a, b in parts])
    counts = torch.tensor([1 - agreement(a, b) for a, b in parts])
    assert float(estimates.mean()) == pytest.approx(truth, rel=0.2) and estimates.std() < counts.std() / 2


def test_a_classifier_that_is_sure_of_its_samples_is_judged_as_on_new_ones():
    def with_errors(margins):
        dense = torch.stack([margins, torch.zeros_like(margins)], 1)
        return dense + 0.2 * torch.randn_like(dense), dense

    seen, new = with_errors(8 + torch.randn(300) / 2), with_errors(8 * torch.rand(100_000))
    assert agreement(*seen) == 1
    assert closeness(*({"logits": x} for x in seen)).value == pytest.approx(agreement(*new), abs=0.003)
    assert closeness({"logits": seen[1] * 0.7}, {"logits": seen[1]}).value > 0.96


def test_a_few_gross_errors_and_nan_are_not_smoothed_away():
    dense = torch.randn(300, 5)
    for wrong in (-dense[:20], torch.nan):
        ours = dense.clone()
        ours[:20] = wrong
        assert closeness({"logits": ours}, {"logits": dense}).value < 0.95


def test_several_labels_must_all_stay():
    dense = torch.randn(400, 6)
    ours, readout = dense + 0.3 * torch.randn_like(dense), Readout(problem_type="multi_label_classification")
    expected = float(((ours > 0) == (dense > 0)).all(1).double().mean())
    assert expected - 0.1 < closeness({"logits": ours}, {"logits": dense}, readout).value <= expected + 1e-9


@pytest.mark.parametrize("targets", [1, 3])
def test_scores_are_judged_by_their_order(targets):
    dense, readout = (torch.randn(100, targets) - 9).round(decimals=1), Readout(problem_type="regression")
    ours = dense + 0.5 * torch.randn_like(dense)
    expected = sum(scipy.stats.spearmanr(a, b)[0] for a, b in zip(ours.T, dense.T, strict=True)) / targets
    for logits, value in ((ours, expected), (2 * dense + 18, 1), (torch.full_like(dense, -9), 0)):
        found = closeness({"logits": logits}, {"logits": dense}, readout if targets > 1 else Readout())
        assert found.measures == {"rank_correlation": pytest.approx(value)}


@pytest.mark.parametrize("mode", ["cls", "max", "mean", "weightedmean", "lasttoken", "dense"])
def test_an_embedder_is_judged_by_its_own_pooling(mode, folders, tmp_path):
    transformer = SentenceTransformer(str(folders / "qa"), device="cpu")[0]
    rest = [Pooling(16, "cls"), Dense(16, 6)] if mode == "dense" else [Pooling(16, mode)]
    (dense := SentenceTransformer(modules=[transformer, *rest], device="cpu")).save_pretrained(str(tmp_path))
    config, texts = OBCConfig(bits=3, objective="layer"), tiny.texts(64)
    for compressor in (Compressor.from_pretrained(tmp_path, config), Compressor(copy.deepcopy(dense), config)):
        report = compressor.compress(texts, progress=False, force=True)
        compressor.save_pretrained(tmp_path / "small")
        ids = [row for case in compressor._reference.cases for row in case.batch.kwargs["input_ids"]]
        judged = compressor.processor.batch_decode(ids, skip_special_tokens=True)
        small = SentenceTransformer(str(tmp_path / "small"), device="cpu")
        cosines = torch.cosine_similarity(*(x.encode(judged, convert_to_tensor=True) for x in (small, dense)))
        assert report.closeness["cosine"] == pytest.approx(float(cosines.mean()), abs=1e-4)


def test_a_reranker_says_so_in_its_report_and_its_page(tmp_path):
    model = tiny.bert(hf.BertForSequenceClassification, num_labels=1)
    report = tiny.compressed(model, tiny.tokens(8), bits=8)[1]
    report.save_html(tmp_path / "page.html")
    assert report.closeness["rank_correlation"] > 0.98 and "order" in report.summary()
    assert "rank correlation" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("options", [{"num_samples": 32}, {}])
def test_a_language_model_is_judged_on_several_windows(options):
    assert tiny.compressed(tiny.llama(), tiny.tokens(), options, bits=8)[1].held_out >= 8
