import copy
import pickle

import pytest
import torch
import transformers as hf

from optimum_obc import Compressor, OBCConfig, OBCError, load

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)


@pytest.mark.parametrize(
    "name, auto, data, batch",
    [
        ("qa", hf.AutoModelForQuestionAnswering, tiny.questions, tiny.tokens),
        ("lm", hf.AutoModelForCausalLM, lambda: tiny.texts(32), tiny.tokens),  # a longer list is shuffled
        ("vit", hf.AutoModelForImageClassification, tiny.images, tiny.pixels),
    ],
)
def test_from_pretrained_compresses_and_reloads(name, auto, data, batch, folders, tmp_path):
    settings, inputs = {"sparsity": "2:4", "bits": 4, "activation_bits": 8, "ffn_sparsity": 0.5}, batch()[0]
    compressor = Compressor.from_pretrained(folders / name, OBCConfig(**settings))
    compressor.compress(data())
    model = auto.from_pretrained(folders / name, quantization_config=OBCConfig(**settings, dataset=iter(data())))
    assert type(compressor.model) is type(model) and tiny.same_weights(model, compressor.model)

    model.save_pretrained(tmp_path, max_shard_size="4KB", force=True)
    assert len(list(tmp_path.glob("*.safetensors"))) > 1 and "dataset" not in (tmp_path / "config.json").read_text()
    for reloaded in (
        auto.from_pretrained(tmp_path),
        load(tmp_path),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
    ):
        assert tiny.is_close(tiny.output(reloaded, inputs), tiny.output(model, inputs)) and not reloaded.training


def test_a_packed_checkpoint_loads_in_other_ways(tmp_path):
    compressor, _ = tiny.compressed(*tiny.build("bert"), bits=4, **tiny.PAPER)
    compressor.save_pretrained(tmp_path / "first")
    assert tiny.same_weights(
        hf.AutoModelForSequenceClassification.from_pretrained(tmp_path / "first").bert.encoder,
        compressor.model.bert.encoder,
    )
    assert tiny.same_weights(load(tmp_path / "first", tiny.bert()), compressor.model)
    half = load(tmp_path / "first", dtype=torch.bfloat16, device_map="cpu")
    half.save_pretrained(tmp_path / "second")
    assert tiny.same_weights(half, compressor.model.bfloat16()) and tiny.same_weights(load(tmp_path / "second"), half)


def test_newcomers_mistakes(folders, tmp_path):
    with pytest.raises(OBCError, match="dataset="):
        hf.AutoModel.from_pretrained(folders / "qa", quantization_config=OBCConfig(bits=4))
    for name, message in ((tmp_path / "typo", "no folder"), (tmp_path, "no config.json"), ("me/offline", "network")):
        with pytest.raises(OBCError, match=message):
            Compressor.from_pretrained(name, OBCConfig(bits=4))
    tiny.bert().save_pretrained(tmp_path)
    assert Compressor.from_pretrained(tmp_path, OBCConfig(bits=4)).processor is None
