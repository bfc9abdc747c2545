import copy

import pytest
import torch
from torch import nn

from optimum_obc.fitting.tuning import loop as tuning
from optimum_obc.fitting.tuning.objective import Objective, find_blocks
from optimum_obc.layers.kinds import all_layers

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.MOSTLY_UNCHANGED)


def test_blocks_are_the_innermost_members_with_several_layers():
    pair, single = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)), nn.Sequential(nn.Linear(4, 4))
    model = nn.Sequential(nn.Sequential(pair, single), nn.Linear(4, 4))
    assert list(find_blocks(model, list(all_layers(model)))) == [pair]
    bert = tiny.bert()
    assert list(find_blocks(bert, list(all_layers(bert)))) == list(bert.bert.encoder.layer)


@pytest.mark.parametrize("convolutional", [False, True])
def test_the_gradient_is_that_of_the_loss_written_out(convolutional, monkeypatch):
    torch.manual_seed(0)
    layer = (lambda: nn.Conv1d(8, 8, 1)) if convolutional else (lambda: nn.Linear(8, 8))
    dense = nn.Sequential(*(nn.Sequential(layer(), nn.Tanh(), layer()) for _ in range(2))).eval()
    seen = []

    class Checked(Objective):
        def __call__(self, values, batch):
            (x,), second = batch.args, copy.deepcopy(dense[1])
            second.load_state_dict({key[2:]: value for key, value in values.items() if key.startswith("1.")})
            own = {key[2:]: value for key, value in values.items() if key.startswith("0.")}
            middle = torch.func.functional_call(dense[0], own, x)
            first_error, last_error = (
                (mine - theirs).square().sum() / theirs.square().sum()
                for mine, theirs in ((middle, dense[0](x)), (second(middle), dense(x)))
            )
            expected = first_error / 2 + 1.5 * last_error * convolutional
            losses = expected, super().__call__(values, batch)
            seen.append([torch.autograd.grad(loss, values["0.0.weight"], retain_graph=True)[0] for loss in losses])
            return losses[1]

    monkeypatch.setattr(tuning, "Objective", Checked)
    tiny.compressed(dense, [torch.randn(8, 8, 8) for _ in range(4)], sparsity=0.5, tuning_steps=1)
    assert seen[0][0].any()
    torch.testing.assert_close(*seen[0])


@pytest.mark.parametrize("name", tiny.ARCHITECTURES)
def test_tuning_lowers_its_objective_on_every_architecture(name, monkeypatch):
    losses = []

    class Recorded(Objective):
        def __call__(self, values, batch):
            self.batch = getattr(self, "batch", batch)
            loss = super().__call__(values, self.batch)
            losses.append(float(loss.detach()))
            return loss

    monkeypatch.setattr(tuning, "Objective", Recorded)
    tiny.compressed(*tiny.build(name), sparsity=0.75, **tiny.PAPER, tuning_steps=24)
    assert len(losses) == 24 and losses[-1] < losses[0]
