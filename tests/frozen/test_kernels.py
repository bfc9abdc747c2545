"""Frozen layers against the same layers in float64, in every form of the kernels that this processor runs."""

import copy
import platform
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from torch import nn

from optimum_obc import freeze
from optimum_obc.config.level import Level
from optimum_obc.frozen.kernels import codes, forms, launch, sparse
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.kinds import all_layers
from optimum_obc.layers.state import header_for, install
from optimum_obc.solvers.activations import ActivationGrid
from optimum_obc.solvers.grid import range_grid
from optimum_obc.solvers.matrix import CompressedMatrix
from optimum_obc.storage.packed import pack, unpack

from ..layers.test_kinds import CONVOLUTIONS


@pytest.fixture(params=forms.runnable_forms(), ids=lambda form: form.name)
def form(request, monkeypatch):
    monkeypatch.setattr(forms, "best_form", lambda: request.param)


def compress_at_random(module, draw):
    """Some weights lie only at the ends of their grid, which is where sums overflow."""
    (layer,) = all_layers(module)
    weight = layer.matrix()
    if draw.random() < 0.4:
        weight = draw.choice([weight.sign(), weight.abs().sign(), -weight.abs().sign()]) / 8
    block = draw.choice([1, 4]) if weight.shape[2] % 4 == 0 else 1
    level = Level(draw.choice([0.1, 0.5, 0.9, 0.999]), block, draw.choice([None, 8, 8, 7, 6, 5, 4, 4, 3, 2]))
    level = replace(level, symmetric=draw.random() < 0.5, group_size=draw.choice([None, None, None, 7, 32]))
    mask = (torch.rand(*weight.shape[:2], weight.shape[2] // block) > level.sparsity).repeat_interleave(block, 2)
    mask[..., :block], matrix = False, None
    if level.bits:
        group_size = header_for(layer, level).group_size
        grid = range_grid(weight * mask, level.bits, level.symmetric, group_size, torch.float32)
        matrix = CompressedMatrix(mask, grid.encode(weight * mask), grid)
    bits = draw.choice([8, 8, 3])
    activation = draw.choice([None, ActivationGrid(bits, 2**-6, draw.choice([0, 2**bits - 1, 2 ** (bits - 1)]))])
    header = replace(header_for(layer, level), activation=activation)
    install(layer, pack(matrix or CompressedMatrix(mask, weight * mask), header), EditLog())
    return module.requires_grad_(False)


def check(module, x):
    expected, frozen = copy.deepcopy(module).double()(x.double()), freeze(copy.deepcopy(module))
    actual = frozen(x)
    torch.testing.assert_close(actual.double(), expected, rtol=0, atol=2e-5 * (1 + float(expected.abs().max())))
    assert actual.is_contiguous() and frozen.weight.equal(module.weight)
    (layer,) = all_layers(module)
    assert unpack(frozen.state_dict()["weight"], layer.shape).weight.equal(layer.matrix())


@pytest.mark.parametrize("seed", range(40))
def test_linear_layers(form, seed):
    draw = random.Random(seed)
    torch.set_num_threads(draw.choice([1, 2, 3]))
    columns, rows = (draw.choice([1, 3, 16, 17, 64, 100, 193, 388, 800]) for _ in range(2))
    module = compress_at_random(nn.Linear(columns, rows, bias=draw.random() < 0.7), draw)
    for tokens in (1, draw.choice([2, 3, 5, 16, 17]), draw.choice([64, 65, 130])):
        x = torch.randn(columns, 2 * tokens).T[::2] * draw.choice([1, 100])
        check(module, x.abs() if draw.random() < 0.3 else x)


@pytest.mark.parametrize("seed", range(24))
def test_convolutions(form, seed):
    draw = random.Random(seed)
    kind, sizes, options = CONVOLUTIONS[seed // 2 % len(CONVOLUTIONS)]
    sizes = (
        (draw.choice([4, 16, 40]), draw.choice([4, 36]), *sizes[2:]) if seed % 2 or "groups" not in options else sizes
    )
    module = compress_at_random(kind(*sizes, **options), draw)
    pixels = [draw.choice([5, 9]) for _ in module.stride] if len(module.stride) > 1 else [draw.choice([9, 70])]
    check(module, torch.randn(3, sizes[0], *pixels))


def test_nan_infinity_no_tokens_and_several_threads():
    for seed in range(8):
        module, x = compress_at_random(nn.Linear(100, 40), random.Random(seed)), torch.randn(70, 100)
        frozen = freeze(copy.deepcopy(module))
        with ThreadPoolExecutor(4) as pool:
            assert all(y.equal(frozen(x)) for y in pool.map(frozen, [x] * 8))
        assert frozen(x[:0]).shape == (0, 40)
        x[0], x[1] = torch.nan, torch.inf
        actual = frozen(x)
        assert actual[0].isnan().any() or not module.weight.any()
        torch.testing.assert_close(actual[2:], module(x)[2:], atol=1e-3, rtol=1e-4)
        with pytest.raises(RuntimeError):
            frozen(x[:, :99])


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="these forms are for x86")
@pytest.mark.parametrize("target", forms.FORMS, ids=lambda form: form.name)
def test_every_form_compiles_to_its_own_instructions(target):
    def assembly(*kernel):
        module, machine = launch.machine_code(kernel[0], target, *kernel[1:])
        return machine.emit_assembly(module)

    for kernel in ((sparse.multiply_tiles, True, True, 4), (sparse.multiply_rows, True)):
        text = assembly(*kernel)
        assert ("vpdpbusd" in text) == target.has_vnni and ("zmm" in text) == (target.lanes == 16)
    for kernel in ((codes.multiply, 3, 1), (codes.unpack, 4), (sparse.round_inputs, True)):
        assert ("ymm" in assembly(*kernel) or "zmm" in assembly(*kernel)) == bool(target.lanes)
