import datasets
import numpy as np
import pandas
import pyarrow
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from optimum_obc import OBCError

from .. import tiny

pytestmark = tiny.may_warn(tiny.MOSTLY_UNCHANGED)

TEXTS = tiny.texts()


def padded(side):
    return [
        tiny.tokenizer()(TEXTS[i : i + 8], padding=True, padding_side=side, return_tensors="pt")
        for i in range(0, 40, 8)
    ]


def tensor_dataset(*names):
    encoded = tiny.tokenizer()(TEXTS, padding=True, return_tensors="pt")
    return TensorDataset(*(encoded[name] for name in names), torch.zeros(40))


TEXT_FORMS = {
    "padded left": lambda: padded("left"),
    "padded right": lambda: padded("right"),
    "one piece": lambda: tiny.tokenizer()(TEXTS, padding=True, return_tensors="pt"),
    "with labels": lambda: [{**batch, "labels": torch.zeros(8), "extra": ["x"] * 8} for batch in padded("right")],
    "pairs": lambda: [(batch, torch.zeros(8)) for batch in padded("right")],
    "blanks": lambda: ["", None, *TEXTS, "  "],
    "generator": lambda: (text for text in TEXTS),
    "dataset": lambda: datasets.Dataset.from_dict({"Text": TEXTS, "note": ["x"] * 40, "label": [0] * 40}),
    "column": lambda: datasets.Dataset.from_dict({"text": TEXTS})["text"],
    "streaming": lambda: datasets.Dataset.from_dict({"review": TEXTS}).to_iterable_dataset(),
    "tokenized": lambda: datasets.Dataset.from_dict({"text": TEXTS, **tiny.tokenizer()(TEXTS)}),
    "data frame": lambda: pandas.DataFrame({"id": range(41), "review": [*TEXTS, None], "mood": "good"}),
    "series": lambda: pandas.Series([None, *TEXTS]),
    "array": lambda: np.array(TEXTS),
    "arrow": lambda: pyarrow.table({"text": TEXTS}),
    "dict of lists": lambda: {"text": TEXTS, "label": [0] * 40},
    "unpadded": lambda: tiny.tokenizer()(TEXTS),
    "words": lambda: [text.split() for text in TEXTS],
    "a column of words": lambda: [{"lang": "en", "tokens": text.split(), "tags": ["O", "B-X"]} for text in TEXTS],
    "batches of texts": lambda: [TEXTS[i : i + 8] for i in range(0, 40, 8)],
    "ids, mask and labels": lambda: tensor_dataset("input_ids", "attention_mask"),
    "ids, types, mask and labels": lambda: tensor_dataset("input_ids", "token_type_ids", "attention_mask"),
    "loader of tuples": lambda: DataLoader(tensor_dataset("input_ids", "attention_mask"), batch_size=7),
    "loader of two strings": lambda: DataLoader(TEXTS, batch_size=2),
    "loader of strings": lambda: DataLoader(TEXTS, batch_size=7),
    "loader of rows": lambda: DataLoader([{"text": text, "label": 1} for text in TEXTS], batch_size=7),
    "loader of labelled strings": lambda: DataLoader([(text, 1) for text in TEXTS], batch_size=7),
}


@pytest.fixture(scope="module")
def reference():
    model = tiny.bert(layers=1)
    settings = {
        "sparsity": 0.5,
        "activation_bits": 8,
        "correction": "match",
        "method": "exact",
        "objective": "model",
        "processor": tiny.tokenizer(),
    }
    return model, settings, tiny.compressed(model, TEXTS, **settings)[0].model


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_every_form_of_the_same_texts_gives_the_same_model(reference, form):
    model, settings, expected = reference
    assert tiny.same_weights(tiny.compressed(model, TEXT_FORMS[form](), **settings)[0].model, expected)


def test_every_form_of_the_same_tensors_gives_the_same_model():
    model, batches = tiny.mlp(), tiny.vectors(size=128, batches=2)
    x, y = torch.cat(batches), torch.zeros(256)
    expected = tiny.compressed(model, batches, bits=4, **tiny.PAPER)[0].model
    forms = x, x.numpy(), x.double(), (x, y), TensorDataset(x, y), DataLoader(TensorDataset(x, y), 128), iter(batches)
    for data in (*forms, [{"input": batch, "id": y} for batch in batches]):
        assert tiny.same_weights(tiny.compressed(model, data, bits=4, **tiny.PAPER)[0].model, expected), type(data)


@pytest.mark.parametrize("target_length", [6, 12])
def test_cross_attention_uses_the_mask_of_the_source(target_length):
    model = tiny.build("t5")[0]
    source, target = torch.randint(5, 29, (32, 12)), torch.randint(5, 29, (32, target_length))
    real = [torch.arange(n) < torch.randint(2, n + 1, (32, 1)) for n in (12, target_length)]
    batch = {"input_ids": source, "attention_mask": real[0].long(), "labels": target.masked_fill(~real[1], -100)}
    name, seen = "decoder.block.0.layer.1.EncDecAttention.k", []
    with model.get_submodule(name).register_forward_pre_hook(lambda _, args: seen.append(args[0][real[0]])):
        tiny.output(model, batch)
    compressor, report = tiny.compressed(model, [batch], sparsity=0.5, targets=[name], **tiny.PAPER)
    measured = tiny.error(compressor.model.get_submodule(name), model.get_submodule(name), seen)
    assert report.layers[name].relative_loss == pytest.approx(measured, rel=1e-3)


class FixedLength(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(16, 8)

    def forward(self, x, attention_mask):
        return self.layer(x.view(-1, 8, 16))


def test_padding_does_not_count_in_a_model_that_needs_it():
    model, x = FixedLength(), tiny.vectors(size=256)[0].view(32, 8, 16)
    mask = torch.arange(8) < torch.randint(2, 8, (32, 1))
    data = [{"x": x.masked_fill(~mask[..., None], 99), "attention_mask": mask}]
    ours = tiny.compressed(model, data, sparsity=0.5, objective="layer")[0].model
    expected = tiny.compressed(model.layer, [x[mask]], sparsity=0.5, objective="layer")[0].model
    torch.testing.assert_close(ours.layer.weight, expected.weight)


def test_sampling_is_seeded_and_long_texts_are_cut():
    model, texts = tiny.bert(layers=1), [*TEXTS, "cat " * 500] * 3

    def run(**options):
        return tiny.compressed(
            model, texts, {"num_samples": 100, **options}, bits=4, processor=tiny.tokenizer(), **tiny.PAPER
        )

    assert run()[1].samples == 100 and tiny.same_weights(run()[0].model, run()[0].model)
    assert not tiny.same_weights(run()[0].model, run(seed=1)[0].model)


def test_pixels_that_are_ready_do_not_go_through_the_processor_again():
    model, pixels = tiny.build("vit")[0], tiny.image_processor()(tiny.images(), return_tensors="pt").pixel_values
    settings = {"bits": 4, "processor": tiny.image_processor(), **tiny.PAPER}
    expected = tiny.compressed(model, tiny.images(), **settings)[0].model
    for data in (TensorDataset(pixels), DataLoader(TensorDataset(pixels), 12)):
        assert tiny.same_weights(tiny.compressed(model, data, **settings)[0].model, expected)


def test_images_and_their_augmentation():
    model = tiny.build("vit")[0]

    def run(data, **options):
        return tiny.compressed(model, data, options, bits=4, processor=tiny.image_processor(), **tiny.PAPER)[0].model

    rows = datasets.Dataset.from_dict({"picture": tiny.images(), "label": [0] * 12})
    assert tiny.same_weights(run(tiny.images()), run(rows))
    assert tiny.same_weights(run(rows, augment=2), run(rows, augment=2)) and not tiny.same_weights(
        run(rows, augment=2), run(rows)
    )


@pytest.mark.parametrize(
    "data, options, message",
    [
        ([], {}, "empty"),
        (None, {}, "no calibration data"),
        (["", None], {}, "blank"),
        (7, {}, "iterable"),
        ([{"a": "cat", "b": "dog"}], {}, "columns are 'a', 'b'"),
        ([{"tokens": torch.ones(2, 3)}], {}, "the model takes 'input_ids'"),
        ([{"input_ids": torch.full((2, 3), 999)}], {}, "does not run"),
        (tiny.images(), {}, "image processor"),
        (TEXTS, {"augment": 1}, "images"),
        (TEXTS, {"num_samples": 0}, "1 or more"),
        (datasets.DatasetDict(train=datasets.Dataset.from_dict({"text": TEXTS})), {}, "splits"),
    ],
)
def test_bad_data_is_refused(data, options, message):
    with pytest.raises(OBCError, match=message):
        tiny.compressed(tiny.bert(), data, options, bits=4, processor=tiny.tokenizer())
