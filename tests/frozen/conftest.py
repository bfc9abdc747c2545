import pytest

from optimum_obc.frozen import layouts
from optimum_obc.frozen.kernels import forms
from optimum_obc.frozen.kernels.language import Kernel

from . import written_out

EVERY_FORM = [written_out.runnable(form) for form in forms.FORMS]
SHARES = 4


def pytest_generate_tests(metafunc):
    if "form" in metafunc.fixturenames:
        metafunc.parametrize("form", EVERY_FORM, ids=lambda form: form.name, indirect=True)


def pytest_collection_modifyitems(items):
    """This processor's best form takes every seed, and the others share them out."""

    def is_kept(given):
        if "form" not in given or "seed" not in given or given["form"] is forms.best_form():
            return True
        return (given["seed"] + given["seed"] // SHARES) % SHARES == EVERY_FORM.index(given["form"]) % SHARES

    items[:] = [item for item in items if is_kept(item.callspec.params if hasattr(item, "callspec") else {})]


@pytest.fixture
def form(request, monkeypatch):
    monkeypatch.setattr(forms, "best_form", lambda: request.param)
    monkeypatch.setattr(layouts, "_time_in_onednn", lambda: 1.0)  # a timing of this form would be kept for later tests
    monkeypatch.setattr(Kernel, "call", written_out.call)
    return request.param
