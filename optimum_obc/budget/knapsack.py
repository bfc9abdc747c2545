"""One option per layer, with the least total score whose total cost is within a limit."""

from collections.abc import Sequence

import numpy as np

BUCKETS = 10_000  # each layer's cost is rounded up to one, so 100 layers waste under 1% of the budget


def choose(costs: Sequence[Sequence[float]], scores: Sequence[Sequence[float]], limit: float) -> list[int]:
    """Return the index of each layer's option. The cheapest options together must be within the limit.

    Costs above each layer's cheapest are rounded up to buckets, so the limit is never passed. What
    that rounding leaves unspent then goes to the best single upgrades.
    """
    extras = [np.asarray(row, float) - min(row) for row in costs]
    room = max(0.0, limit - sum(min(row) for row in costs))
    best, picks = np.zeros(BUCKETS + 1), []
    sizes = [np.ceil(np.minimum(row / max(room, 1e-200), 2) * BUCKETS).astype(int) for row in extras]
    for layer_sizes, layer_scores in zip(sizes, scores, strict=True):
        totals = np.full((len(layer_sizes), BUCKETS + 1), np.inf)
        for option, (size, score) in enumerate(zip(layer_sizes, layer_scores, strict=True)):
            if size <= BUCKETS:
                totals[option, size:] = best[: BUCKETS + 1 - size] + score
        best = totals.min(0)
        picks.append(totals.argmin(0))

    chosen, left = [0] * len(costs), BUCKETS
    for layer in reversed(range(len(costs))):
        chosen[layer] = int(picks[layer][left])
        left -= sizes[layer][chosen[layer]]

    while True:
        spent = sum(row[option] for row, option in zip(costs, chosen, strict=True))
        upgrades = [
            (scores[layer][now] - scores[layer][option], layer, option)
            for layer, now in enumerate(chosen)
            for option, cost in enumerate(costs[layer])
            if spent - costs[layer][now] + cost <= limit and scores[layer][option] < scores[layer][now]
        ]
        if not upgrades:
            return chosen
        _, layer, chosen[layer] = max(upgrades)
