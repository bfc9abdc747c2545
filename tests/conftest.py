import os
import tempfile

# Before huggingface_hub and onnxruntime are imported. No test reaches beyond this machine.
_HOME = tempfile.TemporaryDirectory()
os.environ.update(HF_HOME=_HOME.name, HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", ORT_DISABLE_TELEMETRY="1")
os.environ.update(HF_HUB_DISABLE_PROGRESS_BARS="1", TRANSFORMERS_VERBOSITY="error", TOKENIZERS_PARALLELISM="false")
os.environ["CI"] = "true"  # or OpenVINO would report its use

import pytest  # noqa: E402
import torch  # noqa: E402

from optimum_obc.solvers import admm  # noqa: E402

from . import tiny  # noqa: E402
from .clock import clock  # noqa: E402, F401


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)  # tiny tensors are faster so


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
