"""The best total reward with no discount, where a run may go on for ever.

A run that never ends stays in an end component, and what it gathers there goes by the best gain.
If that is positive, the total has no bound. If it is negative, the run must leave. If it is 0, the
choices that keep it at 0 form zero-gain components. A walk from s to t within one gathers
`potential[s] - potential[t]` by any route, so each collapses to a single state, which a run may
leave by any of its members. Where the rewards themselves are 0, it may also idle for ever.

In that quotient, a policy that never ends loses without bound: it is a shortest path problem.
"""

from typing import Literal

import numpy as np

from prmdsl.numerics.average_reward import component_gains
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.end_components import end_components, surely_reaching
from prmdsl.numerics.shortest_path import solve_shortest_path
from prmdsl.numerics.values import Values
from prmdsl.support.arrays import EPSILON, Floats, Ints, Mask

# A cycle of mixed rewards has gain 0 if it gathers less than this share of the largest in a step.
_ZERO_GAIN = 1e-12


class DivergenceError(Exception):
    """The total is ill-defined, because of these choices, which a run can keep to for ever."""

    def __init__(self, kind: Literal["earns", "loses", "oscillates"], choices: Mask) -> None:
        self.kind, self.choices = kind, choices


class TotalRewardProblem:
    """Raises DivergenceError if some policy earns without bound.

    `idling` marks the choices by which a run can earn 0 in every step for ever. `safe` marks those
    that risk no endless loss, and a state with none of them is `ruined`.
    """

    def __init__(self, choices: Choices, rewards: Floats) -> None:
        self.choices, self.rewards = choices, rewards
        self.potential = np.zeros(choices.states)
        goes_on = choices.ending == 0
        self._idle_component, self.idling = end_components(choices, goes_on & (rewards == 0))
        self._component, self._zero_gain = self._idle_component, self.idling
        if (goes_on & (rewards > 0)).any():
            self._weigh_paying_cycles()
        self.safe = surely_reaching(choices, ~goes_on | self.idling)
        self.ruined = ~choices.states_with(self.safe)
        self._refuse_oscillation(self.ruined & (self._component >= 0))

    @property
    def can_idle(self) -> bool:
        return bool(self._zero_gain.any())

    @property
    def can_oscillate(self) -> bool:
        return bool(self.rewards[self._zero_gain].any())

    def _refuse_oscillation(self, states: Mask) -> None:
        if states.any():
            blamed = np.isin(self._component, self._component[states])
            raise DivergenceError("oscillates", self._zero_gain & blamed[self.choices.owner])

    def _weigh_paying_cycles(self) -> None:
        choices, rewards = self.choices, self.rewards
        component, staying = end_components(choices, choices.ending == 0)
        if not (pays := staying & (rewards > 0)).any():
            return
        paying = np.isin(component, component[choices.owner[pays]])
        states, rows = np.flatnonzero(paying), np.flatnonzero(staying & paying[choices.owner])
        if not (rewards[rows] < 0).any():
            raise DivergenceError("earns", staying & paying[choices.owner])
        number = np.unique(component[states], return_inverse=True)[1]
        inside = choices.within(states, rows)
        gains, noise = component_gains(inside, rewards[rows], number), np.zeros(number.max() + 1)
        np.maximum.at(noise, number[inside.owner], _ZERO_GAIN * rewards[rows])
        tight = np.zeros(len(rewards), bool)
        if (earning := gains.low > noise).any():
            tight[rows[gains.policy[earning[number]]]] = True
            raise DivergenceError("earns", end_components(choices, tight)[1])
        is_zero = gains.high >= -noise
        tight[rows] = is_zero[number[inside.owner]] & (gains.gaps <= noise[number[inside.owner]])
        self.potential[states] = np.where(is_zero[number], gains.bias, 0)
        self._component, self._zero_gain = end_components(choices, tight | self.idling)

    def require_finite(self, starts: Ints) -> None:
        if self.ruined[starts].any():
            lost = self.ruined[self.choices.owner] & (self.choices.ending == 0)
            component, staying = end_components(self.choices, lost)
            leaky = component[self.choices.owner[~staying]]
            closed = staying & ~np.isin(component[self.choices.owner], leaky)
            raise DivergenceError("loses", closed if closed.any() else staying)

    def _quotient(self) -> tuple[Ints, Choices, Floats, Ints]:
        """Each state's place in the quotient, its choices and rewards, and the row behind each.

        One choice that stops stands for each set of states where a run can idle.
        """
        choices, component = self.choices, self._component
        idling = np.flatnonzero(self.idling)
        first = np.unique(self._idle_component[choices.owner[idling]], return_index=True)[1]
        kept = self.safe & ~self._zero_gain
        kept[idling[first]] = True
        rows = np.flatnonzero(kept)
        # A component takes the place of one of its members, since the order of states helps speed.
        inside, leader = np.flatnonzero(component >= 0), np.arange(choices.states)
        members = np.zeros(component.max() + 1, np.int64)
        members[component[inside]] = inside
        leader[inside] = members[component[inside]]
        leads = (leader == np.arange(choices.states)) & ~self.ruined
        place = (np.cumsum(leads, dtype=np.int32) - 1).clip(min=0)[leader]
        rows = rows[np.argsort(place[choices.owner[rows]], kind="stable")]

        stops, owner = self._zero_gain[rows], choices.owner[rows]
        shaped = self.rewards + (choices.drift(self.potential) if self.potential.any() else 0)
        rewards = np.where(stops, -self.potential[owner], shaped[rows])
        return place, choices.merged(rows, place).stopping(stops), rewards, rows

    def solve(self, starts: Ints | None = None) -> Values:
        """Any policy that ends by choices with no gap is optimal, but `policy` need not be one.

        A ruined state has the value -inf. The gap of an `idling` choice is that of idling for ever.
        Raises DivergenceError if a run does best by going round a cycle whose sum has no limit.
        """
        choices = self.choices
        if choices.only_loop(self._zero_gain) and self.safe.all():  # There is nothing to collapse.
            stopped = choices.stopping(self.idling) if self.can_idle else choices
            return solve_shortest_path(stopped, self.rewards, starts)
        place, quotient, rewards, rows = self._quotient()
        found = solve_shortest_path(quotient, rewards, None if starts is None else place[starts])
        potential = self.potential
        values = np.where(self.ruined, -np.inf, found.values[place] + potential)
        error = np.where(self.ruined, 0, found.error[place] + EPSILON * np.abs(potential))
        # In a zero-gain component, a run that never stops can time its sum to end at any state.
        noise = _ZERO_GAIN * np.abs(self.rewards[self._zero_gain]).max(initial=0) * choices.states
        self._refuse_oscillation((self._component >= 0) & (values + error < -noise))

        gaps = np.where(self.safe | self.ruined[choices.owner], 0, np.inf)
        gaps[rows] = found.gaps
        idle_gap = np.zeros(self._idle_component.max() + 1)
        stops = rows[self._zero_gain[rows]]
        idle_gap[self._idle_component[choices.owner[stops]]] = gaps[stops]
        gaps[self.idling] = idle_gap[self._idle_component[choices.owner[self.idling]]]
        policy = choices.starts[:-1].astype(np.int64)
        policy[choices.owner[rows[found.policy]]] = rows[found.policy]
        return Values(policy, values, error, gaps, found.obstacle)
