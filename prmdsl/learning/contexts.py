"""Moves a sweep from one context to the next, at the cost of the labels that change.

`tops` is a tournament over the next observations: entry `O + o'` is the most that o' can be worth,
and entry `i` below O is the greater of entries `2i` and `2i + 1`. So entry 1 is the best of all.
"""

from collections.abc import Callable

from prmdsl.arrays import Floats
from prmdsl.jit import helper
from prmdsl.learning.layout import EVERY
from prmdsl.learning.optimism import Optimism, Work
from prmdsl.learning.values import rank_values


@helper
def _relabel(work: Work, context: int) -> int:
    """Brings `machine_row` up to date, and gives how many entries it wrote."""
    plan, first, end = work.plan, work.plan.first_change[context], work.plan.end_change[context]
    q = plan.context_machine_state[context]
    if plan.change_following[first] == EVERY:
        row = plan.machine_row[q, plan.change_label[first]]
        for following in range(len(work.machine_row)):
            work.machine_row[following] = row
        return len(work.machine_row)
    for change in range(first, end):
        row = plan.machine_row[q, plan.change_label[change]]
        work.machine_row[plan.change_following[change]] = row
    return int(end - first)


def entering(optimism: Optimism) -> Callable[[Work, int, Floats], None]:
    look, ranked = optimism.look, optimism.ranks_ahead

    @helper
    def enter(work: Work, context: int, tops: Floats) -> None:
        plan, observations = work.plan, len(work.machine_row)
        if _relabel(work, context) >= observations:
            for following in range(observations):
                tops[observations + following] = look(work, following)
            for node in range(observations - 1, 0, -1):
                tops[node] = max(tops[2 * node], tops[2 * node + 1])
        else:
            for change in range(plan.first_change[context], plan.end_change[context]):
                node = observations + plan.change_following[change]
                tops[node] = look(work, plan.change_following[change])
                while node > 1:
                    node //= 2
                    tops[node] = max(tops[2 * node], tops[2 * node + 1])
        work.ahead.top[0] = tops[1]
        if ranked:
            rank_values(work.ahead, 0)

    return enter
