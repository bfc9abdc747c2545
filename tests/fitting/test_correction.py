import pytest
import torch
from torch import nn
from torch.distributions import Categorical, kl_divergence
from transformers.models.convnext.modeling_convnext import ConvNextLayerNorm
from transformers.models.gemma.modeling_gemma import GemmaRMSNorm

from optimum_obc import Compressor, OBCConfig, OBCError, OBCWarning, load
from optimum_obc.config.level import Level
from optimum_obc.fitting import correction
from optimum_obc.fitting.tuning import parameters as tunable

from .. import tiny
from ..solvers.test_methods import holds_grid, holds_pattern

pytestmark = tiny.may_warn(tiny.RUINED)

NORMS = {  # how to build it, and the axis of its channels
    "batch": (lambda: nn.BatchNorm2d(6), 1),
    "group": (lambda: nn.GroupNorm(2, 6), 1),
    "layer": (lambda: nn.LayerNorm(6), 3),
    "channels first": (lambda: ConvNextLayerNorm(6, data_format="channels_first"), 1),
    "rms": (lambda: nn.RMSNorm(6), 3),
    "one plus weight": (lambda: GemmaRMSNorm(6), 3),
}


@pytest.mark.parametrize("kind", NORMS)
def test_matching_restores_the_moments_of_every_norm(kind):
    norm, axis = NORMS[kind]
    model = nn.Sequential(nn.Conv2d(4, 6, 3, padding=1), norm(), nn.Tanh(), nn.Conv2d(6, 6, 1), norm()).eval()
    data = tiny.maps()  # as wide as it has channels, so that shapes do not tell the axis
    ours = tiny.compressed(model, data, sparsity=0.7, **tiny.PAPER | {"correction": "match"})[0].model
    for depth in (2, 5):
        a, b = (tiny.output(m[:depth], torch.cat(data)).movedim(axis, 0).flatten(1) for m in (ours, model))
        torch.testing.assert_close(a.square().mean(1), b.square().mean(1), rtol=1e-3, atol=1e-5)
        if getattr(model[1], "bias", None) is not None:
            torch.testing.assert_close(a.mean(1), b.mean(1), rtol=1e-3, atol=1e-5)


class SquaredNorm(nn.LayerNorm):
    def forward(self, x):
        return super().forward(x).square()


def test_a_norm_that_cannot_be_folded_is_named():
    model = nn.Sequential(nn.Linear(16, 8), SquaredNorm(8), nn.LayerNorm(8))
    compressor, report = tiny.compressed(model, tiny.vectors(), bits=2, correction="match")
    assert "folded" in report.skipped["1"] and tiny.same_weights(compressor.model[1], model[1])


def test_batch_norms_are_re_estimated():
    model, data = tiny.build("convnet")
    ours = tiny.compressed(model, data, bits=3, correction="batchnorm", objective="layer")[0].model
    inputs = tiny.output(ours[:4], torch.cat(data))
    torch.testing.assert_close((ours[4].running_var, ours[4].running_mean), torch.var_mean(inputs, (0, 2, 3)))
    with pytest.raises(OBCError, match="has none"):
        tiny.compressed(tiny.mlp(), tiny.vectors(), bits=3, correction="batchnorm")


def test_auto_keeps_only_what_helps(monkeypatch):
    model, data = tiny.build("convnet")  # its running correction are not those of the data
    settings = {"sparsity": 0.8, "sequential": False}
    compressor, report = tiny.compressed(model, data, **settings)
    plain = tiny.compressed(model, data, **settings, correction="none")[0].model
    assert report.correction == "match" and tiny.error(compressor.model, model, data) < tiny.error(plain, model, data)
    monkeypatch.setattr(correction, "_match", correction._re_estimate)
    compressor, report = tiny.compressed(model, data, **settings)
    assert report.correction == "none" and tiny.same_weights(compressor.model, plain)


class Classifier(nn.Sequential):
    def forward(self, x):
        return {"logits": 10 * super().forward(x)}


@pytest.mark.parametrize("shape, temperature", [((16, 12), 4), ((256, 12), 1), ((16, 32, 12), 1)])
def test_auto_judges_few_predictions_at_a_higher_temperature(shape, temperature):
    model, data = Classifier(nn.Linear(12, 24), nn.LayerNorm(24), nn.Linear(24, 5)), list(torch.randn(8, *shape))
    settings = {"sparsity": 0.7, "objective": "layer"}
    report = tiny.compressed(model, data, **settings)[1]
    plain = tiny.compressed(model, data, **settings, correction="none")[0].model
    held = data[4]
    original, ours = (Categorical(logits=x(held)["logits"].detach() / temperature) for x in (model, plain))
    assert report.divergence["none"] == pytest.approx(float(kl_divergence(original, ours).mean()), rel=1e-3)


@pytest.mark.parametrize(
    "settings", [{"sparsity": 0.8}, {"bits": 2}, {"sparsity": "2:4", "bits": 3, "group_size": 8, "activation_bits": 8}]
)
def test_tuning_helps_and_keeps_zeros_and_grids(settings, tmp_path):
    model, data, unseen = tiny.mlp(), tiny.vectors(batches=32), tiny.vectors()
    before = tiny.compressed(model, data, **settings, **tiny.PAPER)[0].model
    compressor, report = tiny.compressed(model, data, **settings, **tiny.PAPER, tuning_steps=200)
    assert report.tuned and tiny.error(compressor.model, model, unseen) < tiny.error(before, model, unseen)
    for old, new in zip(before[::2], compressor.model[::2], strict=True):
        assert holds_pattern(new.weight, Level(**settings)) and holds_grid(new.weight, Level(**settings))
        assert new.weight.grad is None and ("bits" in settings or not new.weight[old.weight == 0].any())
    compressor.save_pretrained(tmp_path)
    assert tiny.same_weights(load(tmp_path, tiny.mlp()), compressor.model)


def test_tuning_that_harms_is_dropped(monkeypatch):
    monkeypatch.setattr(tunable, "FLOAT_RATE", 100)
    model, data = tiny.build("sequential")
    compressor, report = tiny.compressed(model, data, sparsity=0.5, tuning_steps=3)
    assert not report.tuned and tiny.same_weights(compressor.model, tiny.compressed(model, data, sparsity=0.5)[0].model)


class Deciding(nn.Sequential):
    def forward(self, x):
        return super().forward(x).argmax(1)


@tiny.may_warn("no usable gradients")
def test_outputs_that_cannot_be_compared_cost_no_work():
    model, data = Deciding(*tiny.convnet()), tiny.maps()
    with pytest.warns(OBCWarning, match="No correction was tried"):
        assert len(tiny.compressed(model, data, bits=4)[1].layers) == 3
    for options, settings in (({}, {"tuning_steps": 1}), ({"loss": lambda outputs: 0}, {})):
        with pytest.raises(OBCError, match="loss"):
            Compressor(model, OBCConfig(bits=4, **settings)).estimate(data, **options)


@pytest.mark.parametrize("bits, is_tried", [(4, False), (3, True)])
def test_a_language_model_tries_a_correction_only_after_coarse_rounding(bits, is_tried):
    assert bool(tiny.compressed(tiny.llama(), tiny.tokens(), bits=bits)[1].divergence) == is_tried
