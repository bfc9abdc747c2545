import json
import sys

import onnx
import onnxruntime
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from optimum_obc import OBCError, OBCWarning
from optimum_obc.layers.state import compressed_layers, matrix_of
from optimum_obc.onnx import nodes
from optimum_obc.onnx.graph import layer_graph

from .. import tiny
from ..layers.test_kinds import CONVOLUTIONS

pytestmark = tiny.may_warn(tiny.RUINED)

STOCK = """
import sys, torch, transformers
ids = torch.arange(5, 25)[None]
for folder in sys.argv[1:]:
    try:
        logits = transformers.AutoModelForCausalLM.from_pretrained(folder)(ids).logits
        print("same" if torch.allclose(logits, torch.load(folder + ".pt"), atol=1e-4) else "different")
    except RuntimeError:
        print("refused")
assert "optimum_obc" not in sys.modules
"""


def test_stock_transformers_gives_the_same_outputs_or_fails_loudly(tmp_path):
    mixed = {"overrides": {"*.mlp.*": {"bits": 8, "group_size": None}}, "group_size": 8}
    cases = [
        ("packed", {"bits": 4}),
        ("dense", {"sparsity": 0.5, "bits": 4}),
        ("compressed-tensors", {"bits": 3, "sparsity": "2:4"}),
        ("compressed-tensors", {"bits": 4, "group_size": 8}),
        ("compressed-tensors", {"bits": 4, "symmetric": True, "activation_bits": 8, **mixed}),
    ]
    for index, (format, settings) in enumerate(cases):
        compressor, _ = tiny.compressed(*tiny.build("llama"), **settings, **tiny.PAPER)
        compressor.save_pretrained(tmp_path / str(index), format)
        torch.save(tiny.output(compressor.model, torch.arange(5, 25)[None]), tmp_path / f"{index}.pt")
    result = tiny.python("-c", STOCK, *(tmp_path / str(index) for index in range(len(cases))))
    assert result.stdout.split() == ["refused", "same", "same", "same", "same"], result.stderr


def test_what_a_format_cannot_hold_is_named_or_refused(tmp_path, monkeypatch):
    with pytest.warns(OBCWarning, match="stored as floats.*word_embeddings"):
        compressor, _ = tiny.compressed(*tiny.build("bert"), bits=4, embedding_bits=8, **tiny.PAPER)
        compressor.save_pretrained(tmp_path, "compressed-tensors")
    compressor, _ = tiny.compressed(*tiny.build("bert"), bits=4, activation_bits=8, **tiny.PAPER)
    with pytest.warns(OBCWarning, match="activation quantization"):
        compressor.save_pretrained(tmp_path, "dense")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    for format, message in (
        ("compressed-tensors", "symmetric=True"),
        ("gptq", "Accepted: packed"),
        ("onnx", r"\.\[onnx\]"),
    ):
        with pytest.raises(OBCError, match=message):
            compressor.save_pretrained(tmp_path, format)


def exported(compressor, folder, inputs):
    """The relative error of the export against torch, and the kinds of kernel that onnxruntime ran."""
    compressor.save_pretrained(folder, "onnx")
    onnx.checker.check_model(folder / "model.onnx")
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(folder / "fused.onnx"), 3
    feed = inputs if isinstance(inputs, dict) else {"input": inputs}
    session = onnxruntime.InferenceSession(folder / "model.onnx", options)
    cache = {x.name: torch.zeros(3, x.shape[1], 0, x.shape[3]) for x in session.get_inputs() if "past" in x.name}
    actual = session.run(None, {name: x.numpy() for name, x in (feed | cache).items()})[0]
    expected = tiny.output(compressor.model, inputs)
    return float((torch.from_numpy(actual) - expected).norm() / expected.norm()), {
        node.op_type for node in onnx.load(folder / "fused.onnx").graph.node
    }


@pytest.mark.parametrize(
    "name, settings, kernel",
    [
        ("bert", {"bits": 8, "activation_bits": 8, "embedding_bits": 8}, "MatMulIntegerToFloat"),
        ("gpt2", {"bits": 3, "sparsity": "2:4", "symmetric": True}, "MatMulNBits"),
    ],
)
def test_onnx_runs_at_other_batch_sizes_and_lengths(name, settings, kernel, tmp_path):
    data = [{**batch, "attention_mask": torch.ones(1, 12, dtype=torch.long)} for batch in tiny.tokens(1, 1)]
    compressor, _ = tiny.compressed(
        tiny.build(name)[0], data + [data[0] | x for x in tiny.tokens(20, 1)], **settings, **tiny.PAPER
    )
    inputs = tiny.tokens(1, 3, 17)[0] | {"attention_mask": (torch.arange(17) < torch.tensor([[17], [9], [12]])).long()}
    error, kernels = exported(compressor, tmp_path, inputs)
    assert error < 0.03 and kernel in kernels
    assert str(tiny.ROOT).encode() not in (tmp_path / "model.onnx").read_bytes()


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.convs = nn.ModuleList(kind(*sizes, **options) for kind, sizes, options in CONVOLUTIONS)

    def forward(self, x):
        return torch.cat([conv(x.flatten(1 + len(conv.stride))).flatten(1) for conv in self.convs], 1)


@pytest.mark.parametrize(
    "settings, tolerance",
    [
        ({"bits": 8, "symmetric": True, "activation_bits": 8}, 0.02),
        ({"bits": 4, "group_size": 5, "activation_bits": 4}, 1e-4),
    ],
)
def test_onnx_convolutions(settings, tolerance, tmp_path):
    compressor, _ = tiny.compressed(Branches(), [torch.randn(16, 4, 4, 4, 4)], **settings, **tiny.PAPER)
    error, kernels = exported(compressor, tmp_path, torch.randn(3, 4, 4, 4, 4))
    assert error < tolerance and ("QLinearConv" in kernels) == ("symmetric" in settings)


def test_a_wrong_export_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "_bias", lambda layer: torch.ones(layer.shape[1]))
    with pytest.raises(OBCError, match="differs from torch"):
        tiny.compressed(*tiny.build("sequential"), bits=4)[0].save_pretrained(tmp_path, "onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("name", ["bert", "albert", "distilbert", "mpnet", "vit", "swin", "convnext", "t5", "whisper"])
@tiny.may_warn("stored as floats")
def test_compressed_tensors_across_architectures(name, symmetric, tmp_path):
    model, data = tiny.build(name)
    compressor, _ = tiny.compressed(model, data, bits=4, embedding_bits=8, symmetric=symmetric, **tiny.PAPER)
    # These initializers read weights that stay packed. Later versions of transformers mend that.
    if tiny.IS_OLDEST_TRANSFORMERS and name in ("vit", "albert", "t5"):
        with pytest.raises(OBCError, match="transformers cannot load a"):
            compressor.save_pretrained(tmp_path, "compressed-tensors")
        return
    compressor.save_pretrained(tmp_path, "compressed-tensors")
    assert tiny.error(type(model).from_pretrained(tmp_path), compressor.model, data) < 1e-10


@pytest.mark.parametrize("shape", [(32, 16), (4, 8, 16)])
def test_integer_kernels_run_at_any_rank_in_exports_and_in_timings(shape, tmp_path):
    data = [x.view(shape) for x in tiny.vectors()]
    compressor, _ = tiny.compressed(tiny.mlp(), data, bits=7, symmetric=True, activation_bits=8, **tiny.PAPER)
    error, kernels = exported(compressor, tmp_path, data[0])
    assert error < 0.02 and not kernels & {"Gemm", "FusedGemm", "MatMul"}

    layer, state = next(iter(compressed_layers(compressor.model).items()))
    graph = layer_graph(nodes.LayerSpec(layer, matrix_of(layer, state), state.header.activation), shape)
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "layer.onnx"), 3
    onnxruntime.InferenceSession(graph, options)
    assert "MatMulIntegerToFloat" in {node.op_type for node in onnx.load(tmp_path / "layer.onnx").graph.node}


@pytest.mark.parametrize("bits", [4, 8])
def test_compressed_tensors_with_rounded_inputs_are_int_quantized(bits, tmp_path):
    model, data = tiny.build("llama")
    compressor, _ = tiny.compressed(model, data, bits=bits, symmetric=True, activation_bits=8, **tiny.PAPER)
    compressor.save_pretrained(tmp_path, "compressed-tensors")
    assert json.loads((tmp_path / "config.json").read_text())["quantization_config"]["format"] == "int-quantized"
    assert load_file(tmp_path / "model.safetensors")["model.layers.0.mlp.up_proj.weight"].dtype == torch.int8
    assert tiny.error(type(model).from_pretrained(tmp_path), compressor.model, data) < 1e-4
