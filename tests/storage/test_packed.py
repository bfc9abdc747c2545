import math
import platform
import random
import re
import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch

from optimum_obc import OBCError
from optimum_obc.config.level import Level
from optimum_obc.solvers.matrix import CompressedMatrix
from optimum_obc.solvers.scales import search_grid
from optimum_obc.storage.bits import pack_bits, unpack_bits
from optimum_obc.storage.packed import DTYPES, Header, pack, unpack
from optimum_obc.storage.spill import SpillCache


def random_matrix(seed):
    draw = random.Random(seed)
    block, dtype = draw.choice([1, 1, 4]), draw.choice(DTYPES)
    shape = draw.randint(1, 3), draw.randint(1, 5), draw.randint(1, 9) * block
    level = Level(0.5, block, draw.choice([None, *range(2, 9)]), draw.random() < 0.5, draw.choice([None, 3]))
    mask = (torch.rand(*shape[:2], shape[2] // block) >= draw.choice([0, 0.1, 0.7, 1])).repeat_interleave(block, 2)
    weight = (torch.randn(shape) * mask).to(dtype)
    if not level.bits:
        return CompressedMatrix(mask, weight), Header.of(shape, dtype, level, 0)
    weight = weight.to(torch.promote_types(dtype, torch.float32))
    grid = search_grid(weight, level.format, dtype)
    return CompressedMatrix(mask, grid.encode(weight), grid), Header.of(shape, dtype, level, 0)


def read_as_documented(data):
    """A reader written from docs/formats.md alone, for float32."""
    groups, rows, columns, _, group_size, _, run, _, _, _, bits, symmetric = struct.unpack_from("<3IQ3I2H3B", data, 8)
    position = 54

    def integers(count, width):
        nonlocal position
        stream = int.from_bytes(data[position : (position := position + math.ceil(count * width / 8))], "little")
        return np.array([stream >> (index * width) & (2**width - 1) for index in range(count)], np.uint32)

    size, count = group_size or columns, groups * rows * columns
    grids = groups * rows * math.ceil(columns / size) if bits else 0
    scales = integers(grids, 32).view(np.float32)
    zeros = np.full(grids, 2 ** (bits - 1)) if symmetric else integers(grids, bits)
    kept = np.flatnonzero(integers(count // run, 1).repeat(run)) if run else np.arange(count)
    entries, weight = integers(len(kept), bits or 32), np.zeros(count, np.float32)
    grid = kept // columns * math.ceil(columns / size) + kept % columns // size
    weight[kept] = (entries.astype(int) - zeros[grid]) * scales[grid] if bits else entries.view(np.float32)
    assert position == len(data) and data[:4] == b"OBC\1" and data[4:8] == struct.pack("<I", zlib.crc32(data[8:]))
    return torch.from_numpy(weight).view(groups, rows, columns)


@pytest.mark.parametrize("bits", range(1, 9))
def test_bits_against_python_integers(bits):
    values = np.random.default_rng(bits).integers(0, 2**bits, 21).astype(np.uint8)
    expected = sum(int(value) << (index * bits) for index, value in enumerate(values))
    assert pack_bits(values, bits).tobytes() == expected.to_bytes(math.ceil(21 * bits / 8), "little")
    assert (unpack_bits(pack_bits(values, bits), bits, 21) == values).all()


def test_round_trips_and_the_documented_layout():
    for seed in range(200):
        matrix, header = random_matrix(seed)
        packed = pack(matrix, header)
        assert unpack(packed, header.shape).weight.equal(matrix.weight), seed
        if header.dtype == torch.float32:
            assert read_as_documented(packed.numpy().tobytes()).equal(matrix.weight), seed


def test_fuzzed_bytes_are_read_or_refused_in_little_memory():
    draw, refused = random.Random(0), 0
    samples = [
        (pack(matrix, header).numpy().tobytes(), header.shape) for matrix, header in map(random_matrix, range(20))
    ]
    tracemalloc.start()
    for _ in range(3000):
        original, shape = draw.choice(samples)
        data = bytearray(original[: draw.choice([None, None, None, draw.randint(9, len(original))])])
        for _ in range(draw.randint(1, 3)):
            data[draw.randrange(min(len(data), 70))] = draw.choice([0, 1, 127, 255, draw.randrange(256)])
        data[4:8] = struct.pack("<I", zlib.crc32(data[8:]))  # so that the checks behind the checksum are reached
        try:
            assert unpack(torch.frombuffer(data, dtype=torch.uint8), shape).weight.shape == shape
        except OBCError:
            refused += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused > 1000 and peak < 20e6


def test_a_flipped_bit_and_a_newer_version_are_refused():
    matrix, header = random_matrix(1)
    for place, message in ((-1, "checksum"), (3, "Upgrade")):
        packed = pack(matrix, header)
        packed[place] ^= 4
        with pytest.raises(OBCError, match=message):
            unpack(packed, header.shape)


def test_the_shelf_spills_past_its_limit_and_keeps_the_layout(tmp_path):
    cache = SpillCache(500, tmp_path / "spill")
    tensors = [torch.randn(2, 3, 4, 5).to(dtype, memory_format=torch.channels_last) for dtype in DTYPES]
    items = [cache.put(tensor) for tensor in tensors]
    assert cache.held == 480 and len(list((tmp_path / "spill").iterdir())) == 3
    for item, tensor in zip(items, tensors, strict=True):
        item.copy().zero_()
        assert item.view().equal(tensor) and item.view().stride() == tensor.stride()
    del items, item
    assert cache.held == 0 and not list((tmp_path / "spill").iterdir())


@pytest.mark.parametrize("limit", [0, 1 << 20])
def test_padded_and_broadcast_strides_come_back(limit, tmp_path):
    """CUDA's attention pads its mask to 16 columns, saves a slice of that, and refuses any other strides."""
    mask = torch.randn(2, 1, 13, 16)[..., :13].expand(2, 4, 13, 13)
    back = SpillCache(limit, tmp_path).put(mask, copy=True).view()
    assert back.equal(mask) and back.stride() == mask.stride()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked to")
def test_spilling_hands_freed_memory_back_to_the_system(tmp_path):
    def own_megabytes():
        return int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    pieces = [torch.ones(1 << 14) for _ in range(2048)]  # 128 MB, in pieces that are too small to be mapped
    del pieces[::2]
    before = own_megabytes()
    SpillCache(0, tmp_path).put(torch.ones(1 << 21))
    assert own_megabytes() < before - 32
