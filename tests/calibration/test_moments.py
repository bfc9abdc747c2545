import pytest
import torch
from torch import nn

from optimum_obc import OBCWarning
from optimum_obc.calibration.moments import Moments
from optimum_obc.distributed import SINGLE_PROCESS

from .. import tiny

pytestmark = tiny.may_warn(tiny.FEW_SAMPLES)


def test_too_few_samples_warn_and_raise_the_damping():
    with pytest.warns(OBCWarning, match="Too few calibration samples"):
        compressor, report = tiny.compressed(nn.Linear(64, 8), [torch.randn(4, 64)], sparsity=0.5, damping=0)
    assert 0 < report.layers[""].damping <= 0.01 and compressor.model.weight.isfinite().all()


def test_moments_far_from_zero_against_float64(device):
    x, drift = torch.randn(2, 5000, 300) + 300, torch.randn(2, 5000, 7) + 2
    moments = Moments(2, 300, device, 7)
    for part, theirs in zip(x.split(700, 1), drift.split(700, 1), strict=True):
        moments.add(slice(None), part, theirs.to(device))
    statistics, centred = moments.finish(SINGLE_PROCESS), x.double() - x.double().mean(1, keepdim=True)
    torch.testing.assert_close(statistics.hessian(centred=True).cpu(), centred.mT @ centred / 2500, atol=1e-5, rtol=0)
    torch.testing.assert_close(statistics.hessian().cpu(), x.double().mT @ x.double() / 2500)
    torch.testing.assert_close(statistics.coupling.cpu(), drift.double().mT @ centred / 5000, atol=1e-5, rtol=0)


@pytest.mark.parametrize("sequential", [False, True])
def test_the_scale_of_the_inputs_changes_no_mask(sequential):
    model, data = nn.Linear(16, 8), tiny.vectors()
    models = [
        tiny.compressed(model, [x * s for x in data], sparsity=0.5, sequential=sequential)[0].model
        for s in (1, 1e-6, 1e6, 1e-24, 1e24)
    ]
    assert all((other.weight == 0).equal(models[0].weight == 0) for other in models)


@pytest.mark.parametrize("count", [1, 7, 333])
@tiny.may_warn("nearly all alike")
def test_a_constant_input_is_taken_up_by_the_bias(count):
    model, data = nn.Linear(16, 8), [torch.rand(1, 16).repeat(count, 1)]
    assert tiny.error(tiny.compressed(model, data, sparsity=0.5, bits=2)[0].model, model, data) < 1e-10
