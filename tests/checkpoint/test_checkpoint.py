import copy
import errno
import json
import os
import random
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

from optimum_obc import OBCError, OBCWarning, load
from optimum_obc.checkpoint import manifest

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)


@pytest.fixture(scope="module", params=["sequential", "bert"])
def saved(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    compressor, _ = tiny.compressed(*tiny.build(request.param), sparsity="2:4", bits=4, activation_bits=8, **tiny.PAPER)
    compressor.save_pretrained(folder)
    return folder, request.param


@pytest.mark.parametrize("bits", range(2, 9))
def test_odd_shapes_reload_exactly(bits, tmp_path):
    compressor, _ = tiny.compressed(nn.Linear(7, 3), tiny.vectors(7), bits=bits, group_size=4)
    compressor.save_pretrained(tmp_path)
    assert tiny.same_weights(load(tmp_path, nn.Linear(7, 3)), compressor.model)


@pytest.mark.parametrize(
    "settings, bits_per_weight",
    [({"sparsity": 0.9}, 1 + 3.2), ({"sparsity": "2:4", "bits": 4}, 1 + 2), ({"bits": 3}, 3)],
)
def test_files_are_really_packed(settings, bits_per_weight, tmp_path):
    compressor, report = tiny.compressed(nn.Linear(256, 256), tiny.vectors(256, 16), **settings, **tiny.PAPER)
    compressor.save_pretrained(tmp_path)
    ideal = 256 * 256 * bits_per_weight / 8 + 256 * 4 + 256 * 4.5 * ("bits" in settings)
    assert (tmp_path / "model.safetensors").stat().st_size < 1.02 * ideal and (
        tmp_path / "obc.json"
    ).stat().st_size < 2000
    assert report.size["packed"] == pytest.approx((tmp_path / "model.safetensors").stat().st_size, rel=0.01)
    assert tiny.same_weights(load(tmp_path, nn.Linear(256, 256)), compressor.model)


@pytest.mark.parametrize("settings", [{}, {"embedding_bits": 4}, {"targets": ["*"]}])
def test_a_tied_head_stays_tied_and_is_stored_once(settings, tmp_path):
    model = tiny.llama()
    compressor, _ = tiny.compressed(model, tiny.tokens(), bits=4, **settings, **tiny.PAPER)
    compressor.save_pretrained(tmp_path)
    loaded = load(tmp_path)
    assert loaded.lm_head.weight is loaded.model.embed_tokens.weight and tiny.same_weights(loaded, compressor.model)
    assert "lm_head.weight" not in load_file(tmp_path / "model.safetensors")
    assert loaded.lm_head.weight.equal(model.lm_head.weight) == (not settings)


def edit_manifest(change):
    def damage(folder):
        values = json.loads((folder / "obc.json").read_text())
        change(values)
        (folder / "obc.json").write_text(json.dumps(values))

    return damage


def edit_tensors(ending, change):
    def damage(folder):
        tensors = {key: x.clone() for key, x in load_file(folder / "model.safetensors").items()}
        key = next(
            key for key, x in tensors.items() if key.endswith(ending) and (ending == "bias" or x.dtype == torch.uint8)
        )
        tensors[key] = change(tensors[key])
        save_file(
            {key: x for key, x in tensors.items() if x is not None}, folder / "model.safetensors", {"format": "pt"}
        )

    return damage


DAMAGES = {
    "truncated": lambda folder: os.truncate(folder / "model.safetensors", 2000),
    "no weights": lambda folder: (folder / "model.safetensors").rename(folder / "pytorch_model.bin"),
    "no manifest": lambda folder: (folder / "obc.json").unlink(),
    "deep manifest": lambda folder: (folder / "obc.json").write_text("[" * 100_000),
    "newer": edit_manifest(lambda values: values.update(format_version=5)),
    "outside": edit_manifest(lambda values: values.update(files=["../model.safetensors"])),
    "absurd shape": edit_manifest(lambda values: next(iter(values["layers"].values())).update(shape=[1, 10**9, 10**9])),
    "other shape": edit_manifest(lambda values: next(iter(values["layers"].values())).update(shape=[1, 5, 5])),
    "index outside": lambda folder: (folder / "model.safetensors.index.json").write_text(
        '{"weight_map": {"a": "../b"}}'
    ),
    "missing weight": edit_tensors("weight", lambda x: None),
    "missing bias": edit_tensors("bias", lambda x: None),
    "short weight": edit_tensors("weight", lambda x: x[:-1]),
    "short bias": edit_tensors("bias", lambda x: x[:-1]),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_checkpoint_is_refused_and_the_model_untouched(saved, damage, tmp_path):
    folder, model = shutil.copytree(saved[0], tmp_path / "copy"), tiny.fresh(saved[1])
    original = copy.deepcopy(model)
    DAMAGES[damage](folder)
    with pytest.raises(OBCError):
        load(folder, model)
    assert model is None or tiny.same_weights(model, original)


def test_a_fuzzed_manifest_is_read_or_refused(saved, tmp_path):
    draw, refused, text = random.Random(0), 0, (saved[0] / "obc.json").read_text()
    for _ in range(1000):
        values = place = json.loads(text)
        while True:
            key = draw.choice(list(place) if isinstance(place, dict) else range(len(place)))
            if not (isinstance(place[key], dict | list) and place[key] and draw.random() < 0.8):
                break
            place = place[key]
        place[key] = draw.choice([None, -1, 10**400, float("nan"), "", "/etc", [], [[]], [[1, 2]], {}, {"a": {}}, True])
        (tmp_path / "obc.json").write_text(json.dumps(values))
        try:
            manifest.history_in(manifest.read(tmp_path / "obc.json"))
        except OBCError:
            refused += 1
    assert 500 < refused < 1000


@pytest.mark.parametrize(
    "where, error", [("write", OSError(errno.ENOSPC, "No space left")), ("move", KeyboardInterrupt())]
)
def test_a_failed_save_leaves_the_folder_as_it_was(where, error, tmp_path, monkeypatch):
    model, data = tiny.build("bert")
    tiny.compressed(model, data, bits=8, **tiny.PAPER)[0].save_pretrained(tmp_path, max_shard_size="5KB")
    (tmp_path / "notes.txt").write_text("mine")
    before, compressor = (
        {path: path.read_bytes() for path in tmp_path.iterdir()},
        tiny.compressed(model, data, bits=2, **tiny.PAPER)[0],
    )

    def fail(source, target, real=os.replace):
        if where == "write" or Path(target).name == "obc.json":
            raise error
        real(source, target)

    with monkeypatch.context() as patch, pytest.raises((OBCError, KeyboardInterrupt)):
        patch.setattr(*((manifest, "write") if where == "write" else (os, "replace")), fail)
        compressor.save_pretrained(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    compressor.save_pretrained(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"config.json", "model.safetensors", "obc.json", "notes.txt"}


def test_weights_that_changed_are_never_saved_as_their_old_codes(tmp_path):
    compressor, _ = tiny.compressed(*tiny.build("bert"), bits=4, **tiny.PAPER)
    compressor.model.bert.encoder.layer[0].output.dense.weight.data += 0.001
    with pytest.raises(OBCError, match="have changed"):
        compressor.save_pretrained(tmp_path)
    with pytest.warns(OBCWarning, match="saved as floats"):
        compressor.model.save_pretrained(tmp_path)
    assert tiny.same_weights(load(tmp_path), compressor.model)


def test_loading_into_the_wrong_thing_says_what_to_do(saved):
    with pytest.raises(OBCError, match="the model that it was saved from"):
        load(saved[0], tiny.convnet())
    with pytest.raises(OBCError, match="no folder"):
        load(saved[0] / "typo")


def test_a_plain_module_beside_a_config_of_its_own(tmp_path):
    (tmp_path / "config.json").write_text('{"widths": [16, 32, 24, 8]}')
    compressor, _ = tiny.compressed(*tiny.build("sequential"), bits=4)
    compressor.save_pretrained(tmp_path)
    assert tiny.same_weights(load(tmp_path, tiny.mlp()), compressor.model)
