"""Kinds of optimism: how the sets of the world and the machine combine in a Bellman backup.

This module has the interface and the nested kind:

    W[o']    = reward + max over tau in its set of  sum tau(q') u(q', o')
    Tu(q, o) = max over a, and over P in its set, of  sum P(o') W[o']
"""

from collections.abc import Callable
from typing import NamedTuple

from prmdsl.learners.counting.layout import Plan
from prmdsl.learners.counting.rows import Rows, expectation
from prmdsl.learners.counting.sets import ConfidenceSet
from prmdsl.learners.counting.values import Scratch, Values
from prmdsl.support.arrays import Ints
from prmdsl.support.jit import helper


class Work(NamedTuple):
    """`bias.value[o, q]` is u. The rest describes the context that the sweep has reached.

    `machine_row[o']` is the machine's row when the next observation is o'. `ahead` has one
    vector: what each outcome is worth.
    """

    plan: Plan
    rows: Rows
    bias: Values
    machine_row: Ints
    ahead: Values
    scratch: Scratch


class Optimism(NamedTuple):
    """`look(work, o')` fills `ahead` at o', and gives the most that reaching o' can be worth.

    A sweep calls it wherever a context differs from the last, and then `worth(work, world_row)`
    for the context's pairs. `ahead` spans the observations, or with `joint` the pairs `o * Q + q`.
    """

    name: str
    fit: Callable[[Rows, int], bool]
    look: Callable[[Work, int], float]
    worth: Callable[[Work, int], float]
    ranks_bias: bool = False
    ranks_ahead: bool = False
    joint: bool = False


def nested(confidence: ConfidenceSet) -> Optimism:
    maximum = confidence.maximum

    @helper
    def best(rows: Rows, row: int, values: Values, vector: int, scratch: Scratch) -> float:
        if rows.exact[row]:
            return expectation(rows, row, values.value[vector])
        if rows.visits[row] == 0:
            return float(values.top[vector])
        return maximum(rows, row, values, vector, scratch)

    @helper
    def look(work: Work, following: int) -> float:
        row = work.machine_row[following]
        value = work.plan.reward[row] + best(work.rows, row, work.bias, following, work.scratch)
        work.ahead.value[0, following] = value
        return float(value)

    @helper
    def worth(work: Work, row: int) -> float:
        return best(work.rows, row, work.ahead, 0, work.scratch)

    ranks = confidence.needs_ranks
    return Optimism(f"nested_{confidence.name}", confidence.fit, look, worth, ranks, ranks)
