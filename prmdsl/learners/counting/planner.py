"""Extended value iteration, damped so that periodic products converge too.

Each episode starts from the last one's u. The least u in the closed class is kept at 0, and
so is every state outside it: a learner that hoped for those would have linear regret.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prmdsl.learners.counting.contexts import entering
from prmdsl.learners.counting.layout import Layout, Plan
from prmdsl.learners.counting.optimism import Optimism, Work
from prmdsl.learners.counting.rows import Rows
from prmdsl.learners.counting.values import find_top, new_scratch, new_values, rank_values
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.jit import Fields, kernel, natural

_DAMPING = 0.9
# An inner maximum may overshoot by this share of the precision, and actions this close are tied.
_INNER_TOLERANCE = 0.05
_TIE = 1e-6
# A kernel returns after this many backups, so that Ctrl-C is heard.
_BACKUPS_PER_CALL = 10**6
_MOST_SWEEPS = 100_000
_MOST_BACKUPS = 10**8


class _Kernels(NamedTuple):
    refit: Callable[[Fields, Ints], bool]
    sweep: Callable[[Fields, Floats, Floats, Floats, float, int], tuple[int, float, float]]


@functools.cache
def _kernels(optimism: Optimism) -> _Kernels:
    fit, enter, worth = optimism.fit, entering(optimism), optimism.worth
    summarise = rank_values if optimism.ranks_bias else find_top

    def refit(fields: Fields, fitted_visits: Ints) -> bool:
        rows, changed = Rows(*fields), False
        for row in range(len(fitted_visits)):
            if rows.visits[row] != fitted_visits[row] and not rows.exact[row]:
                changed |= fit(rows, row)
                fitted_visits[row] = rows.visits[row]
        return changed

    def sweep(
        fields: Fields, tops: Floats, worths: Floats, gains: Floats, precision: float, most: int
    ) -> tuple[int, float, float]:
        """Gives the sweeps made, and the least and greatest entry of the last Tu - u."""
        plan_fields, row_fields, bias, machine_row, ahead, scratch = fields
        work = Work(Plan(*plan_fields), Rows(*row_fields), bias, machine_row, ahead, scratch)
        plan, u = work.plan, work.bias.value
        actions = len(worths) // len(gains)
        low, high = -math.inf, math.inf
        for done in range(1, most + 1):
            for observation in range(len(u)):
                summarise(work.bias, observation)
            for context in range(len(plan.first_change)):
                enter(work, context, tops)
                for index in range(plan.context_start[context], plan.context_start[context + 1]):
                    row = plan.pair_row[index]
                    worths[plan.pair[index]] = plan.reward[row] + worth(work, row)
            low, high, least = math.inf, -math.inf, math.inf
            for state in range(len(gains)):
                best, old = -math.inf, u[plan.observation[state], plan.machine_state[state]]
                for action in range(actions):
                    best = max(best, worths[natural(state * actions + action)])
                gains[state] = best - old
                low, high = min(low, best - old), max(high, best - old)
                least = min(least, old + _DAMPING * (best - old))
            if high - low <= precision:
                return done, low, high
            for state in range(len(gains)):
                here = plan.observation[state], plan.machine_state[state]
                u[here] += _DAMPING * gains[state] - least
        return most, low, high

    return _Kernels(kernel(refit, optimism.name), kernel(sweep, optimism.name))


@kernel
def _choose(
    states: Ints, worths: Floats, tie: float, uniforms: Floats, tied: Ints, policy: Ints
) -> None:
    """Takes one of the actions within `tie` of the best, each with the same chance."""
    actions = len(tied)
    for index in range(len(states)):
        first, best, count = natural(index * actions), -math.inf, 0
        for action in range(actions):
            best = max(best, worths[first + action])
        for action in range(actions):
            tied[natural(count)] = action
            count += worths[first + action] >= best - tie
        policy[states[index]] = tied[int(uniforms[index] * count)]


class Planner:
    def __init__(self, layout: Layout, optimism: Optimism) -> None:
        observations, machine_states = layout.shape
        width = observations * machine_states if optimism.joint else observations
        self.plan = layout.plan
        self.bias = new_values(observations, machine_states, optimism.ranks_bias)
        self.worths = np.zeros(len(self.plan.pair))
        self._kernels = _kernels(optimism)
        self._machine_row = np.zeros(observations, np.int64)
        self._tops = np.zeros(2 * observations)
        self._ahead = new_values(1, width, optimism.ranks_ahead)
        self._scratch = new_scratch(max(width, machine_states))
        self._tied = np.zeros(layout.structure.actions, np.int64)
        self._gains = np.zeros(len(self.plan.state))
        self._fitted_visits = np.zeros(len(self.plan.reward), np.int64)
        self._backups = len(self.worths) + len(self.plan.first_change) * width

    def refit(self, rows: Rows) -> bool:
        """Brings the sets up to date, and says whether any of them may have changed."""
        return self._kernels.refit(tuple(rows), self._fitted_visits)

    def sweep(self, rows: Rows, precision: float, most: int) -> tuple[int, float, float]:
        self._scratch.tolerance[0] = _INNER_TOLERANCE * precision
        work = (
            tuple(self.plan),
            tuple(rows),
            self.bias,
            self._machine_row,
            self._ahead,
            self._scratch,
        )
        return self._kernels.sweep(work, self._tops, self.worths, self._gains, precision, most)

    def converge(self, rows: Rows, precision: float) -> tuple[float, float]:
        """Sweeps until Tu - u spans at most `precision`, or up to a cap.

        Gives the least entry of Tu - u, and its span.
        """
        left = max(_MOST_SWEEPS, _MOST_BACKUPS // self._backups)
        while True:
            done, low, high = self.sweep(rows, precision, 1 + _BACKUPS_PER_CALL // self._backups)
            left -= done
            if high - low <= precision or left <= 0:
                return low, high - low

    def choose(self, precision: float, generator: np.random.Generator, policy: Ints) -> None:
        uniforms = generator.random(len(self.plan.state))
        _choose(self.plan.state, self.worths, _TIE * precision, uniforms, self._tied, policy)
