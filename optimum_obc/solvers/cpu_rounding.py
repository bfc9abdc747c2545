"""The sweep's tiles and the search for scales, compiled. `tasks.py` says what they compute."""

import numpy as np

from .blas import Array, compiled, compiled_for_sums
from .scores import nearest_level


@compiled
def add_multiple(total: Array, factor: float, row: Array) -> None:
    for j in range(len(total)):
        total[j] += factor * row[j]


@compiled
def round_tile(
    wanted: Array, now: Array, scale: Array, low: Array, high: Array, table: Array, feedback: Array, pulls: Array
) -> tuple[Array, Array]:
    """`pulls[group, block, i]` is what the error in a block's row `i` adds to each of that block's rows."""
    levels, change, size = np.empty_like(wanted), np.zeros_like(wanted), pulls.shape[2]
    for group in range(len(wanted)):
        for j in range(wanted.shape[1]):
            value, mixed, step = wanted[group, j], change[group, j], scale[group, j]
            for earlier in range(j):
                add_multiple(value, feedback[group, j, earlier], change[group, earlier])
            for i in range(len(value)):
                level = nearest_level((value[i] + mixed[i]) / step[i], low[group, j, i], high[group, j, i], table)
                error = now[group, j, i] - level * step[i]
                if size:
                    top = i - i % size
                    add_multiple(mixed[top : top + size], error, pulls[group, i // size, i - top])
                levels[group, j, i] = level
                mixed[i] += error
    return levels, change


@compiled_for_sums
def best_scales(
    weight: Array, importance: Array, scale: Array, offset: Array, low: Array, high: Array, table: Array, best: Array
) -> None:
    """For one row. Its arrays are `[groups, size]`, and its candidates' are `[candidates, groups]`."""
    steps, levels, errors = np.empty_like(weight[0]), np.empty_like(weight[0]), np.empty(len(scale))
    for group in range(len(weight)):
        values, counts = weight[group], importance[group]
        for candidate in range(len(scale)):
            step, shift = scale[candidate, group], offset[candidate, group]
            lowest, highest = low[candidate, group], high[candidate, group]
            for j in range(len(steps)):
                steps[j] = (values[j] - shift) / step
                levels[j] = lowest if len(table) else min(max(np.rint(steps[j]), lowest), highest)
            for k in range(1, len(table)):  # unlike a binary search, this vectorizes
                point, twice_the_middle = table[k], table[k - 1] + table[k]
                for j in range(len(steps)):
                    levels[j] = point if steps[j] + steps[j] > twice_the_middle else levels[j]
            total = weight.dtype.type(0)
            for j in range(len(steps)):
                total += counts[j] * (steps[j] - levels[j]) * (steps[j] - levels[j])
            errors[candidate] = total * step * step
        best[group] = errors.argmin()


@compiled
def best_scales_of_rows(operands: tuple[Array, ...], best: Array, start: int, stop: int) -> bool:
    weight, importance, scale, offset, low, high, table = operands
    for place in range(start, stop):
        m, r = divmod(place, weight.shape[1])
        candidates = scale[:, m, r], offset[:, m, r], low[:, m, r], high[:, m, r]
        best_scales(weight[m, r], importance[m], *candidates, table, best[m, r])
    return True
