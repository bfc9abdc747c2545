"""The keywords of `Compressor.compress`, which documents them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import OBCError
from .level import is_count, is_number


@dataclass
class DataOptions:
    num_samples: int | None = None
    batch_size: int | None = None
    max_length: int | None = None
    columns: Sequence[str] | None = None
    augment: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in {"num_samples": 1, "batch_size": 1, "max_length": 1, "augment": 0, "seed": 0}.items():
            value = getattr(self, name)
            is_left_out = value is None and getattr(DataOptions, name) is None
            if not is_left_out and not is_count(value, least):
                raise OBCError(f"{name}={value!r} is not accepted: it must be a whole number, {least} or more.")
        if isinstance(self.columns, str):
            self.columns = [self.columns]


@dataclass
class Options(DataOptions):
    loss: Callable[[Any, Any], Any] | None = None
    memory_limit: float | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory_limit is not None and not (is_number(self.memory_limit) and self.memory_limit > 0):
            raise OBCError(f"memory_limit={self.memory_limit!r} is not accepted: it must be bytes, such as 4e9.")
        if self.loss is not None and not callable(self.loss):
            raise OBCError("loss must be a function of (outputs, dense_outputs) that returns one number.")
