import copy

import pytest
import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from optimum_obc import OBCError, OBCWarning

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.MOSTLY_UNCHANGED)

CONVOLUTIONS = [
    (nn.Conv1d, (4, 6, 3), {"stride": 2, "padding": 2, "dilation": 2}),
    (nn.Conv1d, (4, 6, 4), {"padding": "same", "padding_mode": "circular"}),
    (nn.Conv2d, (4, 8, (3, 2)), {"groups": 2, "stride": (2, 1), "padding": (0, 1)}),
    (nn.Conv2d, (4, 4, 3), {"groups": 4, "padding": 1, "padding_mode": "reflect"}),
    (nn.Conv2d, (4, 6, 2), {"padding": "same", "dilation": (1, 3), "padding_mode": "replicate"}),
    (nn.Conv3d, (4, 6, (1, 2, 3)), {"padding": "valid", "groups": 2}),
]


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize("kind, sizes, options", CONVOLUTIONS)
def test_the_predicted_loss_is_the_measured_error(kind, sizes, options, sequential, monkeypatch):
    monkeypatch.setattr("optimum_obc.layers.kinds._PATCH_ELEMENTS", 1)  # many chunks
    conv = kind(*sizes, **options)
    conv.bias.data.zero_()
    data = [
        torch.randn(6, 4, *[{1: 40, 2: 20, 3: 7}[len(conv.stride)]] * len(conv.stride)).cumsum(-1) + 1 for _ in range(2)
    ]
    compressor, report = tiny.compressed(conv, data, sparsity=0.5, bits=4, sequential=sequential, objective="layer")
    assert report.layers[""].relative_loss == pytest.approx(tiny.error(compressor.model, conv, data), rel=1e-3)


@pytest.mark.parametrize("outputs", [8, 12])
def test_conv1d_equals_the_same_linear(outputs):
    conv, linear, data = Conv1D(outputs, 8), nn.Linear(8, outputs), tiny.vectors(8)
    conv.weight.data, conv.bias.data = linear.weight.data.T.clone(), linear.bias.data.clone()
    first, second = (tiny.compressed(layer, data, sparsity="2:4", bits=4)[0].model for layer in (conv, linear))
    assert tiny.is_close(first.weight.T, second.weight)


def test_n_of_m_runs_along_input_channels():
    weight = tiny.compressed(nn.Conv2d(4, 5, 3), tiny.maps(), sparsity="1:4")[0].model.weight
    assert ((weight != 0).sum(1) == 1).all()


class Attending(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.attention, self.width = nn.MultiheadAttention(16, 2, kdim=width, vdim=width), width

    def forward(self, x):
        memory = x[:5, :, : self.width]
        return self.attention(x, key=memory, value=memory.flip(2))[0]


@pytest.mark.parametrize("width, count", [(16, 2), (8, 4)])
def test_multihead_attention(width, count):
    model, data = Attending(width).eval(), [x.view(8, 4, 16) for x in tiny.vectors()]
    compressor, report = tiny.compressed(model, data, sparsity="2:4", bits=8, activation_bits=8)
    assert len(report.layers) == count and not report.skipped
    assert all((w == 0).float().mean() >= 0.5 for w in compressor.model.parameters() if w.ndim == 2)
    assert tiny.error(compressor.model, model, data) < 0.3
    assert tiny.error(copy.deepcopy(compressor.model), compressor.model, data[:1]) < tiny.ROUNDING


class Doubling(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class Oddities(nn.Module):
    def __init__(self):
        super().__init__()
        self.plain, self.unused, self.narrow, self.custom = (
            nn.Linear(16, 10),
            nn.Linear(4, 4),
            nn.Linear(10, 4),
            Doubling(4, 4),
        )
        self.normed, self.up = nn.utils.parametrizations.weight_norm(nn.Linear(4, 4)), nn.ConvTranspose1d(4, 4, 2)

    def forward(self, x):
        return self.up(self.custom(self.normed(self.narrow(self.plain(x))))[..., None])


def test_whatever_is_left_alone_is_named_with_its_reason():
    model = Oddities()
    with pytest.warns(OBCWarning, match="narrow.*10 inputs"):
        compressor, report = tiny.compressed(model, tiny.vectors(), sparsity="2:4")
    reasons = {
        "unused": "no input",
        "narrow": "multiple of 4",
        "custom": "more than",
        "normed": "parametriz",
        "up": "ConvTranspose1d",
    }
    assert list(report.layers) == ["plain"]
    for name, reason in reasons.items():
        assert reason in report.skipped[name] and getattr(compressor.model, name).weight.equal(
            getattr(model, name).weight
        )


def test_shape_problems_are_named_before_any_data_is_read():
    def data():
        raise AssertionError
        yield

    with pytest.warns(OBCWarning), pytest.raises(OBCError, match="147 inputs"):
        tiny.compressed(nn.Conv2d(3, 8, 7), data(), sparsity="2:4")


def test_targets_ignore_and_overrides():
    model, data = tiny.build("bert")
    settings = {"targets": ["*.layer.0", "qa_outputs"], "ignore": ["*.key"], "overrides": {"*.query": {"bits": 8}}}
    report = tiny.compressed(model, data, bits=3, **settings)[1]
    assert (
        sorted(layer.bits for layer in report.layers.values()) == [3, 3, 3, 3, 3, 8] and "qa_outputs" in report.layers
    )
    assert "task head" in tiny.compressed(model, data, bits=3, **tiny.PAPER)[1].skipped["qa_outputs"]
    for slip in ({"targets": ["bert", "typo"]}, {"ignore": ["typo"]}, {"overrides": {"typo": {"bits": 8}}}):
        with pytest.raises(OBCError, match="'typo' matches no layer"):
            tiny.compressed(model, data, bits=3, **slip)


class Twice(nn.Module):
    def __init__(self):
        super().__init__()
        self.shared, self.once = nn.Linear(16, 16, bias=False), nn.Linear(16, 16)

    def forward(self, x):
        return self.once(self.shared(self.shared(x).tanh()))


def test_a_module_called_twice_has_one_hessian_and_counts_twice():
    model, data = Twice(), tiny.vectors()
    compressor, report = tiny.compressed(model, data, sparsity=0.5, ignore=["once"], **tiny.PAPER)
    both = data + [tiny.output(model.shared, x).tanh() for x in data]
    torch.testing.assert_close(
        compressor.model.shared.weight, tiny.compressed(model.shared, both, sparsity=0.5, **tiny.PAPER)[0].model.weight
    )
    assert report.reduction["flops"] == pytest.approx(3 / 2)
