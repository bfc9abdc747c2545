import copy
import json
import pickle

import pytest
import torch
import transformers as hf

from optimum_obc import Compressor, OBCConfig, load, release_zeros

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)

FAST = {"method": "fast", "sequential": False, "correction": "none"}


def zeros_of(model):
    return {name: weight == 0 for name, weight in model.named_parameters() if weight.ndim > 1 and "embed" not in name}


def keeps(model, zeros):
    return not any(model.get_parameter(name)[mask].any() for name, mask in zeros.items())


def manifest_layers(folder):
    return list(json.loads((folder / "obc.json").read_text())["layers"].values())


def step(model, data, optimizer):
    model.zero_grad()
    model(data[0]).square().mean().backward()
    optimizer.step()


@pytest.mark.parametrize("form", ["itself", "copy", "pickle", "packed", "dense"])
@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.Muon])
def test_a_plain_loop_keeps_the_zeros(form, kind, tmp_path):
    model, data = tiny.build("sequential")
    compressor, _ = tiny.compressed(model, data, sparsity="2:4", **FAST)
    if form in ("packed", "dense"):
        compressor.save_pretrained(tmp_path, form)
    ours = {
        "itself": lambda: compressor.model,
        "copy": lambda: copy.deepcopy(compressor.model),
        "pickle": lambda: pickle.loads(pickle.dumps(compressor.model)),
    }.get(form, lambda: load(tmp_path, tiny.mlp()))()
    before, zeros = ours[0].weight.clone(), zeros_of(ours)
    step(ours, data, kind([layer.weight for layer in ours[::2]], 0.01))
    assert keeps(ours, zeros) and not ours[0].weight.grad[before == 0].any() and not ours[0].weight.equal(before)


def test_momentum_from_before_the_pruning_moves_no_zero():
    model, data = tiny.build("sequential")
    step(model, data, optimizer := torch.optim.Adam(model.parameters()))
    Compressor(model, OBCConfig(sparsity=0.5, **FAST)).compress(data, progress=False)
    zeros = zeros_of(model)
    step(model, data, optimizer)
    assert keeps(model, zeros)


@pytest.mark.parametrize("format", ["packed", "dense"])
def test_released_zeros_move_and_the_manifest_follows(format, tmp_path):
    model, data = tiny.build("sequential")
    compressor, _ = tiny.compressed(model, data, sparsity="2:4", **FAST)
    step(release_zeros(compressor.model), data, torch.optim.SGD(compressor.model.parameters(), 0.1))
    compressor.save_pretrained(tmp_path, format)
    for entry, layer in zip(manifest_layers(tmp_path), load(tmp_path, tiny.mlp())[::2], strict=True):
        assert "pattern" not in entry and entry["sparsity"] == pytest.approx(
            float((layer.weight == 0).float().mean()), abs=1e-5
        )
        assert entry["sparsity"] < 0.4


@pytest.mark.parametrize("name, bits", [("classifier", None), ("classifier", 4), ("vit", None)])
@tiny.may_warn("have changed since")
def test_trainer_keeps_the_zeros_resumes_and_loads_its_best(name, bits, folders, tmp_path):
    batch = (tiny.pixels if name == "vit" else tiny.tokens)(1, 16)[0]
    rows = [{key: x[index] for key, x in batch.items()} | {"labels": index % 2} for index in range(16)]
    compressor = Compressor.from_pretrained(folders / name, OBCConfig(sparsity="2:4", bits=bits, **FAST))
    compressor.compress([batch], progress=False)
    compressor.save_pretrained(tmp_path / "pruned")
    zeros = zeros_of(compressor.model)

    def train(model, folder, **options):
        schedule = {"max_steps": 4, "save_steps": 2, "eval_steps": 2, "eval_strategy": "steps", "learning_rate": 1e-3}
        arguments = hf.TrainingArguments(
            tmp_path / folder, **schedule, load_best_model_at_end=True, use_cpu=True, report_to=[], disable_tqdm=True
        )
        trainer = hf.Trainer(model, arguments, train_dataset=rows, eval_dataset=rows)
        trainer.train(**options)
        assert tiny.same_weights(model, load(trainer.state.best_model_checkpoint))
        return load(tmp_path / folder / "checkpoint-4")

    straight = train(compressor.model, "first")
    resumed = train(load(tmp_path / "pruned"), "second", resume_from_checkpoint=str(tmp_path / "first/checkpoint-2"))
    torch.testing.assert_close(resumed.state_dict(), straight.state_dict())
    assert keeps(straight, zeros) and not tiny.same_weights(straight, load(tmp_path / "pruned"))
    assert all(x["pattern"] == "2:4" and x["bits"] is None for x in manifest_layers(tmp_path / "first/checkpoint-4"))


def test_a_state_dict_that_is_passed_is_the_one_that_is_saved(tmp_path):
    model = tiny.compressed(*tiny.build("bert"), sparsity="2:4", bits=4, **FAST)[0].model
    other = tiny.bert()
    model.save_pretrained(tmp_path, state_dict=other.state_dict())
    assert tiny.same_weights(load(tmp_path), other)
    assert all(
        entry.keys() == {"shape", "sparsity", "bits"} and not entry["bits"] for entry in manifest_layers(tmp_path)
    )
    model.save_pretrained(tmp_path, state_dict=model.state_dict())
    assert all(entry["bits"] == 4 for entry in manifest_layers(tmp_path))
