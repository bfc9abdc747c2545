"""The formats that servers know by name, and the schemes that users ask for."""

from typing import NamedTuple

from .base import NumberFormat
from .inputs import INPUT_FORMATS, DynamicFormat
from .integers import Integers, OffsetIntegers
from .nested import NestedScales
from .tables import FP4_POINTS, FP8_POINTS, BlockFloat8, Float8, MXFloat4, NVFloat4, Table

_IQ4_POINTS = -127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113  # llama.cpp's table
_OF_LLAMA_CPP: list[NumberFormat] = [
    Integers(8, True, 32, name="Q8_0", unused=1),  # its kernels negate codes, which -128 does not survive
    Integers(5, True, 32, name="Q5_0", signed=True),
    Integers(4, True, 32, name="Q4_0", signed=True),
    OffsetIntegers(5, False, 32, name="Q5_1"),
    OffsetIntegers(4, False, 32, name="Q4_1"),
    Table(4, True, 32, name="IQ4_NL", points=_IQ4_POINTS),
    NestedScales(2, False, 16, name="Q2_K", scale_bits=4),
    NestedScales(3, True, 16, name="Q3_K"),
    NestedScales(4, False, 32, name="Q4_K"),
    NestedScales(5, False, 32, name="Q5_K"),
    NestedScales(6, True, 16, name="Q6_K", scale_bits=8),
]
_OF_VLLM: list[NumberFormat] = [
    Float8(8, True, name="FP8", points=FP8_POINTS),
    BlockFloat8(8, True, 128, name="FP8_BLOCK", points=FP8_POINTS),
    NVFloat4(4, True, 16, name="NVFP4", points=FP4_POINTS),
    MXFloat4(4, True, 32, name="MXFP4", points=FP4_POINTS),
]
# Files know these by their places, so new ones go to the end.
FORMATS = {str(format.name): format for format in (*_OF_LLAMA_CPP, *_OF_VLLM)}
GGUF_TYPES = tuple(str(format.name) for format in _OF_LLAMA_CPP)
MIX = "Q4_K_M"
GGUF_SCHEMES = (*GGUF_TYPES, MIX)


class Scheme(NamedTuple):
    weights: NumberFormat
    inputs: DynamicFormat | None = None


SCHEMES = {
    "W4A16": Scheme(Integers(4, True, 128, signed=True)),
    "W8A16": Scheme(Integers(8, True, 128)),
    "W8A8": Scheme(Integers(8, True), INPUT_FORMATS["INT8"]),
    "FP8_DYNAMIC": Scheme(FORMATS["FP8"], INPUT_FORMATS["FP8"]),
    "FP8_BLOCK": Scheme(FORMATS["FP8_BLOCK"], INPUT_FORMATS["FP8_GROUPS"]),
    "NVFP4": Scheme(FORMATS["NVFP4"], INPUT_FORMATS["NVFP4"]),
    "NVFP4A16": Scheme(FORMATS["NVFP4"]),
    "MXFP4A16": Scheme(FORMATS["MXFP4"]),
    **{name: Scheme(FORMATS[name]) for name in GGUF_TYPES},
    MIX: Scheme(FORMATS["Q4_K"]),
}
# What a layer gets whose inputs do not fill whole blocks. The K types fall back as they do in llama.cpp.
NARROWER = {"Q2_K": "Q4_0", "Q3_K": "Q4_0", "Q4_K": "Q5_0", MIX: "Q5_0", "Q5_K": "Q5_1", "Q6_K": "Q8_0"}
NARROWER |= {"FP8_BLOCK": "FP8_DYNAMIC"}
