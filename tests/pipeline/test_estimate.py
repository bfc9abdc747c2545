"""The estimate, against the work that a run then does."""

import pytest
import torch
from torch import nn

from optimum_obc import Budget, Compressor, OBCConfig
from optimum_obc.pipeline import estimate, stages

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.MOSTLY_UNCHANGED)


@pytest.fixture
def announced(monkeypatch):
    """The tasks that each run expected."""
    found = []

    def announce(job, space, real=stages.announce):
        found.append(estimate.workload.whole_job(job, space, estimate.workload.likely_levels(job)))
        return real(job, space)

    monkeypatch.setattr(stages, "announce", announce)
    return found


@pytest.mark.parametrize("settings", [{"bits": 4}, {"bits": 8, "activation_bits": 8}, {"bits": 4, **tiny.PAPER}])
def test_the_expected_passes_are_those_that_are_made(settings, announced):
    model, data, products = tiny.bert(layers=4), tiny.tokens(32), []

    def count(module, inputs, output):
        is_layer = isinstance(module, nn.Linear)
        products.append(is_layer and len(inputs[0]) * module.weight.numel() * (2.3 if output.requires_grad else 1))

    with nn.modules.module.register_module_forward_hook(count):
        tiny.compressed(model, data, {"num_samples": 256}, **settings)
    passes = sum(products) / sum(x.weight.numel() for x in model.modules() if isinstance(x, nn.Linear))
    assert 1 / 1.5 < sum(work.samples for work in announced[0].values()) / passes < 1.5


@pytest.mark.parametrize("settings", [{"bits": 4}, {"bits": 4, "ffn_sparsity": 0.5}])
def test_a_resumed_run_expects_only_what_is_left(settings, announced, tmp_path):
    model, data = tiny.build("bert")
    for _ in range(2):
        tiny.compressed(model, data, work_dir=tmp_path, **settings)
    first, second = (sum(work.flops for work in tasks.values()) for tasks in announced)
    assert first > 0 and second == 0


@pytest.mark.parametrize("budget", [Budget("flops", 2), Budget("flops", 1.5, levels="structured")])
def test_a_further_budget_expects_no_scoring(budget, announced, tmp_path):
    model, data = tiny.build("bert")
    for _ in range(2):
        tiny.compressed(model, data, work_dir=tmp_path, budget=budget)
    assert [any(isinstance(key, tuple) and key[0] == "scores" for key in x) for x in announced] == [True, False]


def test_no_pass_holds_logits_for_many_tokens_of_a_large_vocabulary(tmp_path):
    model, sizes = tiny.llama(1, vocab_size=50_000), []
    model.lm_head.register_forward_hook(lambda *call: sizes.append(call[-1].nbytes))
    compressor = Compressor(model, OBCConfig(bits=4, correction="none"), work_dir=tmp_path)
    data = [{"input_ids": row} for row in torch.randint(5, 29, (32, 64)).tolist()]
    compressor.compress(data, progress=False)
    assert max(sizes) < 1e8


def test_the_sample_that_is_shown_has_no_padding(folders, capsys):
    Compressor.from_pretrained(folders / "lm", OBCConfig(bits=8)).estimate(tiny.texts())
    assert "[SEP]'" in capsys.readouterr().err
