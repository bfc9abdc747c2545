import json
import re

import pytest
import torch
from huggingface_hub import ModelCard
from torch import nn

from optimum_obc import load
from optimum_obc.checkpoint.card import model_card

from .. import tiny
from ..hub_server import serving

COME_BACK = """
import sys, torch, transformers, optimum_obc
ids = torch.arange(5, 25)[None]
plain = transformers.AutoModelForQuestionAnswering.from_pretrained("me/cli")
torch.save([model(ids).start_logits for model in (plain, optimum_obc.load("me/cli"))], sys.argv[1])
plain.push_to_hub("me/own", max_shard_size="5KB")
plain.push_to_hub("me/own", commit_message="Again")

optimum_obc.load("me/many", subfolder="small").push_to_hub("me/carded")
optimum_obc.load("me/many", subfolder="small").push_to_hub("me/carded")
licensed = optimum_obc.Compressor.from_pretrained("me/source", optimum_obc.OBCConfig(head_sparsity=0.5))
licensed.compress(["the cat sat under the blue tree", "a dog ran"])
licensed.push_to_hub("me/heir")
for cut in (optimum_obc.load("me/heir"), type(plain).from_pretrained("me/heir")):
    assert torch.allclose(cut(ids).start_logits, licensed.model(ids).start_logits, atol=1e-5)

compressor = optimum_obc.Compressor.from_pretrained("me/cli", optimum_obc.OBCConfig(sparsity=0.5))
compressor.compress(["the cat sat under the blue tree"] * 9)
options = {"private": True, "revision": "small", "token": "hf_other", "commit_message": "Hello"}
compressor.push_to_hub("me/api", **options, scores={"f1": 61.5})
try:
    compressor.push_to_hub("me/forbidden")
except optimum_obc.OBCError as error:
    print(error)
"""
CARD = "---\nlicense: mit\ntags:\n- mine\nlanguage:\n- fr\n---\n# Title\n\nMy own words.\n"
CLI = "from optimum.commands.optimum_cli import main; main()"


@pytest.fixture
def hub(tmp_path):
    with serving(tmp_path / "home") as server:
        yield server


def test_from_the_command_line_to_the_hub_and_back(hub, folders, tmp_path):
    flags = "--model", folders / "qa", "--dataset", folders / "squad.jsonl", "--bits", 4, "--output", tmp_path / "local"
    result = tiny.python("-c", CLI, "obc", "compress", *flags, "--push-to-hub", "me/cli", env=hub.env, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    others = {"pytorch_model.bin": b"large", "model.onnx": b"large"}
    hub.repos["me/many"] = others | {f"small/{name}": x for name, x in (hub.repos["me/cli"] | others).items()}
    hub.repos["me/carded"] = {"README.md": CARD.encode(), "model.onnx": b"old", "model-00001-of-00002.safetensors": b""}
    hub.repos["me/source"] = {path.name: path.read_bytes() for path in (folders / "qa").iterdir()}
    hub.repos["me/source"] |= {"README.md": CARD.encode(), "LICENSE": b"Mine."}
    result = tiny.python("-c", COME_BACK, tmp_path / "logits.pt", env=hub.env | {"TMPDIR": str(tmp_path)})
    assert result.returncode == 0, result.stderr

    expected = tiny.output(load(tmp_path / "local"), torch.arange(5, 25)[None])
    assert all(tiny.is_close(logits, expected) for logits in torch.load(tmp_path / "logits.pt"))
    assert hub.repos["me/own"].keys() == {"README.md", "config.json", "model.safetensors", "obc.json"}
    assert hub.repos["me/own"]["model.safetensors"] == hub.repos["me/cli"]["model.safetensors"]
    assert "tokenizer.json" in hub.repos["me/api"] and b"| f1 | 61.5 |" in hub.repos["me/api"]["README.md"]
    for secret in (str(folders.parent), "hf_dummy", "hf_other", "under the blue", tiny.questions()[0]["context"]):
        assert not any(secret.encode() in content for files in hub.repos.values() for content in files.values())

    card, heir = (ModelCard(hub.repos[name]["README.md"].decode()) for name in ("me/carded", "me/heir"))
    assert card.data.license == "mit" and card.data.tags[:2] == ["mine", "optimum-obc"] and card.data.language == ["fr"]
    assert "My own words." in card.text and card.text.count("## Compression") == 1
    assert heir.data.license == "mit" and "My own" not in heir.text and hub.repos["me/heir"]["LICENSE"] == b"Mine."
    assert "model.onnx" in hub.repos["me/carded"] and "also holds model.onnx" in result.stderr
    assert "model-00001-of-00002.safetensors" not in hub.repos["me/carded"]
    assert not any(name.endswith((".bin", ".onnx")) for name in hub.sent)

    sent = {path: body for path, token, body in hub.requests if token == "Bearer hf_other"}
    assert b"private" in sent["/api/repos/create"] and b"Hello" in sent["/api/models/me/api/commit/small"]
    assert (
        load(re.search(r"the checkpoint is in (\S+)\. ", result.stdout)[1]).config.quantization_config.sparsity == 0.5
    )


def test_text_from_users_stays_text_in_the_card(tmp_path):
    model = nn.Sequential()
    model.add_module("a|b\n# <img src=x> [link](http://x)", nn.Linear(16, 4))
    tiny.compressed(model, tiny.vectors(), bits=4)[0].save_pretrained(tmp_path, scores={"`f1`": 1})
    manifest = json.loads((tmp_path / "obc.json").read_text()) | {"base_model": "x\n---\nlicense: mit"}
    card = ModelCard(model_card(manifest, "me/model", None))
    assert (
        card.data.base_model == manifest["base_model"] and card.data.license is None and "quantized" in card.data.tags
    )
    assert not any(markup in card.text for markup in ("<img", "[link]", "://", "a|b", "`f1`", "\n# <", "\n---\n"))
