"""Output Hessians against the Gauss-Newton matrices that they estimate."""

import pytest
import torch
from torch import nn

from optimum_obc.batches.batch import Batch
from optimum_obc.calibration import gradients, probes
from optimum_obc.calibration.closeness import divergence
from optimum_obc.calibration.position_weights import PositionWeights
from optimum_obc.calibration.resources import Resources
from optimum_obc.calibration.skips import find_residual_layers
from optimum_obc.distributed import SINGLE_PROCESS
from optimum_obc.layers.calls import observable
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.half_precision import widen_products
from optimum_obc.layers.kinds import EmbeddingTable, all_layers
from optimum_obc.storage.spill import SpillCache

from .. import tiny


def output_hessians(model, batches, loss=divergence, memory=1 << 30, block=None):
    layers, cache = [x for x in all_layers(model) if not isinstance(x, EmbeddingTable)], SpillCache(memory)
    arguments = model, EditLog(), batches, loss, Resources(SINGLE_PROCESS, cache, memory), 0
    collector = gradients.GradientCollector(*arguments, lambda layer: gradients.Probing(block or layer.shape[1]))
    with observable(model):
        found = [collector.take(layer, layers[index:]).hessian for index, layer in enumerate(layers)]
    cache.close()
    return found


def differ(ours, expected):
    return float((ours / ours.trace() - expected / expected.trace()).norm() / (expected / expected.trace()).norm())


class Logits(nn.Sequential):
    def forward(self, x):
        return {"logits": super().forward(x)}


@pytest.mark.parametrize("kind", ["floats", "logits", "loss"])
def test_against_the_jacobian(kind):
    parts, x = (
        [nn.Linear(16, 12), nn.ReLU(inplace=True), nn.Linear(12, 5)],
        tiny.vectors(size=20_000)[0].view(-1, 4, 16),
    )
    parts[2].weight.data *= 4
    model, shares = (Logits if kind == "logits" else nn.Sequential)(*parts), torch.tensor([9.0, 1, 1, 0, 0])
    loss = (lambda ours, dense: ((ours - dense).square() * shares).mean()) if kind == "loss" else divergence
    hidden = tiny.output(parts[0], x).flatten(0, 1)
    jacobians = parts[2].weight.detach() * (hidden > 0)[:, None]
    p = (tiny.output(model, x).flatten(0, 1) / probes.TEMPERATURE).softmax(1)
    metric = {"floats": torch.eye(5), "loss": shares.diag(), "logits": p.diag_embed() - p[..., None] * p[:, None]}[kind]
    expected = (jacobians.mT @ metric @ jacobians).sum(0)
    assert differ(output_hessians(model, [Batch((x,), {}, len(x))], loss)[0][0], expected) < 0.05


def test_a_convolutions_hessian_is_over_the_channels_of_each_group():
    model, x = nn.Sequential(nn.Conv2d(4, 6, 3, groups=2), nn.Conv2d(6, 3, 1)), torch.randn(200, 4, 12, 12)
    mixing = model[1].weight.detach()[..., 0, 0]
    for group, ours in enumerate(output_hessians(model, [Batch((x,), {}, 200)])[0]):
        assert differ(ours, mixing[:, 3 * group : 3 * group + 3].T @ mixing[:, 3 * group : 3 * group + 3]) < 0.05


def test_boxes_in_pixels_do_not_drown_out_probabilities():
    class Detector(nn.Sequential):
        def forward(self, x):
            values = super().forward(x).sigmoid()
            return torch.cat([640 * values[..., :2], values[..., 2:]], -1)

    diagonal = output_hessians(Detector(nn.Linear(16, 8)), [Batch((torch.randn(50, 9, 16),), {}, 50)])[0][0].diagonal()
    assert diagonal.max() < 5 * diagonal.min()


def test_blocks_spilling_and_several_series_of_passes_change_nothing():
    model, batches = tiny.mlp(16, 40, 8), [Batch((x,), {}, 32) for x in tiny.vectors()]
    for full, blocks in zip(
        output_hessians(model, batches), output_hessians(model, batches, memory=1, block=4), strict=True
    ):
        expected = [full[0, start : start + 4, start : start + 4] for start in range(0, full.shape[1], 4)]
        torch.testing.assert_close(blocks, torch.stack(expected), atol=1e-4, rtol=1e-3)


def test_weighted_positions_give_half_of_each_hessian():
    x, g, weights = torch.randn(60, 8) * torch.rand(60, 1), torch.randn(60, 5) * torch.rand(60, 1), PositionWeights()
    for inputs, gradient in zip(x.split(25), g.split(25), strict=True):
        weights.add_inputs(inputs)
        weights.add_gradient(gradient)
    found, plain, by_gradient = torch.cat(weights.finish(SINGLE_PROCESS)), x.T @ x, x.T * g.square().sum(1) @ x
    assert differ(x.T * found @ x, plain / plain.trace() + by_gradient / by_gradient.trace()) < 1e-5
    assert found.mean() == pytest.approx(1)


@pytest.mark.parametrize(
    "name, endings",
    [
        ("bert", ["output.dense"]),
        ("llama", ["o_proj", "down_proj"]),
        ("gpt2", ["c_proj"]),
        ("t5", [".o", ".wo"]),
        ("convnet", []),
    ],
)
def test_skip_connections_are_found(name, endings):
    model, data = tiny.build(name)
    layers = [layer for layer in all_layers(model) if not isinstance(layer, EmbeddingTable)]
    batch = Batch((), data[0], 8) if isinstance(data[0], dict) else Batch((data[0],), {}, 8)
    with observable(model):
        assert find_residual_layers(model, layers, batch) == {x for x in layers if x.name.endswith(tuple(endings))}


def test_widened_products_give_the_same_hessians():
    model, batches = tiny.mlp().half(), [Batch((x,), {}, 32) for x in tiny.vectors()]
    expected = output_hessians(model, batches)
    widen_products(model, EditLog())
    assert "forward" in vars(model[0])
    assert all(differ(a[0], b[0]) < 0.01 for a, b in zip(output_hessians(model, batches), expected, strict=True))
