"""Every number format, in every solver and back end, against brute force and against other libraries."""

import gguf
import pytest
import torch
from compressed_tensors.quantization import preset_name_to_scheme
from compressed_tensors.quantization.lifecycle.forward import fake_quantize
from compressed_tensors.quantization.utils import compute_dynamic_scales_and_zp

from optimum_obc import OBCConfig, solve_layer
from optimum_obc.checkpoint.exports.ggml_blocks import to_blocks
from optimum_obc.config.level import METHODS, Level
from optimum_obc.number_formats import Integers
from optimum_obc.number_formats.inputs import outer_scale
from optimum_obc.number_formats.schemes import GGUF_TYPES, SCHEMES
from optimum_obc.number_formats.tables import FP8, FP8_POINTS
from optimum_obc.solvers import exact
from optimum_obc.solvers.hessian import invert
from optimum_obc.solvers.matrix import CompressedMatrix
from optimum_obc.solvers.problem import Problem
from optimum_obc.solvers.scales import range_grid, weighted_search
from optimum_obc.solvers.sweep import Sweeper
from optimum_obc.storage.packed import Header, pack, read_header, unpack

from . import printed


def rounded(scheme, rows=5, columns=512, dtype=torch.float32):
    """With long tails, a group of zeros, a group that is all positive, and one that is tiny."""
    weight = torch.randn(1, rows, columns) ** 3 / 50
    weight[0, 0, :32], weight[0, 1, :32], weight[0, 2, :32] = 0, weight[0, 1, :32].abs() + 0.1, 1e-12
    grid = weighted_search(weight, SCHEMES[scheme].weights, torch.rand(1, columns) + 0.1, dtype)
    return weight, CompressedMatrix(torch.ones_like(weight, dtype=torch.bool), grid.encode(weight), grid)


def all_points(grid, columns):
    """What each weight may be, as `[rows, columns, codes]`."""
    codes = range(getattr(grid.format, "unused", 0), len(grid.format.points) or 2**grid.format.bits)
    shape = (*grid.scale.shape[:2], columns)
    return torch.stack([grid.decode(torch.full(shape, code, device=grid.scale.device))[0] for code in codes], -1).cpu()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_codes_are_the_nearest_and_survive_packing(scheme, dtype):
    weight, matrix = rounded(scheme, 130 if scheme == "FP8_BLOCK" else 5, dtype=dtype)
    least = (all_points(matrix.grid, 512) - weight[0, ..., None]).abs().amin(-1)
    torch.testing.assert_close((matrix.weight - weight)[0].abs(), least, atol=1e-6, rtol=1e-4)
    assert (matrix.weight - weight).square().sum() < 12 * 4.0 ** -min(
        matrix.grid.format.bits, 5
    ) * weight.square().sum()
    packed = pack(matrix, Header.of(tuple(weight.shape), dtype, Level().with_scheme(scheme), 0))
    assert unpack(packed, tuple(weight.shape)).weight.equal(matrix.weight)
    assert read_header(packed).version == (1 if scheme in ("W8A16", "W8A8") else 4)


@pytest.mark.parametrize("scheme", GGUF_TYPES)
def test_llama_cpps_own_code_decodes_our_blocks_to_the_same_bits(scheme):
    weight, matrix = rounded(scheme)
    blocks = to_blocks(matrix)
    decoded = gguf.dequantize(blocks.reshape(5, -1), gguf.GGMLQuantizationType[scheme])
    assert torch.from_numpy(decoded).equal(matrix.weight[0])
    assert sum(Header.of(tuple(weight.shape), torch.float32, Level().with_scheme(scheme), 0).sections) == blocks.size


@pytest.mark.parametrize("scheme", ["Q4_0", "Q4_1", "Q5_0"])
def test_the_search_beats_llama_cpps_plain_rounding(scheme):
    weight, kind = torch.randn(1, 8, 256), gguf.GGMLQuantizationType[scheme]
    grid = weighted_search(weight, SCHEMES[scheme].weights, torch.ones(1, 256), torch.float32)
    theirs = torch.from_numpy(gguf.dequantize(gguf.quantize(weight.numpy(), kind), kind))
    assert (grid.decode(grid.encode(weight)) - weight).square().sum() < 0.95 * (theirs - weight).square().sum()


def test_the_points_of_fp8_are_torchs():
    values = torch.arange(256, dtype=torch.uint8).view(FP8).float()
    assert values[values.isfinite()].unique().tolist() == list(FP8_POINTS)


@pytest.mark.parametrize("scheme", ["W8A8", "FP8_DYNAMIC", "FP8_BLOCK", "NVFP4"])
def test_inputs_are_rounded_as_compressed_tensors_does(scheme):
    x, settings = torch.randn(2, 3, 256), preset_name_to_scheme(scheme, ["Linear"]).input_activations
    outer = outer_scale(float(x.abs().max()))
    divisor = torch.tensor([1 / outer]) if scheme == "NVFP4" else None
    theirs = fake_quantize(
        x, *compute_dynamic_scales_and_zp(x, settings, None, divisor), settings, global_scale=divisor
    )
    assert torch.isclose(SCHEMES[scheme].inputs(x, outer), theirs, atol=1e-5).float().mean() > 0.995


@pytest.mark.parametrize("scheme", ["Q4_0", "IQ4_NL", "Q4_1", "Q3_K", "Q4_K", "NVFP4A16", "MXFP4A16", "FP8_BLOCK"])
def test_every_method_beats_the_nearest_codes(scheme):
    weight, hessian = printed.random_layer(4, 256)
    grid = weighted_search(weight[None], SCHEMES[scheme].weights, hessian.diagonal()[None], torch.float64)
    plain = printed.relative_loss(weight, grid.decode(grid.encode(weight[None]))[0], hessian)
    for method in METHODS:
        result = solve_layer(weight.float(), hessian.float(), OBCConfig(scheme=scheme, method=method))
        assert printed.relative_loss(weight, result.weight, hessian) < 0.8 * plain


def check_the_greedy_loop(scheme, columns, dtype, device):
    weight, hessian = printed.random_layer(2, columns)
    curvature = invert(hessian[None].to(device), 0.01, dtype == torch.float64)
    problem = Problem.alone(weight[None].to(device, dtype), curvature, Level().with_scheme(scheme), dtype)
    grid = problem.searched_grid(problem.weight)
    ours = exact.quantize(problem, CompressedMatrix(problem.support, problem.weight), grid).weight[0].cpu().double()
    points = all_points(grid, columns).double()
    reach = points.diff().abs().amax(-1) / 2
    expected = [printed.quantize_row_to_points(weight[r], printed.damped(hessian), points[r], reach[r]) for r in (0, 1)]
    torch.testing.assert_close(ours, torch.stack(expected), atol=1e-5, rtol=1e-5)


def check_the_sweep(format, rows, columns, block, dtype, device):
    weight, hessian = printed.random_layer(rows, columns)
    blocks = torch.stack([printed.random_layer(1, block or 1, seed)[1] for seed in range(rows // (block or 1))])
    hessian, start = printed.damped(hessian), weight[None].to(device, dtype)
    grid = range_grid(start, format, dtype)
    ours = Sweeper(hessian[None].to(start)).round(start, start != 0, grid, blocks.to(start) if block else None)
    parts = zip(weight.split(block or 1), blocks, all_points(grid, columns).double().split(block or 1), strict=True)
    expected = torch.cat([printed.gptq(part, hessian, own, points) for part, own, points in parts])
    # In float32, a near tie may fall the other way.
    agreeing = torch.isclose(ours.weight[0].cpu().double(), expected, atol=1e-5).float().mean()
    assert agreeing >= (1 if dtype == torch.float64 else 0.9)


def check_the_search(format, columns, device):
    weight, importance, candidates = torch.randn(2, 3, columns).to(device), torch.rand(2, columns).to(device), []
    format.search(weight, torch.float32, lambda grids: candidates.extend(grids) or grids[0])

    def errors(grid):
        squares = (grid.decode(grid.encode(weight)) - weight).square() * importance[:, None]
        return torch.stack([part.sum(-1) for part in squares.split(format.group_size or columns, -1)])

    least = torch.stack(list(map(errors, candidates))).amin(0)
    torch.testing.assert_close(errors(weighted_search(weight, format, importance, torch.float32)), least)


SEARCHED = [(Integers(3, False, 20), 50), (Integers(4, True, signed=True), 300)]
SEARCHED += [(SCHEMES[name].weights, 64) for name in ("IQ4_NL", "Q4_1")]


@pytest.mark.parametrize("scheme", ["Q4_0", "IQ4_NL", "MXFP4A16"])
def test_the_greedy_loop_with_signed_scales_and_tables(scheme, backend, device):
    check_the_greedy_loop(scheme, 96, torch.float64, device)


@pytest.mark.parametrize("block", [0, 8])
@pytest.mark.parametrize("format", [Integers(3, False, 20), *(SCHEMES[x].weights for x in ("IQ4_NL", "Q4_1"))])
def test_the_sweep_is_obs_in_a_fixed_order(format, block, backend, device):
    check_the_sweep(format, 16, 96, block, torch.float64, device)


@pytest.mark.parametrize("format, columns", SEARCHED)
def test_the_search_finds_the_best_candidate(format, columns, backend, device):
    check_the_search(format, columns, device)
