"""How much data a run takes."""

import pytest
import torch

from optimum_obc import Budget, Compressor, OBCConfig

from .. import tiny


def read(model, data, options=None, **settings):
    """Return the samples and the tokens that a run would take."""
    text = Compressor(model, OBCConfig(**settings)).estimate(data, progress=False, **options or {})
    words = text[text.index("Read ") :].replace(",", "").split()
    return int(words[1]), int(words[4])


def sentences(length):
    return [{"input_ids": row} for row in torch.randint(5, 29, (3000, length)).tolist()]


def test_data_is_counted_in_tokens():
    (short, few), (long, many) = (read(tiny.bert(), sentences(length), bits=4) for length in (32, 64))
    assert short == pytest.approx(2 * long, rel=0.02) and few == pytest.approx(many, rel=0.02)


def test_a_wider_layer_takes_more_and_a_fine_grid_less():
    data, wide = sentences(48), tiny.bert(intermediate_size=2048)
    usual, widest, fine = (read(x, data, bits=bits)[1] for x, bits in ((tiny.bert(), 4), (wide, 4), (wide, 8)))
    usual, widest, fine = (tokens - 8192 for tokens in (usual, widest, fine))  # which are held out
    assert widest > 4 * 2048 > usual and 2048 < fine < widest / 2


@tiny.may_warn("No matrix can shrink")
def test_overlapping_patches_take_more_images_unless_the_weights_move_little():
    def images(stride, side, **settings):
        model = torch.nn.Sequential(torch.nn.Conv2d(16, 8, 3, stride))  # with 144 columns, and 4 × 4 positions
        text = Compressor(model, OBCConfig(**settings)).estimate(torch.randn(1000, 16, side, side), progress=False)
        return int(text[text.index("Read ") :].split()[1]) - 256  # which are held out

    assert images(1, 6, sparsity="2:4") == (4096 + 12 * 144) / 16
    assert images(3, 12, sparsity="2:4") == (4096 + 4 * 144) / 16
    assert images(1, 6, budget=Budget("latency", 2, runtime="frozen")) == (4096 + 4 * 144) / 16


@pytest.mark.parametrize("options, settings, expected", [({"num_samples": 700}, {}, 700), ({}, tiny.PAPER, 1024)])
def test_an_explicit_number_and_the_papers_setting_stay(options, settings, expected):
    assert read(tiny.bert(), sentences(48), options, bits=4, **settings) == (expected, 48 * expected)
