"""`ffn_sparsity`: finding the feed-forward blocks, and removing neurons from them."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from itertools import pairwise

import torch
from torch import Tensor

from ..calibration.closeness import relative_error
from ..calibration.replay import StopForward
from ..config.level import Level
from ..config.settings import level_for
from ..data.batch import tensors_in
from ..errors import OBCError, listed, naming, warn
from ..layers.edits import EditLog
from ..layers.kinds import Convolution, Layer
from ..layers.slots import offloading_hook
from ..layers.state import set_state, state_of
from ..report.record import LayerReport
from ..solvers.neurons import remove_columns
from ..storage.work import Entry
from ..structure.feed_forward import Block, Setting, settings_towards, shapes_of
from .layer import shift_output
from .problem import LayerProblem
from .run import Run

_REMEDY = "Leave ffn_sparsity out, and use sparsity or bits."


@dataclass(frozen=True)
class NeuronPlan:
    blocks: list[Block] = field(default_factory=list)
    settings: list[Setting] = field(default_factory=list)  # that make the model's config follow

    @property
    def layers(self) -> list[Layer]:
        return [layer for block in self.blocks for layer in (*block.ups, block.down)]

    def apply_shapes(self, share: float, edits: EditLog) -> None:
        """Give the model its final shapes, with whichever neurons come first."""
        for block in self.blocks:
            block.cut(torch.arange(_remaining(block, share)), edits)


def plan_neurons(run: Run, layers: list[Layer]) -> NeuronPlan:
    """Find the blocks, or refuse. This runs the model on a single batch."""
    share = run.config.ffn_sparsity
    if not share:
        return NeuronPlan()
    groups = run.survey.groups(dict.fromkeys(layers))
    candidates = (Block(tuple(ups), downs[0]) for ups, downs in pairwise(groups) if len(ups) <= 2 and len(downs) == 1)
    blocks = [block for block in candidates if _has_the_shapes(block) and _is_removable(run, [block], block.down)]
    if not blocks or not _is_removable(run, blocks, None):
        raise OBCError(f"The chosen layers form no feed-forward blocks whose neurons can be removed. {_REMEDY}")
    if any(offloading_hook(block.down.module, "weight") for block in blocks):
        raise OBCError(f"Matrices that accelerate has offloaded cannot shrink. Load the model whole. Or: {_REMEDY}")
    if not hasattr(run.model, "config_class"):
        return NeuronPlan(blocks)

    with run.edits.trial():
        NeuronPlan(blocks).apply_shapes(share, run.edits)
        wanted = shapes_of(run.model)
    settings, reached = settings_towards(run.model, wanted, {block.width: _remaining(block, share) for block in blocks})
    left = [
        block for block in blocks if reached.get(f"{block.down.name}.weight") != wanted[f"{block.down.name}.weight"]
    ]
    if len(left) == len(blocks):
        raise OBCError(
            f"No setting in this model's config gives the feed-forward widths that ffn_sparsity={share} leaves, so the "
            "result would not load. All blocks must shrink alike, so ignore none, or try another share."
        )
    if left:
        warn(f"The model's config cannot describe a narrower {listed(block.down.name for block in left)}, which stays.")
    return NeuronPlan([block for block in blocks if block not in left], settings)


def remove_neurons(run: Run, neuron_plan: NeuronPlan) -> dict[str, LayerReport]:
    share, collector = run.config.ffn_sparsity or 0, run.collector()
    blocks = {block.down: block for block in neuron_plan.blocks}
    groups = [[down] for down in blocks]
    levels = {down: Level(share, damping=level_for(run.config, down.name).damping) for down in blocks}
    run.work = run.work.under([(down.name, level) for down, level in levels.items()])
    if run.config.sequential:
        steps = collector.sequentially(groups, levels, {down: list(block.ups) for down, block in blocks.items()})
    else:
        steps = collector.independently(groups, {down: [] for down in blocks}, groups)

    records: dict[str, LayerReport] = {}
    for (down,), gather in steps:
        block, store = blocks[down], run.work.under("neurons", down.name)
        with run.progress.task(block, f"neurons of {down.name}"), run.progress.timed("neurons"), naming(down.name):
            entry = store.read()
            if entry is None:
                entry = _choose(block, run.problems().build(down, levels[down], gather()))
                store.write(entry)
            for layer in filter(state_of, (*block.ups, down)):
                set_state(layer, None, run.edits)
            block.cut(entry.tensors["kept"], run.edits, entry.tensors["weight"])
            shift_output(down, run.survey.uses[down], entry.tensors.get("shift"), run.edits)
        for up in block.ups:
            records.setdefault(up.name, LayerReport(0.0, None, 0.0, 0.0, "neurons", 0.0, "dense", up.shape))
        records[down.name] = LayerReport(**entry.facts)
    for setting in neuron_plan.settings:
        run.edits.set(*setting)
    return records


def _choose(block: Block, layer_problem: LayerProblem) -> Entry:
    start = time.perf_counter()
    problem = layer_problem.problem
    kept, weight = remove_columns(
        problem.weight[0], problem.curvature, block.width - _remaining(block, problem.level.zero_share)
    )
    weight = (weight[None] * problem.support[..., kept]).to(problem.storage)
    loss = layer_problem.relative_loss(weight.new_zeros(problem.weight.shape).index_copy_(2, kept, weight))
    seconds = time.perf_counter() - start
    record = LayerReport(0.0, None, loss, problem.curvature.damping, "neurons", seconds, "dense", weight.shape)
    return Entry({"kept": kept, "weight": weight, **layer_problem.shift(weight, kept)}, asdict(record))


def _remaining(block: Block, share: float) -> int:
    return max(1, block.width - round(share * block.width))


def _has_the_shapes(block: Block) -> bool:
    layers = (*block.ups, block.down)
    if any(isinstance(layer, Convolution) or layer.attribute != "weight" for layer in layers) or block.width < 2:
        return False
    return all(up.shape[1] in (block.width, 2 * block.width // len(block.ups)) for up in block.ups)


def _is_removable(run: Run, blocks: list[Block], until: Layer | None) -> bool:
    """Return whether cutting some neurons out changes the outputs just as silencing them does."""
    generator = torch.Generator().manual_seed(0)
    choices = [
        torch.randperm(block.width, generator=generator)[: block.width * 2 // 3].sort().values for block in blocks
    ]
    with run.edits.trial():
        for block, kept in zip(blocks, choices, strict=True):
            matrix = block.down.matrix()
            silenced = torch.zeros_like(matrix).index_copy_(2, kept.to(matrix.device), matrix[..., kept])
            run.edits.set(block.down.module, "weight", block.down.from_matrix(silenced))
        expected = _outputs(run, until)
        try:
            for block, kept in zip(blocks, choices, strict=True):
                block.cut(kept, run.edits)
            actual = _outputs(run, until)
        except (RuntimeError, ValueError, AssertionError):
            return False
    return all(
        a.shape == b.shape and float(relative_error(a, b)) ** 0.5 <= max(1e-3, 16 * torch.finfo(b.dtype).eps)
        for a, b in zip(actual, expected, strict=True)
        if b.is_floating_point()
    )


def _outputs(run: Run, until: Layer | None) -> list[Tensor]:
    if until is None:
        return tensors_in(run.data.typical.run(run.model))
    seen: list[Tensor] = []

    def stop(_: object, __: object, output: Tensor) -> None:
        seen.append(output)
        raise StopForward

    with until.module.register_forward_hook(stop), suppress(StopForward):
        run.data.typical.run(run.model)
    return seen
