import copy
import shutil

import pytest
import torch
import transformers as hf
from torch import nn

from optimum_obc import Compressor, OBCConfig, OBCError, load

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)

CONFIG = OBCConfig(bits=8, method="fast", correction="none")


class PassingOn(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *args, **kwargs):
        return self.inner(*args, **kwargs)


def with_compiled_blocks(model):
    model.bert.encoder.layer[0] = torch.compile(model.bert.encoder.layer[0], backend="eager")
    model.bert.embeddings.compile(backend="eager")
    return model


@pytest.fixture(scope="module")
def reference():
    model, data = tiny.bert(layers=1), tiny.tokens()
    Compressor(expected := copy.deepcopy(model), CONFIG).compress(data, progress=False)
    return model, data, expected


@pytest.mark.parametrize(
    "wrap", [lambda model: torch.compile(model, backend="eager"), nn.DataParallel, with_compiled_blocks, PassingOn]
)
def test_a_wrapped_model_is_compressed_like_the_bare_one(wrap, reference, tmp_path):
    model, data, expected = reference
    compressor = Compressor(wrapped := wrap(copy.deepcopy(model)), CONFIG)
    compressor.compress(data, progress=False)
    compressor.save_pretrained(tmp_path)
    assert compressor.model is wrapped
    results = [wrapped, load(tmp_path, wrap(tiny.bert(layers=1)))]
    for result in results if wrap is PassingOn else [*results, load(tmp_path)]:
        assert all(a.equal(b) for a, b in zip(result.parameters(), expected.parameters(), strict=True))


def test_autocast_and_inference_mode_change_nothing(reference):
    model, data, expected = reference
    with torch.inference_mode():
        copied = copy.deepcopy(model)
    with torch.autocast("cpu"):
        Compressor(copied, CONFIG).compress(data, progress=False)
    assert tiny.same_weights(copied, expected)


@pytest.fixture
def embedder(folders, tmp_path):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import modules as models

    body = models.Transformer(str(folders / "qa"), max_seq_length=6)
    parts = [body, models.Pooling(16, "cls"), models.Dense(16, 8), models.Normalize()]
    SentenceTransformer(modules=parts, device="cpu").save(str(tmp_path / "source"), create_model_card=False)
    (tmp_path / "source/LICENSE").write_text("Do as you like.")
    (tmp_path / "source/private.csv").write_text("text\nsecret\n")
    return lambda name: SentenceTransformer(str(tmp_path / name), device="cpu")


@pytest.mark.parametrize("format", ["packed", "dense"])
@pytest.mark.parametrize("given", ["folder", "object"])
def test_a_sentence_transformer_stays_one(given, format, embedder, tmp_path):
    texts, source = tiny.texts(), tmp_path / "source"
    expected = embedder("source").encode(texts, convert_to_tensor=True)
    compressor = (
        Compressor.from_pretrained(source, CONFIG) if given == "folder" else Compressor(embedder("source"), CONFIG)
    )
    compressor.compress(texts, progress=False)
    shutil.rmtree(source)
    compressor.save_pretrained(tmp_path / "first", format)
    embedder("first").save(str(tmp_path / "second"), create_model_card=False)
    Compressor(load(tmp_path / "first"), OBCConfig()).save_pretrained(tmp_path / "third", format)
    for name in ("first", "second", "third"):
        reloaded = embedder(name)
        torch.testing.assert_close(reloaded.encode(texts, convert_to_tensor=True), expected, atol=0.02, rtol=0)
        assert reloaded.max_seq_length == 6 and not list((tmp_path / name).glob("obc-backup*"))
    assert (tmp_path / "third/LICENSE").exists() and not (tmp_path / "first/private.csv").exists()


def test_a_cross_encoder_stays_one(folders, tmp_path):
    from sentence_transformers import CrossEncoder

    pairs = list(zip(tiny.texts(), tiny.texts(seed=1), strict=True))
    compressor = Compressor(CrossEncoder(str(folders / "classifier"), device="cpu"), CONFIG)
    assert "classifier" in compressor.compress(pairs, progress=False).skipped
    compressor.save_pretrained(tmp_path)
    assert (CrossEncoder(str(tmp_path), device="cpu").predict(pairs) == compressor.model.predict(pairs)).all()


def lora():
    import peft

    return peft.LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights=False, task_type="CAUSAL_LM")


def test_adapters_are_merged_or_refused_with_that_advice(folders, tmp_path):
    import peft

    data, plain = tiny.tokens(), hf.AutoModelForCausalLM.from_pretrained(folders / "lm")
    adapted = peft.get_peft_model(copy.deepcopy(plain), lora())
    adapted.save_pretrained(tmp_path / "adapter")
    plain.load_adapter(str(tmp_path / "adapter"))
    for model in (adapted, plain):
        with pytest.raises(OBCError, match="Merge them first"):
            Compressor(model, CONFIG).compress(data)

    compressor = Compressor.from_pretrained(tmp_path / "adapter", CONFIG)
    compressor.compress(tiny.texts(), progress=False)
    compressor.save_pretrained(tmp_path / "merged")
    assert tiny.error(load(tmp_path / "merged"), adapted, data) < 1e-2 < tiny.error(load_dense(folders), adapted, data)


def load_dense(folders):
    return hf.AutoModelForCausalLM.from_pretrained(folders / "lm")


def test_an_adapter_on_a_compressed_model_reloads_on_its_base(folders, tmp_path):
    import peft

    compressor, data = Compressor.from_pretrained(folders / "lm", OBCConfig(bits=5, method="fast")), tiny.tokens()
    compressor.compress(data, progress=False)
    compressor.save_pretrained(tmp_path / "base")
    (model := load(tmp_path / "base")).add_adapter(lora())
    model.save_pretrained(adapter := tmp_path / "adapter")
    on_its_base = peft.PeftModel.from_pretrained(load(tmp_path / "base"), adapter)
    for reloaded in (load(adapter), hf.AutoModelForCausalLM.from_pretrained(adapter), on_its_base):
        assert tiny.error(reloaded, model.eval(), data) < tiny.ROUNDING

    assert (
        peft.get_peft_model(copy.deepcopy(compressor.model), lora()).active_peft_config.base_model_name_or_path is None
    )
    compressor.model.add_adapter(lora())
    compressor.model.save_pretrained(both := tmp_path / "both")
    assert tiny.error(hf.AutoModelForCausalLM.from_pretrained(both), compressor.model.eval(), data) < tiny.ROUNDING
    assert tiny.error(load(both.rename(tmp_path / "moved")), compressor.model, data) < tiny.ROUNDING
    with pytest.raises(OBCError, match="no repository holds"):
        compressor.model.push_to_hub("me/adapter")
