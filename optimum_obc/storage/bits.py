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
    groups = np.pad(stream, (0, -len(stream) % bits)).reshape(-1, bits)
    words = np.pad(groups, ((0, 0), (0, 8 - bits))).view("<u8")[:, 0]
    values = np.empty((len(words), 8), np.uint8)
    for place in range(8):
        values[:, place] = (words >> np.uint64(place * bits)) & np.uint64(2**bits - 1)
    return values.reshape(-1)[:count]
