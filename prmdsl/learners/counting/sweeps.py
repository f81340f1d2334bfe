"""Extended value iteration over the states of one plan."""

import math
from typing import NamedTuple

import numpy as np

from prmdsl.learners.counting.contexts import enter
from prmdsl.learners.counting.layout import Layout
from prmdsl.learners.counting.optimism import Optimism, Work, worth
from prmdsl.learners.counting.plan import Plan, plan_for
from prmdsl.learners.counting.rows import Rows
from prmdsl.learners.counting.sets.bernstein import Bernstein
from prmdsl.learners.counting.values import find_top, new_scratch, new_values, rank
from prmdsl.support.arrays import Array, Floats, Ints, unsigned
from prmdsl.support.jit import Fields, kernel, natural

# An inner maximum may overshoot by this share of the precision, and actions this close are tied.
_INNER_TOLERANCE = 0.05
_TIE = 1e-6
# A kernel returns after this many backups, so that Ctrl-C is heard.
_BACKUPS_PER_CALL = 10**6
_MOST_SWEEPS = 100_000
_MOST_BACKUPS = 10**8


class Equation(NamedTuple):
    """A sweep moves u by the share `damping` of its rise, `discount * Tu - u - gain`.

    So u holds values that are discounted already. If `relative`, u is wanted only up to a constant:
    it is kept at a least value of 0, and only the span of the rise need be small.
    """

    relative: bool
    gain: float
    damping: float
    discount: float = 1.0


@kernel
def _sweep(
    optimism: Optimism,
    fields: Fields,
    equation_fields: Fields,
    outside: Array,
    mean_outside: bool,
    tops: Floats,
    worths: Floats,
    rises: Floats,
    precision: float,
    most: int,
) -> tuple[int, float, float]:
    """Gives the sweeps made, and the least and greatest entry of the last rise."""
    plan_fields, row_fields, bias, machine_row, pay, ahead, scratch = fields
    work = Work(Plan(*plan_fields), Rows(*row_fields), bias, machine_row, pay, ahead, scratch)
    plan, u, equation = work.plan, work.bias.value, Equation(*equation_fields)
    actions = len(worths) // len(rises)
    low, high = -math.inf, math.inf
    for done in range(1, most + 1):
        for observation in range(len(u)):
            find_top(bias, observation)
            rank(bias.ranking, u[observation], observation)
        for context in range(len(plan.first_change)):
            enter(optimism, work, context, tops)
            for index in range(plan.context_start[context], plan.context_start[context + 1]):
                reward = plan.reward[plan.pair_reward_row[index]]
                worths[plan.pair[index]] = reward + worth(optimism, work, plan.pair_row[index])
        low, high, least = math.inf, -math.inf, math.inf
        for state in range(len(rises)):
            best, old = -math.inf, u[plan.observation[state], plan.machine_state[state]]
            for action in range(actions):
                best = max(best, worths[natural(state * actions + action)])
            rises[state] = rise = equation.discount * best - old - equation.gain
            low, high = min(low, rise), max(high, rise)
            least = min(least, old + equation.damping * rise)
        if (high - low if equation.relative else max(high, -low)) <= precision:
            return done, low, high
        total, lowest = 0.0, 0.0
        for state in range(len(rises)):
            here = plan.observation[state], plan.machine_state[state]
            u[here] += equation.damping * rises[state] - (least if equation.relative else 0.0)
            total, lowest = total + u[here], min(lowest, u[here])
        for index in range(len(outside)):
            u[outside[index, 0], outside[index, 1]] = total / len(rises) if mean_outside else lowest
    return most, low, high


@kernel
def _choose(
    states: Array, worths: Floats, tie: float, uniforms: Floats, tied: Ints, policy: Ints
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


class Sweeps:
    """Holds u between episodes. It is 0 for a terminal (q, o).

    Any other that the plan lacks has the least value, or with `mean_outside` the mean. For the
    average reward the least is 0, which a caller may overwrite.
    """

    def __init__(
        self, layout: Layout, states: Ints, optimism: Optimism, mean_outside: bool = False
    ) -> None:
        observations, machine_states = layout.seen.observations, layout.seen.machine_states
        width = optimism.ahead_length(observations, machine_states)
        ranked = isinstance(optimism.sets, Bernstein)
        self.plan = plan_for(layout, states)
        self.bias = new_values(observations, machine_states, ranked and optimism.ranks_bias())
        self.worths = np.full(len(states) * layout.seen.actions, -np.inf)
        outside = ~layout.seen.terminal.T & (mean_outside or layout.seen.episodic)
        self._mean_outside = mean_outside
        outside[self.plan.observation, self.plan.machine_state] = False
        self._outside = unsigned(np.ascontiguousarray(np.argwhere(outside)))
        self._machine_row = np.zeros(observations, np.int64)
        self._pay = np.zeros(observations)
        self._tops = np.zeros(2 * observations)
        self._ahead = new_values(1, width, ranked)
        self._scratch = new_scratch(max(width, machine_states))
        self._tied = np.zeros(layout.seen.actions, np.int64)
        self._rises = np.zeros(len(states))
        backups = len(self.worths) + len(self.plan.first_change) * width
        self.sweeps_per_call = 1 + _BACKUPS_PER_CALL // backups
        self.cap = max(_MOST_SWEEPS, _MOST_BACKUPS // backups)

    def run(
        self,
        optimism: Optimism,
        rows: Rows,
        equation: Equation,
        precision: float,
        most: int,
        stops: bool = True,
    ) -> tuple[int, float, float]:
        self._scratch.tolerance[0] = _INNER_TOLERANCE * precision
        plan = tuple(self.plan)
        work = (
            plan,
            tuple(rows),
            self.bias,
            self._machine_row,
            self._pay,
            self._ahead,
            self._scratch,
        )
        arrays = self._outside, self._mean_outside, self._tops, self.worths, self._rises
        return _sweep(optimism, work, tuple(equation), *arrays, precision if stops else -1.0, most)

    def step_back(self, optimism: Optimism, rows: Rows, discount: float, precision: float) -> None:
        """One whole step of backward induction."""
        self.run(optimism, rows, Equation(False, 0.0, 1.0, discount), precision, 1, stops=False)

    def choose(self, precision: float, uniforms: Floats, policy: Ints) -> None:
        """Writes the greedy actions. Each state's uniform breaks its tie."""
        _choose(self.plan.state, self.worths, _TIE * precision, uniforms, self._tied, policy)
