"""Kinds of optimism: how the sets of the world and the machine combine in a Bellman backup.

This module has the interface and the nested kind:

    W[o']    = reward + max over tau in its set of  sum tau(q') u(q', o')
    Tu(q, o) = max over a, and over P in its set, of  sum P(o') W[o']
"""

from collections.abc import Callable
from typing import NamedTuple

from prmdsl.jit import helper
from prmdsl.learning.layout import Plan
from prmdsl.learning.rows import Rows, expectation
from prmdsl.learning.sets import ConfidenceSet
from prmdsl.learning.values import Scratch, Values, find_top, rank_values


class Work(NamedTuple):
    """`bias.value[o, q]` is u. `ahead` has one vector, which a context fills for its pairs."""

    plan: Plan
    rows: Rows
    bias: Values
    ahead: Values
    scratch: Scratch


class Optimism(NamedTuple):
    """A sweep calls `enter(work, context)`, then `worth(work, context, world_row)` for its pairs.

    `ahead` spans the observations, or with `joint` the pairs `o * Q + q`.
    """

    name: str
    fit: Callable[[Rows, int], bool]
    enter: Callable[[Work, int], None]
    worth: Callable[[Work, int, int], float]
    ranks_bias: bool = False
    ranks_ahead: bool = False
    joint: bool = False


@helper
def machine_row(plan: Plan, context: int, following: int) -> int:
    """The machine's row when the next observation is `following`."""
    column = following if plan.label_vectors.shape[1] > 1 else 0
    label = plan.label_vectors[plan.context_vector[context], column]
    return int(plan.machine_row[plan.context_machine_state[context], label])


def nested(confidence: ConfidenceSet) -> Optimism:
    maximum = confidence.maximum
    summarise = rank_values if confidence.needs_ranks else find_top

    @helper
    def best(rows: Rows, row: int, values: Values, vector: int, scratch: Scratch) -> float:
        if rows.exact[row]:
            return expectation(rows, row, values.value[vector])
        if rows.visits[row] == 0:
            return float(values.top[vector])
        return maximum(rows, row, values, vector, scratch)

    @helper
    def enter(work: Work, context: int) -> None:
        for following in range(work.bias.value.shape[0]):
            row = machine_row(work.plan, context, following)
            value = best(work.rows, row, work.bias, following, work.scratch)
            work.ahead.value[0, following] = work.plan.reward[row] + value
        summarise(work.ahead, 0)

    @helper
    def worth(work: Work, context: int, row: int) -> float:
        return best(work.rows, row, work.ahead, 0, work.scratch)

    ranks = confidence.needs_ranks
    return Optimism(f"nested_{confidence.name}", confidence.fit, enter, worth, ranks, ranks)
