"""An interval for each outcome, from Bernstein's inequality with peeling.

The interval holds each x with |p - x| <= sqrt(2 x (1 - x) b / n) + b / (3 n). Its 2m ends share
the row's d. `unseen` holds the upper end that all unseen outcomes have.
"""

import math

from prmdsl.learners.counting.rows import Rows, entries, fill_frequencies
from prmdsl.learners.counting.sets import ConfidenceSet
from prmdsl.learners.counting.values import Scratch, Values, sort_scratch
from prmdsl.support.jit import helper

_ETA = 1.12


@helper
def _upper_end(p: float, b_over_n: float) -> float:
    c, k = p + b_over_n / 3, 2 * b_over_n
    if c >= 1:
        return 1.0
    return (2 * c + k + math.sqrt(k * k + 4 * k * c * (1 - c))) / (2 * (1 + k))


@helper
def fit(rows: Rows, row: int) -> bool:
    n = rows.visits[row]
    peeling = math.log(n + 1) * math.log(_ETA * n) / math.log(_ETA) ** 2
    b = _ETA * (math.log(2 * rows.possible[row] * peeling) + rows.log_inverse_share[row])
    fill_frequencies(rows, row)
    rows.unseen[row] = _upper_end(0.0, b / n)
    for entry in entries(rows, row):
        rows.high[entry] = _upper_end(rows.weight[entry], b / n)
        rows.low[entry] = 1 - _upper_end(1 - rows.weight[entry], b / n)
    return True


@helper
def pour(
    left: float, unseen: float, values: Values, vector: int, scratch: Scratch, size: int
) -> float:
    """The value of pouring mass `left` into the outcomes, best first.

    A listed outcome, whose key is minus its position, has room for its `mass`. Any other has
    room for `unseen` times its share, so running sums fill a whole stretch of those at once.
    """
    value, order = values.value[vector], values.order[vector]
    share_sum, value_sum = values.share_sum[vector], values.value_sum[vector]
    sort_scratch(scratch, size)
    total, first = 0.0, 0
    for place in range(size + 1):
        stop = int(-scratch.key[scratch.order[place]]) if place < size else len(order)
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
        if place < size:
            poured = min(left, scratch.mass[scratch.order[place]])
            total += poured * value[order[stop]]
            left -= poured
            if left <= 0:
                break
        first = stop + 1
    return total


@helper
def maximum(rows: Rows, row: int, values: Values, vector: int, scratch: Scratch) -> float:
    total, left = 0.0, 1.0
    for entry in entries(rows, row):
        outcome = rows.outcome[entry]
        total += rows.low[entry] * values.value[vector, outcome]
        left -= rows.low[entry]
        scratch.key[entry - rows.start[row]] = -values.position[vector, outcome]
        scratch.mass[entry - rows.start[row]] = rows.high[entry] - rows.low[entry]
    return total + pour(left, rows.unseen[row], values, vector, scratch, rows.size[row])


BERNSTEIN = ConfidenceSet("bernstein", fit, maximum, needs_ranks=True)
