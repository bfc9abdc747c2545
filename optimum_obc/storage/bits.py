"""Small integers as a stream of bits, lowest bit first."""

import numpy as np


def stream_bytes(count: int, bits: int) -> int:
    return -(-count * bits // 8)


def pack_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Pack small integers. Eight of them fill exactly `bits` bytes, so they are joined in one 64-bit word."""
    groups = np.pad(values.astype(np.uint8, copy=False), (0, -len(values) % 8)).reshape(-1, 8)
    words = np.zeros(len(groups), "<u8")
    for place in range(8):
        words |= groups[:, place].astype("<u8") << np.uint64(place * bits)
    return words.view(np.uint8).reshape(-1, 8)[:, :bits].reshape(-1)[: stream_bytes(len(values), bits)]


def unpack_bits(stream: np.ndarray, bits: int, count: int) -> np.ndarray:
    """Read a word for each eight values. Then move the upper half of them apart, three times over."""
    padded = np.pad(stream, (0, 2 * 8))
    words = np.ndarray(-(-count // 8), "<u8", padded.data, strides=(bits,)).copy()
    for half in (4, 2, 1):
        mask = np.uint64(sum(2 ** (half * bits) - 1 << place for place in range(0, 64, 16 * half)))
        upper = words >> np.uint64(half * bits)
        upper &= mask
        upper <<= np.uint64(8 * half)
        words &= mask
        words |= upper
    return words.view(np.uint8)[:count]
