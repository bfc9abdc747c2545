"""Step 1: whatever the user passed as data, opened as a `Source`."""

from typing import Any

from .source import Source as Source


def open_source(data: Any, split: str) -> Source:
    """`split` chooses within a Hub dataset, a folder or a workbook."""
    from .opening import open_data  # datasets and pandas take most of a second to import, which a server can save

    return open_data(data, split)
