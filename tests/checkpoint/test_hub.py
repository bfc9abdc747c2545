import json
import re

import pytest
import torch
import yaml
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
licensed.compress(["the cat sat under the blue tree", "a dog ran"], force=True)
licensed.push_to_hub("me/heir")
for cut in (optimum_obc.load("me/heir"), type(plain).from_pretrained("me/heir")):
    assert torch.allclose(cut(ids).start_logits, licensed.model(ids).start_logits, atol=1e-5)

compressor = optimum_obc.Compressor.from_pretrained("me/cli", optimum_obc.OBCConfig(sparsity=0.5))
compressor.compress(["the cat sat under the blue tree"] * 9, force=True)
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
    flags = "--model", folders / "qa", "--dataset", folders / "squad.jsonl", "--bits", 8, "--output", tmp_path / "local"
    result = tiny.python("-c", CLI, "obc", "compress", *flags, "--push-to-hub", "me/cli", env=hub.env, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    others = {"pytorch_model.bin": b"large", "model.onnx": b"large"}
    hub.repos["me/many"] = others | {f"small/{name}": x for name, x in (hub.repos["me/cli"] | others).items()}
    hub.repos["me/carded"] = {"README.md": CARD.encode()}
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
    assert not any(name.endswith((".bin", ".onnx")) for name in hub.sent)

    sent = {path: body for path, token, body in hub.requests if token == "Bearer hf_other"}
    assert b"private" in sent["/api/repos/create"] and b"Hello" in sent["/api/models/me/api/commit/small"]
    assert "quota exceeded" in result.stdout and "token" not in result.stdout
    assert (
        load(re.search(r"the checkpoint is in (\S+)\.\s", result.stdout)[1]).config.quantization_config.sparsity == 0.5
    )


GUARDS = """
import json, sys, transformers
from optimum_obc import Compressor, OBCConfig, OBCError
from tests import tiny

def attempt(name, call):
    try:
        call()
    except OBCError as error:
        errors[name] = str(error)

def compressed(model, **settings):
    compressor = Compressor(model, OBCConfig(**settings))
    compressor.compress(tiny.tokens(), progress=False)
    return compressor

errors, dense = {}, tiny.llama()
first, again = (tiny.compressed(dense, tiny.tokens(), bits=bits)[0] for bits in (8, 7))
other, ruined = compressed(tiny.llama(), bits=8), compressed(tiny.llama(), sparsity=0.99)
for repo in ("me/ours", "me/replaced"):
    first.push_to_hub(repo, max_shard_size="5KB")
attempt("again", lambda: again.push_to_hub("me/ours"))
attempt("other", lambda: other.push_to_hub("me/ours"))
attempt("overwrite", lambda: other.push_to_hub("me/replaced", overwrite=True))
attempt("dense", lambda: first.push_to_hub("me/dense"))
attempt("bin", lambda: first.model.push_to_hub("me/bin"))
attempt("public", lambda: first.push_to_hub("me/public", private=True))
attempt("pull request", lambda: first.push_to_hub("me/public", revision="small", create_pr=True))
attempt("ruined", lambda: ruined.push_to_hub("me/ruined"))
attempt("ruined model", lambda: ruined.model.push_to_hub("me/ruined"))

own = transformers.AutoModelForCausalLM.from_pretrained("me/dense", cache_dir=sys.argv[1])
compressed(own, bits=8).save_pretrained(sys.argv[1] + "/saved")
attempt("unfetched", lambda: Compressor.from_pretrained("me/broken", OBCConfig(bits=8)))
print(json.dumps(errors))
"""


def test_a_push_neither_replaces_another_model_nor_publishes_what_it_must_not(hub, folders, tmp_path):
    dense = {path.name: path.read_bytes() for path in (folders / "lm").iterdir()} | {"LICENSE": b"Mine."}
    hub.repos |= {"me/dense": dict(dense), "me/bin": {"pytorch_model.bin": b"theirs"}, "me/public": {}}
    hub.repos["me/broken"], hub.lost = dict(dense), {("me/broken", "LICENSE")}
    result = tiny.python("-c", GUARDS, tmp_path / "cache", env=hub.env | {"TMPDIR": str(tmp_path)})
    assert result.returncode == 0, result.stderr
    expected = dict.fromkeys(("other", "dense", "bin"), "holds another model") | {"public": "is public"}
    expected |= dict.fromkeys(("ruined", "ruined model"), "far from the original") | {"unfetched": "cannot be fetched"}
    errors = json.loads(result.stdout)
    assert errors.keys() == expected.keys() and all(expected[name] in text for name, text in errors.items())

    assert hub.repos["me/dense"] == dense and len(hub.repos["me/bin"]) == 1 and "me/ruined" not in hub.repos
    for name in ("me/ours", "me/replaced"):
        assert [file for file in hub.repos[name] if "safetensors" in file] == ["model.safetensors"]
    assert json.loads(hub.repos["me/ours"]["obc.json"])["config"]["bits"] == 7
    commits = [path for path, *_ in hub.requests if "me/public/commit" in path]
    assert commits == ["/api/models/me/public/commit/small?create_pr=1"]
    assert (tmp_path / "cache/saved/LICENSE").read_bytes() == b"Mine."


def test_the_command_refuses_such_a_repository_before_the_work(hub, folders):
    hub.repos["me/bin"] = {"pytorch_model.bin": b"theirs"}
    flags = "--model", folders / "lm", "--dataset", folders / "texts.txt", "--bits", 8, "--push-to-hub", "me/bin"
    result = tiny.python("-c", CLI, "obc", "compress", *flags, env=hub.env)
    assert result.returncode == 1 and "holds another model" in result.stderr and "Estimate" not in result.stderr


@pytest.mark.parametrize(
    "tags", ["", "tags: [a]\n", "tags: []\n", "tags: a # mine\n", "tags:\n", "tags:\n  - a # mine\n"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_the_owners_lines_stay_as_they_are_written(tags, ending, tmp_path):
    tiny.compressed(*tiny.build("sequential"), bits=8)[0].save_pretrained(tmp_path)
    manifest = json.loads((tmp_path / "obc.json").read_text())
    before, after = "language: [no]  # Norwegian\n".replace("\n", ending), "version: 1.10\n".replace("\n", ending)
    earlier = f"---{ending}{before}{tags.replace(chr(10), ending)}{after}---{ending}Mine."
    card = model_card(manifest, "me/model", "transformers", earlier=earlier)
    values = yaml.safe_load(card.split("---")[1])
    assert before in card and after in card and ("# mine" in card) == ("# mine" in tags)
    assert values["tags"] == ["a"] * ("a" in tags[4:]) + ["optimum-obc", "quantized"] and values["library_name"]
    assert model_card(manifest, "me/model", "transformers", earlier=card) == card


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
