"""Dense convolutions that hand their outputs to each other."""

import copy
import random

import pytest
import torch
import transformers as hf
from torch import nn

from optimum_obc import freeze
from optimum_obc.config.level import Level
from optimum_obc.frozen import dense_images, recycling
from optimum_obc.frozen.modules import FrozenConvolution
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.kinds import all_layers
from optimum_obc.runtimes.stand_ins import install_stand_in

from ..layers.test_kinds import CONVOLUTIONS
from .test_kernels import check, int8


@pytest.mark.parametrize("seed", range(16))
def test_any_window(form, seed):
    draw = random.Random(seed)
    kind, sizes, options = CONVOLUTIONS[seed % len(CONVOLUTIONS)]
    module = kind(draw.choice([3, 6, 16, 80]), draw.choice([5, 32]), *sizes[2:], **options | {"groups": 1})
    pixels = [draw.choice([5, 9]) for _ in module.stride] if len(module.stride) > 1 else [draw.choice([20, 70])]
    check(int8(module, None, draw.choice([7, 8])), torch.randn(3, module.in_channels, *pixels))


@pytest.mark.parametrize("channels, size", [(3, 1), (3, 7), (3, 17), (20, 1), (20, 3)])
@pytest.mark.parametrize("padding_mode", ["zeros", "reflect"])
def test_rows_of_colours_and_bands_that_are_not_whole(form, channels, size, padding_mode):
    module = nn.Conv2d(channels, 90, size, padding=size // 2, padding_mode=padding_mode)
    check(int8(module, None), torch.randn(1, channels, 11, 19))


@pytest.mark.parametrize("seed", range(4))
@torch.no_grad()
def test_a_resnet_gives_what_its_layers_give_one_by_one(seed, monkeypatch):
    draw, planes, real = random.Random(seed), [], dense_images.BlockedImages._rounded_planes
    sizes = {"embedding_size": 16, "hidden_sizes": [64, 128], "depths": [2, 2]}
    model = hf.ResNetModel(hf.ResNetConfig(**sizes, layer_type=["basic", "bottleneck"][seed % 2])).eval()
    for layer in all_layers(model):
        zeros = draw.choice([None, None, 0.7]) if seed > 1 and layer.shape[2] % 4 == 0 else None
        install_stand_in(layer, Level(zeros, 4, 7, symmetric=True, activation_bits=8), EditLog())
    frozen, x = freeze(model), torch.randn(2, 3, 40, 44)
    monkeypatch.setattr(dense_images.BlockedImages, "_rounded_planes", lambda *x: planes.append(1) or real(*x))
    actual = frozen(x).last_hidden_state
    assert len(planes) == 1 or seed > 1
    with frozen.register_forward_hook(lambda *_: None):  # a hook would see the outputs, so none is deferred
        expected = frozen(x).last_hidden_state
    assert actual.is_contiguous() and (actual - expected).norm() < 0.01 * expected.norm()  # a few codes may differ
    frozen.embedder.embedder.normalization.bias[0] = torch.nan
    assert frozen(x).last_hidden_state.isnan().all()


def test_a_depthwise_convolution_is_unpacked_once(monkeypatch):
    module, x = int8(nn.Conv2d(8, 8, 2, groups=8), None), torch.randn(2, 8, 5, 5)
    frozen = freeze(copy.deepcopy(module))
    with torch.inference_mode():
        frozen(x)
    monkeypatch.setattr(FrozenConvolution, "unpacked", pytest.fail)
    torch.testing.assert_close(frozen(x), module(x))


def test_memory_is_lent_again_only_when_no_view_is_left():
    first = recycling.recycled((300, 300), torch.float32)
    address, view = first.data_ptr(), first[5]
    del first
    assert (second := recycling.recycled((300, 300), torch.float32)).data_ptr() != address
    del view
    assert recycling.recycled((290, 300), torch.float32).data_ptr() == address and second.shape == (300, 300)
