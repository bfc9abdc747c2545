from types import SimpleNamespace

import pytest
import torch
from torch import nn

from optimum_obc import Compressor, OBCConfig, OBCError, OBCWarning
from optimum_obc.calibration.moments import Moments
from optimum_obc.distributed import SINGLE_PROCESS
from optimum_obc.fitting import problem

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.FEW_SAMPLES)


@pytest.mark.parametrize(
    "name, settings",
    [
        ("bert", {"sparsity": 0.6}),
        ("bert", {"bits": 3, "group_size": 8, "activation_bits": 8}),
        ("llama", {"sparsity": "2:4", "bits": 4}),
        ("sequential", {"sparsity": 0.5, "block_size": 4}),
        ("sequential", {"sparsity": 0.7, "sequential": False}),
        ("sequential", {"sparsity": 0.7, "method": "exact"}),
    ],
)
def test_the_models_objective_beats_the_layers_on_new_data(name, settings):
    model, data = tiny.build(name)
    unseen, *more = (tiny.ARCHITECTURES[name][1]() for _ in range(5))
    ours, theirs = (
        tiny.compressed(model, sum(more, data), objective=x, **settings)[0].model for x in ("model", "layer")
    )
    assert tiny.error(ours, model, unseen) < tiny.error(theirs, model, unseen)


def test_rounding_noise_is_not_fitted_when_positions_are_few(monkeypatch):
    class Deep(nn.ModuleList):
        def forward(self, x):
            for block in self:
                x = x + block(x)
            return x

    model = Deep(nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64)) for _ in range(4)).eval()
    data, unseen = [torch.randn(200, 64)], [torch.randn(2000, 64)]
    ours = tiny.compressed(model, data, bits=8, correction="none")[0].model
    monkeypatch.setattr(problem, "_beyond_chance", lambda *_: 1)
    monkeypatch.setattr("optimum_obc.solvers.recipe._MOST_DAMPING", 0)
    in_full = tiny.compressed(model, data, bits=8, correction="none")[0].model
    assert tiny.error(ours, model, unseen) < 0.8 * tiny.error(in_full, model, unseen)
    assert tiny.error(ours, model, data) > tiny.error(in_full, model, data)


def test_a_massive_activation_does_not_damp_the_other_inputs(monkeypatch):
    model, mixing = nn.Sequential(nn.Linear(128, 64)), torch.randn(24, 128)
    data, unseen = (torch.randn(2000, 24) @ mixing + torch.randn(2000, 128) for _ in range(2))
    data[::500, 0] = 1e4

    def error():
        return tiny.error(tiny.compressed(model, [data], scheme="Q4_0")[0].model, model, [unseen])

    by_median = error()
    monkeypatch.setattr(torch.Tensor, "median", lambda self, dim: SimpleNamespace(values=self.mean(dim)))
    assert by_median < 0.7 * error()


def test_a_few_heavy_positions_count_as_few():
    moments, weights = Moments(1, 4, torch.device("cpu"), 2), torch.tensor([1.0] * 5 + [1e-6] * 95)
    moments.add(slice(None), torch.randn(1, 100, 4), torch.randn(1, 100, 2), weights / weights.mean())
    statistics = moments.finish(SINGLE_PROCESS)
    assert (float(statistics.count), float(statistics.effective_count)) == pytest.approx((100, 5), rel=1e-3)


@pytest.mark.parametrize(
    "family", ["ViTForImageClassification", "DeiTForImageClassification", "YolosForObjectDetection"]
)
def test_a_faint_class_token_is_not_repaired_like_the_patches(family):
    kind = getattr(tiny.hf, family)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
    images = {"image_size": [16, 16], "num_detection_tokens": 3} if "Yolos" in family else {"image_size": 16}
    model, data = kind(kind.config_class(**sizes, **images, patch_size=4, num_labels=5)).eval(), tiny.pixels(8)
    settings, unseen = {"sparsity": 0.5, "bits": 8}, tiny.pixels()
    ours, theirs = (tiny.compressed(model, data, objective=x, **settings)[0].model for x in ("model", "layer"))
    assert tiny.error(ours, model, unseen) < 1.3 * tiny.error(theirs, model, unseen)


def test_trusting_an_output_hessian_of_few_samples_less_helps_on_new_data(monkeypatch):
    model, data, unseen = tiny.mlp(8, 64, 64, 64), [torch.randn(24, 8)], [torch.randn(512, 8)]
    careful = tiny.compressed(model, data, bits=3)[0].model
    monkeypatch.setattr(problem, "_MOST_SCARCITY", 1)
    trusting = tiny.compressed(model, data, bits=3)[0].model
    assert tiny.error(careful, model, unseen) < tiny.error(trusting, model, unseen)


@pytest.mark.parametrize(
    "settings, expected", [({}, "model"), ({"method": "exact"}, "layer"), ({"sequential": False}, "layer")]
)
def test_auto(settings, expected):
    assert tiny.compressed(*tiny.build("sequential"), bits=4, **settings)[1].objective == expected


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(16, 16), nn.Linear(16, 16)

    def forward(self, x):
        skip = self.first(x)  # which the second layer does not see
        return skip.clone() + self.second(x.clone())


def test_a_layer_makes_up_for_the_drift_of_its_skip_connection():
    model, data = Residual(), tiny.vectors()
    settings = {"bits": 8, "damping": 1e-4, "overrides": {"first": {"bits": 2}}}
    ours, theirs = (tiny.compressed(model, data, objective=x, **settings)[0].model for x in ("model", "layer"))
    assert tiny.error(ours, model, data) < 0.01 * tiny.error(theirs, model, data)


class NormalizedResidual(nn.Module):
    """The second convolution sees all that the first one does, so it can mend the sum."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.norm = nn.Conv2d(16, 16, 1), nn.Conv2d(16, 16, 1), nn.BatchNorm2d(16)
        self.norm.weight.data, self.norm.running_var = torch.tensor([-3.0, 2.0] * 8), torch.rand(16) + 0.5

    def forward(self, x):
        skip = self.first(x)
        y = self.norm(self.second(x * 1))
        y += skip
        return y


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_convolution_makes_up_for_its_skip_connection_through_a_batch_norm(layout):
    model, data = NormalizedResidual().eval(), [torch.randn(64, 16, 5, 5).contiguous(memory_format=layout)]
    settings = {"bits": 8, "damping": 1e-4, "overrides": {"first": {"bits": 2}}}
    ours, theirs = (tiny.compressed(model, data, objective=x, **settings)[0].model for x in ("model", "layer"))
    assert tiny.error(ours, model, data) < 0.01 * tiny.error(theirs, model, data)


def test_a_batch_norm_without_any_gain_spoils_nothing():
    model, data = NormalizedResidual().eval(), [torch.randn(64, 16, 5, 5)]
    nn.init.zeros_(model.norm.weight)
    assert tiny.error(tiny.compressed(model, data, bits=4)[0].model, model, data) < 0.02


def test_a_loss_says_which_outputs_matter():
    model, data = tiny.mlp(), tiny.vectors()
    errors, unseen = [], torch.cat(tiny.vectors())
    for options in ({"loss": lambda ours, dense: (ours - dense)[:, 0].square().mean()}, {}):
        ours = tiny.compressed(model, data, options, sparsity=0.7)[0].model
        errors.append((tiny.output(ours, unseen) - tiny.output(model, unseen))[:, 0].square().mean())
    assert errors[0] < errors[1] / 2


class Detached(nn.Sequential):
    @torch.no_grad()
    def forward(self, x):
        return super().forward(x)


def test_without_gradients_auto_says_so_and_model_is_refused():
    model, data = Detached(*tiny.mlp()), tiny.vectors()
    with pytest.warns(OBCWarning, match='no gradient.*objective="layer" is used'):
        compressor, report = tiny.compressed(model, data, bits=4)
    assert report.objective == "layer"
    assert tiny.same_weights(compressor.model, tiny.compressed(model, data, bits=4, objective="layer")[0].model)
    with pytest.raises(OBCError, match="needs the model's gradients"):
        Compressor(model, OBCConfig(bits=4, objective="model")).estimate(data)


def test_closeness_is_measured_on_samples_that_change_no_weight():
    model, data = tiny.bert(), tiny.tokens(8)
    compressor, report = tiny.compressed(model, data, bits=2, correction="none")
    held = torch.cat([batch["input_ids"] for batch in data[-2:]])
    with torch.no_grad():
        ours, dense = (torch.stack(m(held).to_tuple()).log_softmax(-1) for m in (compressor.model, model))
    spans = ((x[0, :, :, None] + x[1, :, None]).exp().triu().flatten(1).argmax(1) for x in (ours, dense))
    agreement = torch.eq(*spans).float().mean()
    (low, high), kl = report.closeness_interval, float((dense.exp() * (dense - ours)).sum(-1).mean())
    assert report.held_out == 16 and report.samples == 64 and report.closeness["kl"] == pytest.approx(kl, rel=1e-3)
    assert low <= agreement <= high and f"on 16 unseen samples, {report.closeness['agreement']:.1%} of" in str(report)
    assert all(weight.grad is None and weight.requires_grad for weight in compressor.model.parameters())

    data[-2:] = tiny.tokens(2)
    assert tiny.same_weights(tiny.compressed(model, data, bits=2, correction="none")[0].model, compressor.model)
