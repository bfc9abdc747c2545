"""Finding a table's header, below any title, or finding that it has none."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ...errors import OBCError, listed, warn
from ..names import find_column, is_known

ROWS_LOOKED_AT = 200
_MOST_TITLE_ROWS = 12
Cells = list[str]


@dataclass(frozen=True)
class Header:
    names: Cells | None  # None if the table has no header
    first_row: int  # how many rows come before the data

    def rows(self, table: Iterable[list[Any]]) -> Iterator[dict[str, Any]]:
        """Yield the table's data, by column name."""
        for number, cells in enumerate(islice(table, self.first_row, None), 1):
            if self.names is None:
                yield {f"column_{index}": cell for index, cell in enumerate(cells, 1)}
            elif len(cells) > len(self.names):
                raise OBCError(f"Its row {number} has more cells than the header. Quote texts that hold the separator.")
            elif cells != self.names:  # files that were joined repeat their header
                filled = cells + [""] * (len(self.names) - len(cells))
                yield {name: cell for name, cell in zip(self.names, filled, strict=True) if name}


def find_header(table: list[Cells]) -> Header:
    """`table` is the first rows, without blank ones."""
    if not table:
        return Header(None, 0)
    width = Counter(map(len, table)).most_common(1)[0][0]
    first = next(index for index, row in enumerate(table) if len(row) >= width)
    best = max(range(min(len(table), _MOST_TITLE_ROWS)), key=lambda index: known_names(table[index]))
    # One cell that reads like a name may be data, as "content" is among emotions. Two are not, nor is "label".
    if known_names(table[best]) >= 2 or (len(table[best]) > 1 and find_column(table[best], "label", "id")):
        first = best
    elif width == 1 and 0 < best <= 3 and all(len(row[0].split()) > 1 for row in table[:best]):
        first = best if not is_data(table[best], table[best + 1 :]) else first
    elif best < first and len(table[best]) > 1:  # the last columns have no name
        first = best
    if is_data(table[first], table[first + 1 :]):
        return Header(None, first)
    return Header([name.strip() for name in table[first]], first + 1)


def announce(header: Header, table: list[Cells], file_name: str) -> None:
    """Refuse a header that cannot serve, and say whatever was a judgment."""
    titles = header.first_row - (header.names is not None)
    if titles:
        warn(f"In {file_name}, {' '.join(table[0])[:60]!r} is taken for a title. If it is data, move the header up.")
    if header.names is None:
        if table:
            warn(
                f"The header of {file_name} seems to be missing, so its first row is read as data, and its columns "
                "are called column_1, column_2 and so on. Add a row of names to be sure."
            )
        return
    repeated = [name for name, count in Counter(map(str.lower, header.names)).items() if name and count > 1]
    if repeated:
        raise OBCError(f"Its header has the column {repeated[0]!r} twice, or is missing. Give each column a name.")
    if not known_names(header.names) and any(" " in name for name in header.names):
        names = listed(map(repr, header.names))
        warn(f"The first row of {file_name} ({names}) is taken for its header. If the header is missing, add one.")


def known_names(row: Cells) -> int:
    return sum(map(is_known, row))


def is_data(row: Cells, below: list[Cells]) -> bool:
    """Return whether a row that could be the header is more like the rows below it."""
    cells = [cell.strip() for cell in row]
    if cells == [str(index) for index in range(len(cells))] or cells == ["", *map(str, range(len(cells) - 1))]:
        return False  # what pandas calls columns that have no name
    if 2 * known_names(cells) > len(cells):
        return False
    recurs = any(cell and other[index : index + 1] == [cell] for index, cell in enumerate(cells) for other in below)
    has_number = any(re.fullmatch(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", cell, re.IGNORECASE) for cell in cells)
    has_sentence = any(len(cell.split()) > 3 or len(cell) > 60 or cell.endswith((".", "!", "。")) for cell in cells)
    if known_names(cells[:1]):
        return False
    return has_number or has_sentence or (recurs and row not in below)
