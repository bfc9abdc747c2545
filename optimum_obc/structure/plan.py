"""Which blocks a run cuts, and to what size. All of this is settled before the work."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from torch import nn

from ..batches.batch import Batch
from ..config.settings import OBCConfig, has_runtime_menu, matches, structure_settings, wants_shapes_by_budget
from ..errors import OBCError, first_line, listed, warn
from ..layers.edits import EditLog
from ..layers.kinds import Layer
from ..layers.slots import offloading_hook
from .block import Block, Unit
from .finding import find_blocks
from .proof import prove

_NOTHING_FOUND = {
    Unit.HEAD: "no attention whose heads",
    Unit.NEURON: "no feed-forward blocks whose neurons",
    Unit.CHANNEL: "no pairs of convolutions whose channels",
}


@dataclass
class StructurePlan:
    counts: dict[Block, int] = field(default_factory=dict)  # the units that each block keeps
    shares: dict[Block, float] = field(default_factory=dict)  # what the config asks of those that it fixes
    attention: list[Block] = field(default_factory=list)  # whose products count as a cost, cut or not
    refused: dict[str, str] = field(default_factory=dict)

    @property
    def free(self) -> list[Block]:
        """The blocks whose size a budget chooses."""
        return [block for block in self.counts if block not in self.shares]

    def with_counts(self, counts: Mapping[Block, int]) -> "StructurePlan":
        return replace(self, counts=self.counts | dict(counts))

    def apply_shapes(self, edits: EditLog) -> None:
        """Cut the blocks to their planned sizes. Which units stay does not matter for a cost."""
        for block in self.counts:
            if self.counts[block] < block.count:
                block.cut(block.any_units(self.counts[block]), edits)


def plan_structure(
    model: nn.Module, config: OBCConfig, seen: Sequence[Layer], chosen: Collection[Layer], batch: Batch, edits: EditLog
) -> StructurePlan:
    """Find and prove the blocks among the `chosen` layers. `seen` are all the layers that run."""
    try:
        return _planned(model, config, seen, chosen, batch, edits)
    except OBCError as error:
        is_optional = has_runtime_menu(config) and config.budget and config.budget.runtime != "torch"
        if structure_settings(config) or not is_optional:
            raise
        warn(f"No matrix can shrink, so only zeros and bits are left to the budget. {str(error).partition('. ')[0]}.")
        return StructurePlan()


def _planned(
    model: nn.Module, config: OBCConfig, seen: Sequence[Layer], chosen: Collection[Layer], batch: Batch, edits: EditLog
) -> StructurePlan:
    by_budget = wants_shapes_by_budget(config)
    asked = [unit for unit in Unit if unit.setting in structure_settings(config)]
    if not asked and not by_budget:
        return StructurePlan()
    if any(offloading_hook(layer.module, layer.attribute) for layer in chosen):
        raise OBCError("Matrices that accelerate has offloaded cannot shrink. Load the model whole, or use sparsity.")
    batch = next(batch.split(2))
    try:
        candidates, refusals = find_blocks(model, seen, batch)
    except (RuntimeError, NotImplementedError) as error:
        raise OBCError(
            f"Heads, neurons and channels are found by gradients, and this model's fail ({first_line(error)}). "
            "Use sparsity or bits."
        ) from error

    plan = StructurePlan()
    if by_budget or Unit.HEAD in asked:
        plan.attention = [ways[0] for ways in candidates if ways[0].unit == Unit.HEAD]
    wanted = [ways for ways in candidates if by_budget or _share(ways[0], config)]
    wanted = [ways for ways in wanted if all(layer in chosen for layer in ways[0].layers)]
    blocks, unproven = prove(model, wanted, batch, edits, by_budget) if wanted else ([], {})
    for consumer, (unit, reason) in (refusals | unproven).items():
        if consumer in chosen and (by_budget or unit in asked):
            plan.refused[f"the {unit} before {consumer.name}"] = reason
    for block in blocks:
        share = _share(block, config)
        plan.counts[block] = block.count
        if share is not None:
            aim = block.count - round(share * block.count)
            plan.shares[block] = share
            plan.counts[block] = min(filter(None, block.counts()), key=lambda count: (abs(count - aim), -count))
    proven = {block.consumer: block for block in blocks}
    plan.attention = [proven.get(block.consumer, block) for block in plan.attention]
    _explain(plan, asked)
    return plan


def _share(block: Block, config: OBCConfig) -> float | None:
    """Return the share that the config removes from a block. An override may match any of its layers."""
    values = {unit.setting: getattr(config, unit.setting) for unit in Unit}
    for pattern, override in (config.overrides or {}).items():
        if any(matches(layer.name, pattern) for layer in block.layers):
            values.update(override)
    share: float | None = values[block.unit.setting]
    return values[Unit.CHANNEL.setting] if share is None and block.is_per_pixel else share


def _explain(plan: StructurePlan, asked: list[Unit]) -> None:
    """Refuse a run that can cut nothing, and name what it cannot cut."""
    reasons = listed((f"{name} ({reason})" for name, reason in plan.refused.items()), 3)
    found = {block.unit for block in plan.counts} | {Unit.CHANNEL for block in plan.counts if block.is_per_pixel}
    missing = " and ".join(_NOTHING_FOUND[unit] for unit in asked or Unit if unit not in found)
    if not plan.counts:
        because = f" These cannot be cut: {reasons}." if reasons else ""
        raise OBCError(f"The chosen layers form {missing} can be removed.{because} Use sparsity or bits.")
    if reasons:
        warn(f"These cannot be cut, and stay: {reasons}.")
    elif asked and missing:
        warn(f"The chosen layers form {missing} can be removed. The other settings apply.")
