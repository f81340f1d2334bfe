"""Among the policies that are optimal to about eleven digits, finds one that ends soonest.

Many policies may earn the same total, and some take millions of steps over it. So each step gets a
tiny price, and we minimise `steps + loss / price`, where the loss is the sum of the gaps along a
run. No policy that loses as little as the one found can take fewer steps. If it loses too much,
the price is lowered.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from prmdsl.numerics.choices import Choices
from prmdsl.numerics.end_components import surely_reaching
from prmdsl.numerics.graph_passes import rows_of
from prmdsl.numerics.graphs import search
from prmdsl.numerics.shortest_path import solve_shortest_path
from prmdsl.numerics.total_reward import TotalRewardProblem
from prmdsl.numerics.values import Values
from prmdsl.support.arrays import EPSILON, Floats, Ints, Mask
from prmdsl.support.errors import ConvergenceError

# The share of the value that may be given up, and the share of that which a step costs at first.
_LOSS = 2e-11
_FIRST_PRICE = 0.02
# A gap below this share of its state's value may be only rounding.
_NOISE = 32 * EPSILON
# A choice is left out while its gap costs more than this many steps, and more than the whole run.
_FIRST_LIMIT = 1e5
_ROUGH = 1e-6
# A count that overflows is given as this, since infinity means that a run may never end.
_MOST_STEPS = 1e308


class Quickest(NamedTuple):
    """From the start, `policy` earns at least `low`, in `steps` steps on average."""

    policy: Ints
    low: float
    steps: float


class _Reached(NamedTuple):
    """A policy's chain on the states that it reaches, its choices there, and the starts' places."""

    chain: Choices
    states: Ints
    rows: Ints
    starts: Ints


def _least_costs(choices: Choices, costs: Floats) -> Values:
    """A solve that broke down must not pass for one that found a run of no steps."""
    for rough in (True, False):
        found = solve_shortest_path(choices, -costs, rough=rough)
        if not found.obstacle or (-found.values >= costs[found.policy] / 2).all():
            return found
    raise ConvergenceError(f"the solver found no optimal policy that ends: {found.obstacle}")


class _Search:
    def __init__(
        self, problem: TotalRewardProblem, optimum: Values, start: Floats, terminal: Mask
    ) -> None:
        choices, self._optimum = problem.choices, optimum
        self._starts = np.flatnonzero(start)
        self._weights = start[self._starts]
        self._values = np.where(problem.ruined, 0, optimum.values)
        value, error = self._at_start(self._values), self._at_start(optimum.error)
        self._best_low = value - error
        self._allowed = max(_LOSS * abs(value), error if np.isfinite(error) else 0.0)
        self._gaps, self._rewards, self._choices = optimum.gaps, problem.rewards, choices
        self._durations = (~terminal)[choices.owner].astype(float)
        self._never_ends = problem.ruined
        self._is_quotient = problem.can_idle or bool(problem.ruined.any())
        if self._is_quotient:
            self._add_stops(problem)

    def _add_stops(self, problem: TotalRewardProblem) -> None:
        """Where no optimal policy is sure to end, a run counts as over once it only idles."""
        choices, owner = problem.choices, problem.choices.owner
        is_optimal = self._gaps <= self._noise(slice(None))
        stops = problem.ruined[owner] | (problem.idling & is_optimal)
        self._gaps = np.where(problem.idling, 0, self._gaps)  # As a step, idling loses nothing.
        if stops.any():
            ending = surely_reaching(choices, choices.ending > 0, is_optimal | problem.idling)
            can_end = choices.states_with(ending) & ~problem.ruined
            stops &= ~can_end[owner]
            self._gaps[can_end[owner] & (choices.transitions @ ~can_end > 0)] = np.inf
            self._never_ends = choices.states_with(stops)
            self._gaps[self._never_ends[owner] & ~stops] = np.inf
            self._choices = choices.stopping(stops)
            self._rewards = np.where(stops, 0, self._rewards)

    def _at_start(self, values: Floats) -> float:
        return float(self._weights @ values[self._starts])

    def _noise(self, rows: Ints | slice) -> Floats:
        return _NOISE * np.abs(self._values[self._choices.owner[rows]])

    def run(self) -> Quickest:
        price, cut = _FIRST_PRICE * self._allowed, 0.25
        while True:
            found, cost = self._at_price(price)
            if (loss := self._best_low - found.low) <= self._allowed or not price:
                return found
            if price * cost <= self._allowed / 2:  # The loss is rounding, which no price prevents.
                return max(found, self._at_price(0.0)[0], key=lambda quickest: quickest.low)
            price *= min(cut, self._allowed / loss / 2) if np.isfinite(loss) else 0
            cut *= cut  # The loss may stay the same over many orders of the price.

    def _at_price(self, price: float) -> tuple[Quickest, float]:
        """With its `steps + loss / price`."""
        policy, cost = self._cheapest(price)
        reached, steps = self._reached_by(policy), cost
        if self._priced(reached.rows, price).any():
            timed = _least_costs(reached.chain, self._durations[reached.rows])
            steps = -float(self._weights @ timed.values[reached.starts])
        low = self._earned(reached, cost, steps, price)
        steps = steps if steps < _MOST_STEPS else _MOST_STEPS
        may_idle = self._never_ends[reached.states].any()
        return Quickest(policy, low, np.inf if may_idle else steps + 0.0), cost

    def _reached_by(self, policy: Ints) -> _Reached:
        choices, is_reached = self._choices, np.zeros(len(policy), bool)
        is_reached[search(rows_of(choices.transitions, policy), self._starts)[0]] = True
        states = np.flatnonzero(is_reached)
        chain = choices.within(states, policy[states])
        chain = dataclasses.replace(chain, suits_sweeps=choices.is_large)
        return _Reached(chain, states, policy[states], np.searchsorted(states, self._starts))

    def _cheapest(self, price: float) -> tuple[Ints, float]:
        """A policy that minimises `steps + loss / price`, and that cost from the start."""
        choices, gaps = self._choices, self._gaps
        usable = gaps <= price * _FIRST_LIMIT
        while True:
            rows = np.flatnonzero(usable)
            costs = self._durations[rows] + self._priced(rows, price)
            found = _least_costs(choices.only(rows), costs)
            policy, cost = rows[found.policy], -found.values
            if cost.max() > _FIRST_LIMIT:
                worthwhile = gaps < price * cost.clip(max=1e300)[choices.owner]
                if self._improves(np.flatnonzero(worthwhile & ~usable), price, cost):
                    usable |= worthwhile
                    continue
            return policy, self._at_start(cost)

    def _improves(self, rows: Ints, price: float, cost: Floats) -> bool:
        """Whether one of these choices could lower the cost of its state."""
        if not len(rows):
            return False
        change = self._durations[rows] + self._priced(rows, price) + self._choices.drift(cost)[rows]
        return not (change >= 0).all()

    def _priced(self, rows: Ints, price: float) -> Floats:
        """The gaps of these choices, in steps. Those that are only rounding count as 0."""
        gaps = self._gaps[rows]
        if len(some := np.flatnonzero(gaps)):
            noise = np.minimum(self._noise(rows[some]), price / 16)
            gaps[some] = np.where(gaps[some] <= noise, 0, gaps[some] / price)
        return gaps

    def _earned(self, reached: _Reached, cost: float, steps: float, price: float) -> float:
        """A proven bound on what the policy earns from the start."""
        chain, states, rows, starts = reached
        if not self._is_quotient and (rows == self._optimum.policy[states]).all():
            return self._best_low
        # A step loses its priced gap, and at most this much more. The cost is only a rough figure.
        residual, rounding = chain.residuals(self._rewards[rows], self._values[states])
        unpriced = max(float((rounding - residual - price * self._priced(rows, price)).max()), 0)
        doubt = 1.001 * unpriced * steps + (_ROUGH * price * cost if cost > steps else 0)
        if doubt <= self._allowed / 2:
            return self._at_start(self._values) - price * (cost - steps) - doubt
        earned = solve_shortest_path(chain, self._rewards[rows], starts)
        return float(self._weights @ (earned.values - earned.error)[starts])


def quickest_policy(
    problem: TotalRewardProblem, optimum: Values, start: Floats, terminal: Mask
) -> Quickest:
    """`start` is a distribution. The choice of a `terminal` state ends the run, and is no step."""
    rewards = problem.rewards[~terminal[problem.choices.owner]]
    if len(rewards) and np.ptp(rewards) < _NOISE * abs(rewards[0]) and problem.safe.all():
        # Every step pays the same but for rounding, so the total counts the steps.
        low = float(start @ (optimum.values - optimum.error))
        return Quickest(optimum.policy, low, float(start @ optimum.values / rewards[0]))
    if not np.isfinite(optimum.error[start > 0]).all():  # Nothing is proven, so nothing is optimal.
        return Quickest(optimum.policy, -np.inf, np.nan)
    with np.errstate(all="ignore"):
        return _Search(problem, optimum, start, terminal).run()
