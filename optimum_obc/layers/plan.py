"""Which layers to compress and at what level, and why not the others. This needs no data."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from torch import nn

from ..config import OBCConfig
from ..config.level import Level
from ..config.settings import budgets_a_gguf_file, is_selected, level_for, matches, settings_for, structure_settings
from ..errors import OBCError, listed, warn
from ..number_formats.schemes import GGUF_SCHEMES
from ..solvers.hessian import all_finite
from ..storage.packed import DTYPES
from .kinds import EmbeddingTable, Experts, Layer, all_layers, layers_in
from .serving import head_level, is_head, is_table_of_words, unmixed, why_served_as_floats
from .wrappers import outermost_transformers

_IGNORED = "matched by ignore"
_UNTARGETED = "not matched by targets"
_TIED_HEAD_BITS = 8  # a quarter of the bytes to read for each token, at next to no loss
_NEEDS_THE_HEAD = 2  # from this speed-up on, a tied head is rounded too. Below it, int8 in the other layers is enough.


@dataclass
class Plan:
    levels: dict[Layer, Level] = field(default_factory=dict)
    tables: dict[Layer, Level] = field(default_factory=dict)  # with a row for each token: embeddings, and heads
    skipped: dict[str, str] = field(default_factory=dict)
    counted: list[Layer] = field(default_factory=list)  # the layers whose FLOPs are the model's cost

    def skip(self, layer: Layer, reason: str) -> None:
        self.levels.pop(layer, None)
        self.skipped[layer.name] = reason

    def without(self, reasons: dict[Layer, str]) -> "Plan":
        levels = {layer: level for layer, level in self.levels.items() if layer not in reasons}
        return replace(self, levels=levels, skipped=self.skipped | {layer.name: why for layer, why in reasons.items()})

    def check_not_empty(self) -> None:
        if not self.levels and not self.tables:
            reasons = listed((f"{name or 'the model'} ({why})" for name, why in self.skipped.items()), 3)
            raise OBCError(
                f"No layer can be compressed: {reasons or 'the model has no Linear, convolution or attention layer'}. "
                "Check targets, ignore and the other settings."
            )


def warn_if_most_stays(model: nn.Module, plan: Plan, config: OBCConfig) -> None:
    """An embedding is only looked up, so it does not count under a budget for time or operations."""
    changed = {layer.parameter for layer in (*plan.levels, *plan.tables)}
    sizes = {x: x.numel() for x in model.parameters() if not nn.parameter.is_lazy(x)}
    if config.budget and config.budget.metric != "size":
        tables = {x.parameter for x in all_layers(model) if isinstance(x, EmbeddingTable)} - changed
        sizes = {x: size for x, size in sizes.items() if x not in tables}
    staying = {name: sizes[x] for name, x in model.named_parameters() if x in sizes and x not in changed}
    share = sum(staying.values()) / sum(sizes.values())
    if share > 0.5:
        largest = max(staying, key=staying.__getitem__)
        reason = plan.skipped.get(largest) or plan.skipped.get(largest.rpartition(".")[0]) or "it is not a layer"
        warn(f"Most of the model's weights ({share:.0%}) will stay as they are. The largest is {largest}: {reason}.")


def make_plan(model: nn.Module, config: OBCConfig) -> Plan:
    others = config.embedding_bits, structure_settings(config), config.budget, config.overrides
    if level_for(config).is_dense and not any(others):
        raise OBCError("The config asks for nothing. Set sparsity, bits or a budget, as in OBCConfig(bits=4).")
    plan, layers = Plan(), []
    for name, module in model.named_modules():
        layers += (own := layers_in(name, module))
        if not own and any(weight.ndim > 1 and weight.shape[0] > 1 for weight in module.parameters(recurse=False)):
            plan.skipped[name] = f"{type(module).__name__} is not a supported kind of layer"
    _check_patterns(config, model, [layer.name for layer in layers] + list(plan.skipped))

    owners = Counter(id(weight) for module in model.modules() for weight in module.parameters(recurse=False))
    head, taken = _task_head(model), dict[int, str]()
    tables_are_targeted = any(
        isinstance(layer, EmbeddingTable) and is_selected(layer.name, config.targets) for layer in layers
    )
    for layer in layers:
        tied = owners[id(layer.parameter)] > 1
        if reason := _unusable(layer):
            plan.skip(layer, reason)
        elif id(layer.parameter) in taken:
            plan.skip(layer, f"it shares its weight with {taken[id(layer.parameter)]}, which is compressed")
        elif level := _gguf_table_level(model, layer, config):
            _plan_gguf_table(plan, layer, level, config)
        elif isinstance(layer, EmbeddingTable):
            _plan_table(plan, layer, config, tables_are_targeted, _slows_generating(model, layer, config))
        elif not is_selected(layer.name, config.targets) and (tied or layer.module in head):
            plan.skip(layer, f"{'a tied weight' if tied else 'the task head'}; name it in targets to compress it")
        else:
            _plan_layer(plan, layer, config, tied)
        if layer in plan.levels or layer in plan.tables:
            taken[id(layer.parameter)] = layer.name

    _settle_schemes(plan, config)
    if misfits := [f"{name} ({why})" for name, why in plan.skipped.items() if "which the pattern needs" in why]:
        warn(f"These layers cannot take the pattern, and stay as they are: {listed(misfits, 10)}.")
    unrounded = [x.name for x in plan.levels if isinstance(x, Experts) and level_for(config, x.name).activation_bits]
    unrounded = [] if config.scheme else unrounded  # a server rounds those itself
    if unrounded:
        warn(f"The inputs of fused experts cannot be quantized, so activation_bits skips {listed(unrounded, 3)}.")
    plan.check_not_empty()
    for layer in (*plan.levels, *plan.tables):
        if not all_finite(layer.matrix()):
            raise OBCError(f"The weight of {layer.name} holds NaN or infinity. Repair it, or ignore that layer.")
    return plan


def _plan_layer(plan: Plan, layer: Layer, config: OBCConfig, tied: bool) -> None:
    plan.counted.append(layer)
    level = layer.supported(level_for(config, layer.name))
    if is_selected(layer.name, config.ignore):
        plan.skip(layer, _IGNORED)
    elif config.targets is not None and not is_selected(layer.name, config.targets):
        plan.skip(layer, _UNTARGETED)
    elif level.is_dense and not config.budget and not structure_settings(config):
        plan.skip(layer, "its settings leave it dense")
    elif (level.scheme or budgets_a_gguf_file(config)) and (reason := why_served_as_floats(layer)):
        plan.skip(layer, reason)
    elif (misfit := level.for_width(layer.shape[2]).misfit(layer.shape[2])) and not config.budget:
        plan.skip(layer, misfit)
    elif tied and (level.activation_bits or config.budget):
        plan.skip(layer, "a tied weight cannot take activation_bits or a budget")
    else:
        plan.levels[layer] = level


def _gguf_table_level(model: nn.Module, layer: Layer, config: OBCConfig) -> Level | None:
    """Return the level of the embedding or the head, under llama.cpp's schemes. A budget starts from Q8_0."""
    level = replace(level_for(config, layer.name), sparsity=None, block_size=1)
    if budgets_a_gguf_file(config):
        level = level if level.scheme else level.with_scheme("Q8_0")
    if level.scheme not in GGUF_SCHEMES or not (is_head(model, layer) or is_table_of_words(model, layer)):
        return None
    is_own = any(matches(layer.name, x) and "scheme" in own for x, own in (config.overrides or {}).items())
    return head_level(level) if is_head(model, layer) and not is_own else level


def _plan_gguf_table(plan: Plan, layer: Layer, level: Level, config: OBCConfig) -> None:
    if is_selected(layer.name, config.ignore):
        plan.skip(layer, _IGNORED)
    elif config.targets is not None and not is_selected(layer.name, config.targets):
        plan.skip(layer, _UNTARGETED)
    elif misfit := level.for_width(layer.shape[2]).misfit(layer.shape[2]):
        plan.skip(layer, misfit)
    else:
        plan.tables[layer] = unmixed({layer: level})[layer].for_width(layer.shape[2])


def _settle_schemes(plan: Plan, config: OBCConfig) -> None:
    """Give each layer the one format that its scheme means for it, and say where that is not the one that was named."""
    wanted = unmixed(plan.levels)
    plan.levels = {layer: layer.supported(level.for_width(layer.shape[2])) for layer, level in wanted.items()}
    changes = Counter(f"{x} in place of {wanted[layer]}" for layer, x in plan.levels.items() if x != wanted[layer])
    if changes and not config.budget:
        counts = (f"{count} layers get {change}" for change, count in changes.items())
        warn(f"Their inputs do not fill whole groups, so {listed(counts)}.")


def _slows_generating(model: Any, table: Layer, config: OBCConfig) -> bool:
    """Return whether a frozen model that is to be faster reads all of this table for each token, as its tied head."""
    budget = config.budget
    if not (budget and budget.runtime == "frozen" and not budget.levels and (budget.reduction or 0) >= _NEEDS_THE_HEAD):
        return False
    return getattr(model, "can_generate", bool)() and is_head(model, table)


def _plan_table(plan: Plan, layer: Layer, config: OBCConfig, tables_are_targeted: bool, is_slow: bool) -> None:
    bits = settings_for(config, layer.name)["embedding_bits"] or (_TIED_HEAD_BITS if is_slow else None)
    if not bits:
        plan.skip(layer, "an embedding; set embedding_bits to round it")
    elif is_selected(layer.name, config.ignore):
        plan.skip(layer, _IGNORED)
    elif tables_are_targeted and not is_selected(layer.name, config.targets):
        plan.skip(layer, _UNTARGETED)
    elif getattr(layer.module, "max_norm", None) is not None:
        plan.skip(layer, "max_norm rewrites its rows as it runs")
    else:
        plan.tables[layer] = Level(bits=bits, symmetric=config.symmetric)


def _unusable(layer: Layer) -> str | None:
    if not isinstance(layer.module._parameters.get(layer.attribute), nn.Parameter):
        return "its weight is computed from other tensors; remove the parametrization to compress it"
    if isinstance(layer.parameter, nn.UninitializedParameter) or not layer.parameter.numel():
        return "its weight is empty or not yet initialized"
    if layer.parameter.dtype not in DTYPES or (layer.parameter.ndim != 2 and type(layer) is Layer):
        return f"its weight ({layer.parameter.dtype}, {list(layer.parameter.shape)}) is not a float matrix"
    return None


def _check_patterns(config: OBCConfig, model: nn.Module, names: list[str]) -> None:
    """Refuse a pattern that matches nothing. To ignore a module that would stay anyway, such as a norm, is no slip."""
    modules = [name for name, _ in model.named_modules()]
    for setting, known in (("targets", names), ("ignore", names + modules), ("overrides", names)):
        unmatched = [x for x in getattr(config, setting) or () if not any(matches(name, x) for name in known)]
        if unmatched:
            raise OBCError(
                f"In {setting}, {listed(map(repr, unmatched))} matches no layer. "
                f"Patterns match whole module names, such as {listed(map(repr, names), 3)}; * stands for anything."
            )


def _task_head(model: nn.Module) -> set[nn.Module]:
    """Return what a transformers model adds to its base model, also inside a wrapper."""
    head = set()
    for inner in outermost_transformers(model):
        body, output = set(inner.base_model.modules()), inner.get_output_embeddings()
        head |= {module for module in inner.modules() if module not in body or module is output}
    return head
