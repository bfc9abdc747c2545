"""What users stored with a release still opens. The files beside this one are never made again."""

import json
import shutil
from pathlib import Path

import pytest
import torch
import transformers as hf
from safetensors.torch import load_file

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, load
from optimum_obc.budget import predicted
from optimum_obc.layers.state import compressed_layers

from .. import tiny
from . import models

pytestmark = tiny.may_warn(tiny.MOSTLY_UNCHANGED, "cannot describe its new shapes")

STORED, SECOND, THIRD = (Path(__file__).parent / f"version-{number}" for number in (1, 2, 3))
CHECKPOINTS = {
    STORED: ["bert", "convnet"],
    SECOND: ["bert", "convnet", "t5", "vit"],
    THIRD: ["bert", "llama", "resnet"],
}
ROUNDING = 1e-2  # an activation may round the other way on another processor


@pytest.mark.parametrize("path", [folder / name for folder, names in CHECKPOINTS.items() for name in names])
def test_checkpoints(path):
    if path.name == "vit" and tiny.IS_OLDEST_TRANSFORMERS:  # it ignores the size of a head in the config
        with pytest.raises(OBCError, match="saved with transformers 5.27.1, and you have 5.3"):
            load(path)
        return
    example = load_file(path / "example.safetensors")
    expected = example.pop("output")
    actual = tiny.output(load(path, tiny.fresh(path.name)), example.get("x", example))
    torch.testing.assert_close(actual, expected, atol=ROUNDING, rtol=0)


@pytest.mark.parametrize("name", ["heads", "emptied", "dense"])
@tiny.may_warn("in its manifest alone")
def test_checkpoints_whose_modules_transformers_has_renamed_since(name, tmp_path):
    path = SECOND / "transformers-5.3" / name
    example, model = load_file(path / "example.safetensors"), load(path)
    pixels = example["pixel_values"]
    torch.testing.assert_close(tiny.output(model, pixels), example["output"], atol=ROUNDING, rtol=0)
    model.save_pretrained(tmp_path, format="dense")
    assert tiny.is_close(tiny.output(load(tmp_path), pixels), tiny.output(model, pixels))
    headless = hf.AutoModel.from_pretrained(path)
    assert name == "dense" or tiny.is_close(tiny.output(headless, pixels), tiny.output(model.vit, pixels))


@pytest.mark.parametrize("name", ["bert", "attention"])
def test_whole_models_run_and_save_again(name, tmp_path):
    stored = torch.load(STORED / "whole" / f"{name}.pt", weights_only=False)
    model, inputs = stored["model"], stored["input"]
    torch.testing.assert_close(tiny.output(model, inputs), stored["output"], atol=5 * ROUNDING, rtol=0)
    assert "2:4+w4+a8" in str(stored["report"]) and stored["report"].to_dict()["samples"] == 32
    assert OBCConfig.from_dict(stored["config"].to_dict()) == stored["config"] and stored["config"].objective == "layer"

    if name == "bert":
        model.save_pretrained(tmp_path)
    else:
        Compressor(model, OBCConfig()).save_pretrained(tmp_path)
    assert tiny.is_close(tiny.output(load(tmp_path, tiny.fresh(name)), inputs), tiny.output(model, inputs))


@pytest.mark.parametrize("name", ["bert", "convnet", "gpt2"])
def test_whole_frozen_models_run_and_save_again(name, tmp_path):
    stored = torch.load(SECOND / "whole" / f"frozen-{name}.pt", weights_only=False)
    model, inputs = stored["model"], stored["input"]
    torch.testing.assert_close(tiny.output(model, inputs), stored["output"], atol=5 * ROUNDING, rtol=0)
    assert "unseen samples" in str(stored["report"]) and stored["config"].activation_bits == 8

    Compressor(model, OBCConfig()).save_pretrained(tmp_path)
    reloaded = load(tmp_path, tiny.fresh(name))
    torch.testing.assert_close(tiny.output(reloaded, inputs), stored["output"], atol=5 * ROUNDING, rtol=0)


@pytest.mark.parametrize("name", CHECKPOINTS[THIRD])
def test_whole_frozen_models_with_plans_and_tapes(name, tmp_path):
    if name == "llama" and tiny.IS_OLDEST_TRANSFORMERS:
        pytest.skip("The pickle names classes that only later versions of transformers bring.")
    stored = torch.load(THIRD / "whole" / f"frozen-{name}.pt", weights_only=False)
    model, inputs = stored["model"], stored["input"]
    real = inputs.get("attention_mask", torch.ones(8)).bool()
    for _ in range(4):
        torch.testing.assert_close(tiny.output(model, inputs)[real], stored["output"][real], atol=5 * ROUNDING, rtol=0)
    assert "95% confidence" in str(stored["report"]) and stored["config"].activation_scheme == "auto"
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(tiny.output(load(tmp_path), inputs), stored["output"], atol=5 * ROUNDING, rtol=0)


def test_a_cache_that_a_tape_has_grown():
    assert torch.load(THIRD / "whole" / "cache.pt", weights_only=False).get_seq_length() == 9


@pytest.mark.parametrize("version, name", [(x, name) for x, names in models.STORED_WORK.items() for name in names])
def test_a_work_directory_is_resumed_and_nothing_is_solved_again(version, name, tmp_path):
    work = shutil.copytree(STORED.with_name(f"version-{version}") / "work", tmp_path / "work")
    (tmp_path / "texts.txt").write_text("\n".join(tiny.texts(60)), encoding="utf-8")
    before = set(work.rglob("*.safetensors"))
    config = OBCConfig.from_dict({"version": version, **models.WORK_SETTINGS[name]})
    compressor = Compressor(models.tagger(), config, processor=tiny.tokenizer(), work_dir=work)
    options = {"num_samples": 48} if version == 1 or (version, name) == (3, "defaults") else {}
    assert compressor.compress(tmp_path / "texts.txt", progress=False, **options).layers
    assert set(work.rglob("*.safetensors")) == before


def test_a_search_for_a_closeness_finds_its_scores_again(tmp_path, monkeypatch):
    """It chooses anew, so it may solve other levels."""
    monkeypatch.delattr(predicted, "_score")
    config = OBCConfig.from_dict({"version": 3, **models.WORK_SETTINGS["closeness"]})
    work = shutil.copytree(THIRD / "work", tmp_path / "work")
    compressor = Compressor(models.tagger(), config, processor=tiny.tokenizer(), work_dir=work)
    assert compressor.compress(tiny.texts(60), progress=False).closeness["cosine"] >= 0.99


def test_configs_of_the_second_version():
    config = OBCConfig.from_dict(json.loads((SECOND / "config.json").read_text()))
    assert config == torch.load(SECOND / "whole" / "config.pt", weights_only=False) and config.objective == "auto"
    assert config.budget == Budget("latency", 2, runtime="frozen", levels=["structured", "int8"])


def test_configs_of_the_third_version():
    config = OBCConfig.from_dict(json.loads((THIRD / "config.json").read_text()))
    assert config.budget == Budget("latency", closeness=0.99, runtime="frozen") and config.activation_scheme == "auto"


def test_configs_and_timings():
    config = OBCConfig.from_dict(json.loads((STORED / "config.json").read_text()))
    assert (config.bits, config.overrides, config.budget) == (4, {"up": {"bits": 8}}, Budget("size", 2))
    assert config.objective == "layer"
    budget = Budget("latency", 1.5, timings=STORED / "timings.json")
    report = tiny.compressed(models.tagger(), tiny.texts(), processor=tiny.tokenizer(), budget=budget)[1]
    assert report.reduction["latency"] >= 1.5 and report.layers["down"].level == "w8s+a8"


def test_the_work_of_another_run_brings_no_old_defaults_back(tmp_path):
    work = shutil.copytree(STORED / "work", tmp_path / "work")
    model, data = tiny.build("bert")
    there, anywhere = (tiny.compressed(model, data, bits=8, activation_bits=8, work_dir=x)[0] for x in (work, None))
    assert all(state.header.activation.per_token for state in compressed_layers(there.model).values())
    assert tiny.same_weights(there.model, anywhere.model)
