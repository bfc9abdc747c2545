import datasets
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from optimum_obc import OBCError, OBCWarning
from optimum_obc.calibration.moments import Moments
from optimum_obc.distributed import SINGLE_PROCESS

from .. import tiny

TEXTS = tiny.texts()


def padded(side):
    return [
        tiny.tokenizer()(TEXTS[i : i + 8], padding=True, padding_side=side, return_tensors="pt")
        for i in range(0, 40, 8)
    ]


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
    ours = tiny.compressed(model, [{"x": x.masked_fill(~mask[..., None], 99), "attention_mask": mask}], sparsity=0.5)[
        0
    ].model
    torch.testing.assert_close(ours.layer.weight, tiny.compressed(model.layer, [x[mask]], sparsity=0.5)[0].model.weight)


def test_sampling_is_seeded_and_long_texts_are_cut():
    model, texts = tiny.bert(layers=1), [*TEXTS, "cat " * 500] * 3

    def run(**options):
        return tiny.compressed(
            model, texts, {"num_samples": 100, **options}, bits=4, processor=tiny.tokenizer(), **tiny.PAPER
        )

    assert run()[1].samples == 100 and tiny.same_weights(run()[0].model, run()[0].model)
    assert not tiny.same_weights(run()[0].model, run(seed=1)[0].model)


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


def test_too_few_samples_warn_and_raise_the_damping():
    with pytest.warns(OBCWarning, match="Too few calibration samples"):
        compressor, report = tiny.compressed(nn.Linear(64, 8), [torch.randn(4, 64)], sparsity=0.5, damping=0)
    assert 0 < report.layers[""].damping <= 0.01 and compressor.model.weight.isfinite().all()


def test_moments_far_from_zero_against_float64(device):
    x, drift = torch.randn(2, 5000, 300) + 300, torch.randn(2, 5000, 7) + 2
    moments = Moments(2, 300, device, 7)
    for part, theirs in zip(x.split(700, 1), drift.split(700, 1), strict=True):
        moments.add(slice(None), part, theirs.to(device))
    statistics, centred = moments.finish(SINGLE_PROCESS), x.double() - x.double().mean(1, keepdim=True)
    torch.testing.assert_close(statistics.hessian(centred=True).cpu(), centred.mT @ centred / 2500, atol=1e-5, rtol=0)
    torch.testing.assert_close(statistics.hessian().cpu(), x.double().mT @ x.double() / 2500)
    torch.testing.assert_close(statistics.coupling.cpu(), drift.double().mT @ centred / 5000, atol=1e-5, rtol=0)


@pytest.mark.parametrize("sequential", [False, True])
def test_the_scale_of_the_inputs_changes_no_mask(sequential):
    model, data = nn.Linear(16, 8), tiny.vectors()
    models = [
        tiny.compressed(model, [x * s for x in data], sparsity=0.5, sequential=sequential)[0].model
        for s in (1, 1e-6, 1e6, 1e-24, 1e24)
    ]
    assert all((other.weight == 0).equal(models[0].weight == 0) for other in models)


@pytest.mark.parametrize("count", [1, 7, 333])
def test_a_constant_input_is_taken_up_by_the_bias(count):
    model, data = nn.Linear(16, 8), [torch.rand(1, 16).repeat(count, 1)]
    assert tiny.error(tiny.compressed(model, data, sparsity=0.5, bits=2)[0].model, model, data) < 1e-10
