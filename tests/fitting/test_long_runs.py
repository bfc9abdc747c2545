import copy
import gc
import os
import signal
import threading
from functools import partial

import pytest
import torch
from torch import nn

from optimum_obc import Compressor, OBCConfig, OBCError, OBCWarning
from optimum_obc.fitting import layer
from optimum_obc.pipeline import estimate
from optimum_obc.solvers import kernel

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)


@pytest.fixture
def solves(monkeypatch):
    """Counts the solves, and raises `solves.error` in place of the one numbered `solves.fatal`."""

    def solve(*arguments, real=layer.solve):
        solve.count += 1
        if solve.count == solve.fatal:
            raise solve.error
        return real(*arguments)

    solve.count, solve.fatal, solve.error = 0, None, KeyboardInterrupt()
    monkeypatch.setattr(layer, "solve", solve)
    return solve


def is_untouched(model, original):
    def state(module):
        return vars(module).keys(), module.training, len(module._forward_hooks), len(module._forward_pre_hooks)

    return tiny.same_weights(model, original) and list(map(state, model.modules())) == list(
        map(state, original.modules())
    )


@pytest.mark.parametrize("sequential", [False, True])
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, solves, sequential):
    model, data = tiny.build("bert")
    settings = {
        "sparsity": "2:4",
        "bits": 4,
        "activation_bits": 8,
        "ffn_sparsity": 0.5,
        "sequential": sequential,
        "method": "exact",
    }
    expected, original = tiny.compressed(model, data, **settings)[0].model, copy.deepcopy(model)
    solves.count, solves.fatal = 0, 8  # in the middle of layers that share an input
    with pytest.raises(KeyboardInterrupt):
        Compressor(model, OBCConfig(**settings), work_dir=tmp_path).compress(data)
    assert is_untouched(model, original) and model.config.intermediate_size == 32
    assert tiny.same_weights(tiny.compressed(model, data, work_dir=tmp_path, **settings)[0].model, expected)
    assert solves.count == 12 + 1


def test_other_weights_data_or_settings_never_reuse_work(tmp_path, solves):
    model, data = tiny.mlp(), tiny.vectors()
    runs = [
        (model, data, {}),
        (tiny.mlp(), data, {}),
        (model, data[1:], {}),
        (model, data, {"damping": 0.1}),
        (model, data, {"sequential": False}),
    ]
    for network, batches, settings in runs * 2:
        tiny.compressed(network, batches, bits=4, work_dir=tmp_path, **settings)
    assert solves.count == 3 * len(runs)


def test_damaged_work_is_done_again(tmp_path):
    model, data = tiny.mlp(), tiny.vectors()
    expected = tiny.compressed(model, data, bits=4, work_dir=tmp_path)[0].model
    path = next(tmp_path.rglob("*.safetensors"))
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    with pytest.warns(OBCWarning, match="damaged"):
        assert tiny.same_weights(tiny.compressed(model, data, bits=4, work_dir=tmp_path)[0].model, expected)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(
    "fault, message", [("input", "0: .*infinity"), ("weight", "weight of 4 holds NaN"), ("solver", "2: lost")]
)
def test_a_failure_names_the_layer_and_leaves_the_model_as_it_was(solves, fault, message, sequential):
    model, data = tiny.mlp().train(), tiny.vectors()
    if fault == "input":
        data[-2][0, 0] = torch.inf
    solves.fatal, solves.error = 2, OBCError("lost")
    if fault == "weight":
        model[4].weight.data[0, 0] = torch.inf
    original = copy.deepcopy(model)
    with pytest.raises(OBCError, match=message):
        Compressor(model, OBCConfig(bits=4, activation_bits=8, sequential=sequential)).compress(data)
    assert is_untouched(model, original)


def test_ctrl_c_stops_a_layer_before_its_rows_are_done(monkeypatch, request):
    gc.collect()  # Python drops an interrupt that lands in a finalizer, and earlier tests leave many
    # A job in a shell's background starts with Ctrl-C ignored.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    model, rows, once = nn.Linear(1024, 2048), [], threading.Lock()
    original = copy.deepcopy(model)

    def run_rows(*arguments, real=kernel.run_rows):
        rows.append(len(arguments[2]))
        if once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        return real(*arguments)

    monkeypatch.setattr(kernel, "run_rows", run_rows)
    with pytest.raises(KeyboardInterrupt):
        Compressor(model, OBCConfig(sparsity="2:4", objective="layer")).compress([torch.randn(2, 1024, 1024)])
    assert sum(rows) < 512 and is_untouched(model, original)


@pytest.mark.parametrize("objective", ["layer", "model"])
def test_what_cannot_fit_is_refused_with_the_remedy(solves, objective):
    with pytest.raises(OBCError, match=r"16384 columns.*ignore=\['4'\]"):
        tiny.compressed(tiny.mlp(16, 16, 16384, 4), tiny.vectors(), {"memory_limit": 1e9}, bits=4, objective=objective)
    assert not solves.count


def test_hessians_that_do_not_fit_together_take_several_passes(monkeypatch):
    model, data = tiny.build("bert")
    expected = tiny.compressed(model, data, bits=4, **tiny.PAPER)[0].model
    monkeypatch.setattr("optimum_obc.calibration.inputs._MOST_STATISTICS", 1)
    assert tiny.same_weights(tiny.compressed(model, data, bits=4, **tiny.PAPER)[0].model, expected)


def test_the_estimate_names_fast_where_exact_would_take_hours(monkeypatch):
    monkeypatch.setattr(estimate, "_product_rate", lambda *_: 1e9)
    model = nn.Linear(4096, 1024)
    original, text = (
        copy.deepcopy(model),
        Compressor(model, OBCConfig(bits=4, objective="layer")).estimate([torch.randn(8, 4096)], memory_limit=4e9),
    )
    assert 'hours on layers this wide. With method="fast"' in text and is_untouched(model, original)
