"""An interval for each outcome, from Bernstein's inequality with peeling, as in Bourel et al.

The interval holds each x with |p - x| <= sqrt(2 x (1 - x) b / n) + b / (3 n). The 2m ends of a
distribution's intervals share its failure probability d. The best distribution gives each outcome
its lower end, and then raises the outcomes to their upper ends, best first, until it sums to 1.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from prmdsl.learners.model_based.counts import Counts, entries, fill_frequencies
from prmdsl.learners.model_based.value_vectors import Scratch, Values, list_descending
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.jit import helper

# The ratio of the peeling argument, as the paper has it.
_ETA = 1.12
_SQUARED_LOG_ETA = math.log(_ETA) ** 2


class Bernstein(NamedTuple):
    # For each distribution, the upper end that all its unseen outcomes have.
    unseen: Floats
    # For each entry of the pool, the ends of that outcome's interval.
    low: Floats
    high: Floats
    # Working space for `fill_best_first`: the position of each listed outcome in the ranking.
    listed_position: Ints

    @classmethod
    def empty(cls, counts: Counts) -> Self:
        joint_outcomes = counts.possible.max() * counts.possible.min()  # O times Q.
        return cls(
            unseen=np.where(counts.exact, 0.0, 1.0),
            low=counts.weight.copy(),
            high=counts.weight.copy(),
            listed_position=np.zeros(joint_outcomes, np.int64),
        )

    def for_pool(self, counts: Counts) -> Self:
        if not (extra := len(counts.weight) - len(self.low)):
            return self
        return self._replace(low=np.pad(self.low, (0, extra)), high=np.pad(self.high, (0, extra)))

    def fit(self, counts: Counts, dist: int) -> bool:
        n = counts.visits[dist]
        peeling = math.log(n + 1) * math.log(_ETA * n) / _SQUARED_LOG_ETA
        b = _ETA * (math.log(2 * counts.possible[dist] * peeling) + counts.log_inverse_delta[dist])
        fill_frequencies(counts, dist)
        self.unseen[dist] = _upper_end(0.0, b / n)
        for entry in entries(counts, dist):
            self.high[entry] = _upper_end(counts.weight[entry], b / n)
            self.low[entry] = 1 - _upper_end(1 - counts.weight[entry], b / n)
        return True

    def maximum(
        self, counts: Counts, dist: int, values: Values, vector: int, scratch: Scratch
    ) -> float:
        total, left, size = 0.0, 1.0, 0
        for entry in entries(counts, dist):
            outcome = counts.outcome[entry]
            total += self.low[entry] * values.value[vector, outcome]
            left -= self.low[entry]
            self.listed_position[size] = values.ranking.position[vector, outcome]
            scratch.mass[size] = self.high[entry] - self.low[entry]
            size += 1
        return total + fill_best_first(self, dist, left, values, vector, scratch, size)


@helper
def _upper_end(p: float, b_over_n: float) -> float:
    """The greater root of (x - c)^2 = k x (1 - x)."""
    c, k = p + b_over_n / 3, 2 * b_over_n
    if c >= 1:
        return 1.0
    return (2 * c + k + math.sqrt(k * k + 4 * k * c * (1 - c))) / (2 * (1 + k))


@helper
def fill_best_first(
    sets: Bernstein,
    dist: int,
    left: float,
    values: Values,
    vector: int,
    scratch: Scratch,
    size: int,
) -> float:
    """Spreads the mass `left` over the outcomes, best first, and returns the value that it adds.

    The caller lists `size` outcomes. The i-th stands at `sets.listed_position[i]` in the ranking,
    and has room for `scratch.mass[i]`. Any other has room for the distribution's `unseen` times its
    share, so running sums fill the whole stretch between two listed outcomes at once.
    """
    value, order, unseen = values.value[vector], values.ranking.order[vector], sets.unseen[dist]
    share_sum, value_sum = values.ranking.share_sum[vector], values.ranking.value_sum[vector]
    list_descending(scratch.order, size, sets.listed_position)
    total, first = 0.0, 0
    for place in range(size - 1, -2, -1):  # At -1 comes the stretch after the last listed one.
        stop = sets.listed_position[scratch.order[place]] if place >= 0 else len(order)
        room = unseen * (share_sum[stop] - share_sum[first])
        if room >= left and stop > first:
            full, beyond = first, stop
            while beyond - full > 1:
                middle = (full + beyond) // 2
                if unseen * (share_sum[middle] - share_sum[first]) < left:
                    full = middle
                else:
                    beyond = middle
            left -= unseen * (share_sum[full] - share_sum[first])
            total += unseen * (value_sum[full] - value_sum[first])
            return float(total + left * value[order[full]])
        left -= room
        total += unseen * (value_sum[stop] - value_sum[first])
        if place >= 0:
            added = min(left, scratch.mass[scratch.order[place]])
            total += added * value[order[stop]]
            left -= added
            if left <= 0:
                break
        first = stop + 1
    return total
