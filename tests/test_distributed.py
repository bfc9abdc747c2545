import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from . import tiny, two_ranks

pytestmark = tiny.may_warn(tiny.RUINED)

LOOPBACK = {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1), "MASTER_ADDR": "127.0.0.1", "CUDA_VISIBLE_DEVICES": ""}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


def test_two_ranks_share_the_work_survive_a_death_and_match_one(tmp_path, monkeypatch):
    for module, name in ((two_ranks.exact, "_run"), (two_ranks.layer, "solve")):
        monkeypatch.setattr(module, name, getattr(module, name))  # so that they are put back
    (tmp_path / "one").mkdir()
    two_ranks.main(tmp_path / "one")
    alone = json.loads((tmp_path / "one/0.json").read_text())

    # Started by hand, so that no launcher stops the survivor for us.
    processes = LOOPBACK | {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "MASTER_PORT": free_port()}
    with ThreadPoolExecutor() as pool:
        ranks = (processes | {"RANK": rank, "LOCAL_RANK": rank} for rank in "01")
        survivor, victim = pool.map(lambda env: tiny.python("-m", "tests.two_ranks", tmp_path, 3, env=env), ranks)
    assert victim.returncode == 9 and survivor.returncode and "same work_dir to resume" in survivor.stderr

    launch = (
        "-m",
        "torch.distributed.run",
        "--nproc_per_node",
        2,
        "--master_addr",
        "127.0.0.1",
        "--master_port",
        free_port(),
    )
    result = tiny.python(*launch, "-m", "tests.two_ranks", tmp_path, env=LOOPBACK)
    assert result.returncode == 0, result.stderr
    for rank in "01":
        ours = json.loads((tmp_path / f"{rank}.json").read_text())
        assert ours["solves"] == alone["solves"] - 2
        assert 0.4 < ours["rows"] / alone["rows"] < 0.6 and 0.4 < ours["passes"] / alone["passes"] < 0.6
        for mode, losses in alone["losses"].items():
            assert ours["losses"][mode] == pytest.approx(losses, rel=1e-3), mode
