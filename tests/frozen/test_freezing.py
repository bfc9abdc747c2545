import copy
import pickle

import pytest
import torch
import transformers as hf

from optimum_obc import Compressor, OBCConfig, OBCError, freeze, load
from optimum_obc.integrations import quantizer

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.FEW_SAMPLES)

QUICK = {"method": "exact", "sequential": False, "correction": "none"}


def in_memory(model):
    return sum(tensor.nbytes for tensor in {*model.parameters(), *model.buffers()})


@pytest.mark.parametrize("name", tiny.ARCHITECTURES)
@tiny.may_warn("are not frozen")
def test_a_frozen_model_computes_saves_and_copies_like_the_other(name, tmp_path):
    model, data = tiny.build(name)
    settings = [{"sparsity": 0.5}, {"bits": 4}, {"bits": 8, "activation_bits": 8}][len(name) % 3]
    compressor, _ = tiny.compressed(model, data[:2], embedding_bits=8, **settings, **QUICK)
    unfrozen, tolerance = copy.deepcopy(compressor.model), 1e-4 if "activation_bits" in settings else 1e-10
    frozen = freeze(compressor.model)
    compressor.save_pretrained(tmp_path)
    assert tiny.same_weights(load(tmp_path, tiny.fresh(name)), unfrozen)
    for result in (
        frozen,
        copy.deepcopy(frozen),
        pickle.loads(pickle.dumps(frozen)),
        load(tmp_path, tiny.fresh(name), frozen=True),
    ):
        assert tiny.error(result, unfrozen, data[:1]) < tolerance
        assert any(type(module).__name__.startswith("Frozen") for module in result.modules())


@pytest.mark.parametrize("kind", [hf.LlamaForCausalLM, hf.Gemma3ForCausalLM])
def test_a_language_model_loads_without_its_floats_and_generates(kind, tmp_path, monkeypatch):
    sizes = {"hidden_size": 128, "intermediate_size": 128, "num_attention_heads": 2, "num_key_value_heads": 2}
    model = kind(kind.config_class(**sizes, head_dim=64, vocab_size=512, num_hidden_layers=1, tie_word_embeddings=True))
    compressor, _ = tiny.compressed(model.eval(), tiny.tokens(), bits=4, embedding_bits=8, **QUICK)
    compressor.save_pretrained(tmp_path / "first")
    with monkeypatch.context() as patch:
        patch.delattr(quantizer, "install")
        frozen = load(tmp_path / "first", frozen=True)
    assert in_memory(frozen) < 1.15 * (tmp_path / "first/model.safetensors").stat().st_size
    prompt, options = tiny.tokens(1, 1)[0]["input_ids"], {"max_new_tokens": 5, "do_sample": False}
    assert frozen.generate(prompt, **options).equal(compressor.model.generate(prompt, **options))
    frozen.save_pretrained(tmp_path / "second")
    assert tiny.same_weights(load(tmp_path / "second"), compressor.model)
    assert tiny.error(frozen.bfloat16(), compressor.model, tiny.tokens(1)) < 1e-3


def test_pipelines_and_torch_compile_run_and_a_backward_pass_says_why_not(folders):
    compressor = Compressor.from_pretrained(folders / "classifier", OBCConfig(bits=4, sparsity=0.5, **QUICK))
    compressor.compress(tiny.texts(), progress=False)

    def classify():
        return hf.pipeline("text-classification", compressor.model, tokenizer=compressor.processor)("red cat")[0]

    expected, batch = classify(), tiny.tokens(1)[0]
    frozen = freeze(compressor.model)
    assert classify() == {"label": expected["label"], "score": pytest.approx(expected["score"], abs=1e-5)}
    small = freeze(tiny.compressed(*tiny.build("sequential"), bits=4, **QUICK)[0].model)
    assert tiny.error(torch.compile(small, backend="eager"), small, tiny.vectors()) == 0
    with pytest.raises(OBCError, match="cannot be traced"):
        torch.jit.trace(small, tiny.vectors()[0])
    with pytest.raises(OBCError, match="no backward pass"):
        frozen(**batch).logits.sum().backward()
    with pytest.raises(OBCError, match="cannot be compressed again"):
        compressor.compress(tiny.texts())
    with pytest.raises(OBCError, match="not been compressed"):
        freeze(tiny.mlp())
