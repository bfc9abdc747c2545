"""Each kind of data reaches the model as its processor would have given it."""

import json

import datasets
import numpy as np
import pytest
import soundfile
import torch
import transformers as hf
from PIL import Image
from torch import nn

from optimum_obc import Compressor, OBCConfig, OBCError, OBCWarning
from optimum_obc.config.options import DataOptions
from optimum_obc.data.reading import read_calibration_data

from .. import tiny

TEXTS, OTHERS = tiny.texts(6), tiny.texts(6, 1)
TEMPLATE = "[CLS]{% for turn in messages %} {{ {'user': 'who', 'assistant': 'what'}[turn.role] }} {{ turn.content }}{% endfor %}"  # noqa: E501


@torch.no_grad()
def read(data, model, processor, **options):
    return read_calibration_data(data, model, processor, DataOptions(**options))


def seen(data, model, processor, key="input_ids", **options):
    """Each sample's values under a key, in no particular order."""
    return sorted(
        row for batch in read(data, model, processor, **options).unpadded for row in batch.kwargs[key].tolist()
    )


@tiny.may_warn("is read as the input")
def test_conversations_get_the_template_and_one_start_token(tmp_path):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template, tokenizer.bos_token = TEMPLATE, "[CLS]"
    pairs = list(zip(TEXTS, OTHERS, strict=True))
    chats = [[{"role": "user", "content": a}, {"role": "assistant", "content": b}] for a, b in pairs]
    (tmp_path / "chat.jsonl").write_text("\n".join(json.dumps({"source": "web", "messages": chat}) for chat in chats))
    expected = sorted(tokenizer.apply_chat_template(chats)["input_ids"])
    forms = [
        chats,
        tmp_path / "chat.jsonl",
        datasets.Dataset.from_dict({"prompt": TEXTS, "messages": chats}),
        [{"conversations": [{"from": "human", "value": a}, {"from": "gpt", "value": b}]} for a, b in pairs],
        [{"messages": repr(chat)} for chat in chats],
        tokenizer.apply_chat_template(chats, tokenize=False),
    ]
    for data in forms:
        assert seen(data, tiny.llama(), tokenizer) == expected
    with pytest.warns(OBCWarning, match="no chat template"):
        assert seen(chats, tiny.llama(), tiny.tokenizer()) == sorted(
            tokenizer([f"{a} {b}" for a, b in pairs]).input_ids
        )


def test_pairs():
    pairs, expected = list(zip(TEXTS, OTHERS, strict=True)), sorted(tiny.tokenizer()(TEXTS, OTHERS).input_ids)
    for data in (pairs, list(map(list, pairs)), np.array(pairs), torch.utils.data.DataLoader(pairs, 4)):
        assert seen(data, tiny.bert(), tiny.tokenizer()) == expected


def test_the_second_column_feeds_the_decoder():
    model, tokenizer = tiny.build("t5")[0], tiny.tokenizer()
    targets = sorted([0, *ids[:-1]] for ids in tokenizer(OTHERS).input_ids)
    for names, options in ((("article", "summary"), {}), (("en", "de"), {"columns": ["en", "de"]})):
        rows = [dict(zip(names, pair, strict=True)) for pair in zip(TEXTS, OTHERS, strict=True)]
        assert seen(rows, model, tokenizer, **options) == sorted(tokenizer(TEXTS).input_ids)
        assert seen(rows, model, tokenizer, "decoder_input_ids", **options) == targets


def test_without_labels_the_dense_model_writes_the_decoders_inputs():
    model, data = tiny.build("whisper")
    model.generation_config.eos_token_id = 39
    features = data[0]["input_features"]
    for batch in read([{"input_features": features}], model, None).unpadded:
        ids = batch.kwargs["decoder_input_ids"]
        with torch.no_grad():
            assert ids.shape[1] > 5 and batch.run(model).logits.argmax(-1)[:, :-1].equal(ids[:, 1:])


def test_sounds_go_through_the_feature_extractor(tmp_path):
    sizes = {"conv_dim": [8], "conv_stride": [40], "conv_kernel": [40], "num_conv_pos_embedding_groups": 2}
    model = hf.Wav2Vec2Model(
        hf.Wav2Vec2Config(hidden_size=8, num_hidden_layers=1, num_attention_heads=2, **sizes)
    ).eval()
    extractor = hf.Wav2Vec2FeatureExtractor()

    def tone(pitch, rate):
        return (np.sin(2 * np.pi * pitch * np.arange(rate // 10) / rate) / 2).astype(np.float32)

    pitches = (200, 300, 400)
    for pitch in pitches:
        soundfile.write(tmp_path / f"{pitch}.flac", np.stack([tone(pitch, 48000)] * 2, 1), 48000)
    paths = [str(path) for path in sorted(tmp_path.iterdir())]
    column = datasets.Dataset.from_dict({"audio": [{"path": path, "bytes": None} for path in paths]})
    expected = extractor(
        [tone(pitch, 16000) for pitch in pitches], sampling_rate=16000, return_tensors="pt"
    ).input_values
    forms = [
        [tone(pitch, 16000) for pitch in pitches],
        [{"audio": {"array": tone(pitch, 8000), "sampling_rate": 8000}, "label": 0} for pitch in pitches],
        paths,
        tmp_path,
        column.cast_column("audio", datasets.Audio()),
    ]
    for data in forms:
        (batch,) = read(data, model, extractor).full
        torch.testing.assert_close(batch.kwargs["input_values"][:, 50:-50], expected[:, 50:-50], atol=0.02, rtol=0)


def test_a_transcript_feeds_the_decoder():
    model, tokenizer = tiny.build("whisper")[0], tiny.tokenizer()
    extractor = hf.WhisperFeatureExtractor(
        feature_size=8, sampling_rate=2000, hop_length=100, chunk_length=1, n_fft=100
    )
    rows = [{"audio": np.random.default_rng(0).random(900), "sentence": text} for text in TEXTS]
    expected = sorted([1, *ids[:-1]] for ids in tokenizer(TEXTS).input_ids)
    assert seen(rows, model, hf.WhisperProcessor(extractor, tokenizer), "decoder_input_ids") == expected


@pytest.mark.parametrize("name", ["clip", "llava"])
@tiny.may_warn("cannot be replayed")
def test_an_image_with_its_caption(name, tmp_path):
    images, tokenizer = tiny.images(6), tiny.tokenizer()
    for index, image in enumerate(images):
        image.save(tmp_path / f"{index}.png")
    (tmp_path / "rows.tsv").write_text(
        "photo\tcaption\n" + "".join(f"{i}.png\t{x}\n" for i, x in enumerate(TEXTS)), "utf-8"
    )
    model, processor, prefix = tiny.clip(), hf.CLIPProcessor(tiny.image_processor(), tokenizer), ""
    if name == "llava":
        config = hf.LlavaConfig(
            vision_config=model.config.vision_config, text_config=tiny.llama().config, image_token_index=4
        )
        model, prefix = hf.LlavaForConditionalGeneration(config).eval(), "[MASK] "
        options = {"patch_size": 4, "image_token": "[MASK]"}
        processor = hf.LlavaProcessor(tiny.image_processor(), tokenizer, **options)
    expected = [
        processor(images=x, text=prefix + text, return_tensors="pt") for x, text in zip(images, TEXTS, strict=True)
    ]
    for data in (list(zip(images, TEXTS, strict=True)), tmp_path / "rows.tsv"):
        for key in ("input_ids", "pixel_values"):
            assert seen(data, model, processor, key) == sorted(x[key][0].tolist() for x in expected)
    assert tiny.compressed(model, tmp_path / "rows.tsv", bits=8, method="fast", processor=processor)[1].samples == 6


def test_images_are_read_as_a_person_sees_them(tmp_path):
    model, processor = tiny.build("vit")[0], tiny.image_processor()
    deep = Image.fromarray(np.full((8, 8), 16448, np.uint16))
    for image, grey in (
        (deep, 64),
        (Image.new("RGBA", (8, 8), (0, 0, 0, 0)), 255),
        (Image.new("LA", (8, 8), (0, 51)), 204),
    ):
        image.save(tmp_path / "image.png")
        expected = seen([Image.new("L", (8, 8), grey)], model, processor, "pixel_values")
        for data in ([image], [tmp_path / "image.png"], tmp_path):
            assert seen(data, model, processor, "pixel_values") == expected
    tiny.images(1)[0].save(tmp_path / "cut.jpg")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "cut.jpg").read_bytes()[:-100])
    with pytest.raises(OBCError, match=r"cut\.jpg is not a readable image"):
        read(tmp_path, model, processor)


class Patches(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(16, 8)

    def forward(self, input_ids, attention_mask, patches):
        return self.layer(patches)


@pytest.mark.parametrize("batch_size", [None, 1])
def test_inputs_without_a_batch_axis_are_used_whole(batch_size):
    model, patches, ones = Patches(), tiny.vectors(size=20), torch.ones(3, 4, dtype=torch.long)
    data = [{"input_ids": ones, "attention_mask": ones, "patches": x} for x in patches]
    ours = tiny.compressed(model, data, {"batch_size": batch_size}, sparsity=0.5, **tiny.PAPER)[0].model
    assert tiny.same_weights(ours.layer, tiny.compressed(model.layer, patches, sparsity=0.5, **tiny.PAPER)[0].model)


def test_a_huge_text_is_cut_before_it_is_tokenized(monkeypatch):
    tokenizer, sizes = tiny.tokenizer(), []
    real = type(tokenizer).__call__
    monkeypatch.setattr(
        type(tokenizer), "__call__", lambda self, x, **more: sizes.append(len(x)) or real(self, x, **more)
    )
    (ids,) = seen(["red cat " * 1_000_000], tiny.bert(), tokenizer)
    assert max(sizes) < 10_000 and ids == tokenizer("red cat " * 31).input_ids


def test_what_was_read_is_shown_first_and_kept_in_the_report(capsys):
    rows = [{"id": "q", "Review": text, "sentiment": "good"} for text in TEXTS]
    compressor = Compressor(tiny.bert(), OBCConfig(bits=8, method="fast"), processor=tiny.tokenizer())
    tokens = sum(map(len, tiny.tokenizer()(TEXTS).input_ids))
    shown = f"Read 6 samples and {tokens} tokens in 1 batch, from 'Review' as the text. One is: '[CLS] "
    assert shown in compressor.estimate(rows, progress=False)
    report = compressor.compress(rows)
    assert capsys.readouterr().err.startswith(shown)
    assert (report.columns, report.samples, report.tokens, report.batches) == (["Review"], 6, tokens, 1)


@pytest.mark.parametrize(
    "rows, message",
    [
        ([{"note": "cat"}] * 9, "nearly all alike"),
        (
            [{"text": f"{a} {b}", "body": b} for a, b in zip(TEXTS, OTHERS, strict=True)],
            "'body' holds text too.*columns=",
        ),
        (["", None, " ", "cat"], "3 rows were skipped"),
    ],
)
def test_doubtful_readings_are_named(rows, message):
    with pytest.warns(OBCWarning, match=message):
        read(rows, tiny.bert(), tiny.tokenizer())


@pytest.mark.parametrize(
    "row",
    [
        {"first": TEXTS[0], "second": TEXTS[1]},
        {"lang": "en", "document": [{"words": "cat"}]},
        {"x": {"en": "a b", "de": "c d"}},
    ],
)
def test_what_cannot_be_told_is_refused_with_the_remedy(row):
    with pytest.raises(OBCError, match="Cannot tell which column.*--columns"):
        read([row] * 3, tiny.bert(), tiny.tokenizer())
