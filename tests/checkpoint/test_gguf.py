"""GGUF, through llama.cpp's own converter and programs. Without those, these tests are skipped."""

import json
import random
import shutil
import socket
import subprocess
import time
import urllib.request

import gguf
import numpy as np
import pytest
import sentencepiece
import torch
import transformers as hf

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, load
from optimum_obc.checkpoint.exports.gguf import ROOT_VARIABLE, converter_path

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.FEW_SAMPLES, tiny.MOSTLY_UNCHANGED)
WINDOW, WINDOWS, VOCABULARY = 64, 4, 320
SIZES = {"vocab_size": VOCABULARY, "hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 1}
SIZES |= {
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "initializer_range": 0.1,
    "bos_token_id": 1,
    "eos_token_id": 2,
}
TEMPLATE = "{% for turn in messages %}{{ turn.role }}: {{ turn.content }} {% endfor %}assistant:"


@pytest.fixture(scope="module")
def vocabulary(tmp_path_factory):
    try:
        converter_path()
    except OBCError as error:
        pytest.skip(str(error))
    if not shutil.which("llama-perplexity"):
        pytest.skip("llama.cpp's programs are not on the PATH")
    prefix = tmp_path_factory.mktemp("pieces") / "tokenizer"
    options = {"model_type": "bpe", "byte_fallback": True, "normalization_rule_name": "identity", "minloglevel": 2}
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(tiny.texts(200)), model_prefix=prefix, vocab_size=VOCABULARY, **options
    )
    return prefix.with_suffix(".model")


def exported(model, vocabulary, folder, **settings):
    model.save_pretrained(folder / "source")
    shutil.copy(vocabulary, folder / "source")
    (folder / "source" / "tokenizer_config.json").write_text(
        json.dumps({"tokenizer_class": "LlamaTokenizer", "add_bos_token": True, "chat_template": TEMPLATE})
    )
    compressor = Compressor.from_pretrained(folder / "source", OBCConfig(**settings))
    compressor.compress(tiny.tokens(2), progress=False, force=True)
    compressor.save_pretrained(folder / "out", "gguf")
    return compressor, folder / "out" / "model.gguf"


def types_in(path):
    return {x.name: x.tensor_type.name for x in gguf.GGUFReader(path).tensors if len(x.shape) > 1}


def run_llama_perplexity(path, text):
    """Return llama.cpp's windows of tokens, and its log-probabilities on the second half of each.

    They are read from its file of logits. The program exits without flushing its log, so a busy machine loses the
    printed figure.
    """
    source, saved = path.with_name("text.txt"), path.with_name("logits.bin")
    source.write_text(text, encoding="utf-8")
    command = ["llama-perplexity", "-m", path, "-f", source, "--save-all-logits", saved]
    command += ["-c", WINDOW, "-b", WINDOW, "--chunks", WINDOWS, "-t", 1]
    subprocess.run(list(map(str, command)), check=True)
    with saved.open("rb") as file:
        _, classes, _ = np.fromfile(file, "i4", 3, offset=len("_logits_"))
        windows = np.fromfile(file, "i4", WINDOWS * WINDOW).reshape(WINDOWS, WINDOW)
        rows = np.fromfile(file, [("step", "f4"), ("lowest", "f4"), ("codes", "u2", (classes + classes % 2,))])
    log_probabilities = rows["lowest"][:, None] + rows["step"][:, None] * rows["codes"][:, :classes]
    return torch.tensor(windows).long(), torch.tensor(log_probabilities).view(WINDOWS, -1, classes)


def check_perplexity(model, path, decode, start):
    """llama.cpp rounds each layer's inputs to bytes, so the two figures are only close."""
    text = " ".join(random.Random(0).choices([word for word in tiny.WORDS if word.isalpha()], k=400))
    windows, theirs = run_llama_perplexity(path, text)
    assert text.startswith(decode(windows.flatten().tolist()))

    def perplexity(logits):
        return float(torch.nn.functional.cross_entropy(logits.mT, windows[:, WINDOW // 2 + 1 :]).exp())

    windows[:, : len(start)] = torch.tensor(start)
    ours = tiny.output(model, {"input_ids": windows}).float()[:, WINDOW // 2 : -1]
    assert perplexity(theirs) == pytest.approx(perplexity(ours), rel=0.03)


@pytest.mark.parametrize(
    "build, scheme, types",
    [
        (lambda: hf.Qwen2ForCausalLM(hf.Qwen2Config(**SIZES)).bfloat16(), "Q4_K_M", {"Q4_K", "Q6_K"}),
        (
            lambda: hf.GemmaForCausalLM(hf.GemmaConfig(**SIZES | {"initializer_range": 0.02}, head_dim=64)),
            "IQ4_NL",
            {"IQ4_NL", "Q6_K"},
        ),
        (
            lambda: hf.MixtralForCausalLM(hf.MixtralConfig(**SIZES, num_local_experts=2)),
            "Q3_K",
            {"Q3_K", "Q6_K", "F32"},
        ),
    ],
    ids=["qwen", "gemma", "mixtral"],
)
def test_llama_cpp_computes_what_we_do(build, scheme, types, vocabulary, tmp_path):
    compressor, path = exported(build(), vocabulary, tmp_path, scheme=scheme)
    assert set(types_in(path).values()) == types
    check_perplexity(compressor.model, path, sentencepiece.SentencePieceProcessor(str(vocabulary)).decode, [1])
    with pytest.raises(OBCError, match="llama-server -m"):
        load(path.parent)


def test_gpt2_whose_matrices_are_transposed(vocabulary, real, tmp_path):
    tokenizer = hf.AutoTokenizer.from_pretrained(real("distilbert/distilgpt2"))
    model = hf.GPT2LMHeadModel(
        hf.GPT2Config(n_embd=32, n_layer=1, n_head=2, n_ctx=128, n_positions=128, initializer_range=0.1)
    )
    compressor, _ = tiny.compressed(
        model.eval(), tiny.tokens(2), {"max_length": 12}, scheme="Q4_1", processor=tokenizer
    )
    compressor.save_pretrained(tmp_path, "gguf")
    assert set(types_in(tmp_path / "model.gguf").values()) == {"Q4_1", "Q8_0", "F32"}
    check_perplexity(compressor.model, tmp_path / "model.gguf", tokenizer.decode, [])


def test_a_budget_fills_its_size_and_a_server_chats_with_the_file(vocabulary, tmp_path):
    model = hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES))
    compressor, path = exported(model, vocabulary, tmp_path, budget=Budget("size", 6, levels="gguf"))
    allowed = (tmp_path / "source" / "model.safetensors").stat().st_size / 6
    assert 0.92 * allowed < path.stat().st_size <= allowed and len(set(types_in(path).values())) > 1
    check_perplexity(compressor.model, path, sentencepiece.SentencePieceProcessor(str(vocabulary)).decode, [1])

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    chat = {
        "messages": [{"role": "user", "content": "the cat"}],
        "max_tokens": 4,
        "grammar": "root ::= [a-z]+",
        "ignore_eos": True,
    }
    request = urllib.request.Request(f"http://127.0.0.1:{port}/v1/chat/completions", json.dumps(chat).encode())
    command = ["llama-server", "-m", str(path), "--port", str(port), "-t", "1", "-c", "256"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            answer = answer_to(request)
        finally:
            server.kill()
    assert answer["usage"]["completion_tokens"] == 4 and answer["choices"][0]["message"]["content"].isalpha()


def answer_to(request):
    for _ in range(300):
        try:
            return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request))
        except OSError:  # the server is still loading
            time.sleep(0.1)
    raise TimeoutError


def test_what_gguf_cannot_hold_is_refused_before_the_work(vocabulary, monkeypatch, tmp_path):
    model = hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES))
    with pytest.raises(OBCError, match="holds only llama.cpp's types"):
        Compressor(model, OBCConfig(bits=4)).check_format("gguf")
    with pytest.raises(OBCError, match="holds its tokenizer"):
        Compressor(model, OBCConfig(scheme="Q4_0")).check_format("gguf")
    monkeypatch.setenv(ROOT_VARIABLE, str(tmp_path))
    with pytest.raises(OBCError, match="git clone"):
        Compressor(model, OBCConfig(scheme="Q4_0")).check_format("gguf")
