"""The L1 ball of Weissman's inequality, made time-uniform by the Laplace method.

radius = sqrt(2/n * (1 + 1/n) * log(sqrt(n + 1) * (2^m - 2) / d))
"""

import math

from prmdsl.jit import helper
from prmdsl.learning.rows import Rows, entries, fill_frequencies
from prmdsl.learning.sets import ConfidenceSet
from prmdsl.learning.values import Scratch, Values, sort_scratch

_FEW_OUTCOMES = 6


@helper
def fit(rows: Rows, row: int) -> bool:
    n, m = rows.visits[row], rows.possible[row]
    log_subsets = m * math.log(2) + math.log1p(-(2.0 ** (1.0 - m)))  # 2^m itself overflows.
    logarithm = math.log(n + 1) / 2 + log_subsets + rows.log_inverse_share[row]
    rows.radius[row] = math.sqrt(2 / n * (1 + 1 / n) * logarithm)
    fill_frequencies(rows, row)
    return bool(rows.radius[row] < 2)


@helper
def shifted_mean(scratch: Scratch, size: int, radius: float, top: float) -> float:
    """The mean of the listed values, once `radius / 2` of the worst mass has moved to `top`."""
    moved = radius / 2
    if moved >= 1:
        return top
    total = 0.0
    if size <= _FEW_OUTCOMES:  # Comparing all pairs needs no branches, and so beats a sort.
        for index in range(size):
            key, mass, left = scratch.key[index], scratch.mass[index], moved
            for other in range(size):
                tied_before = (scratch.key[other] == key) & (other < index)
                left -= scratch.mass[other] * ((scratch.key[other] < key) | tied_before)
            total += mass * key + min(max(left, 0.0), mass) * (top - key)
        return total
    sort_scratch(scratch, size)
    for place in range(size - 1, -1, -1):
        key, mass = scratch.key[scratch.order[place]], scratch.mass[scratch.order[place]]
        total += mass * key + min(max(moved, 0.0), mass) * (top - key)
        moved -= mass
    return total


@helper
def maximum(rows: Rows, row: int, values: Values, vector: int, scratch: Scratch) -> float:
    if rows.radius[row] >= 2:
        return float(values.top[vector])
    for entry in entries(rows, row):
        scratch.key[entry - rows.start[row]] = values.value[vector, rows.outcome[entry]]
        scratch.mass[entry - rows.start[row]] = rows.weight[entry]
    return shifted_mean(scratch, rows.size[row], rows.radius[row], values.top[vector])


L1 = ConfidenceSet("l1", fit, maximum)
