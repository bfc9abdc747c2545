"""From flags and a config file to an `OBCConfig`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..config import Budget, OBCConfig
from ..config.level import SIMPLE_FIELDS
from ..data.sources.text import MOST_LINE, open_bytes
from ..errors import OBCError, first_line, naming

USUAL_BUDGET = Budget("latency", closeness=0.99, runtime="frozen")


def config_from(args: Namespace, reduction: float | None) -> OBCConfig:
    values = _read(Path(args.config).expanduser()) if args.config else {}
    flags = vars(args)
    values |= {name: flags[name] for name in SIMPLE_FIELDS if name in flags}
    if "sparsity" in flags:
        values["sparsity"] = _share(args.sparsity)
    if "overrides" in flags:
        values["overrides"] = _parsed(args.overrides, "--overrides")

    budget = {"metric": flags.get("budget"), "reduction": reduction, "timings": flags.get("timings")}
    budget["closeness"] = flags.get("closeness")
    if "runtime" in flags:
        budget |= {"metric": flags.get("budget", "latency"), "runtime": args.runtime}
    if "levels" in flags:
        budget["levels"] = _parsed(args.levels, "--levels") if set(args.levels) & set('[{"') else args.levels
    if given := {key: value for key, value in budget.items() if value is not None}:
        values["budget"] = (values["budget"] if isinstance(values.get("budget"), dict) else {}) | given
        if values["budget"].keys() == {"closeness"}:
            values["budget"] |= {"metric": USUAL_BUDGET.metric, "runtime": USUAL_BUDGET.runtime}
        if "metric" not in values["budget"] or not values["budget"].keys() & {"reduction", "closeness"}:
            raise OBCError(
                "A budget needs a metric and a reduction or a closeness, such as --budget flops --reduction 4."
            )
    config: OBCConfig = OBCConfig.from_dict(values)
    return config


def _share(text: str) -> float | str:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text


def _read(path: Path) -> dict[str, Any]:
    with naming(f"Cannot read the config {path}"):
        if not path.is_file():
            raise OBCError("There is no such file. Pass a JSON file.")
        with open_bytes(path) as file:
            values = _parsed(file.read(MOST_LINE), "It")
        if not isinstance(values, dict):
            raise OBCError('It must hold one JSON object, such as {"bits": 4}.')
    return values


def _parsed(text: str | bytes, what: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise OBCError(f"{what} is not valid JSON ({first_line(error)}). Check its quotes and commas.") from error
