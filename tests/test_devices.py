"""The pipeline on emulated GPUs."""

import copy
import datetime
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, distributed, load, precision, solve_layer, stopwatch
from optimum_obc.cli.devices import place
from optimum_obc.onnx.graph import in_float32
from optimum_obc.pipeline import estimate
from optimum_obc.runtimes import speed
from optimum_obc.solvers import backends

from . import tiny
from .devices import emulated

pytestmark = tiny.may_warn(tiny.RUINED, tiny.FEW_SAMPLES)

GPU = torch.device("cuda:0")
SETTINGS = {
    "sparsity": "2:4",
    "bits": 4,
    "activation_bits": 8,
    "embedding_bits": 8,
    "correction": "match",
    "tuning_steps": 2,
}


def test_the_emulator_enforces_torchs_rules():
    with emulated() as gpu:
        x = torch.ones(256).cuda()
        x.add(1)
        assert x.device == GPU and gpu.used[GPU] == 1024 and gpu.peak[GPU] == 2048
        for fault in (lambda: x + torch.ones(256), lambda: x + x.to("cuda:1"), x.numpy, x.to("mps").double):
            with pytest.raises((RuntimeError, TypeError)):
                fault()


@pytest.mark.parametrize(
    "name, home, device, settings",
    [
        ("bert", "cuda", None, SETTINGS | {"ffn_sparsity": 0.5}),
        ("bert", "mps", None, SETTINGS | {"ffn_sparsity": 0.5}),
        ("bert", "cpu", "cuda", SETTINGS),
        ("convnet", "cuda", None, {"budget": Budget("flops", 2), "correction": "batchnorm"}),
        ("convnet", "mps", None, {"sparsity": 0.5, "sequential": False}),
        ("convnet", "cpu", "cuda", {"sparsity": 0.5, "block_size": 4, "method": "exact"}),
        ("mixtral", "cuda", None, {"bits": 4}),
    ],
)
def test_the_pipeline_wherever_the_model_is(name, home, device, settings, tmp_path):
    small = {"layers": 1, "hidden_size": 8, "intermediate_size": 16}
    model, data = (tiny.bert(**small), tiny.tokens(2)) if name == "bert" else tiny.build(name)
    expected = tiny.error(tiny.compressed(model, data, **settings)[0].model, model, data)
    moved = copy.deepcopy(model)
    with emulated():
        compressor = Compressor(moved.to(home), OBCConfig(**settings), device=device)
        compressor.compress(data, progress=False, force=True)
        assert {weight.device.type for weight in moved.parameters()} == {home}
        moved.cpu()
    compressor.save_pretrained(tmp_path)
    assert tiny.error(load(tmp_path, tiny.fresh(name)), model, data) == pytest.approx(expected, rel=0.5)


class Spread(nn.Module):
    def __init__(self):
        super().__init__()
        self.blocks = nn.ModuleList(nn.Sequential(*tiny.mlp(16, 16, 16), nn.LayerNorm(16)) for _ in range(2))

    def forward(self, x):
        for block in self.blocks:
            x = x.to(block[0].weight.device)
            x = x + block(x)
        return x


def test_a_model_over_two_gpus():
    model, data = Spread(), tiny.vectors()
    with emulated() as gpu:
        for index, block in enumerate(model.blocks):
            block.to(f"cuda:{index}")
        report = Compressor(model, OBCConfig(sparsity=0.75, tuning_steps=4)).compress(data, progress=False)
    assert "tuned" in report.divergence and len(gpu.peak) == 2


@pytest.mark.parametrize("home, most", [("cuda", 2.2), ("cpu", 1.0)])
def test_a_deep_model_fits_in_a_small_gpu(home, most, monkeypatch):
    """On the CPU, it is streamed. Its layers then compute on the GPU all the same."""
    quick = backends.TORCH._replace(sweep=lambda task: (task.weight / task.scale).round().clamp(task.low, task.high))
    monkeypatch.setattr(backends, "TORCH", quick)
    monkeypatch.setattr(estimate, "_product_rate", lambda *_: 1e12)  # whose matrix is larger than this model
    model = tiny.llama(10, hidden_size=64, intermediate_size=64, initializer_range=0.02)
    weights, data, places = sum(weight.nbytes for weight in model.parameters()), tiny.tokens(1, 2, 8), set()
    model.model.layers[-1].mlp.down_proj.register_forward_hook(lambda *call: places.add(call[-1].device))
    with emulated(int(most * weights)) as gpu:
        Compressor(model.to(home), OBCConfig(bits=4), device=GPU).compress(data, progress=False)
        assert {weight.device.type for weight in model.parameters()} == {home}
    assert places == {GPU} and gpu.peak[GPU] <= most * weights


def test_an_inherited_precision_stays_inherited():
    program = """if True:
        import torch
        from optimum_obc.precision import full_precision
        torch.backends.fp32_precision = "tf32"
        with full_precision():
            print(torch.backends.cuda.matmul.fp32_precision)
        print(torch.backends.cuda.matmul.fp32_precision)
        torch.backends.fp32_precision = "ieee"
        print(torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision)"""
    assert tiny.python("-c", program).stdout.split() == ["ieee", "tf32", "ieee", "ieee"]


def test_the_fastest_products_keep_all_of_float32():
    a, b = torch.randn(300, 400), torch.randn(400, 500)
    with precision.fastest_products():
        assert torch.allclose((a @ b).double(), a.double() @ b.double(), atol=1e-3)  # bfloat16 is off by 0.1


def test_a_run_times_torchs_usual_products_and_leaves_them_on(monkeypatch):
    monkeypatch.setattr(precision, "_onednn_is_faster_and_exact", lambda: True)
    model, matmul, seen, timed = tiny.mlp(), torch.backends.mkldnn.matmul, set(), set()
    before = matmul.fp32_precision

    def note(*_):
        seen.add(matmul.fp32_precision)
        if not timed:
            stopwatch.time_in_turns({"call": lambda: timed.add(matmul.fp32_precision)})

    model.register_forward_hook(note)
    tiny.compressed(model, tiny.vectors(), bits=8)
    assert (seen, timed, matmul.fp32_precision) == ({"bf16"}, {"ieee"}, before)


def test_the_stopwatch_waits_for_the_gpus_that_are_in_use(monkeypatch):
    waited = []
    for name, answer in {
        "is_initialized": lambda: True,
        "device_count": lambda: 3,
        "synchronize": waited.append,
    }.items():
        monkeypatch.setattr(torch.cuda, name, answer)
    with emulated():
        held = torch.ones(4).to("cuda:1")
        stopwatch.now()
        assert waited == [held.device.index]


def test_a_cpus_speed_is_timed_on_the_cpu_alone(clock, tmp_path):
    model, places = tiny.mlp(), set()
    clock.surcharge = lambda module: is_timing and places.update(x.device.type for x in module.parameters()) or 0
    is_timing, real = False, stopwatch.time_in_turns

    def watched(calls, seconds=0.0):
        nonlocal is_timing
        is_timing = "product" not in calls
        times, is_timing = real(calls, seconds), False
        return times

    with (
        emulated(),
        mock.patch.object(stopwatch, "time_in_turns", watched),
        mock.patch.object(speed, "time_in_turns", watched),
    ):
        config = OBCConfig(budget=Budget("latency", 1.5, runtime="frozen"))
        Compressor(model.to(GPU), config).compress(tiny.vectors(), progress=False, force=True)
    assert places == {"cpu"}


def test_an_export_takes_no_memory_on_the_gpu():
    with emulated() as gpu:
        model = tiny.mlp().half().to(GPU)
        gpu.peak.clear()
        assert {(x.device.type, x.dtype) for x in in_float32(model).parameters()} == {("cpu", torch.float32)}
        assert not gpu.peak[GPU] and model[0].weight.is_cuda and model[0].weight.dtype == torch.float16


def test_an_embedding_is_rounded_in_chunks():
    model = nn.Sequential(nn.Embedding(40_000, 128), nn.Linear(128, 4))
    with emulated(2 * model[0].weight.nbytes) as gpu:
        Compressor(model.to(GPU), OBCConfig(embedding_bits=8)).compress([torch.randint(9, (4, 4))], progress=False)
    assert gpu.peak[GPU] < 2.2 * model[0].weight.nbytes


def test_cached_memory_counts_as_free():
    with emulated(40 << 20) as gpu:
        compressor = Compressor(nn.Linear(1024, 4).to(GPU), OBCConfig(bits=4, method="fast"))
        gpu.cached = 30 << 20
        assert "on cuda:0" in compressor.estimate([torch.randn(4, 1024)])
        with pytest.raises(OBCError, match="is free"):
            Compressor(nn.Linear(2048, 4).to(GPU), compressor.config).estimate([torch.randn(4, 2048)])


def test_products_and_convolutions_run_in_full_precision(monkeypatch, request):
    backends, seen = (torch.backends.cuda.matmul, torch.backends.cudnn.conv), set()
    for backend in backends:
        request.addfinalizer(partial(setattr, backend, "fp32_precision", backend.fp32_precision))
        backend.fp32_precision = "tf32"

    def spy(*arguments, real=torch.linalg.cholesky_ex):
        seen.update(backend.fp32_precision for backend in backends)
        return real(*arguments)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", spy)
    solve_layer(torch.randn(4, 8), torch.eye(8), OBCConfig(bits=4))
    tiny.compressed(*tiny.build("convnet"), bits=4, method="fast")
    assert seen == {"ieee"} and {backend.fp32_precision for backend in backends} == {"tf32"}


@pytest.mark.parametrize("capacity, expected", [(1 << 30, "Running on cuda:0"), (1000, "The model stays on the CPU")])
def test_the_command_line_uses_a_gpu_if_the_model_fits(capacity, expected, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with emulated(capacity):
        streamed_to = place(model := tiny.mlp())
        assert model[0].weight.is_cuda == ("cuda:0" in expected) == (streamed_to != GPU)
    assert capsys.readouterr().err.startswith(expected)


def test_processes_talk_over_gloo_and_wait_for_an_upload(monkeypatch):
    """Two ranks share one GPU here. Whatever group the caller set up, ours sends only tensors on the CPU."""
    calls = {}
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    answers = {
        "is_initialized": lambda: "backend" in calls,
        "init_process_group": lambda backend: calls.update(backend=backend),
        "get_world_size": lambda: 2,
        "get_rank": lambda: 0,
        "new_group": lambda **options: options,
        "all_reduce": lambda tensor, group: calls.update(device=tensor.device, group=group),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(dist, name, answer)
    monkeypatch.setattr(distributed, "_own_group", distributed._own_group.__wrapped__)
    with emulated():
        assert distributed.ProcessGroup.launched().sum(torch.ones(2).cuda()).is_cuda
    assert calls["backend"] == calls["group"]["backend"] == "gloo" and calls["device"].type == "cpu"
    assert calls["group"]["timeout"] >= datetime.timedelta(days=1)
