"""The limits on data files. They are far above real data, and keep a damaged or hostile file from taking the memory."""

from ...errors import OBCError

MOST_LINE = 256 << 20  # characters in a line, or in one JSON row
MOST_NESTING = 100  # levels of lists and objects in one JSON row
ALWAYS_UNPACKED, MOST_EXPANSION = 256 << 20, 200  # an archive may unpack to these bytes, or to this many times its size


def check_line(size: int, number: int) -> None:
    if size > MOST_LINE:
        raise OBCError(f"Its line {number} is longer than the limit of {MOST_LINE >> 20} MB. Put one sample on a line.")


def check_unpacked(size: int, packed_size: int) -> None:
    if size > max(ALWAYS_UNPACKED, MOST_EXPANSION * packed_size):
        raise OBCError(
            f"It unpacks to more than the limit of {ALWAYS_UNPACKED >> 20} MB and {MOST_EXPANSION} times its own size. "
            "If it is real data, unpack it first."
        )
