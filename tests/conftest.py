import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache

# Before huggingface_hub and onnxruntime are imported. Only the fixture `real` reaches beyond this machine.
_USERS_OWN = {name: os.environ.get(name) for name in ("HF_HOME", "HF_HUB_OFFLINE")}
os.environ.setdefault("OBC_TESTS_HUB", json.dumps(_USERS_OWN))  # which pytest's workers inherit
_HOME = tempfile.TemporaryDirectory()
os.environ.update(HF_HOME=_HOME.name, HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", ORT_DISABLE_TELEMETRY="1")
os.environ.update(HF_HUB_DISABLE_PROGRESS_BARS="1", TRANSFORMERS_VERBOSITY="error", TOKENIZERS_PARALLELISM="false")
os.environ.setdefault("OPTIMUM_OBC_CACHE", f"{_HOME.name}/kernels")  # which the workers and all their children share
os.environ["CI"] = "true"  # or OpenVINO would report its use
if not shutil.which("nvidia-smi"):
    os.environ["TRITON_INTERPRET"] = "1"  # its kernels then run on the CPU

import pytest  # noqa: E402
import torch  # noqa: E402

from optimum_obc import cores  # noqa: E402
from optimum_obc.solvers import admm  # noqa: E402

from . import tiny  # noqa: E402
from .clock import clock  # noqa: E402, F401


def pytest_configure(config):
    """In pyproject.toml, this would import the package before the variables above are set."""
    config.addinivalue_line("filterwarnings", "error::optimum_obc.errors.OBCWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)  # tiny tensors are faster so


@pytest.fixture(autouse=True)
def quiet_machine(monkeypatch):
    """The other workers take cores, and no test may depend on that."""
    monkeypatch.setattr(cores, "_WINDOW", math.inf)


@pytest.fixture(autouse=True)
def few_steps(request, monkeypatch):
    """Outside the solvers' own tests, ADMM takes fewer steps. On tiny layers, they are most of the time."""
    if request.path.parent.name != "solvers":
        steps = 4 if request.path.name == "test_devices.py" else tiny.ADMM_STEPS
        monkeypatch.setattr(admm, "STEPS", dict.fromkeys(admm.STEPS, steps))


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def folders(tmp_path_factory):
    """Saved models with their processors, and data files for them."""
    return tiny.save_folders(tmp_path_factory.mktemp("models"))


@pytest.fixture(scope="session")
def real():
    """A function from a pretrained model's name to its folder in the user's own cache. Offline, the test is skipped."""
    settings = os.environ | json.loads(os.environ["OBC_TESTS_HUB"])
    environment = {name: value for name, value in settings.items() if value is not None}
    files = ["*.json", "*.txt", "*.model", "model.safetensors"]

    @cache
    def download(name):
        script = f"import huggingface_hub as hub; print(hub.snapshot_download({name!r}, allow_patterns={files}))"
        return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)

    def folder(name):
        if download(name).returncode:
            pytest.skip(f"{name} cannot be downloaded: {download(name).stderr.strip().splitlines()[-1]}")
        return download(name).stdout.splitlines()[-1]

    return folder
