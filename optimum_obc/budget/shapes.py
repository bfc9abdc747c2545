"""Choosing each block's size, together with its layers' levels, for the least harm within a cost.

When a layer's matrix shrinks, `cost_after_cut` says what becomes of a level's cost, and `LevelScores` of its harm.
Two blocks may share a layer, so this is no knapsack. Instead, cost is given a price in harm, each block takes its
best size at that price, and the price is bisected. What that leaves unspent goes to the best single steps up.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np

from ..config.level import Level
from ..layers.kinds import Layer
from ..structure.block import Block, Unit
from .costs import cost_after_cut

# Halvings that exhaust a float64; and rounds in which blocks that share a layer choose in turn.
_BISECTIONS, _SWEEPS = 60, 3
Counts = dict[Block, int]


def offered_counts(block: Block, menu: Sequence[Level], is_timed: bool) -> list[int]:
    """Return the sizes that a budget may give a block: multiples that kernels like, which the consumer's menu fits.

    Four channels save operations, but are too few for the fast kernels, so they take longer than eight. Convolutions
    hand each other bytes only if their channels are a multiple of 16.
    """
    step = 1
    if block.unit != Unit.HEAD and block.count >= 8:
        step = min(64, max(8 if block.count >= 32 or is_timed else 4, 2 ** int(math.log2(block.count / 8))))
    if block.unit == Unit.CHANNEL and is_timed and block.count >= 32:
        step = max(step, 16)
    size = block.consumer.shape[2] // block.count
    offered = (count for count in block.counts() if count % step == 0 and count < block.count)
    return [count for count in offered if not any(level.misfit(count * size) for level in menu)] + [block.count]


@dataclass(frozen=True)
class LevelScores:
    """The harm of each of a layer's levels, as measured when it had `size` weights."""

    rounding: np.ndarray
    pruning: np.ndarray
    size: int

    @classmethod
    def of(cls, menu: Sequence[Level], scores: Sequence[float], size: int) -> "LevelScores":
        by_level = dict(zip(menu, scores, strict=True))
        unpruned = (level.without_zeros() if level.sparsity else level for level in menu)
        rounding = np.array([by_level.get(level, 0.0) for level in unpruned])
        # Pruning a quantized layer cannot lower its harm. If a measurement says so, that is noise.
        return cls(rounding, np.maximum(np.array(scores) - rounding, 0), size)

    def only(self, places: list[int]) -> "LevelScores":
        return LevelScores(self.rounding[places], self.pruning[places], self.size)

    def at(self, share: float) -> np.ndarray:
        """Return the harms once only this share of the matrix is left.

        The units that stay do the work of those that go. So rounding harms as much as before, and pruning more,
        since the cut has used up what the layer could spare.
        """
        return self.rounding + self.pruning / share if share else np.zeros_like(self.rounding)


@dataclass(frozen=True)
class ShapeSearch:
    harms: Mapping[Block, Mapping[int, float]]  # of each size on offer
    unit_costs: Mapping[Block, float]  # what each unit costs outside the layers that have a menu
    prices: Mapping[Layer, Sequence[float]]  # of each level, at the layer's full size
    scores: Mapping[Layer, LevelScores]
    overheads: Mapping[Layer, float] = field(default_factory=dict)  # the part of each price that cuts leave

    @cached_property
    def _layers_of(self) -> dict[Block, list[Layer]]:
        return {block: [layer for layer in self.prices if layer.module in block.modules] for block in self.harms}

    @cached_property
    def _blocks_of(self) -> dict[Layer, list[Block]]:
        return {layer: [block for block in self.harms if layer in self._layers_of[block]] for layer in self.prices}

    def choose(self, limit: float) -> Counts:
        """Return the sizes. `limit` is for the layers' prices and the units' costs together."""
        low, high = -120.0, 120.0  # logarithms of the price
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_within = self._cost(self._at_price(math.exp(middle)), math.exp(middle)) <= limit
            low, high = (low, middle) if is_within else (middle, high)
        price = math.exp(high)
        return self._filled(self._at_price(price), price, limit)

    def _at_price(self, price: float) -> Counts:
        counts = {block: block.count for block in self.harms}
        for _ in range(_SWEEPS):
            before = dict(counts)
            for block, harms in self.harms.items():
                counts[block] = min(harms, key=partial(self._total, counts, price, block))
            if counts == before:
                break
        return counts

    def _total(self, counts: Counts, price: float, block: Block, count: int) -> float:
        """Return the harm and the priced cost of a block of this size, with its layers at their best levels."""
        shares = {layer: self._share(layer, counts | {block: count}) for layer in self._layers_of[block]}
        layers = sum(float(self._totals(layer, price, share).min()) for layer, share in shares.items())
        return self.harms[block][count] + price * self.unit_costs[block] * count + layers

    def _filled(self, counts: Counts, price: float, limit: float) -> Counts:
        while True:
            spent, steps = self._cost(counts, price), []
            for index, (block, harms) in enumerate(self.harms.items()):
                for count in (count for count in harms if count > counts[block]):
                    cost, gain = self._cost(counts | {block: count}, price), harms[counts[block]] - harms[count]
                    if cost > limit:
                        break
                    if gain > 0:
                        steps.append((gain / max(cost - spent, 1e-30), index, count))
            if not steps:
                return counts
            _, index, count = max(steps)
            counts[list(self.harms)[index]] = count

    def _totals(self, layer: Layer, price: float, share: float) -> np.ndarray:
        return self.scores[layer].at(share) + price * self._prices_at(layer, share)

    def _prices_at(self, layer: Layer, share: float) -> np.ndarray:
        return np.asarray(cost_after_cut(np.asarray(self.prices[layer]), self.overheads.get(layer, 0.0), share))

    def _share(self, layer: Layer, counts: Counts) -> float:
        return math.prod(self._kept_share(block, layer, counts[block]) for block in self._blocks_of[layer])

    @cached_property
    def _kept_share(self) -> Callable[[Block, Layer, int], float]:
        return cache(Block.kept_share)

    def _cost(self, counts: Counts, price: float) -> float:
        """Return the cost of these sizes, with each layer at its best level for the price."""
        total = sum(self.unit_costs[block] * count for block, count in counts.items())
        for layer in self.prices:
            share = self._share(layer, counts)
            total += float(self._prices_at(layer, share)[self._totals(layer, price, share).argmin()])
        return total
