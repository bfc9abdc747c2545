"""The pipeline on emulated GPUs."""

import copy
import datetime
import re
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, distributed, load, solve_layer
from optimum_obc.cli.devices import place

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


def test_a_deep_model_takes_little_more_than_its_weights():
    model = tiny.llama(32, hidden_size=64, intermediate_size=176, initializer_range=0.02)
    weights, data = sum(weight.nbytes for weight in model.parameters()), tiny.tokens(2, 2, 16)
    with emulated() as gpu:
        compressor = Compressor(model.to(GPU), OBCConfig(sparsity="2:4", method="fast"))
        estimate = re.search(r"([\d.]+) MB on cuda:0", compressor.estimate(data, progress=False))
        gpu.peak.clear()
        compressor.compress(data, progress=False)
    assert gpu.peak[GPU] <= 1.4 * weights and 0.5 < 1e6 * float(estimate[1]) / (gpu.peak[GPU] - weights) < 2


def test_an_embedding_is_rounded_in_chunks():
    model = nn.Sequential(nn.Embedding(40_000, 128), nn.Linear(128, 4))
    with emulated() as gpu:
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


@pytest.mark.parametrize("capacity, expected", [(1 << 30, "Running on cuda:0"), (1000, "Running on the CPU, since")])
def test_the_command_line_uses_a_gpu_if_the_model_fits(capacity, expected, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with emulated(capacity):
        place(model := tiny.mlp())
        assert model[0].weight.is_cuda == ("cuda:0" in expected)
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
