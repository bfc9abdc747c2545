"""The table of measured layer times that a latency budget reads. docs/budgets.md specifies it."""

import copy
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import OBCError, check_keys, first_line
from .level import Level, is_count, is_number, parse_level

TIMINGS_VERSION = 1
_MOST_BYTES = 64 << 20  # of a file. A thousand layers at a hundred levels take under a tenth of that.
_EXAMPLE = '{"version": 1, "other": 2.0, "layers": {"fc1": {"dense": 1.0, "w8s+a8": 0.4}}}'


def read_timings(source: Any) -> dict[str, Any]:
    """Validate a table, given as a dict or as the path of a JSON file."""
    if isinstance(source, str | os.PathLike):
        try:
            source = _read_json(Path(source).expanduser())
        except (OSError, ValueError, RecursionError) as error:
            raise OBCError(f"Cannot read the timings in {source} ({first_line(error)}). Pass a JSON file.") from error
    if not isinstance(source, Mapping) or not isinstance(source.get("layers"), Mapping):
        raise OBCError(f"timings must look like {_EXAMPLE}.")
    check_keys(source, ("version", "other", "dense_total", "layers"), "key in timings:")
    table = {"version": TIMINGS_VERSION, "other": 0.0, **copy.deepcopy(dict(source))}
    if not is_count(table["version"], 1, TIMINGS_VERSION):
        raise OBCError(f"The timings have version {table['version']!r}, which is too new. Upgrade optimum-obc.")
    if not is_number(table["other"]) or not is_number(table.get("dense_total", 0)):
        raise OBCError('In timings, "other" and "dense_total" must be finite times, 0 or more.')
    for name, times in table["layers"].items():
        if not isinstance(times, Mapping) or "dense" not in times or not all(map(is_number, times.values())):
            raise OBCError(f'The timings of {name!r} need a "dense" entry and times of 0 or more, as in {_EXAMPLE}.')
        named = zip(map(parse_level, times), times.values(), strict=True)
        table["layers"][name] = {str(Level(**level)): float(time) for level, time in named}
    return table


def _read_json(path: Path) -> Any:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {_MOST_BYTES >> 20} MB")
    return json.loads(path.read_bytes())
