"""Tiny models of many architectures, data for them, and helpers that many tests share."""

import copy
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers as hf
from packaging.version import Version
from PIL import Image
from torch import nn

from optimum_obc import Compressor, OBCConfig
from optimum_obc.batches.batch import tensors_in

ROOT = Path(__file__).parent.parent
IS_OLDEST_TRANSFORMERS = Version(hf.__version__) < Version("5.4")
ADMM_STEPS = 24
ROUNDING = 1e-10  # a relative squared error. Sums of floats differ with the processor and with where tensors lie.
PAPER = {"method": "exact", "sequential": False, "correction": "none"}
WORDS = "the a cat dog café sat ran on under mat tree red blue big small who what where is was and but , ?".split()
_TEXT = {
    "vocab_size": 40,
    "hidden_size": 16,
    "num_attention_heads": 2,
    "intermediate_size": 32,
    "initializer_range": 0.2,
}
# Small data and random weights bring these about.
RUINED, FEW_SAMPLES, MOSTLY_UNCHANGED = "The result is far from", "Too few calibration samples", "Most of the model's"


def may_warn(*phrases):
    """Mark tests for which an `OBCWarning` with one of these is beside the point. Any other is an error."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(phrases)}):optimum_obc.errors.OBCWarning")


def bert(kind=hf.BertForQuestionAnswering, layers=2, **more):
    return kind(hf.BertConfig(**_TEXT | more, num_hidden_layers=layers, max_position_embeddings=64)).eval()


def llama(layers=2, **more):
    return hf.LlamaForCausalLM(
        hf.LlamaConfig(**_TEXT | more, num_hidden_layers=layers, tie_word_embeddings=True)
    ).eval()


def mlp(*widths):
    widths = widths or (16, 32, 24, 8)
    layers = [part for pair in zip(widths, widths[1:], strict=False) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1]).eval()


def convnet():
    def stage(inputs, outputs):
        norm = nn.BatchNorm2d(outputs)
        for tensor in (norm.weight, norm.running_var):
            tensor.data.uniform_(0.3, 1.5)
        return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), norm, nn.ReLU(inplace=True)

    return nn.Sequential(*stage(4, 8), *stage(8, 8), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(32, 5)).eval()


def tokens(batches=4, size=8, length=12):
    return [{"input_ids": torch.randint(5, 29, (size, length))} for _ in range(batches)]


def pixels(batches=4, size=8):
    return [{"pixel_values": torch.randn(size, 3, 16, 16)} for _ in range(batches)]


def vectors(width=16, batches=8, size=32):
    """With correlated columns, or there would be nothing for a solver to exploit."""
    mixing = torch.eye(width) + torch.randn(width, width, generator=torch.Generator().manual_seed(1)) / 3
    return [torch.randn(size, width) @ mixing + 0.5 for _ in range(batches)]


def maps():
    return [torch.randn(8, 4, 6, 6).cumsum(3) for _ in range(8)]


def _whisper():
    sizes = {
        f"{side}_{key}": n
        for side in ("encoder", "decoder")
        for key, n in (("layers", 1), ("attention_heads", 2), ("ffn_dim", 32))
    }
    ids = dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"), 1)
    config = hf.WhisperConfig(
        vocab_size=40, d_model=16, num_mel_bins=8, max_source_positions=10, begin_suppress_tokens=None, **sizes, **ids
    )
    return hf.WhisperForConditionalGeneration(config)


def _speech():
    return [{"input_features": torch.randn(8, 8, 20), "decoder_input_ids": batch["input_ids"]} for batch in tokens()]


def _translations():
    return [batch | {"decoder_input_ids": torch.randint(5, 29, (8, 7))} for batch in tokens()]


_VIT = {
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "intermediate_size": 32,
    "image_size": 16,
    "patch_size": 4,
}
_T5 = {
    "vocab_size": 40,
    "d_model": 16,
    "d_kv": 8,
    "d_ff": 32,
    "num_layers": 2,
    "num_heads": 2,
    "decoder_start_token_id": 0,
}
_SWIN = {"image_size": 16, "patch_size": 2, "embed_dim": 8, "depths": [2, 1], "num_heads": [1, 2], "window_size": 4}
ARCHITECTURES = {
    "bert": (bert, tokens),
    "albert": (lambda: hf.AlbertModel(hf.AlbertConfig(**_TEXT, embedding_size=8, num_hidden_layers=3)), tokens),
    "distilbert": (
        lambda: hf.DistilBertForMaskedLM(
            hf.DistilBertConfig(vocab_size=40, dim=16, n_layers=2, n_heads=2, hidden_dim=32)
        ),
        tokens,
    ),
    "mpnet": (lambda: hf.MPNetModel(hf.MPNetConfig(**_TEXT, num_hidden_layers=2)), tokens),
    "vit": (lambda: hf.ViTForImageClassification(hf.ViTConfig(**_VIT)), pixels),
    "swin": (lambda: hf.SwinForImageClassification(hf.SwinConfig(**_SWIN)), pixels),
    "convnext": (
        lambda: hf.ConvNextModel(
            hf.ConvNextConfig(
                num_stages=2, hidden_sizes=[8, 16], depths=[1, 1], patch_size=2, layer_scale_init_value=1.0
            )
        ),
        pixels,
    ),
    "resnet": (
        lambda: hf.ResNetForImageClassification(
            hf.ResNetConfig(embedding_size=8, hidden_sizes=[16, 32], depths=[1, 1])
        ),
        pixels,
    ),
    "gpt2": (
        lambda: hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=40, n_embd=16, n_layer=2, n_head=2, n_positions=64)),
        tokens,
    ),
    "llama": (llama, tokens),
    "mixtral": (
        lambda: hf.MixtralForCausalLM(
            hf.MixtralConfig(**_TEXT, num_hidden_layers=1, num_key_value_heads=2, num_local_experts=2)
        ),
        tokens,
    ),
    "t5": (lambda: hf.T5ForConditionalGeneration(hf.T5Config(**_T5)), _translations),
    "whisper": (_whisper, _speech),
    "sequential": (mlp, vectors),
    "convnet": (convnet, maps),
    "attention": (
        lambda: nn.TransformerEncoderLayer(16, 2, 32, batch_first=True),
        lambda: [x.view(4, 8, 16) for x in vectors()],
    ),
}


def clip():
    text = _TEXT | {"num_hidden_layers": 1, "max_position_embeddings": 32, "bos_token_id": 2, "eos_token_id": 3}
    return hf.CLIPModel(
        hf.CLIPConfig(text_config=text | {"pad_token_id": 0}, vision_config=_VIT, projection_dim=8)
    ).eval()


def build(name):
    model, data = ARCHITECTURES[name]
    return model().eval(), data()


def fresh(name):
    """What `load` needs for this architecture."""
    model = ARCHITECTURES[name][0]()
    return None if isinstance(model, hf.PreTrainedModel) else model


def compressed(model, data, options=None, **settings):
    """A compressor that has compressed a copy of the model, and its report. Random weights are easily ruined."""
    own = {key: settings.pop(key, None) for key in ("processor", "work_dir", "device")}
    compressor = Compressor(copy.deepcopy(model), OBCConfig(**settings), **own)
    return compressor, compressor.compress(data, progress=False, **{"force": True} | (options or {}))


@torch.no_grad()
def output(model, batch):
    return tensors_in(model(**batch) if isinstance(batch, dict) else model(batch))[0]


def error(model, dense, data):
    ours, theirs = (torch.cat([output(m, batch).flatten() for batch in data]).double() for m in (model, dense))
    return float((ours - theirs).square().sum() / theirs.square().sum())


def is_close(actual, expected):
    """Return whether two computed tensors differ by no more than the order of a sum explains."""
    difference, size = (float(x.double().square().sum()) for x in (actual - expected, expected))
    return actual.shape == expected.shape and difference <= ROUNDING * size


def same_weights(first, second):
    a, b = first.state_dict(), second.state_dict()
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


def tokenizer():
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    return hf.BertTokenizer(vocab={word: index for index, word in enumerate(vocabulary)}, strip_accents=False)


def texts(count=40, seed=0):
    draw = random.Random(seed)
    return [" ".join(draw.choices(WORDS, k=draw.randint(3, 9))) for _ in range(count)]


def questions(count=20):
    pairs = enumerate(zip(texts(count, 1), texts(count, 2), strict=True))
    return [
        {"id": str(i), "question": q, "context": c, "answers": {"text": [c.split()[1]], "answer_start": [0]}}
        for i, (q, c) in pairs
    ]


def images(count=12):
    return [
        Image.fromarray(array)
        for array in np.random.default_rng(0).integers(0, 256, (count, 20, 20, 3), dtype=np.uint8)
    ]


def image_processor():
    kind = hf.ViTImageProcessorPil if hasattr(hf, "ViTImageProcessorPil") else hf.ViTImageProcessor  # its older name
    return kind(size={"height": 16, "width": 16})


def save_folders(root):
    torch.manual_seed(0)
    vit = hf.ViTForImageClassification(hf.ViTConfig(**_VIT, id2label={0: "cat", 1: "dog"}))
    models = {"qa": bert(), "classifier": bert(hf.BertForSequenceClassification), "lm": llama(), "vit": vit}
    for name, model in models.items():
        model.save_pretrained(root / name)
        (image_processor() if name == "vit" else tokenizer()).save_pretrained(root / name)
    (root / "texts.txt").write_text("\n".join(texts()), encoding="utf-8")
    (root / "labelled.jsonl").write_text("\n".join(json.dumps({"text": x, "label": len(x) % 2}) for x in texts()))
    (root / "squad.jsonl").write_text("\n".join(map(json.dumps, questions())))
    for index, image in enumerate(images()):
        (folder := root / "images" / ("cat", "dog")[index % 2]).mkdir(parents=True, exist_ok=True)
        image.save(folder / f"{index}.png")
    return root


def python(*arguments, env=None, cwd=ROOT):
    """Run Python in a new process."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"} | (env or {})
    return subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment, cwd=cwd, capture_output=True, text=True, timeout=300
    )
