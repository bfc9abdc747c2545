"""`activation_scheme`, from the solver to each format."""

import copy
import json
import pickle

import pytest
import torch
import transformers as hf
from torch import nn

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, freeze, load
from optimum_obc.calibration import fixed_ranges
from optimum_obc.config.level import INT8, Level
from optimum_obc.layers.state import compressed_layers
from optimum_obc.runtimes import RUNTIMES
from optimum_obc.solvers.activations import ActivationGrid

from .. import tiny

pytestmark = tiny.may_warn(tiny.MOSTLY_UNCHANGED, "cannot describe its new shapes")


def grids(model):
    return [state.header.activation for state in compressed_layers(model).values()]


def with_outliers(kind=hf.BertForMaskedLM):
    """One channel of each feed-forward block is a hundred times the others, and its weights make up for that."""
    model = tiny.bert(kind, hidden_act="relu")
    for block in model.bert.encoder.layer:
        block.intermediate.dense.weight.data[3] *= 100
        block.output.dense.weight.data[:, 3] /= 100
    return model


def compressed(dense, data, **settings):
    compressor = Compressor(copy.deepcopy(dense), OBCConfig(**settings))
    return compressor, compressor.compress(data, progress=False)


def test_a_range_for_each_token_is_that_of_compressed_tensors():
    from compressed_tensors.quantization import QuantizationArgs
    from compressed_tensors.quantization.lifecycle.forward import fake_quantize
    from compressed_tensors.quantization.utils import compute_dynamic_scales_and_zp

    x = torch.randn(4, 50, 64) * torch.randn(4, 50, 1).exp() + torch.randn(4, 50, 1)
    scheme = QuantizationArgs(num_bits=8, symmetric=False, strategy="token", dynamic=True)
    theirs = fake_quantize(x, *compute_dynamic_scales_and_zp(x, scheme, None), scheme)
    assert torch.isclose(ActivationGrid(8, 1.0, 0, per_token=True)(x), theirs, atol=1e-5).float().mean() > 0.999


def test_outliers_do_no_harm_and_the_report_shows_where_they_would():
    dense, data, unseen = with_outliers(), tiny.tokens(16), tiny.tokens()
    (ours, report), (static, warned) = (
        compressed(dense, data, **INT8, activation_scheme=x) for x in ("auto", "static")
    )
    assert tiny.error(ours.model, dense, unseen) < tiny.error(static.model, dense, unseen) / 20
    worst = max(warned.layers, key=lambda name: warned.layers[name].input_loss)
    assert worst.endswith("output.dense") and warned.layers[worst].input_loss > 20 * report.layers[worst].input_loss


@pytest.mark.parametrize(
    "settings, per_token",
    [({}, True), (tiny.PAPER, False), (tiny.PAPER | {"activation_scheme": "dynamic"}, True)]
    + [({"overrides": {"*": {"activation_scheme": "static"}}}, False)],
)
def test_which_scheme_is_taken(settings, per_token):
    model = compressed(tiny.mlp(), tiny.vectors(), **INT8, **settings)[0].model
    assert {grid.per_token for grid in grids(model)} == {per_token}


def test_stored_settings_stay_static():
    assert OBCConfig.from_dict({"version": 2, **INT8}).activation_scheme == "static"
    assert pickle.loads(pickle.dumps(OBCConfig.from_dict(OBCConfig(**INT8).to_dict()))).activation_scheme == "auto"
    assert repr(Level(bits=7)).endswith("activation_bits=None, method='refined', damping=0.01)")


@pytest.mark.parametrize("more", [{}, {"ffn_sparsity": 0.25, "head_sparsity": 0.5}, {"tuning_steps": 3}])
@pytest.mark.parametrize("format", ["packed", "dense"])
@tiny.may_warn("in its manifest alone")
def test_a_smoothed_model_reloads(format, more, tmp_path):
    data = tiny.tokens()
    compressor, report = compressed(with_outliers(), data, **INT8, **more)
    assert any(grid.smoothing for grid in grids(compressor.model))
    compressor.save_pretrained(tmp_path, format)
    assert grids(load(tmp_path)) == grids(compressor.model)
    assert tiny.error(load(tmp_path), compressor.model, data) < tiny.ROUNDING
    assert tiny.error(freeze(copy.deepcopy(compressor.model)), compressor.model, data) < 1e-4


@tiny.may_warn("in its manifest alone")
def test_a_damaged_smoothing_is_refused(tmp_path):
    compressed(with_outliers(), tiny.tokens(), **INT8)[0].save_pretrained(tmp_path, "dense")
    manifest = json.loads((tmp_path / "obc.json").read_text())
    grid = next(x["activation"] for x in manifest["layers"].values() if "smoothing" in x["activation"])
    for text in ("A" * len(grid["smoothing"]), "AAAA", "?", True):
        grid["smoothing"] = text
        (tmp_path / "obc.json").write_text(json.dumps(manifest))
        with pytest.raises(OBCError, match="damaged"):
            load(tmp_path)


@pytest.mark.parametrize("again", [{"bits": 6}, {"activation_bits": 8}, {"sparsity": 0.05}, INT8])
def test_a_smoothed_model_can_be_compressed_again(again):
    dense, data = with_outliers(), tiny.tokens(16)
    twice = compressed(compressed(dense, data, **INT8)[0].model, data, **again)[0].model
    assert tiny.error(twice, dense, data) < 5e-3 and tiny.error(freeze(copy.deepcopy(twice)), twice, data) < 1e-4


def test_a_size_budget_counts_the_smoothing():
    budget = Budget("size", 1.3, levels=[{}, INT8])
    assert compressed(with_outliers(), tiny.tokens(), budget=budget)[1].reduction["size"] >= 1.3


def test_compressed_tensors_does_without_the_smoothing(tmp_path):
    dense, data = with_outliers(), tiny.tokens()
    compressed(dense, data, **INT8)[0].save_pretrained(tmp_path, "compressed-tensors")
    (group,) = json.loads((tmp_path / "config.json").read_text())["quantization_config"]["config_groups"].values()
    assert group["input_activations"]["dynamic"] and tiny.error(load(tmp_path), dense, data) < 0.05


@pytest.mark.parametrize("scheme, kernel", [("smoothed", "QuantizeLinear"), ("auto", "MatMulNBits")])
def test_onnx_takes_fixed_ranges_only_on_request(scheme, kernel, monkeypatch, tmp_path):
    import onnx

    monkeypatch.setattr(fixed_ranges, "MOST_HARM", 1e9)
    dense, data = with_outliers(), tiny.tokens()
    compressor = compressed(dense, data, **INT8, activation_scheme=scheme)[0]
    compressor.save_pretrained(tmp_path, "onnx")
    kinds = {node.op_type for node in onnx.load(tmp_path / "model.onnx").graph.node}
    assert kinds & {"QuantizeLinear", "MatMulNBits"} == {kernel}
    if scheme == "auto":  # a text of one token is unlike the calibration's
        data += tiny.tokens(1, 24, 1)
    for runtime in ("onnxruntime", "openvino"):
        assert tiny.error(RUNTIMES[runtime].open(tmp_path), dense, data) < 2e-3


def test_a_convolution_that_its_range_harms_stays_in_floats():
    """One pixel of each image is huge, and the output hardly depends on it."""

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = nn.Conv2d(4, 8, 1), nn.Conv2d(8, 8, 3)

        def forward(self, x):
            return self.second(self.first(x).tanh())

    dense, data = Net().eval(), [torch.randn(8, 4, 6, 6) for _ in range(8)]
    for images in data:
        images[..., 0, 0] *= 300
    compressor, report = compressed(dense, data, **INT8)
    assert "fixed range" in report.skipped["first"] and [x.level for x in report.layers.values()] == ["w7s", "w7s+a8"]
    assert tiny.error(freeze(compressor.model), dense, data) < 2e-3


def test_flan_t5_keeps_its_answers(real):
    """Only real weights have its huge activations. These are the layers that read them."""
    things = ["piano", "bicycle", "lantern", "kettle", "ladder", "compass", "blanket", "violin"]
    places = ["garden", "attic", "kitchen", "harbour", "library"]
    prompts = [f"The {x} was left in the {y} last night. Where was the {x} left?" for x in things for y in places]
    compressor = Compressor.from_pretrained(real("google/flan-t5-small"), OBCConfig(**INT8, targets=["encoder.*.wo"]))
    inputs = compressor.processor(prompts[::3], padding=True, return_tensors="pt")

    def answers():
        return compressor.processor.batch_decode(compressor.model.generate(**inputs, max_new_tokens=8))

    before = answers()
    report = compressor.compress([x for index, x in enumerate(prompts) if index % 3], progress=False)
    freeze(compressor.model)
    assert sum(map(str.__eq__, before, answers())) >= len(before) - 2 and not report.warning
