"""What the user asks for: `OBCConfig` and `Budget`."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, fields
from fnmatch import fnmatchcase
from typing import Any

from transformers.utils.quantization_config import QuantizationConfigMixin

from ..errors import OBCError, check_keys, naming
from ..number_formats.schemes import GGUF_SCHEMES
from .level import (
    LEVEL_FIELDS,
    MENU_NAMES,
    RUNTIME_NAMES,
    SIMPLE_FIELDS,
    STRUCTURE_FIELDS,
    STRUCTURED,
    Level,
    checked,
    is_count,
    is_number,
    overridden,
)
from .stored import restore
from .timings import read_timings

CONFIG_VERSION = 4  # which added `scheme`
_EARLIER_DEFAULTS = {1: {"objective": "layer", "activation_scheme": "static"}, 2: {"activation_scheme": "static"}}
METRICS = ("flops", "bops", "size", "latency")


def matches(name: str, pattern: str) -> bool:
    """Return whether a glob pattern selects a module, by its own name or by that of a module around it."""
    return fnmatchcase(name, pattern) or fnmatchcase(name, pattern + ".*")


def is_selected(name: str, patterns: Sequence[str] | None) -> bool:
    """Return whether any of these patterns selects a module."""
    return any(matches(name, pattern) for pattern in patterns or ())


@dataclass
class Budget:
    """A cost to meet, by choosing a level for each layer.

    Args:
        metric: `"flops"`, `"bops"`, `"size"` or `"latency"`.
        reduction: 4 means at most a quarter of the dense model's cost.
        closeness: 0.99 asks for the greatest reduction at which 99% of the predictions agree with the original's on
            unseen samples, or at which the outputs' cosine is 0.99. With a `reduction` too, both must be met.
        levels: The menu, as dicts of per-layer fields, or the name of a built-in one: `"sparse"`,
            `"gpu"`, `"cpu"`, `"size"`, `"int8"`, `"onnxruntime"` or `"gguf"`. Each metric has a default.
            With `"structured"`, the budget chooses each block's heads, neurons and channels. A list
            may mix names and dicts.
        timings: For `"latency"`, a table of measured times or the path of its JSON file. Without
            one, layers are timed here.
        runtime: For `"latency"`, where the model will run: `"torch"`, `"frozen"`, `"onnxruntime"` or
            `"openvino"`. The default menu is then all that this runtime gains from, and the result is timed there.
    """

    metric: str
    reduction: float | None = None
    _: KW_ONLY
    closeness: float | None = None
    levels: Sequence[Mapping[str, Any] | str] | str | None = None
    timings: Mapping[str, Any] | str | os.PathLike[str] | None = None
    runtime: str | None = None

    def __post_init__(self) -> None:
        check_keys([self.metric], METRICS, "budget metric")
        if self.reduction is None and self.closeness is None:
            raise OBCError('A budget needs a reduction or a closeness, such as Budget("size", closeness=0.99).')
        if self.closeness is not None and not (is_number(self.closeness) and 0 < self.closeness <= 1):
            raise OBCError(f"closeness={self.closeness!r} is not accepted: it must be a share up to 1, such as 0.99.")
        if self.reduction is not None and not is_number(self.reduction, 1):
            raise OBCError(
                f"reduction={self.reduction!r} is not accepted: it must be a factor of 1 or more. "
                "For a quarter of the dense cost, pass 4."
            )
        self.reduction, self.closeness = (x and float(x) for x in (self.reduction, self.closeness))
        if isinstance(self.levels, str):
            check_keys([self.levels], (*MENU_NAMES, STRUCTURED), "menu")
        elif self.levels is not None:
            if not isinstance(self.levels, list | tuple) or not self.levels:
                raise OBCError('levels must be a list of at least one dict, such as [{}, {"bits": 4}].')
            self.levels = [_checked_level(level) for level in self.levels]
        if self.timings is not None:
            if self.metric != "latency":
                raise OBCError('timings only go with the metric "latency". Leave them out.')
            self.timings = read_timings(self.timings)
        if self.runtime is not None:
            check_keys([self.runtime], RUNTIME_NAMES, "runtime")
            if self.metric != "latency":
                raise OBCError('A runtime only goes with the metric "latency". Leave it out.')

    def __repr__(self) -> str:
        options = {"closeness": self.closeness, "levels": self.levels, "timings": self.timings, "runtime": self.runtime}
        given = "".join(f", {name}={value!r}" for name, value in options.items() if value is not None)
        reduction = f", {self.reduction:g}" if self.reduction else ""
        return f"Budget({self.metric!r}{reduction}{given})"


def _checked_level(level: Any) -> dict[str, Any] | str:
    if isinstance(level, str):
        check_keys([level], (*MENU_NAMES, STRUCTURED), "menu")
        return level
    values = checked(level, LEVEL_FIELDS, "a budget's level")
    Level.of(values)
    return values


@dataclass(kw_only=True, repr=False)
class OBCConfig(QuantizationConfigMixin):
    """How to compress a model. `method="exact", sequential=False` is the paper's setting.

    Args:
        sparsity: The share of each layer's weights that become zero, or `"N:M"` to keep N in
            every M consecutive inputs.
        block_size: Zeros come in aligned runs of this many inputs.
        scheme: A server's format by its name, such as `"W4A16"` for vLLM or `"IQ4_NL"` for llama.cpp. It takes the
            place of `bits`, `symmetric`, `group_size` and the settings for activations.
        bits: 2 to 8, for weights. With `sparsity`, what is left after pruning is quantized.
        symmetric: Whether the weight grid is centred on zero.
        group_size: Inputs that share a scale. `None` is one scale per output channel.
        activation_bits: Quantize each compressed layer's input, on an asymmetric grid.
        activation_scheme: `"static"` is one range for a layer's input, fixed beforehand. `"dynamic"` is a range for
            each token, found as the model runs, after the channels have been smoothed. `"smoothed"` is one fixed
            range after that, which convolutions take in its place. `"auto"` is `"dynamic"`, except in the
            paper's setting.
        embedding_bits: Round embedding tables, with one scale per row.
        head_sparsity: The share of attention heads to remove, so that the matrices shrink.
        ffn_sparsity: The same for feed-forward neurons.
        channel_sparsity: The same for the channels between two convolutions.
        method: `"exact"` is the paper, `"refined"` improves on its result, and `"fast"` does
            without the cubic work per row.
        objective: What each layer's solver minimizes: the error that reaches the `"model"`'s outputs,
            or that of the `"layer"`'s own. `"auto"` is `"model"`, except in the paper's setting.
        sequential: Fit each layer, on the compressed model's inputs, to the dense model's outputs.
        correction: `"match"`, `"batchnorm"`, `"none"`, or `"auto"` for whichever does best.
        tuning_steps: Steps of global reconstruction afterwards.
        damping: Added to the Hessian's diagonal, as a share of that diagonal's mean.
        targets: Glob patterns of the modules to compress. By default every supported layer,
            except tied weights and a transformers model's task head.
        ignore: Glob patterns of the modules to leave alone.
        overrides: `{pattern: {field: value}}`. Where several match, the last one wins.
        budget: Choose each layer's level to meet this.
        dataset: Calibration data for compressing inside `from_pretrained`. Never saved.
    """

    sparsity: float | str | None = None
    block_size: int = 1
    scheme: str | None = None
    bits: int | None = None
    symmetric: bool = False
    group_size: int | None = None
    activation_bits: int | None = None
    activation_scheme: str = "auto"
    embedding_bits: int | None = None
    head_sparsity: float | None = None
    ffn_sparsity: float | None = None
    channel_sparsity: float | None = None
    method: str = "refined"
    objective: str = "auto"
    sequential: bool = True
    correction: str = "auto"
    tuning_steps: int = 0
    damping: float = 0.01
    targets: Sequence[str] | None = None
    ignore: Sequence[str] | None = None
    overrides: Mapping[str, Mapping[str, Any]] | None = None
    budget: Budget | None = None
    dataset: Any = field(default=None, compare=False)
    quant_method: Any = field(default="obc", init=False)

    # No setting: the shapes in a checkpoint's config that transformers' own fields cannot describe.
    stored_shapes = None

    def __post_init__(self) -> None:
        simple = {name: getattr(self, name) for name in SIMPLE_FIELDS}
        vars(self).update(checked(simple, SIMPLE_FIELDS, "OBCConfig"))
        Level.of(vars(self))
        if self.scheme and self.activation_scheme != "auto":
            raise OBCError(f"scheme={self.scheme!r} sets activation_scheme itself. Give one or the other.")
        if self.embedding_bits and self.scheme in GGUF_SCHEMES:
            raise OBCError(f"scheme={self.scheme!r} rounds the embedding itself. Leave embedding_bits out.")
        if not isinstance(self.budget, Budget | None):
            raise OBCError(f'budget must be a Budget, such as Budget("flops", 4), not {self.budget!r}.')
        if self.overrides is not None:
            self.overrides = self._checked_overrides(self.overrides)
        if not self.overrides and not self.budget:
            if self.block_size > 1 and self.sparsity is None:
                raise OBCError("block_size does nothing without sparsity. Set sparsity too.")
            if self.group_size and not self.bits:
                raise OBCError("group_size does nothing without bits. Set bits too.")

    def _checked_overrides(self, overrides: Any) -> dict[str, dict[str, Any]]:
        if not isinstance(overrides, Mapping) or not all(isinstance(key, str) for key in overrides):
            raise OBCError('overrides must map patterns to settings, such as {"*.fc": {"bits": 8}}.')
        result = {}
        for pattern, values in overrides.items():
            with naming(f"overrides[{pattern!r}]"):
                result[pattern] = checked(values, (*LEVEL_FIELDS, *STRUCTURE_FIELDS, "embedding_bits"), "an override")
                Level.of(overridden(vars(self), result[pattern]))
        return result

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as JSON values, with a version and without `dataset`."""
        values = {name: copy.deepcopy(getattr(self, name)) for name in SIMPLE_FIELDS}
        # Pairs, because their order matters and transformers sorts the keys of what it saves.
        overrides = self.overrides and [[key, dict(value)] for key, value in self.overrides.items()]
        budget = self.budget and asdict(self.budget)
        return {"quant_method": "obc", "version": CONFIG_VERSION, **values, "overrides": overrides, "budget": budget}

    @classmethod
    def from_dict(cls, config_dict: Mapping[str, Any], return_unused_kwargs: bool = False, **kwargs: Any) -> Any:
        """Make a config from what `to_dict` returned. Keywords that name a field replace its value."""
        if not isinstance(config_dict, Mapping):
            raise OBCError(f'Settings must be a dict, such as {{"bits": 4}}, not {type(config_dict).__name__}.')
        values = {**config_dict, **{name: kwargs.pop(name) for name in _FIELDS if name in kwargs}}
        if values.pop("quant_method", "obc") != "obc":
            raise OBCError('These settings belong to another library: quant_method must be "obc".')
        version = values.pop("version", CONFIG_VERSION)
        if not is_count(version, 1, CONFIG_VERSION):
            raise OBCError(f"These settings have version {version!r}, which is too new. Upgrade optimum-obc.")
        shapes = values.pop("shapes", None)
        values = _EARLIER_DEFAULTS.get(version, {}) | values
        check_keys(values, _FIELDS, "OBCConfig field")
        try:
            if isinstance(values.get("overrides"), list):
                values["overrides"] = dict(values["overrides"])
            if isinstance(values.get("budget"), Mapping):
                values["budget"] = Budget(**values["budget"])
        except (TypeError, ValueError) as error:
            raise OBCError(f"The overrides or the budget in these settings are malformed: {error}.") from error
        config = cls(**values)
        config.stored_shapes = shapes
        return (config, kwargs) if return_unused_kwargs else config

    def __new__(cls, **values: Any) -> "OBCConfig":
        check_keys(values, _FIELDS, "OBCConfig field")
        return super().__new__(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, _EARLIER_DEFAULTS[1] | state)  # a config from before there was a choice

    def __deepcopy__(self, memo: dict[int, Any]) -> "OBCConfig":
        # transformers copies its config, and a dataset may be huge or a generator.
        return self.from_dict(self.to_dict() | {"shapes": self.stored_shapes}, dataset=self.dataset)

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return iter(self.to_dict().items())

    def __repr__(self) -> str:
        return f"OBCConfig({', '.join(f'{name}={value!r}' for name, value in changed_fields(self).items())})"


_FIELDS = tuple(item.name for item in fields(OBCConfig) if item.init)


def structure_settings(config: OBCConfig) -> set[str]:
    """Return which of `head_sparsity`, `ffn_sparsity` and `channel_sparsity` remove anything, anywhere."""
    sources = [vars(config), *(config.overrides or {}).values()]
    return {name for name in STRUCTURE_FIELDS for values in sources if values.get(name)}


def has_runtime_menu(config: OBCConfig) -> bool:
    """Return whether the budget's runtime decides what it may choose from."""
    return bool(config.budget and config.budget.runtime and not config.budget.levels and not config.budget.timings)


def searches_for_closeness(config: OBCConfig) -> bool:
    return config.budget is not None and config.budget.reduction is None


def wants_shapes_by_budget(config: OBCConfig) -> bool:
    levels = config.budget and config.budget.levels
    return has_runtime_menu(config) or levels == STRUCTURED or (isinstance(levels, list) and STRUCTURED in levels)


def budgets_a_gguf_file(config: OBCConfig) -> bool:
    """Return whether the budget chooses among llama.cpp's types alone."""
    levels = config.budget and config.budget.levels
    entries = [levels] if isinstance(levels, str) else levels or ()
    return bool(entries) and all(
        x == "gguf" if isinstance(x, str) else x.get("scheme") in GGUF_SCHEMES for x in entries
    )


def is_papers_setting(config: OBCConfig) -> bool:
    """Return whether the config has either half of the paper's setting."""
    return config.method == "exact" or not config.sequential


def wants_model_objective(config: OBCConfig) -> bool:
    if config.objective == "auto":
        return not is_papers_setting(config)
    return config.objective == "model"


def changed_fields(config: OBCConfig) -> dict[str, Any]:
    """Return the settings that differ from the defaults."""
    values = {name: getattr(config, name) for name in _FIELDS if name != "dataset"}
    return {name: value for name, value in values.items() if value != getattr(OBCConfig, name)}


def settings_for(config: OBCConfig, name: str | None, choice: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return one module's settings: the config's, then a budget's choice, then the overrides in order."""
    values = {key: getattr(config, key) for key in (*LEVEL_FIELDS, "embedding_bits")}
    values = overridden(values, choice or {})
    for pattern, override in (config.overrides or {}).items():
        if name is not None and matches(name, pattern):
            values = overridden(values, override)
    return values


def level_for(config: OBCConfig, name: str | None = None, choice: Mapping[str, Any] | None = None) -> Level:
    values = settings_for(config, name, choice)
    if not values["activation_bits"]:
        values["activation_scheme"] = "static"
    elif values["activation_scheme"] == "auto":
        values["activation_scheme"] = "static" if is_papers_setting(config) else "dynamic"
    return Level.of(values)
