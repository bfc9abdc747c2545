from dataclasses import dataclass

import onnx
import pytest
import torch
import transformers as hf
from torch import nn

from optimum_obc import OBCError, OBCWarning, load
from optimum_obc.batches.batch import Batch
from optimum_obc.onnx import export, flat, seq2seq
from optimum_obc.runtimes import RUNTIMES

from .. import tiny

pytestmark = tiny.may_warn(tiny.MOSTLY_UNCHANGED)


def operators(folder):
    return [node.op_type for node in onnx.load(folder / "model.onnx").graph.node]


def test_a_loaded_decoder_exports_with_a_cache_and_generates_as_torch_does(tmp_path, monkeypatch):
    model = tiny.llama(1, num_key_value_heads=2, num_attention_heads=4, hidden_size=64)
    compressor, _ = tiny.compressed(model, tiny.tokens(), bits=4, group_size=16, embedding_bits=8, **tiny.PAPER)
    compressor.save_pretrained(tmp_path / "packed")
    monkeypatch.setattr(export, "_MOST_INLINE", 0)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.onnx_data").write_text("a file of the user's, in the current folder")
    load(tmp_path / "packed", frozen=True).save_pretrained(tmp_path / "onnx", format="onnx")
    assert {"model.onnx_data", "generation_config.json"} <= {path.name for path in (tmp_path / "onnx").iterdir()}
    assert operators(tmp_path / "onnx").count("MatMulNBits") == 8 and "MultiHeadAttention" in operators(
        tmp_path / "onnx"
    )

    prompt, mask = tiny.tokens(1, 2, 5)[0]["input_ids"], torch.tensor([[1] * 5, [0, 0, 1, 1, 1]])
    options = {"do_sample": False, "min_new_tokens": 4, "max_new_tokens": 4, "output_logits": True}
    expected = compressor.model.generate(prompt, attention_mask=mask, return_dict_in_generate=True, **options)
    for runtime in ("onnxruntime", "openvino"):
        session = RUNTIMES[runtime].session(str(tmp_path / "onnx/model.onnx"))
        inputs = {name: torch.zeros(2, 2, 0, 16) for name in session.inputs} | {
            "input_ids": prompt,
            "attention_mask": mask,
        }
        for step, logits in enumerate(expected.logits):
            outputs = dict(zip(session.outputs, session(inputs), strict=True))
            assert (outputs.pop("logits")[:, -1] - logits).norm() < 0.05 * logits.norm()
            inputs |= {name.replace("present", "past_key_values"): x for name, x in outputs.items()}
            inputs["attention_mask"] = nn.functional.pad(inputs["attention_mask"], (0, 1), value=1)
            inputs["input_ids"] = expected.sequences[:, 5 + step, None].contiguous()


@torch.no_grad()
def test_a_decoder_with_another_kind_of_cache_is_named():
    model = hf.MambaForCausalLM(hf.MambaConfig(vocab_size=40, hidden_size=8, num_hidden_layers=1)).eval()
    with pytest.warns(OBCWarning, match="export has none"):
        assert flat.flattened(model, Batch((), tiny.tokens(1)[0], 8)).input_names[0] == "input_ids"
    gpt2 = flat.flattened(tiny.build("gpt2")[0], Batch((), tiny.tokens(1)[0], 8))
    assert gpt2.output_names == ["logits", *(f"present.{i}.{part}" for i in (0, 1) for part in ("key", "value"))]


def test_an_encoder_takes_a_mask_that_its_data_lacked_and_falls_back_to_float_products(tmp_path, monkeypatch):
    compressor, _ = tiny.compressed(tiny.bert(layers=1), tiny.tokens(), bits=4, **tiny.PAPER)
    monkeypatch.setattr(export, "_TOLERANCE", 1e-4)
    compressor.save_pretrained(tmp_path, "onnx")
    inputs = tiny.tokens(1, 3, 17)[0] | {"attention_mask": (torch.arange(17) < torch.tensor([[17], [9], [12]])).long()}
    for runtime in ("onnxruntime", "openvino"):
        actual = RUNTIMES[runtime].open(tmp_path)(**inputs)["start_logits"]
        torch.testing.assert_close(actual, tiny.output(compressor.model, inputs), atol=1e-3, rtol=0)
    assert "MultiHeadAttention" in operators(tmp_path) and "Softmax" not in operators(tmp_path)


@torch.no_grad()
def test_whisper():
    model, data = tiny.build("whisper")
    compressor, _ = tiny.compressed(model, data, bits=8, activation_bits=8, **tiny.PAPER)
    example = Batch((), data[0], len(data[0]["input_features"]))
    assert seq2seq.parts_of(model, example)["encoder_model"].input_names == ["input_features"]
    graph = RUNTIMES["onnxruntime"].build(compressor.model, [example])
    inputs = {"input_features": torch.randn(3, 8, 20), "decoder_input_ids": torch.randint(5, 29, (3, 1))}
    expected = tiny.output(compressor.model, inputs)
    assert (graph(**inputs)["logits"] - expected).norm() < 0.05 * expected.norm()


@torch.no_grad()
def test_bart_takes_targets_of_any_length_after_examples_of_one_token():
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 32}
    sizes = {f"{side}_{name}": size for side in ("encoder", "decoder") for name, size in sizes.items()}
    model = hf.BartForConditionalGeneration(hf.BartConfig(vocab_size=40, d_model=16, **sizes)).eval()
    (inputs,) = tiny.tokens(1)
    graph = RUNTIMES["onnxruntime"].build(
        model, [Batch((), inputs | {"decoder_input_ids": inputs["input_ids"][:, :1]}, 8)]
    )
    inputs |= {"attention_mask": torch.ones_like(inputs["input_ids"]), "decoder_input_ids": inputs["input_ids"][:, :5]}
    assert tiny.is_close(graph(**inputs)["logits"], model(**inputs).logits)


@dataclass
class Prediction:
    boxes: torch.Tensor
    scores: torch.Tensor


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(16, 8)

    def forward(self, x):
        return Prediction(*self.layer(x).chunk(2, 1))


def test_a_dataclass_names_the_outputs_and_a_plain_module_needs_data(tmp_path):
    compressor, _ = tiny.compressed(Detector(), tiny.vectors(), sparsity=0.5)
    compressor._examples = []  # as after loading
    with pytest.raises(OBCError, match="Pass a few samples as data"):
        compressor.save_pretrained(tmp_path, "onnx")
    compressor.save_pretrained(tmp_path, "onnx", data=tiny.vectors())
    x = torch.randn(5, 16)
    torch.testing.assert_close(RUNTIMES["openvino"].open(tmp_path)(x), vars(compressor.model(x)))
