"""How one layer is compressed, and which values each setting accepts."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

from ..errors import OBCError, check_keys, listed
from ..number_formats import Integers, NumberFormat
from ..number_formats.schemes import NARROWER, SCHEMES

METHODS = ("exact", "refined", "fast")
MENU_NAMES = ("sparse", "gpu", "cpu", "size", "int8", "onnxruntime", "gguf")
STRUCTURED = "structured"  # in a budget's levels: it chooses shapes too
STRUCTURE_FIELDS = ("head_sparsity", "ffn_sparsity", "channel_sparsity")
RUNTIME_NAMES = ("torch", "frozen", "onnxruntime", "openvino")
OBJECTIVES = ("auto", "layer", "model")
CORRECTIONS = ("auto", "match", "batchnorm", "none")
ACTIVATION_SCHEMES = ("auto", "static", "smoothed", "dynamic")
Choices = list[dict[str, Any]]  # the settings of some levels
INT8 = {"bits": 7, "symmetric": True, "activation_bits": 8}  # without VNNI, the fastest kernels overflow on eight bits
GRID_FIELDS = ("bits", "symmetric", "group_size", "activation_bits")  # which a scheme sets
_SERVED_GROUPS = 128, 64, 32  # the sizes that vLLM's fastest kernels take


class InputFormat(NamedTuple):
    """All that the grid of a layer's input depends on, besides the data and the weights."""

    bits: int
    scheme: str  # an activation scheme, or the name of one of a server's input formats
    weight_bits: int | None  # of the codes that can take up a smoothing


@dataclass(frozen=True)
class Level:
    """The per-layer fields of `OBCConfig`, after overrides and budgets have had their say.

    `activation_scheme` is then no longer `"auto"`, and a `scheme` has filled in the fields that it stands for.
    """

    sparsity: float | str | None = None
    block_size: int = 1
    bits: int | None = None
    symmetric: bool = False
    group_size: int | None = None
    activation_bits: int | None = None
    method: str = "refined"
    damping: float = 0.01
    activation_scheme: str = "static"
    scheme: str | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Level":
        """Make a level from the settings that a user gave."""
        level = cls(**{name: settings[name] for name in LEVEL_FIELDS if name in settings})
        if not level.scheme:
            return level
        if given := [name for name in GRID_FIELDS if getattr(level, name)]:
            raise OBCError(f"scheme={level.scheme!r} sets {listed(given)} itself. Give one or the other.")
        if level.sparsity and not SCHEMES[level.scheme].weights.has_zero:
            raise OBCError(f"{level.scheme} has no exact zero, so it does not go with sparsity. Q4_0 and W4A16 do.")
        return level.with_scheme(level.scheme)

    def with_scheme(self, name: str) -> "Level":
        weights, inputs = SCHEMES[name]
        grid = {"bits": weights.bits, "symmetric": weights.symmetric, "group_size": weights.group_size}
        activation = {"activation_bits": inputs and inputs.bits, "activation_scheme": "dynamic" if inputs else "static"}
        return replace(self, scheme=name, **grid, **activation)  # type: ignore[arg-type]

    def for_width(self, columns: int) -> "Level":
        """Return the nearest level that a server can run, if its scheme's groups do not divide these columns."""
        if not self.format or not self.scheme:
            return self
        if columns % self.format.period and self.scheme in NARROWER:
            return self.with_scheme(NARROWER[self.scheme])
        if not self.format.name and columns % (self.group_size or 1):
            return replace(self, scheme=None, group_size=next((x for x in _SERVED_GROUPS if columns % x == 0), None))
        return self

    def __post_init__(self) -> None:
        if self.n_of_m and self.block_size > 1:
            raise OBCError(
                f"block_size={self.block_size} does not go with sparsity={self.sparsity!r}. "
                "Give sparsity as a share, such as 0.5, or leave block_size at 1."
            )

    @property
    def format(self) -> NumberFormat | None:
        """That of its weights, if they are rounded."""
        if self.scheme:
            return SCHEMES[self.scheme].weights
        return Integers(self.bits, self.symmetric, self.group_size) if self.bits else None

    @property
    def n_of_m(self) -> tuple[int, int] | None:
        """N and M, if N weights are kept in every M."""
        return _parse_n_of_m(self.sparsity)

    @property
    def zero_share(self) -> float:
        if self.n_of_m:
            kept, size = self.n_of_m
            return 1 - kept / size
        return float(self.sparsity or 0)

    @property
    def period(self) -> int:
        """What the number of columns must be a multiple of."""
        of_zeros = self.n_of_m[1] if self.n_of_m else self.block_size if self.sparsity else 1
        return math.lcm(of_zeros, self.format.period if self.format else 1)

    @property
    def changes_weights(self) -> bool:
        return bool(self.sparsity or self.bits)

    @property
    def is_dense(self) -> bool:
        return not (self.changes_weights or self.activation_bits)

    @property
    def has_free_zeros(self) -> bool:
        """Whether the layer's rows compete for its zeros, as they do at any share but not under N:M."""
        return bool(self.sparsity) and not self.n_of_m

    @property
    def has_fine_grid(self) -> bool:
        """Whether its weights' rounding matters so little, or so little beside its inputs', that any solver will do."""
        return bool(self.bits and self.bits >= (7 if self.activation_bits else 8))

    @property
    def is_fine_alone(self) -> bool:
        """Whether it does nothing but round to a fine grid, as int8 does."""
        return self.has_fine_grid and not self.sparsity

    @property
    def input_format(self) -> InputFormat | None:
        if not self.activation_bits:
            return None
        if self.scheme and (served := SCHEMES[self.scheme].inputs):
            return InputFormat(served.bits, served.name, None)
        weight_bits = None if self.activation_scheme == "static" else self.bits
        return InputFormat(self.activation_bits, self.activation_scheme, weight_bits)

    def with_fixed_range(self) -> "Level":
        return replace(self, activation_scheme="smoothed") if self.activation_scheme == "dynamic" else self

    def without_zeros(self) -> "Level":
        return replace(self, sparsity=None, block_size=1)

    def zeros(self, size: int) -> int:
        """Return how many of `size` weights go: the asked share, rounded up to whole blocks."""
        return math.ceil(self.zero_share * size / self.block_size - 1e-6) * self.block_size

    def misfit(self, columns: int) -> str | None:
        """Return why a matrix of this width cannot take the pattern, if it cannot."""
        if columns % self.period == 0:
            return None
        return f"its {columns} inputs are not a multiple of {self.period}, which the pattern needs"

    def __repr__(self) -> str:
        """Work directories know a level by this, so the later fields are left out where they have their defaults."""
        values = [(name, getattr(self, name)) for name in LEVEL_FIELDS if name != "scheme" or self.scheme]
        return f"Level({', '.join(f'{name}={value!r}' for name, value in values if value != 'static')})"

    def __str__(self) -> str:
        """Return a short name such as `2:4+w4g128+a8`: the key of a level in a table of timings."""
        parts = []
        if self.sparsity:
            share = self.sparsity if self.n_of_m else f"{100 * self.zero_share:.4g}%"
            parts.append(f"{share}/{self.block_size}" if self.block_size > 1 else f"{share}")
        if self.scheme:
            return "+".join([*parts, self.scheme])
        if self.bits:
            group = f"g{self.group_size}" if self.group_size else ""
            parts.append(f"w{self.bits}{'s' if self.symmetric else ''}{group}")
        if self.activation_bits:
            parts.append(f"a{self.activation_bits}")
        return "+".join(parts) or "dense"


def families(menu: Iterable[Level]) -> list[list[Level]]:
    """Return the levels that change anything. Those that differ only in their share of zeros go together, in order."""
    found = defaultdict(list)
    for level in menu:
        if not level.is_dense:
            found[(level.block_size, level.without_zeros()) if level.has_free_zeros else level].append(level)
    return [sorted(levels, key=lambda level: level.zero_share) for levels in found.values()]


def parse_level(name: str) -> dict[str, Any]:
    """Return the settings that a level's short name stands for."""
    zeros, _, last = name.rpartition("+")
    if last in SCHEMES:
        return parse_level(zeros or "dense") | {"scheme": last}
    parts = r"(?:(?:(\d+:\d+)|([\d.]+)%)(?:/(\d+))?\+)?(?:w(\d)(s)?(?:g(\d+))?\+)?(?:a(\d)\+)?"
    match = re.fullmatch(parts, "" if name == "dense" else f"{name}+")
    if not match or (match[2] or "").count(".") > 1 or match[2] == ".":
        raise OBCError(f"{name!r} is not the name of a level, such as dense, w8s+a8, 2:4+w4g128 or 75%/4+w8s+a8.")
    pattern, percent, block, bits, symmetric, group, inputs = match.groups()
    sizes = {"bits": bits, "group_size": group, "activation_bits": inputs}
    values = {"sparsity": pattern or (percent and float(percent) / 100), "block_size": int(block or 1)}
    values |= {"symmetric": bool(symmetric), **{key: size and int(size) for key, size in sizes.items()}}
    return checked(values, LEVEL_FIELDS, f"the level {name!r}")


LEVEL_FIELDS = tuple(field.name for field in fields(Level))


def is_count(value: Any, least: int = 0, most: float = math.inf) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most


def is_number(value: Any, least: float = 0, below: float = math.inf) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not value < least and value < below


def _parse_n_of_m(value: Any) -> tuple[int, int] | None:
    match = re.fullmatch(r"([0-9]{1,4}):([0-9]{1,4})", value) if isinstance(value, str) else None
    if match and 0 < int(match[1]) < int(match[2]):
        return int(match[1]), int(match[2])
    return None


def _is_patterns(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)


_Rule = tuple[Callable[[Any], bool], str]


def _one_of(names: tuple[str, ...]) -> _Rule:
    return (lambda v: isinstance(v, str) and v in names), f"one of {', '.join(names)}"


_BITS: _Rule = (lambda v: v is None or is_count(v, 2, 8), "a whole number from 2 to 8, or None")
_SHARE: _Rule = (lambda v: v is None or is_number(v, 0, 1), "a share from 0 to below 1, or None")
_PATTERNS: _Rule = (
    lambda v: v is None or _is_patterns(v),
    'a list of glob patterns, such as ["*.attention.*"], or None',
)
_RULES: dict[str, _Rule] = {
    "sparsity": (
        lambda v: v is None or is_number(v, 0, 1) or bool(_parse_n_of_m(v)),
        'a share from 0 to below 1, such as 0.5, or "N:M" with 0 < N < M, such as "2:4", or None',
    ),
    "block_size": (lambda v: is_count(v, 1), "a whole number, 1 or more"),
    "bits": _BITS,
    "symmetric": (lambda v: isinstance(v, bool), "True or False"),
    "group_size": (lambda v: v is None or is_count(v, 1), "a whole number, 1 or more, or None"),
    "activation_bits": _BITS,
    "activation_scheme": _one_of(ACTIVATION_SCHEMES),
    "embedding_bits": _BITS,
    "scheme": (lambda v: v is None or isinstance(v, str) and v.upper() in SCHEMES, f"one of {', '.join(SCHEMES)}"),
    **dict.fromkeys(STRUCTURE_FIELDS, _SHARE),
    "method": _one_of(METHODS),
    "objective": _one_of(OBJECTIVES),
    "sequential": (lambda v: isinstance(v, bool), "True or False"),
    "correction": _one_of(CORRECTIONS),
    "tuning_steps": (is_count, "a whole number, 0 or more"),
    "damping": (is_number, "a finite number, 0 or more, such as 0.01"),
    "targets": _PATTERNS,
    "ignore": _PATTERNS,
}
SIMPLE_FIELDS = tuple(_RULES)


def checked(values: Any, accepted: tuple[str, ...], what: str) -> dict[str, Any]:
    """Validate settings, and return them as plain JSON values."""
    if not isinstance(values, Mapping):
        raise OBCError(f'{what} must be a dict of settings, such as {{"bits": 8}}, not {values!r}.')
    check_keys(values, accepted, f"field in {what}:")
    for name, value in values.items():
        accepts, description = _RULES[name]
        if not accepts(value):
            raise OBCError(f"{name}={value!r} is not accepted: {name} must be {description}.")
    return {name: value and value.upper() if name == "scheme" else _plain(value) for name, value in values.items()}


def overridden(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with these changes. A scheme replaces earlier bits, and bits replace a scheme."""
    replaced: dict[str, Any] = {"scheme": None} if "bits" in changes else {}
    if changes.get("scheme"):
        replaced = {name: getattr(Level, name) for name in GRID_FIELDS}
    return {**settings, **replaced, **changes}


def _plain(value: Any) -> Any:
    if isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return list(value) if isinstance(value, list | tuple) else value
