"""Among the policies that are optimal to about eleven digits, finds one that ends soonest.

Many policies may earn the same total, and some take millions of steps over it. So each step gets a
tiny price, and we minimise `steps + loss / price`, where the loss is the sum of the gaps along a
run. No policy that loses as little as the one found can take fewer steps. If it loses too much,
the price is lowered.
"""

import dataclasses
import functools
from collections.abc import Callable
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
    """One try, at a `share` of the first price."""

    def __init__(
        self,
        problem: TotalRewardProblem,
        optimum: Values,
        start: Floats,
        terminal: Mask,
        share: float,
    ) -> None:
        choices, self._optimum = problem.choices, optimum
        self._starts = np.flatnonzero(start)
        self._weights = start[self._starts]
        self._values = np.where(problem.ruined, 0, optimum.values)
        value, error = self._at_start(self._values), self._at_start(optimum.error)
        self.best_low, self.allowed = value - error, max(_LOSS * abs(value), error)
        self._price = share * _FIRST_PRICE * self.allowed
        self._gaps, self._rewards, self._choices = optimum.gaps, problem.rewards, choices
        self._durations = (~terminal)[choices.owner].astype(float)
        self._never_ends = problem.ruined
        # The most that a step can lose for the price of one.
        self._largest_tie = self._price
        self._is_quotient = problem.can_idle or bool(problem.ruined.any())
        if self._is_quotient:
            self._add_stops(problem, share)

    def _add_stops(self, problem: TotalRewardProblem, share: float) -> None:
        """Where no optimal policy is sure to end, a run counts as over once it only idles."""
        choices, owner = problem.choices, problem.choices.owner
        doubt = _NOISE * np.abs(self._values) + np.nan_to_num(self._optimum.error, posinf=0)
        tie = np.maximum(share * doubt, self._price)
        is_optimal = self._gaps <= tie[owner]
        stops = problem.ruined[owner] | (problem.idling & is_optimal)
        self._gaps = np.where(problem.idling, 0, self._gaps)  # As a step, idling loses nothing.
        if stops.any():
            ending = surely_reaching(choices, choices.ending > 0, is_optimal | problem.idling)
            can_end = choices.states_with(ending) & ~problem.ruined
            stops &= ~can_end[owner]
            # These choices are now the only way on, so no price may rule them out.
            np.minimum(self._gaps, self._price, out=self._gaps, where=ending)
            self._largest_tie = float(tie.max())
            self._gaps[can_end[owner] & (choices.transitions @ ~can_end > 0)] = np.inf
            self._never_ends = choices.states_with(stops)
            self._gaps[self._never_ends[owner] & ~stops] = np.inf
            self._choices = choices.stopping(stops)
            self._rewards = np.where(stops, 0, self._rewards)

    def _at_start(self, values: Floats) -> float:
        return float(self._weights @ values[self._starts])

    def run(self) -> tuple[Quickest, float]:
        """With a bound on the sum of the policy's gaps."""
        policy, cost = self._cheapest()
        reached, steps = self._reached_by(policy), cost
        if self._priced(reached.rows).any():
            timed = _least_costs(reached.chain, self._durations[reached.rows])
            steps = -float(self._weights @ timed.values[reached.starts])
        low = self._earned(reached, cost, steps)
        steps = steps if steps < _MOST_STEPS else _MOST_STEPS
        may_idle = self._never_ends[reached.states].any()
        return Quickest(policy, low, np.inf if may_idle else steps + 0.0), self._largest_tie * cost

    def _reached_by(self, policy: Ints) -> _Reached:
        choices, is_reached = self._choices, np.zeros(len(policy), bool)
        is_reached[search(rows_of(choices.transitions, policy), self._starts)[0]] = True
        states = np.flatnonzero(is_reached)
        chain = choices.within(states, policy[states])
        chain = dataclasses.replace(chain, suits_sweeps=choices.is_large)
        return _Reached(chain, states, policy[states], np.searchsorted(states, self._starts))

    def _cheapest(self) -> tuple[Ints, float]:
        """A policy that minimises `steps + loss / price`, and that cost from the start."""
        choices, gaps, price = self._choices, self._gaps, self._price
        usable = gaps <= price * _FIRST_LIMIT
        while True:
            rows = np.flatnonzero(usable)
            costs = self._durations[rows] + self._priced(rows)
            found = _least_costs(choices.only(rows), costs)
            policy, cost = rows[found.policy], -found.values
            if cost.max() > _FIRST_LIMIT:
                worthwhile = gaps < price * cost.clip(max=1e300)[choices.owner]
                if self._improves(np.flatnonzero(worthwhile & ~usable), cost):
                    usable |= worthwhile
                    continue
            return policy, self._at_start(cost)

    def _improves(self, rows: Ints, cost: Floats) -> bool:
        """Whether one of these choices could lower the cost of its state."""
        if not len(rows):
            return False
        change = self._durations[rows] + self._priced(rows) + self._choices.drift(cost)[rows]
        return not (change >= 0).all()

    def _priced(self, rows: Ints) -> Floats:
        """The gaps of these choices, in steps. Those that are only rounding count as 0."""
        gaps, price = self._gaps[rows], self._price
        if len(some := np.flatnonzero(gaps)):
            noise = _NOISE * np.abs(self._values[self._choices.owner[rows[some]]])
            gaps[some] = np.where(gaps[some] <= noise.clip(max=price / 16), 0, gaps[some] / price)
        return gaps

    def _earned(self, reached: _Reached, cost: float, steps: float) -> float:
        """A proven bound on what the policy earns from the start."""
        (chain, states, rows, starts), price = reached, self._price
        if not self._is_quotient and (rows == self._optimum.policy[states]).all():
            return self.best_low
        # A step loses its priced gap, and at most this much more. The cost is only a rough figure.
        residual, rounding = chain.residuals(self._rewards[rows], self._values[states])
        unpriced = max(float((rounding - residual - price * self._priced(rows)).max()), 0)
        doubt = 1.001 * unpriced * steps + (_ROUGH * price * cost if cost > steps else 0)
        if doubt <= self.allowed / 2:
            return self._at_start(self._values) - price * (cost - steps) - doubt
        earned = solve_shortest_path(chain, self._rewards[rows], starts)
        return float(self._weights @ (earned.values - earned.error)[starts])


def _at_falling_prices(search_at: Callable[[float], _Search]) -> Quickest:
    share, cut = 1.0, 0.25
    while True:
        attempt = search_at(share)
        found, most_gaps = attempt.run()
        if (loss := attempt.best_low - found.low) <= attempt.allowed or not share:
            return found
        if most_gaps <= attempt.allowed / 2:  # The loss is rounding, which no price prevents.
            return max(found, search_at(0.0).run()[0], key=lambda quickest: quickest.low)
        share *= min(cut, attempt.allowed / loss / 2) if np.isfinite(loss) else 0
        cut *= cut  # The loss may stay the same over many orders of the price.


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
        return _at_falling_prices(functools.partial(_Search, problem, optimum, start, terminal))
