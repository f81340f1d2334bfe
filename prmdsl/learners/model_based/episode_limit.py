"""Keeps a learner from spending its episodes on hope, until the limit cuts them.

An optimistic learner heads for steps that it has not tried. If the limit always cuts the episode
first, it learns nothing, and heads there again. So it logs the cuts that end episodes in which it
tried nothing new. Let c(s) be the share of the arrivals in s that were cut like that. It plans with

    u(s) = (1 - c(s)) Tu(s) + c(s) min(L(s), Tu(s))

where L is the value of its estimated model, without optimism. A cut thus costs hope, and never a
reward that the learner knows how to earn. In a state with no arrival, c is 1 over the limit, which
bounds the hope for a cycle there. The log is cleared whenever the steps have grown fourfold, so
that no state is given up for good.

It may also wait for an outcome that it has never seen, and each step of the wait adds to that hope.
A large prize, or a tiny optimum, then takes millions of steps to rule out. So the cuts have a
budget. Once that is spent, a distribution with many visits is trusted: it gets no optimism. Both
the budget and those visits grow with the root of the steps.
"""

import math
from typing import NamedTuple

import numpy as np

from prmdsl.learners.model_based.counts import NEVER
from prmdsl.support.arrays import Ints, Mask
from prmdsl.support.jit import helper

# An episode tried nothing new if each unknown distribution in it had this many visits.
_FAMILIAR = 8
# These two are multiples of the root of the steps: the budget for the steps of such episodes, and
# the visits that the distributions share before they are trusted. Each needs at least that root.
_BUDGET, _VISITS_TO_TRUST = 100, 200
# The entries of `totals`. Of the open episode: its last state or -1, its steps, and the fewest
# visits of a distribution in it. Of the log: its cuts, the number that calls for a new plan, and
# the length of an episode that was cut. Of the budget: the steps spent, and when it was renewed.
_LAST_STATE, _LENGTH, _FEWEST_VISITS, CUTS, CUTS_DUE, LIMIT, _SPENT, _RENEWED = range(8)


class CutLog(NamedTuple):
    """`arrivals`, `cuts` and `terminal` have an entry for each product state."""

    arrivals: Ints
    cuts: Ints
    terminal: Mask
    totals: Ints


def new_cut_log(terminal: Mask, is_watched: bool) -> CutLog:
    """Only a log that `is_watched` ever calls for a plan."""
    arrivals, cuts = np.zeros((2, len(terminal)), np.int64)
    return CutLog(
        arrivals, cuts, terminal, np.array([-1, 0, NEVER, 0, 1 if is_watched else NEVER, 0, 0, 1])
    )


def visits_to_trust(log: CutLog, steps: int, distributions: int) -> int:
    """Also renews the budget, each time that the steps have grown fourfold."""
    totals = log.totals
    while steps >= 4 * totals[_RENEWED]:
        totals[_SPENT], totals[_RENEWED] = 0, 4 * totals[_RENEWED]
    root = math.isqrt(totals[_RENEWED])
    # A horizon is not a limit, and with no terminal state every episode is cut.
    if totals[_SPENT] < _BUDGET * root or totals[CUTS_DUE] == NEVER or not log.terminal.any():
        return NEVER
    return max(root, _VISITS_TO_TRUST * root // max(distributions, 1))


@helper
def note_step(log: CutLog, step: int, next_state: int, fewest_visits: int) -> None:
    log.arrivals[next_state] += 1
    log.totals[_LAST_STATE], log.totals[_LENGTH] = next_state, step + 1
    log.totals[_FEWEST_VISITS] = min(log.totals[_FEWEST_VISITS], fewest_visits)


@helper
def note_start(log: CutLog) -> bool:
    """Closes the last episode as a new one starts. Returns whether that calls for a plan."""
    totals, state = log.totals, log.totals[_LAST_STATE]
    if state >= 0 and not log.terminal[state] and totals[_FEWEST_VISITS] >= _FAMILIAR:
        log.cuts[state] += 1
        totals[CUTS] += 1
        totals[LIMIT] = totals[_LENGTH]
        totals[_SPENT] += totals[_LENGTH]
    totals[_LAST_STATE], totals[_FEWEST_VISITS] = -1, NEVER
    return bool(totals[CUTS] >= totals[CUTS_DUE])
