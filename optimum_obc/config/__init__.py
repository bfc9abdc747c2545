"""What the user asks for, and the checks on it."""

from .settings import Budget, OBCConfig

__all__ = ["Budget", "OBCConfig"]
