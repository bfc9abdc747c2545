"""The YAML at the top of a model card. Its owner's lines stay as they are written, and ours are added to them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

_FENCED = re.compile(r"\ufeff?\s*---[ \t]*\r?\n(.*?)^---[ \t]*(?:\r?\n|\Z)", re.DOTALL | re.MULTILINE)


def split_card(card: str) -> tuple[str, str]:
    """Return the front matter and the text below it."""
    match = _FENCED.match(card)
    return (match[1], card[match.end() :]) if match else ("", card.lstrip("\ufeff"))


def declared_in(front_matter: str) -> dict[str, Any] | None:
    """Return the values, or nothing if these lines are no YAML mapping."""
    try:
        values = yaml.safe_load(front_matter)
    except (yaml.YAMLError, ValueError):
        return None
    return {} if values is None else values if isinstance(values, dict) else None


def extended(front_matter: str, values: Mapping[str, Any], tags: Sequence[str]) -> str:
    """Add the values and the tags that it lacks. If its form allows no addition, return it as it is."""
    declared = declared_in(front_matter)
    if declared is None:
        return front_matter
    own_tags = declared.get("tags") or []
    own_tags = own_tags if isinstance(own_tags, list) else [own_tags]
    tags = [tag for tag in dict.fromkeys(tags) if tag not in own_tags]
    added = {key: value for key, value in {**values, "tags": tags}.items() if key not in declared}
    result = _with_tags(front_matter, tags) if tags and "tags" in declared else front_matter
    result += _dumped(added) if added else ""
    return result if declared_in(result) == declared | added | {"tags": own_tags + tags} else front_matter


def _with_tags(text: str, tags: list[str]) -> str:
    node = next(value for key, value in reversed(yaml.compose(text).value) if key.value == "tags")
    start, end = node.start_mark.index, node.end_mark.index
    listing = _dumped(tags, default_flow_style=True).strip("[]\n")
    if isinstance(node, yaml.ScalarNode):
        own = "" if node.tag.endswith("null") or not node.value else f"{text[start:end]}, "
        return f"{text[:start]}{' ' * (start == end)}[{own}{listing}]{text[end:]}"
    if not isinstance(node, yaml.SequenceNode):
        return text
    last = node.value[-1].end_mark.index if node.value else end - 1
    if node.flow_style:
        return f"{text[:last]}{', ' * bool(node.value)}{listing}{text[last:]}"
    next_line = text.index("\n", last - 1) + 1
    lines = (" " * node.start_mark.column + line for line in _dumped(tags).splitlines(keepends=True))
    return text[:next_line] + "".join(lines) + text[next_line:]


def _dumped(values: Any, **options: Any) -> str:
    return str(yaml.safe_dump(values, sort_keys=False, allow_unicode=True, width=1000, **options))
