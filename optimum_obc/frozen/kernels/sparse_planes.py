"""The convolution that skips zeros. It takes pixels for the tokens of `sparse_tiles.py`, and transposes nothing.

A plane is one word of channels, for every pixel of an image. The weight's words go through all the planes at the
window's first tap, then through all at its second, and so on. `frozen/taps.py` describes `shifts` and `masks`.
"""

import math
from functools import partial
from typing import Annotated, NamedTuple

import torch

from .arguments import Contiguous, Float, floats, words
from .forms import Form
from .language import F32, FLOATS, I16, I32, I64, LANES, MASK, VECTOR, WORD, Kernel, Value
from .launch import jit
from .sparse import Entries, Weight
from .sparse_tiles import TILE, VECTORS, Tasks, Tile, summed_tiles

_PLANES_AHEAD = 6  # that are fetched early, since the processor does not foresee such strides


class Images(NamedTuple):
    x: Annotated[Value, words("images * planes * pixels")]
    shifts: Annotated[Value, Contiguous("words // planes", torch.int64)]
    masks: Annotated[Value, Contiguous("words // planes * -(-pixels // LANES)", torch.int16)]
    step: Annotated[Value, Float()]
    zero: Value  # the byte that stands for 0, which also lies outside an image. It is 0 for floats.
    images: Value
    planes: Value
    pixels: Value


@jit
def convolve_tiles(
    kernel: Kernel,
    form: Form,
    weight: Weight,
    inputs: Images,
    tasks: Tasks,
    y: Annotated[Value, floats("images * rows * pixels")],
    gains: Annotated[Value, floats("rows")],
    skip: Annotated[Value | None, floats("images * rows * pixels")],
    is_rectified: Value,
    *,
    entries: Entries,
) -> None:
    """Convolve images so that they keep their size.

    for each tile of pixels, and chunk of rows:
        sums = those of `summed_tiles`, from the planes as each tap shifts them
        y = relu(finish(sums) × gain + bias + skip)
    """
    pixels, ahead = inputs.pixels, _PLANES_AHEAD * inputs.pixels * WORD
    floor = kernel.value(0.0, F32).where(is_rectified.compare(">", 0), -math.inf).splat()
    token_range = inputs.step.splat(), inputs.zero.cast("trunc", I32).splat()
    with summed_tiles(form, weight, tasks, entries, partial(_read_planes, inputs)) as tile:
        offsets = [(image * weight.rows * pixels + pixel) * WORD for image, _, pixel in _places(tile, pixels)]
        with kernel.loop(tile.first_row, tile.last_row) as row:
            finish = weight.finisher(row, token_range, (gains + row * WORD).load(F32))
            for vector, first in enumerate(offsets):
                offset = first + row * pixels * WORD
                result = finish(tile.sums_of(row, (tile.vectors - 1).at_most(vector)))
                if skip:
                    (skip + offset + ahead).prefetch()
                    result = result + (skip + offset).load(FLOATS)
                (y + offset + ahead).prefetch()
                (y + offset).store(floor.at_least(result))


def _read_planes(images: Images, tile: Tile, first: Value, last: Value, inputs: Value) -> None:
    kernel, planes, pixels = first.kernel, images.planes, images.pixels
    outside = ((images.zero & 255) * 0x01010101).cast("trunc", I32).splat().cast("bitcast", FLOATS)
    with kernel.loop(first // planes, (last + planes - 1) // planes) as tap:
        sources, masks = [], []
        for image, number, pixel in _places(tile, pixels):
            shift = (images.shifts + tap * 8).load(I64)
            sources.append(images.x + ((image - tap) * planes * pixels + pixel + shift) * WORD)
            mask = (images.masks + (tap * ((pixels + LANES - 1) // LANES) + number) * 2).load(I16)
            masks.append(mask.cast("bitcast", MASK))
        with kernel.loop(first.at_least(tap * planes), last.at_most((tap + 1) * planes)) as word:
            for vector, (source, mask) in enumerate(zip(sources, masks, strict=True)):
                (source + (word + _PLANES_AHEAD) * pixels * WORD).prefetch()
                loaded = (source + word * pixels * WORD).load_lanes(mask).where(mask, outside)
                (inputs + word * TILE + vector * VECTOR).store(loaded)


def _places(tile: Tile, pixels: Value) -> list[tuple[Value, Value, Value]]:
    """Return each vector's image, its number there, and its first pixel. A short tile repeats its last vector."""
    in_image = (pixels + LANES - 1) // LANES
    vectors = (tile.first_vector + (tile.vectors - 1).at_most(index) for index in range(VECTORS))
    return [(x // in_image, x % in_image, (x % in_image * LANES).at_most(pixels - LANES)) for x in vectors]
