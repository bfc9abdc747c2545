"""Limits on memory hold, and running out of it is said as what it is."""

import pytest
import torch

from optimum_obc import Compressor, OBCConfig, OBCError
from optimum_obc.calibration import resources
from optimum_obc.frozen import taps
from optimum_obc.layers.state import compressed_layers

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.MOSTLY_UNCHANGED)


@pytest.mark.parametrize(
    "message",
    [
        "DefaultCPUAllocator: not enough memory: you tried to allocate 4 bytes.",
        "MPS backend out of memory",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    ],
)
@pytest.mark.parametrize("in_backward_pass", [False, True])
def test_memory_that_runs_out_is_no_reason_for_a_worse_method(message, in_backward_pass):
    def fail(module, inputs, output):
        if output.requires_grad == in_backward_pass:
            raise RuntimeError(message)

    model, data = tiny.build("bert")
    model.qa_outputs.register_forward_hook(fail)
    with pytest.raises(OBCError, match="Memory ran out"):
        Compressor(model, OBCConfig(bits=4)).compress(data, progress=False)


def test_logits_count_towards_the_limit():
    model, sizes = tiny.llama(1, vocab_size=32_000), []
    model.lm_head.register_forward_hook(lambda *call: sizes.append(call[-1].nbytes))
    compressor, data = Compressor(model, OBCConfig(bits=4)), tiny.tokens(2, 32, 24)
    estimate = compressor.estimate(data, memory_limit=50e6, progress=False)
    compressor.compress(data, memory_limit=50e6, progress=False)
    assert 3 * max(sizes) < 50e6 and max(sizes) < 1e6 * float(estimate.split(" MB of memory")[0].split()[-1]) < 50e6


@pytest.mark.parametrize(
    "line, folder, limit, usage",
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_control_group_that_others_have_filled(line, folder, limit, usage, tmp_path, monkeypatch):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"7:cpu:/other\n{line}\n")
    for path, most in ((tmp_path / folder, "1000000"), (tmp_path / folder / "step", "max")):
        (path / limit).write_text(most)
        (path / "memory.stat").write_text(f"{usage} 900000\nfile 50000\n")
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(resources, "_CONTROL_GROUPS", tmp_path)
    assert resources.free_memory() == 100_000


def test_weights_past_the_limit_lie_in_files_and_are_the_same(tmp_path):
    model, data = tiny.llama(10, initializer_range=0.05), tiny.tokens(1, 4)
    limited, free = (
        tiny.compressed(model, data, {"memory_limit": limit, "batch_size": 1}, bits=8, work_dir=folder)[0].model
        for limit, folder in ((300e3, tmp_path), (None, None))
    )
    in_memory = [x.parameter.nbytes for x in compressed_layers(limited) if x.parameter.untyped_storage().resizable()]
    assert 0 < sum(in_memory) <= 300e3 / 4 < sum(x.parameter.nbytes for x in compressed_layers(limited))
    assert tiny.error(limited, free, data) < tiny.ROUNDING and not list(tmp_path.glob("spill*"))
    with torch.no_grad():
        limited.model.layers[-1].mlp.up_proj.weight.zero_()
    assert tiny.error(limited, free, data) > tiny.ROUNDING


def test_many_sizes_of_image_leave_little_behind():
    window = taps.Window((7, 7), (1, 1), (2, 2), (3, 3, 3, 3), "zeros")
    sizes = [taps.sources_of((200, width), window).nbytes for width in range(200, 230)]
    assert sum(sizes) > 40e6 and sum(x.nbytes for x in taps.sources_of.cache.values()) < 10e6
