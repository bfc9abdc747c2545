"""Nothing that we did not write is ever destroyed."""

import random
import shutil

import pytest

from optimum_obc import Compressor, OBCConfig, OBCWarning, load
from optimum_obc.checkpoint import graph_formats
from optimum_obc.onnx import export

from .. import tiny

NAMES = """model.safetensors model-00001-of-00002.safetensors model.safetensors.index.json config.json obc.json
README.md generation_config.json tokenizer.json tokenizer_config.json model.onnx model.onnx.data pytorch_model.bin
LICENSE notes/a.txt obc-backup-1/config.json""".split()
FORMATS = ["packed", "dense", "compressed-tensors", "onnx"]


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def compressor():
    return tiny.compressed(tiny.llama(1), tiny.texts(), bits=4, processor=tiny.tokenizer(), **tiny.PAPER)[0]


@pytest.fixture(autouse=True)
def quick_export(monkeypatch):
    """These tests are about the files, and tracing a graph takes seconds."""
    monkeypatch.setattr(
        export, "write", lambda model, examples, folder, **_: (folder / "model.onnx").write_text("graph")
    )
    monkeypatch.setattr(graph_formats, "rounds_more", lambda model: False)


@pytest.mark.parametrize("seed", range(12))
@tiny.may_warn("also holds", "did not come from optimum-obc")
def test_every_foreign_byte_survives_any_run_of_saves(compressor, seed, tmp_path):
    draw, foreign = random.Random(seed), {}
    for format in draw.sample(FORMATS, 4):
        for name in draw.sample(NAMES, 4):  # some land on files of ours, which makes them the user's
            (tmp_path / name).parent.mkdir(exist_ok=True)
            if (tmp_path / name).exists():
                foreign.pop((tmp_path / name).read_bytes(), None)
            (tmp_path / name).write_bytes(content := draw.randbytes(20))
            foreign[content] = name
        compressor.save_pretrained(tmp_path, format, max_shard_size=draw.choice(["4KB", "1GB"]))
        assert foreign.keys() <= contents(tmp_path)
        if format in ("packed", "dense"):
            assert tiny.same_weights(load(tmp_path), compressor.model)


def test_saving_over_the_source_says_where_it_went(folders, tmp_path):
    source = shutil.copytree(folders / "lm", tmp_path / "lm")
    before, compressor = contents(source), Compressor.from_pretrained(source, OBCConfig(bits=4, **tiny.PAPER))
    compressor.compress(tiny.texts(), progress=False)
    with pytest.warns(OBCWarning, match="model.safetensors.* now in .*obc-backup-1"):
        compressor.save_pretrained(source)
    assert before <= contents(source) and tiny.same_weights(load(source), compressor.model)
    assert (source / "obc-backup-1/model.safetensors").read_bytes() == (folders / "lm/model.safetensors").read_bytes()

    compressor.save_pretrained(source, "dense", max_shard_size="4KB")
    compressor.model.save_pretrained(source)
    assert len(list(source.glob("obc-backup*"))) == 1 == len(list(source.glob("*.safetensors")))


def test_an_export_beside_safetensors_leaves_them_loadable(compressor, tmp_path):
    compressor.save_pretrained(tmp_path)
    for _ in range(2):
        with pytest.warns(OBCWarning, match="also holds model.safetensors"):
            compressor.save_pretrained(tmp_path, "onnx")
    assert tiny.same_weights(load(tmp_path), compressor.model) and (tmp_path / "generation_config.json").exists()
    with pytest.warns(OBCWarning, match="also holds model.onnx"):
        compressor.save_pretrained(tmp_path, "dense")
    assert (tmp_path / "model.onnx").exists() and not list(tmp_path.glob("obc-backup*"))


@tiny.may_warn("did not come from optimum-obc")
def test_a_report_replaces_only_a_report(tmp_path):
    (tmp_path / "page.html").write_text("mine")
    for bits in (4, 3):
        tiny.compressed(*tiny.build("sequential"), bits=bits, **tiny.PAPER)[1].save_html(tmp_path / "page.html")
    assert [path.read_text() for path in tmp_path.glob("*/*")] == ["mine"]
