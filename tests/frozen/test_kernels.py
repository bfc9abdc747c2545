"""Frozen layers against the same layers in float64, in every form of the kernels that this processor runs."""

import copy
import pickle
import platform
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from torch import nn

from optimum_obc import OBCError, freeze
from optimum_obc.config.level import Level
from optimum_obc.frozen import chains, layouts, onednn, taps
from optimum_obc.frozen.deferred import DeferredOutput
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.kinds import all_layers
from optimum_obc.layers.state import header_for, install, remove_rounding_hook
from optimum_obc.number_formats import Integers
from optimum_obc.runtimes.stand_ins import install_stand_in, stand_in
from optimum_obc.solvers.activations import ActivationGrid
from optimum_obc.solvers.matrix import CompressedMatrix
from optimum_obc.solvers.scales import range_grid
from optimum_obc.storage.packed import pack, unpack

from .. import tiny
from ..layers.test_kinds import CONVOLUTIONS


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
        grid = range_grid(weight * mask, Integers(level.bits, level.symmetric, group_size), torch.float32)
        # float32's noise grows with a group's scale, and an empty group's is 1, which is far above any weight here.
        grid = replace(grid, scale=grid.scale.masked_fill(grid.scale == 1, 2**-10))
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
            assert all(tiny.is_close(y, frozen(x)) for y in pool.map(frozen, [x] * 8))
        assert frozen(x[:0]).shape == (0, 40)
        x[0], x[1] = torch.nan, torch.inf
        actual = frozen(x)
        assert actual[0].isnan().any() or not module.weight.any()
        torch.testing.assert_close(actual[2:], module(x)[2:], atol=1e-3, rtol=1e-4)
        with pytest.raises(RuntimeError):
            frozen(x[:, :99])


def int8(module, sparsity=0.5, bits=8):
    for layer in all_layers(module):
        install_stand_in(layer, Level(sparsity, 4, bits, symmetric=True, activation_bits=8), EditLog())
    return module.eval().requires_grad_(False)


@pytest.mark.parametrize("bits", [8, 6, 3])
@pytest.mark.parametrize("chain", [1, 2, 4])
def test_chains_are_safe_with_the_largest_inputs(form, chain, bits, monkeypatch):
    monkeypatch.setattr(chains, "best_length", lambda *_: chain)
    monkeypatch.setattr(layouts, "_ALL_BLOCKS", 0)
    module = nn.Linear(500, 40)
    module.weight.data[::2].abs_()
    check(int8(module, bits=bits), torch.full((20, 500), 1e3))


def test_sparse_bytes_get_a_dense_copy_only_once_few_tokens_come(form):
    frozen, x = freeze(int8(nn.Linear(512, 64), 0.9)), torch.randn(40, 512)
    stored, many = frozen.state_dict()["weight"], frozen(x)
    assert "dense" not in frozen.packed._kept
    assert tiny.is_close(frozen(x[:3]), many[:3]) and frozen.packed._kept["dense"]
    assert frozen.state_dict()["weight"].equal(stored) and tiny.is_close(copy.deepcopy(frozen)(x[:3]), many[:3])


def test_sparse_floats_get_a_dense_copy_only_for_few_tokens_that_no_kernel_suits(form):
    module, x = nn.Linear(512, 64).requires_grad_(False), torch.randn(40, 512)
    install_stand_in(all_layers(module)[0], Level(0.9), EditLog())
    frozen = freeze(copy.deepcopy(module))
    assert tiny.is_close(frozen(x), module(x)) and "dense" not in frozen.packed._kept
    assert tiny.is_close(frozen(x[:3]), module(x[:3])) and ("dense" in frozen.packed._kept) != form.is_wide


@pytest.mark.parametrize("bits", [8, 7])
@pytest.mark.parametrize("tokens", [1, 9])
def test_what_would_overflow_a_dense_sum_is_added_apart(form, bits, tokens, monkeypatch):
    monkeypatch.setattr(layouts, "_time_in_onednn", lambda: 9)
    module = nn.Linear(900, 70)
    module.weight.data.mul_(0.1)[:, 0] = 1 / 20
    module.weight.data[::7, 104:112] = torch.tensor([1.0, -1.0]).repeat(5)[:, None] / 20
    check(int8(module, None, bits), torch.full((tokens, 900), 1e3))
    assert bool(len(freeze(module).packed.excess)) == form.sums_in_16_bits


@pytest.mark.parametrize("bits", [7, 8])
def test_onednn_is_used_only_where_it_is_exact(bits, monkeypatch):
    monkeypatch.setattr(layouts, "_time_in_onednn", lambda: 0.5)
    module = nn.Linear(130, 40)
    module.weight.data[::2].abs_()
    x = torch.cat([torch.full((3, 130), 1e3), torch.randn(30, 130)])
    check(int8(module, None, bits), x)
    frozen = freeze(module)
    assert isinstance(frozen.packed, onednn.DenseBytes) or bits == 8 or platform.machine() not in ("x86_64", "AMD64")
    expected = frozen(x)
    assert "bytes=" in repr(frozen)
    for other in (copy.deepcopy(frozen), pickle.loads(pickle.dumps(frozen)), frozen.to("cpu", torch.float32)):
        assert tiny.is_close(other(x), expected)


@pytest.mark.parametrize("seed", range(12))
def test_convolutions_that_keep_their_size(form, seed):
    draw = random.Random(seed)
    axes = seed % 3 + 1
    window, dilation = ([draw.choice(sizes) for _ in range(axes)] for sizes in ([1, 2, 3, 5], [1, 2]))
    conv = getattr(nn, f"Conv{axes}d")(64, 20, tuple(window), padding="same", dilation=tuple(dilation))
    module = int8(conv) if seed % 2 else compress_at_random(conv, draw)
    assert taps.keeps_size(nn.Conv2d(1, 1, (3, 5), padding=(1, 2))) and not taps.keeps_size(nn.Conv2d(1, 1, 3))
    check(module, torch.randn(3, 64, *(draw.randint(3, [40, 9, 5][axes - 1]) for _ in range(axes))))


class Stage(nn.Module):
    def __init__(self, use):
        super().__init__()
        self.conv, self.norm, self.relu = nn.Conv2d(16, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(inplace=True)
        for tensor in self.norm.state_dict().values():
            tensor.copy_(torch.rand(tensor.shape) + 0.5)
        self.use = use

    def forward(self, x):
        return self.use(self, self.conv(x), x)


@pytest.mark.parametrize("sparsity", [None, 0.5])
@pytest.mark.parametrize(
    "use",
    [
        lambda self, y, x: self.relu(self.norm(y)),
        lambda self, y, x: self.norm(y) + y,
        lambda self, y, x: self.norm(self.relu(y)) + y,
        lambda self, y, x: [z := self.norm(y), self.relu(z), z][2],
        lambda self, y, x: self.relu(self.norm(y.mul_(-2)).add_(x)),
        lambda self, y, x: self.relu(self.norm(y).__iadd__(x)),
        lambda self, y, x: self.norm(y.add_(x).add_(y)),
        lambda self, y, x: y.add_(x, alpha=2),
        lambda self, y, x: self.relu(self.norm(y) + x) * y,
        lambda self, y, x: [z := self.norm(y) + x, x.zero_(), z][2],
        lambda self, y, x: x.to(memory_format=torch.channels_last) + self.norm(y),
        lambda self, y, x: self.norm(y).add_(x.mT) + y.add(x, alpha=2),
        lambda self, y, x: (2 + y + y) + (x[:1] + y) + self.norm(y).add(other=x),
        lambda self, y, x: x.zero_() + self.norm(y),
        lambda self, y, x: [z := self.relu(self.norm(y).add_(x)), x.zero_(), self.norm(z)][2],
        lambda self, y, x: (
            nn.functional.max_pool2d(self.relu(y), 3, 2, 1) + nn.functional.max_pool2d(y, 2, ceil_mode=True)
        ),
        lambda self, y, x: nn.functional.max_pool2d(y, (2, 3), (1, 2), dilation=(2, 1)).add_(1).view(2, -1),
        lambda self, y, x: self.norm.train()(y),
        lambda self, y, x: torch.from_numpy(copy.deepcopy(self.norm(y)).numpy()),
    ],
)
@torch.no_grad()
def test_a_deferred_output_is_right_whatever_is_done_with_it(use, sparsity):
    stage, x, kinds = int8(Stage(use), sparsity), torch.randn(2, 16, 5, 5), []
    frozen = freeze(copy.deepcopy(stage))
    frozen.use = lambda self, y, x: [kinds.append(type(y)), use(self, y, x)][1]
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(output := frozen(x.clone()), stage(x.clone()), atol=1e-4, rtol=1e-4)
    assert kinds == [DeferredOutput] * 2 and type(output) is torch.Tensor


@torch.no_grad()
def test_a_skip_that_changes_too_early_is_an_error():
    frozen = freeze(int8(Stage(lambda self, y, x: y.add_(x) * x.zero_())))
    with pytest.raises(OBCError, match="changed before the sum was used"):
        frozen(torch.randn(2, 16, 5, 5))


@pytest.mark.parametrize("seed", range(10))
def test_embeddings(form, seed):
    draw = random.Random(seed)
    module = compress_at_random(nn.Embedding(draw.choice([5, 37]), draw.choice([3, 16, 50])), draw)
    remove_rounding_hook(module)
    frozen, ids = freeze(copy.deepcopy(module)), torch.randint(5, (3, 8)).T[::2]
    assert frozen(ids).equal(module(ids)) and frozen(ids.int()).equal(module(ids))
    assert all(frozen.weight[at].equal(module.weight[at]) for at in (ids, slice(1, 4), -ids, 2, ids[0, 0], (ids, 1)))
    with pytest.raises(IndexError):
        frozen(torch.tensor([37]))


@pytest.mark.parametrize("seed", range(4))
def test_inputs_round_as_a_division_does_even_next_to_a_tie(form, seed):
    draw = random.Random(seed)
    grid = ActivationGrid(8, float(torch.tensor(draw.uniform(1e-3, 3))), draw.randrange(256))
    (layer,) = all_layers(nn.Linear(1803, 16))
    matrix, header = stand_in(layer, Level(bits=8))
    packed = layouts.SparseBytes(matrix, replace(header, activation=grid))
    ties = (torch.arange(-300, 300) + 0.5) * grid.scale
    x = torch.cat(
        [ties, ties.nextafter(ties + 1), ties.nextafter(ties - 1), torch.tensor([torch.inf, -torch.inf, 3e38])]
    )
    codes = packed._rounded(x, len(x)).codes[0] + form.input_offset
    assert codes.equal(((grid(x) / grid.scale).round() + grid.zero).byte())
