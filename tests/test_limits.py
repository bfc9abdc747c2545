"""Files past a stated limit are refused before they are read."""

import os

import numpy as np
import pytest
import soundfile

from optimum_obc import Budget, Compressor, OBCConfig, OBCError
from optimum_obc.data import media


def test_timings(tmp_path):
    (path := tmp_path / "timings.json").touch()
    os.truncate(path, 65 << 20)
    with pytest.raises(OBCError, match="limit of 64 MB"):
        Budget("latency", 2, timings=path)


def test_a_sound(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "long.flac", np.zeros((8000, 2)), 16_000)
    assert media.load_sound("long.flac", 16_000, tmp_path).shape == (8000,)
    monkeypatch.setattr(media, "_MOST_SOUND", 15_999)
    with pytest.raises(OBCError, match="long.flac holds more than the limit"):
        media.load_sound("long.flac", 16_000, tmp_path)


def test_the_files_that_travel_with_a_model(folders, tmp_path):
    for path in (folders / "qa").iterdir():
        (tmp_path / path.name).symlink_to(path)
    (tmp_path / "labels.npy").touch()
    os.truncate(tmp_path / "labels.npy", 2 << 30)
    with pytest.raises(OBCError, match="limit of 1024 MB.*labels.npy"):
        Compressor.from_pretrained(tmp_path, OBCConfig(bits=8)).compress(folders / "squad.jsonl")
