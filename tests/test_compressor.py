import copy
import json
import random

import pytest
import torch
from accelerate import dispatch_model
from safetensors.torch import load_file
from torch import nn

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, load
from optimum_obc.config.settings import level_for
from optimum_obc.fitting import loop
from optimum_obc.layers.kinds import EmbeddingTable, all_layers

from . import tiny
from .solvers.test_methods import draw_settings, holds_grid, holds_pattern

pytestmark = tiny.may_warn(
    tiny.RUINED, tiny.MOSTLY_UNCHANGED, tiny.FEW_SAMPLES, "cannot describe its new shapes", "The chosen layers form no"
)


@pytest.mark.parametrize("name", tiny.ARCHITECTURES)
@tiny.may_warn("cannot take the pattern", "inputs of fused experts")
def test_compress_save_load_and_save_again(name, tmp_path):
    model, data = tiny.build(name)
    compressor, report = tiny.compressed(model, data, sparsity="2:4", bits=4, activation_bits=8, embedding_bits=8)
    expected = tiny.output(compressor.model, data[0])
    assert len(report.layers) >= 3 and 0 < tiny.error(compressor.model, model, data) < 1
    json.dumps(report.to_dict(), allow_nan=False)

    compressor.save_pretrained(tmp_path / "first")
    loaded = load(tmp_path / "first", tiny.fresh(name))
    Compressor(loaded, OBCConfig()).save_pretrained(tmp_path / "second")
    for result in (loaded, load(tmp_path / "second", tiny.fresh(name))):
        assert tiny.is_close(tiny.output(result, data[0]), expected)
    assert stored(tmp_path / "first") == stored(tmp_path / "second")


def stored(folder):
    """Without the tensors' names: transformers 5.3 saves the norms of a loaded BERT as gamma and beta."""
    tensors = load_file(folder / "model.safetensors").values()
    manifest = json.loads((folder / "obc.json").read_text()) | {"written": None}  # the digests
    return manifest, sorted(tensor.numpy().tobytes() for tensor in tensors)


def draw_config(seed):
    draw = random.Random(seed)
    options = {
        "activation_bits": [None, None, 8, 5],
        "embedding_bits": [None, 4],
        "ffn_sparsity": [None, None, 0.5],
        "head_sparsity": [None, None, None, 0.5],
        "channel_sparsity": [None, None, None, 0.5],
        "objective": ["auto", "auto", "model", "layer"],
        "method": ["exact", "refined", "fast"],
        "sequential": [False, True],
        "correction": ["auto", "auto", "match", "batchnorm", "none"],
        "tuning_steps": [0, 0, 3],
        "damping": [0, 0.01],
    }
    settings = {key: draw.choice(values) for key, values in options.items()}
    budget = Budget(draw.choice(["flops", "bops", "size"]), draw.choice([1.3, 6]))
    return OBCConfig(**settings, **({"budget": budget} if draw.random() < 0.2 else draw_settings(seed)))


@pytest.mark.parametrize("seed", range(48))
@tiny.may_warn("cannot be cut", "cannot take the pattern", "in its manifest alone", "stored as floats")
def test_any_combination_holds_its_level_and_round_trips_or_is_refused_early(seed, tmp_path, monkeypatch):
    name, config = list(tiny.ARCHITECTURES)[seed % len(tiny.ARCHITECTURES)], draw_config(seed)
    (model, data), solved = tiny.build(name), []
    monkeypatch.setattr(loop, "solve_one", lambda *args, real=loop.solve_one: solved.append(1) or real(*args))
    compressor = Compressor(copy.deepcopy(model), config)
    try:
        report = compressor.compress(data[:3], progress=False, force=True)
    except OBCError:
        assert not solved and tiny.same_weights(compressor.model, model)
        return
    if config.budget:
        assert report.reduction[config.budget.metric] >= config.budget.reduction
    for layer in all_layers(compressor.model):
        if layer.name in report.layers and not isinstance(layer, EmbeddingTable) and not config.budget:
            assert holds_pattern(layer.matrix(), level_for(config)) and holds_grid(layer.matrix(), level_for(config))

    exports = seed % 7 == 0 and name != "swin"  # which takes a minute, and which torch 2.10 cannot export
    for format in ("packed", "dense", "compressed-tensors", *["onnx"] * exports):
        try:
            compressor.save_pretrained(tmp_path / format, format)  # an ONNX export checks itself
        except OBCError as error:
            assert (
                format == "compressed-tensors"
                and 'format="packed"' in str(error)
                and not list(tmp_path.glob(f"{format}/*"))
            )
            continue
        if format != "onnx":
            tolerance = 1e-4 if format == "compressed-tensors" else tiny.ROUNDING
            assert tiny.error(load(tmp_path / format, tiny.fresh(name)), compressor.model, data[:1]) <= tolerance


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_with_large_inputs(dtype, tmp_path):
    model, data = tiny.mlp().to(dtype), [(x * 10 + 300).to(dtype) for x in tiny.vectors()]
    compressor, _ = tiny.compressed(model, data, bits=6, group_size=8)
    compressor.save_pretrained(tmp_path)
    assert {weight.dtype for weight in compressor.model.parameters()} == {dtype}
    assert tiny.same_weights(load(tmp_path, tiny.mlp().to(dtype)), compressor.model)
    assert tiny.error(compressor.model, model, data) < 1e-3


def test_training_mode_is_left_out_and_restored():
    model, data = tiny.bert(hidden_dropout_prob=0.5), tiny.tokens()
    expected = tiny.compressed(model, data, bits=4)[0].model
    model.train().bert.embeddings.eval()
    with torch.inference_mode():
        Compressor(model, OBCConfig(bits=4)).compress(data)
    assert tiny.same_weights(model, expected) and model.training and not model.bert.embeddings.training
    assert not any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())


@pytest.mark.parametrize("first, second", [(0.5, 0.75), (0.7, "2:4")])
def test_earlier_zeros_remain(first, second):
    once = tiny.compressed(tiny.mlp(), tiny.vectors(), sparsity=first)[0].model
    twice = tiny.compressed(once, tiny.vectors(), sparsity=second, bits=4, tuning_steps=20)[0].model
    assert not any(new.weight[old.weight == 0].any() for old, new in zip(once[::2], twice[::2], strict=True))


def test_a_model_that_accelerate_offloads(tmp_path):
    model, data = tiny.llama(), tiny.tokens()
    expected = tiny.compressed(model, data, bits=4, correction="match")[0].model
    places = dict.fromkeys(["model.embed_tokens", "model.rotary_emb", "model.layers.0", "lm_head"], "cpu")
    dispatch_model(model, places | {"model.layers.1": "disk", "model.norm": "disk"}, offload_dir=tmp_path / "offload")
    compressor = Compressor(model, OBCConfig(bits=4, correction="match"))
    compressor.compress(data)
    compressor.save_pretrained(tmp_path / "saved")
    assert tiny.error(model, expected, data) < tiny.ROUNDING and tiny.same_weights(load(tmp_path / "saved"), expected)


def test_layers_are_solved_on_the_chosen_device(device):
    model, data = tiny.build("convnet")
    compressor, _ = tiny.compressed(model, data, sparsity="2:4", bits=8, device=device)
    assert compressor.model[0].weight.device.type == "cpu" and tiny.error(compressor.model, model, data) < 0.1
    with pytest.raises(OBCError, match="device='tpu'"):
        Compressor(model, OBCConfig(bits=4), device="tpu")


def test_activations_lie_on_a_grid():
    compressor, _ = tiny.compressed(tiny.mlp(), tiny.vectors(), activation_bits=3, activation_scheme="static")
    seen = []
    compressor.model[2].register_forward_hook(lambda _, args, __: seen.append(args[0]))
    compressor.model(torch.cat(tiny.vectors()))
    assert len(seen[0].unique()) == 8


def test_the_report_as_text_and_as_a_page(tmp_path):
    model = nn.Sequential()
    model.add_module("<script>", nn.Linear(16, 8))
    report = tiny.compressed(model, tiny.vectors(), sparsity="2:4", bits=4)[1]
    report.save_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert str(report).splitlines()[1].split()[:4] == ["<script>", "2:4+w4", "50.0%", "4"]
    assert report.reduction["flops"] == 2 and report.reduction["bops"] == 16
    assert page.count("<svg") == 4 and "<script" not in page and "http" not in page


def test_calls_out_of_order_say_what_to_do(tmp_path):
    with pytest.raises(OBCError, match="compress"):
        Compressor(tiny.mlp(), OBCConfig(bits=4)).save_pretrained(tmp_path)
    with pytest.raises(OBCError, match="asks for nothing"):
        Compressor(tiny.mlp(), OBCConfig()).compress(tiny.vectors())
    with pytest.raises(OBCError, match="from_pretrained"):
        Compressor("bert-base-uncased", OBCConfig(bits=4))
    with pytest.raises(OBCError, match="tokenizer"):
        Compressor(tiny.bert(), OBCConfig(bits=4)).compress(tiny.texts())
