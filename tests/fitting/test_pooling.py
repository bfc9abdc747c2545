"""Fitting convolutions whose outputs are pooled, and the heads that follow them."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from optimum_obc import Budget
from optimum_obc.calibration.comparison import Comparison, LayerCall
from optimum_obc.calibration.moments import Moments
from optimum_obc.distributed import SINGLE_PROCESS
from optimum_obc.fitting import problem
from optimum_obc.layers.kinds import all_layers
from optimum_obc.pipeline import planning
from optimum_obc.solvers.hessian import KernelDamping, invert

from .. import tiny
from ..calibration.test_gradients import Logits
from ..layers.test_kinds import CONVOLUTIONS

pytestmark = tiny.may_warn(tiny.RUINED, tiny.FEW_SAMPLES)


def images(count):
    """Each has a faint colour of its own, under much noise."""
    return [torch.randn(count, 8, 6, 6) + 0.3 * torch.randn(count, 8, 1, 1)]


@pytest.mark.parametrize("end, expected", [(nn.AdaptiveAvgPool2d(1), 36), (nn.Identity(), 1)])
def test_coherence_is_the_number_of_positions_that_are_averaged(end, expected, monkeypatch):
    found, real = {}, planning.gradient_maps
    monkeypatch.setattr(planning, "gradient_maps", lambda *args: found.update(real(*args)) or found)
    tiny.compressed(nn.Sequential(nn.Conv2d(8, 64, 1), end), images(64), bits=4)
    assert [x.coherence for x in found.values()] == pytest.approx([expected], rel=0.3)


@pytest.mark.parametrize("is_projected", [False, True])
@pytest.mark.parametrize("kind, sizes, options", CONVOLUTIONS)
def test_the_hessian_gives_the_errors_of_the_pixels_and_of_their_means(kind, sizes, options, is_projected):
    module = kind(*sizes, **options).double()
    (layer,), coherence = all_layers(module), 5.0
    x, dense = torch.randn(2, 7, module.in_channels, *[11] * layer.trailing_axes).double()
    comparison = Comparison(layer, None, layer.matrix() if is_projected else None, False, coherence)
    moments = Moments(*layer.shape[::2], torch.device("cpu"), comparison.drift_size)
    comparison.add(moments, LayerCall([x]), LayerCall([dense]))
    found, weight = moments.finish(SINGLE_PROCESS), layer.matrix()

    def product(a, b):
        a, b = (module._conv_forward(images, module.weight.detach(), None).flatten(2) for images in (a, b))
        return float(((a * b).mean(2) + (coherence - 1) * a.mean(2) * b.mean(2)).sum(1).mean() / coherence)

    coupling = found.coupling + found.drift[..., None] * found.mean[:, None]
    assert float((weight @ found.hessian() * weight).sum() / 2) == pytest.approx(product(x, x))
    assert float(((coupling if is_projected else weight @ coupling) * weight).sum()) == pytest.approx(
        product(dense - x, x)
    )
    assert float(found.count[0]) == pytest.approx(layer.positions([x]))


@pytest.mark.parametrize("settings", [{"sparsity": "2:4"}, {"bits": 3}])
def test_minding_the_means_helps_a_pooled_network_on_new_data(settings, monkeypatch):
    model = nn.Sequential(nn.Conv2d(8, 32, 3, padding=1), nn.ReLU(), nn.AdaptiveAvgPool2d(1))
    data, unseen = images(300), images(300)
    ours = tiny.compressed(model, data, **settings)[0].model
    monkeypatch.setattr(planning, "gradient_maps", lambda *_: {})
    by_pixels = tiny.compressed(model, data, **settings)[0].model
    assert tiny.error(ours, model, unseen) < 0.8 * tiny.error(by_pixels, model, unseen)


def test_kernel_damping_adds_a_kronecker_product_that_the_losses_leave_out():
    x, error = torch.randn(2, 50, 12).double().cumsum(2), torch.randn(2, 5, 12).double()
    hessian, eye = x.mT @ x, torch.eye(12).double()
    curvature = invert(hessian, 0.01, double=True, kernel=KernelDamping(taps=3, share=0.5))
    for group, own in enumerate(hessian):
        among_taps = sum(own[channel::4, channel::4] for channel in range(4)) / 4
        damped = own + 0.5 * torch.kron(among_taps, eye[:4, :4].contiguous()) + 0.01 * own.trace() / 12 * eye
        assert torch.allclose(curvature.damped[group] * curvature.unit, damped)
        assert float(curvature.degrees_of_freedom[group]) == pytest.approx(float((own @ damped.inverse()).trace()))
    assert torch.allclose(curvature.row_losses(error) * curvature.unit, (error @ hessian * error).sum(2))


def test_the_means_of_a_few_images_are_not_overfitted(monkeypatch):
    model = nn.Sequential(nn.Conv2d(64, 32, 3), nn.AdaptiveAvgPool2d(1))
    data, unseen = ([0.3 * torch.randn(count, 64, 6, 6) + torch.randn(count, 64, 1, 1)] for count in (40, 400))
    ours = tiny.compressed(model, data, bits=3)[0].model
    monkeypatch.setattr("optimum_obc.fitting.recipes._KERNEL_DAMPING", 0)
    overfitted = tiny.compressed(model, data, bits=3)[0].model
    assert tiny.error(ours, model, unseen) < 0.5 * tiny.error(overfitted, model, unseen)


def test_the_means_do_not_count_where_a_model_predicts_for_each_pixel(monkeypatch):
    """The blur makes the first layer's gradients smooth, as a detector's are."""
    model = nn.Sequential(nn.Conv2d(8, 16, 1), nn.AvgPool2d(5, 1, 2), nn.Conv2d(16, 16, 1))
    found, real = {}, planning.gradient_maps
    monkeypatch.setattr(planning, "gradient_maps", lambda *args: found.update(real(*args)) or found)
    monkeypatch.setattr(Comparison, "_add_means", None)
    tiny.compressed(model, images(64), bits=4)
    assert max(x.coherence for x in found.values()) > 5


def test_a_small_convolution_is_solved_with_more_care(monkeypatch):
    model = nn.Sequential(nn.Conv2d(3, 32, 5))
    data, unseen = ([F.interpolate(torch.randn(200, 3, 4, 4), size=12, mode="bicubic")] for _ in range(2))
    ours = tiny.compressed(model, data, bits=4)[0].model
    monkeypatch.setattr("optimum_obc.fitting.recipes._SMALL", 0)
    assert tiny.error(ours, model, unseen) < 0.9 * tiny.error(
        tiny.compressed(model, data, bits=4)[0].model, model, unseen
    )


@pytest.mark.parametrize("limit", ["solvers.recipe._MOST_DAMPING", "fitting.recipes._MOST_OUTPUT_FLOOR"])
def test_a_head_with_few_samples_for_its_size_is_damped(limit, monkeypatch):
    model = Logits(nn.Linear(200, 600))
    model[0].weight.data *= 12
    data, unseen = [torch.randn(250, 200)], torch.randn(4000, 200)

    def divergence():
        ours = tiny.compressed(model, data, bits=3)[0].model
        pair = (tiny.output(x, unseen).log_softmax(1) for x in (ours, model))
        return F.kl_div(*pair, reduction="batchmean", log_target=True)

    damped = divergence()
    monkeypatch.setattr(f"optimum_obc.{limit}", 0)
    assert damped < 0.95 * divergence()


def test_a_pruned_convolution_keeps_the_deviation_of_its_outputs(monkeypatch):
    parts = [nn.Conv2d(8, 16, 1), nn.BatchNorm2d(16), nn.ReLU(), nn.Conv2d(16, 16, 1), nn.BatchNorm2d(16)]
    model, data = nn.Sequential(*parts, nn.AdaptiveAvgPool2d(1)).eval(), images(500)

    def share():
        ours = tiny.compressed(model, data, sparsity="2:4", correction="none")[0].model
        return float((tiny.output(ours, data[0]).std(0) / tiny.output(model, data[0]).std(0)).mean())

    assert share() == pytest.approx(1, abs=0.02)
    monkeypatch.setattr(problem, "of_deviation", lambda *_: None)
    assert share() < 0.95


@pytest.mark.parametrize("settings", [{"bits": 2}, {"sparsity": "2:4"}])
def test_a_head_keeps_the_slope_of_its_logits_and_no_other_last_layer_does(settings):
    def slope(model):
        x = torch.randn(2000, 32)
        ours, dense = (tiny.output(own, x) for own in (tiny.compressed(model, [x], **settings)[0].model, model))
        return float((ours * dense).sum() / dense.square().sum())

    assert slope(Logits(nn.Linear(32, 40))) == pytest.approx(1, abs=0.01)
    assert slope(nn.Sequential(nn.Linear(32, 40))) < 0.95


@pytest.mark.parametrize("bias", [-1.0, 0.0, 10.0])
def test_the_open_share_is_that_of_the_outputs_which_a_relu_passes(bias, monkeypatch):
    found, real = {}, planning.gradient_maps
    monkeypatch.setattr(planning, "gradient_maps", lambda *args: found.update(real(*args)) or found)
    model, data = nn.Sequential(nn.Conv2d(8, 64, 1), nn.ReLU(), nn.AdaptiveAvgPool2d(1)), images(64)
    nn.init.constant_(model[0].bias, bias)
    tiny.compressed(model, data, bits=4)
    passed = float((model[0](data[0]) > 0).float().mean())
    assert [x.open_share for x in found.values()] == pytest.approx([passed], rel=0.2)


@pytest.mark.parametrize("closed, is_spared", [(0.95, True), (0.5, False)])
def test_a_budget_spares_a_convolution_whose_relu_is_seldom_open(closed, is_spared, monkeypatch):
    model = nn.Sequential(nn.Conv2d(8, 64, 1), nn.ReLU(), nn.Conv2d(64, 8, 1), nn.ReLU(), nn.AdaptiveAvgPool2d(1))
    data, real = images(200), planning.gradient_maps
    nn.init.constant_(model[0].bias, 1.0)
    with torch.no_grad():
        model[2].bias -= model[:3](data[0]).transpose(0, 1).flatten(1).quantile(closed, dim=1)

    def zeros():
        return float((tiny.compressed(model, data, budget=Budget("flops", 2))[0].model[2].weight == 0).float().mean())

    def always_open(*args):
        return {layer: own._replace(open_share=1.0) for layer, own in real(*args).items()}

    spared = zeros()
    monkeypatch.setattr(planning, "gradient_maps", always_open)
    assert spared < zeros() - 0.05 if is_spared else spared == pytest.approx(zeros(), abs=0.01)
