"""The one exception that users see, and the one warning."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

ONNX_MODULES = ("onnx", "onnxscript", "onnxruntime")  # what the extra "onnx" installs
# What torch says on Linux, on Windows, on CUDA and MPS, and from inside cuBLAS, cuDNN and cuSOLVER.
_OUT_OF_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "_alloc_failed", "bad_alloc")


class OBCError(Exception):
    """Something that the user can put right. The message names the cause and the remedy."""


class OBCWarning(UserWarning):
    """The work goes on, but not quite as asked."""


def warn(message: str) -> None:
    warnings.warn(message, OBCWarning, stacklevel=2)


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Say what an error from further down is about."""
    try:
        yield
    except OBCError as error:
        raise OBCError(f"{subject}: {error}") from error


def check_keys(given: Iterable[object], accepted: Iterable[str], what: str) -> None:
    """Refuse names that are not accepted, and guess what was meant."""
    names = list(accepted)
    for key in given:
        if key not in names:
            close = difflib.get_close_matches(str(key), names, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise OBCError(f"Unknown {what} {key!r}.{guess} Accepted: {', '.join(names)}.")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise OBCError(
            f"This needs the package {module!r}, which comes with the extra {extra!r}. "
            f'In the optimum-obc folder, run: pip install ".[{extra}]"'
        ) from error


def is_out_of_memory(error: BaseException | None) -> bool:
    """Return whether this error, or one that caused it, says that memory ran out."""
    if error is None:
        return False
    is_said = isinstance(error, RuntimeError) and any(words in str(error).lower() for words in _OUT_OF_MEMORY)
    return isinstance(error, MemoryError) or is_said or is_out_of_memory(error.__cause__)


def raise_if_out_of_memory(error: BaseException) -> None:
    """For code that tries something on the model. A lack of memory says nothing of what the model can do."""
    if is_out_of_memory(error):
        raise error


def first_line(error: BaseException) -> str:
    """Return another library's error, short enough to quote."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def listed(names: Iterable[str], most: int = 5) -> str:
    """Return a few names, and a count of the rest."""
    items = list(names)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
