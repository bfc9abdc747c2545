import pytest

from optimum_obc.solvers import backends, exact, scales, sweep


def triton_backend():
    pytest.importorskip("triton")
    from optimum_obc.solvers.gpu import greedy, rounding

    return backends.TORCH._replace(greedy=greedy.run, sweep=rounding.sweep, best_scales=rounding.best_scales)


def use(backend, monkeypatch):
    for module in (exact, scales, sweep):
        monkeypatch.setattr(module, "backend_for", lambda _: backend)
    return backend


@pytest.fixture(params=["numba", "torch"])
def backend(request, monkeypatch, device):
    if request.param == "numba" and device.type != "cpu":
        pytest.skip("Numba's kernels run on CPUs")
    return use(backends.TORCH if request.param == "torch" else backends.numba_backend(), monkeypatch)
