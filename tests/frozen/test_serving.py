"""A frozen model as servers use it: forked, on several threads, saved meanwhile, and started many times."""

import copy
import json
import os
import socket
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.dlpack import from_dlpack, to_dlpack

from optimum_obc import Compressor, OBCConfig, OBCError, freeze, load, warm_up
from optimum_obc.frozen.kernels import launch, team

from .. import tiny
from .test_freezing import QUICK
from .test_kernels import int8
from .test_methods import LAYOUTS, compressed

pytestmark = tiny.may_warn(tiny.MOSTLY_UNCHANGED, tiny.FEW_SAMPLES, tiny.RUINED, "cannot take the pattern")

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
FORKING = """
import os, signal, sys, torch, optimum_obc
torch.set_num_threads(2)
ids = torch.randint(32, (64, 8))
for frozen in (False, True):
    model = optimum_obc.load(sys.argv[1], frozen=frozen)
    with torch.no_grad():
        torch.ones(1 << 20).sum()  # which starts the threads, as unpacking a large layer does
        expected = model(ids)[0]
        if not os.fork():
            signal.alarm(60)
            os._exit(int(torch.ones(1 << 20).sum() != 1 << 20 or not torch.allclose(model(ids)[0], expected)))
    print(os.wait()[1])
print(*{"datasets", "numba"} & sys.modules.keys())  # which would take a second to start
"""


@needs_fork
def test_a_forked_process_answers(tmp_path):
    compressed("bert", "SparseBytes")[0].save_pretrained(tmp_path)
    result = tiny.python("-c", FORKING, tmp_path, env={"OMP_NUM_THREADS": "2"})
    assert result.stdout.split() == ["0", "0"], result.stderr


@needs_fork
def test_a_real_model_behind_gunicorn(real, tmp_path):
    name, texts = "sentence-transformers/all-MiniLM-L6-v2", [" ".join(tiny.texts(40)[:count]) for count in range(1, 25)]
    compressor = Compressor.from_pretrained(real(name), OBCConfig(**LAYOUTS["BlockedBytes"]))
    compressor.compress(texts[:8], progress=False)
    compressor.save_pretrained(tmp_path)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = "--preload", "--workers=2", "--threads=3", f"--bind=fd://{listener.fileno()}"
        command = sys.executable, "-m", "gunicorn", *options, f"examples.serve:application({str(tmp_path)!r})"
        environment = os.environ | {"OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive", "HOME": str(tmp_path)}
        server = subprocess.Popen(command, cwd=tiny.ROOT, env=environment, pass_fds=[listener.fileno()])
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def ask(text):
            with opener.open(f"http://127.0.0.1:{listener.getsockname()[1]}", text.encode(), 120) as response:
                return torch.tensor(json.load(response))

        try:
            with ThreadPoolExecutor(6) as pool:
                answers = list(pool.map(ask, texts * 3))
        finally:
            server.terminate()
            server.wait(60)
    frozen = load(tmp_path, frozen=True)
    expected = [tiny.output(frozen, dict(compressor.processor(text, return_tensors="pt")))[0].mean(0) for text in texts]
    expected = [x / x.norm() for x in expected]  # as its own modules say
    torch.testing.assert_close(torch.stack(answers), torch.stack(expected * 3), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("layout", ["PackedCodes", "SparseBytes"])
@tiny.may_warn("in its manifest alone")
def test_saving_changes_nothing_while_another_thread_serves(layout, tmp_path):
    model, data = compressed("bert", layout)
    frozen = freeze(copy.deepcopy(model))
    expected, answers = tiny.output(frozen, data[0]), []
    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(lambda: [frozen.save_pretrained(tmp_path / x, format=x) for x in ("packed", "dense") * 3])
        while not saving.done():
            answers.append(tiny.output(frozen, data[0]))
    assert saving.result() and answers and all(tiny.is_close(answer, expected) for answer in answers)


@torch.no_grad()
def test_callers_and_their_hooks_get_plain_tensors():
    model, x = int8(nn.Sequential(nn.Conv2d(16, 16, 3, padding=1), nn.BatchNorm2d(16))), torch.randn(2, 16, 5, 5)
    frozen, seen = freeze(copy.deepcopy(model)), []
    torch.testing.assert_close(from_dlpack(to_dlpack(frozen(x))), model(x), atol=1e-4, rtol=1e-4)
    seen.append(frozen[0](x))
    frozen[0].register_forward_hook(lambda _, __, output: seen.append(output))
    assert {type(y) for y in (frozen(x), *seen)} == {torch.Tensor} and len(seen) == 2


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["bert", "resnet"])
def test_after_warm_up_no_input_needs_another_kernel(name, layout, monkeypatch):
    loaded, frozen = set(), freeze(copy.deepcopy(compressed(name, layout)[0]))

    def function(kernel, version, real=launch.jit.function):
        loaded.add((kernel.name, version))
        return real(kernel, version)

    monkeypatch.setattr(launch.jit, "function", function)
    assert warm_up(frozen) is frozen
    ready = set(loaded)
    for samples, size in [(1, tokens) for tokens in range(1, 9)] + [(2, 9), (3, 16), (40, 16)]:
        x = torch.randint(32, (samples, size)) if name == "bert" else torch.randn(samples, 3, 2 * size, 3 * size)
        tiny.output(frozen, x)
    assert ready and loaded == ready


def test_warm_up_wants_a_frozen_model():
    with pytest.raises(OBCError, match="frozen=True"):
        warm_up(tiny.compressed(*tiny.build("sequential"), bits=4, **QUICK)[0].model)


def test_without_openmp_one_pool_is_kept(monkeypatch):
    module, x = int8(nn.Linear(256, 256)), torch.randn(200, 256)
    frozen = freeze(copy.deepcopy(module))
    monkeypatch.setattr(team, "_openmp", lambda name: None)
    torch.set_num_threads(2)
    for _ in range(20):
        torch.testing.assert_close(frozen(x), module(x), atol=1e-4, rtol=1e-4)
    assert 1 <= len(team._pool()._threads) <= os.cpu_count() and team._pool.cache_info().misses == 1
