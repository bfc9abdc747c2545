"""Whatever strikes a save or its files, what loads is the old model or the new one."""

import json
import os
import random
import shutil

import pytest
import transformers as hf

from optimum_obc import Compressor, OBCConfig, OBCError, load
from optimum_obc.evaluation import evaluate_classification

from .. import tiny


@pytest.fixture(scope="module")
def models():
    return [tiny.compressed(tiny.llama(1), tiny.texts(), bits=8, processor=tiny.tokenizer())[0] for _ in range(2)]


@pytest.mark.parametrize("format", ["packed", "dense"])
def test_a_kill_at_any_step_of_a_save(models, format, tmp_path, monkeypatch):
    """What a kill would leave is the folder as it is between two operations."""
    folder, states = tmp_path / "model", []
    models[0].save_pretrained(folder, format, max_shard_size="3KB")

    def noting(real):
        return lambda *args, **kw: [
            states.append(shutil.copytree(folder, tmp_path / str(len(states)))),
            real(*args, **kw),
        ]

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", noting(os.replace))
        patch.setattr(type(folder), "unlink", noting(type(folder).unlink))
        models[1].save_pretrained(folder, format, max_shard_size="3KB")
    outcomes = set()
    for state in [*states, folder]:
        for open_it in (load, hf.AutoModelForCausalLM.from_pretrained):
            try:
                loaded = open_it(state)
            except (OBCError, OSError) as error:
                assert open_it is not load or "A save was killed" in str(error)
                outcomes.add("refused")
            else:
                outcomes.add(tuple(tiny.same_weights(loaded, x.model) for x in models))
    assert outcomes == {(True, False), "refused", (False, True)}
    assert list((state := states[len(states) // 2]).glob(".obc-*"))
    models[1].save_pretrained(state, format, overwrite=True)
    assert not list(state.glob(".obc-*"))


@pytest.mark.parametrize("format", ["packed", "dense", "compressed-tensors"])
def test_a_flipped_bit_or_a_file_from_another_save_is_refused(models, format, tmp_path):
    draw, path = random.Random(0), tmp_path / "0/model.safetensors"
    for index, compressor in enumerate(models):
        compressor.save_pretrained(tmp_path / str(index), format)
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in draw.sample(range(len(whole)), 8)]
    for content in [*flipped, (tmp_path / "1/model.safetensors").read_bytes()]:
        path.write_bytes(content)
        with pytest.raises(OBCError, match="checksum"):
            load(path.parent)


def test_a_full_disk_at_the_tokenizers_file(models, tmp_path, monkeypatch):
    def fail(*_):
        raise Exception("No space left on device (os error 28)")

    models[0].save_pretrained(tmp_path)
    monkeypatch.setattr(type(models[1].processor), "save_pretrained", fail)
    with pytest.raises(OBCError, match="No space left.*unchanged"):
        models[1].save_pretrained(tmp_path)
    assert tiny.same_weights(load(tmp_path), models[0].model)


@pytest.mark.skipif(os.name != "posix", reason="there is no umask")
@pytest.mark.parametrize("umask", [0o022, 0o027])
def test_the_umask_decides_who_can_read(models, umask, tmp_path):
    before = os.umask(umask)
    try:
        models[0].save_pretrained(tmp_path)
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o666 & ~umask}


def test_the_tokenizer_stays_the_sources(folders, tmp_path):
    compressor = Compressor.from_pretrained(folders / "classifier", OBCConfig(bits=8))
    before = compressor.processor.backend_tokenizer.to_str()
    compressor.compress(tiny.texts(), max_length=8, progress=False)
    evaluate_classification(compressor.model, compressor.processor, folders / "labelled.jsonl")
    assert compressor.processor.backend_tokenizer.to_str() == before
    compressor.processor(tiny.texts(2), truncation=True, padding=True, max_length=5)  # the caller's own use
    compressor.save_pretrained(tmp_path)
    source, saved = (json.loads((x / "tokenizer.json").read_bytes()) for x in (folders / "classifier", tmp_path))
    assert saved == source
    assert len(hf.AutoTokenizer.from_pretrained(tmp_path).backend_tokenizer.encode("cat " * 1000).ids) == 1002
