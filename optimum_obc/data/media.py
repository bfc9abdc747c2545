"""Images and sounds, from whichever form holds them."""

import io
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from torch import Tensor

from ..errors import OBCError, first_line

IMAGE_SUFFIXES = tuple(".jpg .jpeg .jfif .jpe .png .bmp .webp .gif .tif .tiff .avif .ppm .pgm .jp2 .tga".split())
AUDIO_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".opus", ".aiff", ".aif")
MOST_CHANNELS = 4  # as in RGBA
_MOST_SOUND = 1 << 28  # values of all channels, which is 1 GB as floats. A small compressed file may hold far more.


def load_image(value: Any, mode: str, folder: Path) -> Any:
    """Return the picture as a person would see it, in PIL's `mode`."""
    if isinstance(value, Tensor | np.ndarray):
        if value.ndim == 3 and len(mode) in (value.shape[0], value.shape[2]):  # the processor takes it as it is
            return value
        value = _from_array(np.asarray(value.cpu() if isinstance(value, Tensor) else value))
    file = value if isinstance(value, Image.Image) else _file_of(value, folder)
    try:
        if isinstance(file, Image.Image):
            return _as_seen(file).convert(mode)
        with Image.open(file) as image:
            return _as_seen(image).convert(mode)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        name = getattr(value, "filename", None) or _name_of(value)
        raise OBCError(f"{name} is not a readable image ({first_line(error)}). Remove or replace it.") from error


def _from_array(array: np.ndarray) -> Image.Image:
    if array.ndim == 3 and array.shape[0] <= MOST_CHANNELS < array.shape[2]:
        array = array.transpose(1, 2, 0)
    if array.ndim not in (2, 3) or array.shape[2:] > (MOST_CHANNELS,):
        raise OBCError(f"An array of shape {list(array.shape)} is no picture. Pass grey, RGB or RGBA ones.")
    if array.shape[2:] in ((), (1,)):
        grey = array.reshape(array.shape[:2])
        return Image.fromarray(grey if grey.dtype in (np.uint8, np.uint16, np.bool_) else grey.astype(np.float32))
    white = 65535 if array.dtype == np.uint16 else 1 if array.dtype.kind == "f" and array.max() <= 1 else 255
    return Image.fromarray((array.astype(np.float32) * (255 / white)).round().clip(0, 255).astype(np.uint8))


def _as_seen(image: Image.Image) -> Image.Image:
    """Turn the image upright, scale it to 8 bits, and put what is transparent on white."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I") or image.mode == "F":
        values = np.nan_to_num(np.asarray(image, np.float64))
        ranges = (65535,) if image.mode.startswith("I;16") else (1, 255, 65535) if image.mode == "F" else (255, 65535)
        white = next((top for top in ranges if values.max() <= top), values.max())
        image = Image.fromarray((values.clip(0) * 255 / white).round().astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image


def load_sound(value: Any, rate: int, folder: Path) -> np.ndarray:
    """Return one channel of floats at `rate` samples a second. A bare waveform is taken to be at that rate."""
    if hasattr(value, "get_all_samples"):  # torchcodec's decoder
        decoded = value.get_all_samples()
        wave, own_rate = decoded.data, decoded.sample_rate
    elif isinstance(value, Mapping) and value.get("array") is not None:
        wave, own_rate = value["array"], int(value.get("sampling_rate") or rate)
    elif isinstance(value, Mapping | str | bytes | os.PathLike):
        wave, own_rate = _read_sound(value, folder)
    else:
        wave, own_rate = value, rate

    wave = np.asarray(wave.cpu() if isinstance(wave, Tensor) else wave)
    if wave.dtype in (np.int16, np.int32):
        wave = wave / (np.iinfo(wave.dtype).max + 1)
    if wave.ndim == 2:
        wave = wave.mean(int(np.argmin(wave.shape)))  # the channels are the shorter axis
    if own_rate != rate:
        from scipy.signal import resample_poly

        common = math.gcd(rate, own_rate)
        wave = resample_poly(wave, rate // common, own_rate // common)
    return wave.astype(np.float32)


def _read_sound(value: Any, folder: Path) -> tuple[np.ndarray, int]:
    import soundfile

    try:
        with soundfile.SoundFile(_file_of(value, folder)) as file:
            if file.frames * file.channels > _MOST_SOUND:
                raise OBCError(f"{_name_of(value)} holds more than the limit of {_MOST_SOUND:,} values. Cut it up.")
            return file.read(file.frames, dtype="float32"), file.samplerate
    except (OSError, RuntimeError) as error:
        name = _name_of(value)
        raise OBCError(f"{name} is not a readable sound ({first_line(error)}). Remove or replace it.") from error


def _file_of(value: Any, folder: Path) -> Any:
    """Return a path or a buffer. The datasets library keeps a file as a dict of its `path` and `bytes`."""
    if isinstance(value, Mapping):
        value = value.get("bytes") or value.get("path") or b""
    if isinstance(value, bytes):
        return io.BytesIO(value)
    if str(value).startswith("hf://"):  # a file of a streamed dataset
        from huggingface_hub import HfFileSystem

        return io.BytesIO(HfFileSystem().read_bytes(str(value)))
    path = Path(value).expanduser()
    return folder / path if os.path.exists(folder / path) else path


def _name_of(value: Any) -> str:
    if isinstance(value, Mapping):
        value = value.get("path")
    return str(value) if isinstance(value, str | os.PathLike) else "A file in the data"
