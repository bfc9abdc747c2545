"""Unpickling objects that an earlier release stored, before they had all of today's fields."""

from dataclasses import MISSING, fields
from typing import Any


def restore(instance: Any, state: dict[str, Any]) -> None:
    """Serve as a dataclass's `__setstate__`. Fields that the stored object lacks get their defaults."""
    for item in fields(instance):
        if item.default_factory is not MISSING:
            vars(instance)[item.name] = item.default_factory()
        elif item.default is not MISSING:
            vars(instance)[item.name] = item.default
    vars(instance).update(state)
