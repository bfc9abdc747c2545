"""The search that scores everything from one forward and one backward pass."""

import numpy as np
import pytest
import torch
from torch import nn

from optimum_obc import Budget
from optimum_obc.budget import measured, predicted
from optimum_obc.calibration import gradients
from optimum_obc.pipeline import stages

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)

MIXED = ["structured", {}, {"bits": 3}, {"sparsity": 0.5}]


class Scored(BaseException):
    pass


def scores_of(model, data, levels, monkeypatch):
    """Stop a run once it has its scores."""

    def stop(job, space, real=stages.scored):
        raise Scored(real(job, space))

    with monkeypatch.context() as patch, pytest.raises(Scored) as caught:
        patch.setattr(stages, "scored", stop)
        tiny.compressed(model, data, budget=Budget("bops", 1.2, levels=levels))
    return caught.value.args[0]


@pytest.mark.parametrize("name", ["llama", "convnet", "sequential"])
def test_predicted_harms_follow_those_measured_on_the_model(name, monkeypatch):
    model, data = tiny.build(name)
    data = sum((tiny.ARCHITECTURES[name][1]() for _ in range(5)), data)
    levels = [{}, {"bits": 3}, {"bits": 5}, {"bits": 8}, {"sparsity": 0.5}]
    ours = scores_of(model, data, levels, monkeypatch).levels
    monkeypatch.setattr(predicted, "can_predict", lambda *_: False)
    theirs = scores_of(model, data, levels, monkeypatch).levels
    logarithms = [np.log([(x.rounding + x.pruning)[1:] for x in scores.values()]).ravel() for scores in (ours, theirs)]
    assert np.corrcoef(*logarithms)[0, 1] > 0.95


def test_the_work_of_a_budget_grows_in_proportion_to_the_depth():
    def products(depth):
        calls = []
        with nn.modules.module.register_module_forward_hook(lambda x, *_: calls.append(isinstance(x, nn.Linear))):
            tiny.compressed(tiny.bert(layers=depth), tiny.tokens(16), budget=Budget("bops", 1.2, levels=MIXED))
        return sum(calls)

    assert products(6) < 3.6 * products(2)


def test_a_further_budget_runs_no_backward_pass_and_scores_nothing(tmp_path, monkeypatch):
    model, data = tiny.build("bert")
    expected = tiny.compressed(model, data, budget=Budget("bops", 6, levels=MIXED))[0].model
    tiny.compressed(model, data, budget=Budget("bops", 2, levels=MIXED), work_dir=tmp_path)
    monkeypatch.delattr(gradients.GradientCollector, "_collect")
    monkeypatch.delattr(predicted, "_score")
    monkeypatch.delattr(measured, "measure_scores")
    further = tiny.compressed(model, data, budget=Budget("bops", 6, levels=MIXED), work_dir=tmp_path)[0].model
    assert tiny.same_weights(further, expected)


def test_a_layer_that_no_gradient_reaches_is_not_given_away():
    model, data = tiny.bert(tiny.hf.BertModel), tiny.tokens()
    pruned = tiny.compressed(model, data, budget=Budget("flops", 1.3))[0].model
    with torch.no_grad():
        ours, dense = (x(**data[0]).pooler_output for x in (pruned, model))
    assert (ours - dense).norm() < 0.3 * dense.norm()
