"""The exports, in the programs that read them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import transformers as hf

from optimum_obc import OBCError, OBCWarning, load
from optimum_obc.layers.edits import EditLog
from optimum_obc.runtimes import RUNTIMES
from optimum_obc.structure.shapes import bypass, set_tensor

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)

READERS = os.environ.get("OPTIMUM_OBC_READERS")
GREEDY = {"do_sample": False, "min_new_tokens": 3, "max_new_tokens": 3}


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@tiny.may_warn("also holds")
def test_a_bert_of_bare_ids_takes_segments_in_both_formats(tmp_path):
    compressor, _ = tiny.compressed(tiny.bert(layers=1), tiny.tokens(), sparsity=0.5, **tiny.PAPER)
    compressor.processor = tiny.tokenizer()
    compressor.save_pretrained(tmp_path, "onnx")
    assert json.loads((tmp_path / "special_tokens_map.json").read_text())["sep_token"] == "[SEP]"
    assert (tmp_path / "onnx/model.onnx").read_bytes() == (tmp_path / "model.onnx").read_bytes()
    compressor.save_pretrained(tmp_path, "openvino")
    assert {"model.onnx", "openvino_model.xml", "openvino_model.bin"} <= files(tmp_path)

    pair = tiny.tokens(1, 3, 9)[0] | {"token_type_ids": (torch.arange(9) > 4).long().repeat(3, 1)}
    for runtime, format in (("onnxruntime", "onnx"), ("openvino", "openvino")):
        actual = RUNTIMES[runtime].open(tmp_path, format=format)(**pair)["start_logits"]
        torch.testing.assert_close(actual, tiny.output(compressor.model, pair), atol=1e-3, rtol=0)
    with pytest.raises(OBCError, match="openvino_model.xml"):
        load(tmp_path)


def test_openvino_runs_a_bert_without_one_attention(tmp_path):
    model, edits = tiny.bert(), EditLog()
    attention = model.bert.encoder.layer[0].attention
    bypass(attention.self, None, 2, edits)
    set_tensor(attention.output.dense, "weight", attention.output.dense.weight[:, :0], edits)
    attention.output.dense.bias.data.normal_()
    compressor, _ = tiny.compressed(model, tiny.tokens(), sparsity=0.5, **tiny.PAPER)
    compressor.save_pretrained(tmp_path, "onnx")
    inputs = tiny.tokens(1, 3, 17)[0]
    actual = RUNTIMES["openvino"].open(tmp_path)(**inputs)["start_logits"]
    torch.testing.assert_close(actual, tiny.output(compressor.model, inputs), atol=1e-3, rtol=0)


def read(jobs):
    environment = os.environ | {"PYTHONPATH": READERS, "CI": "true"}  # which keeps OpenVINO from reporting its use
    done = subprocess.run(
        [sys.executable, "-P", Path(__file__).with_name("reader.py")],
        input=json.dumps(jobs, default=lambda x: x.tolist() if isinstance(x, torch.Tensor) else str(x)),
        env=environment,
        capture_output=True,
        text=True,
    )
    assert not done.returncode, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def generated(model, inputs):
    outputs = model.generate(**inputs, **GREEDY, output_logits=True, return_dict_in_generate=True)
    return torch.stack(outputs.logits, 1)


@pytest.mark.skipif(not READERS, reason="OPTIMUM_OBC_READERS names no folder with the readers: see .ci/run")
@torch.no_grad()
def test_optimum_reads_the_exports(tmp_path):
    text = tiny.tokens(1, 2, 7)[0] | {"attention_mask": torch.tensor([[1] * 7, [1] * 4 + [0] * 3])}
    prompt = text | {"attention_mask": text["attention_mask"].flip(1)}
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
    t5 = hf.T5ForConditionalGeneration(hf.T5Config(vocab_size=40, **sizes)).eval()
    pairs = [x | {"decoder_input_ids": x["input_ids"][:, :5]} for x in tiny.tokens()]
    cases = [
        (tiny.bert(hf.BertModel, 1), tiny.tokens(), {"sparsity": 0.5}, "openvino", "OVModelForFeatureExtraction", text),
        (t5, pairs, {"sparsity": 0.5}, "onnx", "ORTModelForSeq2SeqLM", text),
        (tiny.llama(1), tiny.tokens(), {"sparsity": 0.5}, "onnx", "ORTModelForCausalLM", prompt),
    ]
    jobs, expected = [], []
    for model, data, settings, format, kind, inputs in cases:
        compressor, _ = tiny.compressed(model, data, **settings, **tiny.PAPER)
        compressor.save_pretrained(tmp_path / kind, format)
        model = compressor.model
        jobs.append((kind, tmp_path / kind, inputs, GREEDY if model.can_generate() else None))
        expected.append(generated(model, inputs) if model.can_generate() else model(**inputs)[0])
    for actual, wanted in zip(read(jobs), expected, strict=True):
        assert not isinstance(actual, str), actual
        assert (torch.tensor(actual) - wanted).norm() < 1e-3 * wanted.norm()


def test_the_save_says_that_optimum_will_not_run_a_decoder_with_fewer_heads(tmp_path):
    compressor, _ = tiny.compressed(tiny.llama(1), tiny.tokens(), head_sparsity=0.5)
    with pytest.warns(OBCWarning, match="ORTModelForCausalLM"):
        compressor.save_pretrained(tmp_path, "onnx")
