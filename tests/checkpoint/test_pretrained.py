"""Models as they come from the Hub: with weights missing, with odd processors, and with packages missing."""

import importlib.util
import json
from types import SimpleNamespace

import pytest
import torch
import transformers as hf
from safetensors.torch import load_file, save_file

from optimum_obc import Compressor, OBCConfig, OBCError, OBCWarning, load
from optimum_obc.checkpoint.pretrained import task_class

from .. import tiny

pytestmark = tiny.may_warn(tiny.MOSTLY_UNCHANGED)


def edit_config(folder, **fields):
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | fields))


def save_without(model, folder, part):
    model.save_pretrained(folder)
    kept = {name: x for name, x in load_file(folder / "model.safetensors").items() if part not in name}
    save_file(kept, folder / "model.safetensors", {"format": "pt"})


@pytest.mark.parametrize("named", ["MPNetForMaskedLM", "MPNetForSequenceClassification"])
def test_a_head_that_the_files_lack_is_not_made_up(named, tmp_path):
    model, data = tiny.build("mpnet")
    model.save_pretrained(tmp_path / "source")
    edit_config(tmp_path / "source", architectures=[named])
    with pytest.warns(OBCWarning, match="no head.*loaded as MPNetModel"):
        compressor = Compressor.from_pretrained(tmp_path / "source", OBCConfig(bits=4))
    assert list(compressor.compress(data).closeness)[0] == "cosine"
    compressor.save_pretrained(tmp_path / "saved")
    assert type(load(tmp_path / "saved")) is hf.MPNetModel


def test_a_missing_pooler_is_zero_and_not_random(tmp_path):
    save_without(tiny.bert(hf.BertModel), tmp_path, "pooler")
    with pytest.warns(OBCWarning, match="lacks pooler.*set to zero"):
        assert not Compressor.from_pretrained(tmp_path, OBCConfig(bits=4)).model.pooler.dense.weight.any()


def test_a_missing_weight_that_the_outputs_depend_on_is_refused(tmp_path):
    save_without(tiny.bert(), tmp_path, "layer.1.intermediate")
    with pytest.raises(OBCError, match="lacks .*layer.1.intermediate.*would be random"):
        Compressor.from_pretrained(tmp_path, OBCConfig(bits=4))


@tiny.may_warn("checkpoint lacks", "generates only one token")
def test_a_model_of_two_halves_gets_a_processor_for_its_images(tmp_path):
    sizes = {"d_model": 16, "decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 32}
    decoder = hf.TrOCRForCausalLM(hf.TrOCRConfig(vocab_size=40, **sizes))
    encoder = hf.ViTModel(tiny.build("vit")[0].config, add_pooling_layer=False)  # as in TrOCR's own files
    model = hf.VisionEncoderDecoderModel(encoder=encoder, decoder=decoder)
    model.generation_config.decoder_start_token_id = 2
    for part in (model, tiny.image_processor(), tiny.tokenizer()):
        part.save_pretrained(tmp_path)
    compressor = Compressor.from_pretrained(tmp_path, OBCConfig(bits=8))
    assert compressor.compress(tiny.images(), progress=False).samples == 12
    assert torch.is_tensor(compressor.processor(tiny.images(1), return_tensors="pt")["pixel_values"])


def test_a_timm_model_keeps_its_classifier():
    kinds = (
        task_class(SimpleNamespace(model_type="timm_wrapper", num_labels=n, architectures=None), {}) for n in (9, 0)
    )
    assert list(kinds) == [hf.AutoModelForImageClassification, hf.AutoModel]


@pytest.mark.skipif(bool(importlib.util.find_spec("timm")), reason="timm is installed")
def test_a_missing_package_is_named(tmp_path):
    tiny.bert().save_pretrained(tmp_path)
    (tmp_path / "config.json").write_text(json.dumps({"architecture": "resnet18", "pretrained_cfg": {}}))
    with pytest.raises(OBCError, match="needs the package 'timm'.*pip install timm"):
        Compressor.from_pretrained(tmp_path, OBCConfig(bits=4))
