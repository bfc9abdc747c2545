"""Finding a table's header, below any title, or finding that it has none."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import mode

from ...errors import OBCError, listed, warn
from ..names import count_known

ROWS_LOOKED_AT = 200  # to find the separator and the header
_MOST_TITLE_ROWS = 12  # that may stand above a header, as in an exported report
Cells = list[str]  # of a row that is not blank, without the blank ones at its end


@dataclass(frozen=True)
class Header:
    names: Cells | None  # None if the table has no header
    first_row: int  # how many rows come before the data

    @classmethod
    def of(cls, head: list[Cells], file_name: str) -> "Header":
        """The header is the first row with two usual names. Failing that, it is the first that is no lone title."""
        if not head:
            return cls(None, 0)
        width = mode(map(len, head))
        named = [index for index, row in enumerate(head[:_MOST_TITLE_ROWS]) if count_known(row) >= 2]
        if width == 1 and " " in head[0][0]:  # one column, perhaps under a title
            named = [index for index, row in enumerate(head[:3]) if count_known(row)]
        start = (named or [index for index, row in enumerate(head) if len(row) >= min(2, width)])[0]
        names = [name.strip() for name in head[start]]
        is_missing = _is_data(names, head[start + 1 :])
        is_doubtful = not count_known(names) and any(" " in name for name in names)
        if start and (is_missing or is_doubtful):
            raise OBCError("Its header seems to be missing, or its first rows differ in width. Put a header first.")
        if is_missing:
            warn(f"The header of {file_name} seems to be missing, so its columns are called column_1 and so on.")
            return cls(None, 0)
        if repeated := [name for name, count in Counter(map(str.lower, names)).items() if name and count > 1]:
            raise OBCError(f"Its header has the column {repeated[0]!r} twice, or is missing. Give each column a name.")
        if start:
            warn(f"In {file_name}, {' '.join(head[0])[:60]!r} is taken for a title. If it is data, move the header up.")
        if is_doubtful:
            warn(f"The header of {file_name} is taken to be {listed(map(repr, names))}. If it is missing, add one.")
        return cls(names, start + 1)

    def rows(self, table: Iterable[Cells]) -> Iterator[dict[str, str]]:
        """Yield the table's data, by column name. Files that were joined repeat their header."""
        for cells in islice(table, self.first_row, None):
            names = self.names or [f"column_{index + 1}" for index in range(len(cells))]
            if cells != self.names:
                yield {name: cell for name, cell in zip(names, cells + [""] * len(names), strict=False) if name}


def trimmed(cells: Cells) -> Cells:
    filled = [index for index, cell in enumerate(cells) if cell.strip()]
    return cells[: filled[-1] + 1] if filled else []


def _is_data(row: Cells, below: list[Cells]) -> bool:
    """Return whether a row that could be the header is more like the rows below it."""
    numbers = [str(index) for index in range(len(row) - (not row[0]))]  # as pandas names columns that have no name
    is_numbered = [cell for cell in row if cell] == numbers
    if is_numbered or count_known(row[:1]) or 2 * count_known(row) > len(row):
        return False
    has_number = any(re.fullmatch(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?", cell) for cell in row)
    has_sentence = any(len(cell.split()) > 3 or len(cell) > 60 or cell.endswith((".", "!", "。")) for cell in row)
    recurs = any(cell and other[index : index + 1] == [cell] for index, cell in enumerate(row) for other in below)
    return has_number or has_sentence or (recurs and row not in below)
