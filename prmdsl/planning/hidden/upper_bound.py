"""Finds the beliefs that matter, and proves an upper bound with them.

Value iteration solves the product of the world and a grid of beliefs, whose optimum is too high.
Sampled runs of its policy show which posteriors are met most, and the grid gains those. Its values
choose the next mixtures (Poupart, Kim and Kim, *Closing the Gap*).

Take values V with `r + discount * P V - V <= c` for every state and action. Then no gain is above
c, and no discounted value is above `V + c / (1 - discount)`. If c is negative, no total is above V.
So sampling only guides the search, and no bound rests on it.
"""

import math

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Objective
from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.interpolation import entropies, mixtures
from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld, arrivals, background_input
from prmdsl.numerics.beliefs.product_sweeps import Sweeps
from prmdsl.numerics.beliefs.sampled_runs import STEPS_FOR_WORK, Visits, sampled_visits
from prmdsl.numerics.beliefs.world_choices import WorldChoices
from prmdsl.numerics.graphs import closed_classes
from prmdsl.planning.hidden.observed import Observed
from prmdsl.support.arrays import Array, Floats, Ints, Mask, any_in_row, owners

# The most values to keep, and under a horizon the most steps whose policy is kept.
MOST_VALUES, _STAGES = 25_000_000, 40
# The grid's growth in a round. Under a horizon each round starts afresh, so there are fewer.
_LEAST_NEW_POINTS, _GROWTH, _GROWTH_UNDER_A_HORIZON = 20, 0.2, 0.6
# All the posteriors are spread anew each time that the grid has grown by this factor.
_RESPREAD = 1.3
# The passes between two looks at the residual, and the work that a small grid may spend on them.
_PASSES, _MOST_PASSES, _SETTLING_WORK = 4, 10, 300_000
# A proof looks so many times, and takes more slack after each few.
_LOOKS, _LOOKS_FOR_A_SLACK, _MORE_SLACK = 15, 3, 1.6
# The sampled steps: for each observation, for each point, and in all. They make at least so many runs.
_STEPS_OF_AN_OBSERVATION, _STEPS_OF_A_POINT, _LEAST_STEPS, _MOST_STEPS = 60, 30, 10_000, 3_000_000
_RUNS = 20
# Where steps are free, a total does not tell waiting from going on. This discount does.
_DISCOUNT_FOR_FREE_STEPS = 1 - 1e-5
# A dead end counts as the loss of so many steps.
_LOST_STEPS = 1e8
_LONGEST_CHAIN, _WORK_OF_A_ROUND, _WORK_OF_A_POINT = 50, 5000, 30


class UpperBound:
    """`estimate` is about the grid's optimum, and `high` is proven.

    `policy` is by (stage, point, o), and `visits` has the share of the steps by (point, o).
    """

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, objective: Objective, observed: Observed
    ) -> None:
        self._world, self._objective, self.grid = world, objective, BeliefGrid(machine)
        self._choices = WorldChoices.of(
            world, machine.quiet_inputs, machine.usual_rewards, objective.discount
        )
        self.can_prove = not objective.may_diverge or self._has_no_free_step()
        if not self.can_prove:
            fixed = machine.quiet_inputs, machine.usual_rewards, _DISCOUNT_FOR_FREE_STEPS
            self._choices = WorldChoices.of(world, *fixed)
        self._background = background_input(world, machine)
        self._values = self.grid.points @ observed.values_by_pair(machine.states, len(world.start))
        self._cost = 0.0 if objective.episodic else observed.optimum.value
        self._length, self._work, self._all_spread = 1.0, 0.0, 0
        self._steps = max(_STEPS_OF_AN_OBSERVATION * len(world.start), _LEAST_STEPS)
        self._most_steps = min(32 * self._steps, _MOST_STEPS)
        self.estimate = self.high = math.inf
        self._machine = self.grid.machine()
        self._raise(self._values, 0)
        self._solve(-math.inf)
        self.dead_ends = np.zeros(machine.states, bool)
        if objective.discount == 1 and not objective.horizon:
            self._shun_dead_ends()

    @property
    def work(self) -> int:
        return int(self._work + self._sweeps.work + self.grid.work)

    @property
    def most_points(self) -> int:
        return MOST_VALUES // len(self._world.start) // (3 if self._objective.horizon else 1)

    @property
    def avoids_dead_ends(self) -> bool:
        """Whether the machine has some, and the runs keep out of them."""
        share = self.visits.sum(axis=1) @ (self.grid.points @ self.dead_ends)
        return bool(self.dead_ends.any() and share < 1e-3)

    def busiest(self, most: int) -> Ints:
        """The points where the runs spend most steps."""
        shares = self.visits.sum(axis=1)
        busy = np.argsort(-shares, kind="stable")[:most]
        return np.union1d(busy[shares[busy] > 0], [self.grid.start])

    def policy_at(self, points: Ints, forbidden: Mask) -> Array:
        """It takes no step that may enter a `forbidden` state of the machine, however unlikely."""
        if not forbidden.any():
            return np.asarray(self.policy[0, points])
        is_risky = self.grid.points @ self.grid.filter.machine.risks_of_entering(forbidden) > 0
        rewards = np.where(
            is_risky, -_LOST_STEPS * np.abs(self._values).max(), self._machine.rewards
        )
        sweeps = Sweeps(self._choices, self._machine._replace(rewards=rewards))
        policy = sweeps.empty_policy(len(self.grid))
        sweeps.back_up(self._values, np.empty_like(self._values), policy)
        return np.asarray(policy[points])

    def refine(self, low: float, most_points: int) -> bool:
        """Returns whether it found new points. The optimum is known to be at least `low`."""
        grid, size = self.grid, len(self.grid)
        growth = _GROWTH_UNDER_A_HORIZON if self._objective.horizon else _GROWTH
        most = min(max(_LEAST_NEW_POINTS, int(growth * size)), most_points - size)
        if most <= 0:
            return False
        if respread := size > _RESPREAD * self._all_spread:
            self._all_spread = size
        old, steps = grid.points, self._steps
        worthy = grid.refine(self._flows, most, respread, self._depth())
        # Longer runs meet rarer posteriors.
        if not worthy or (worthy < most / 2 and steps < STEPS_FOR_WORK * self._sweeps.work / 4):
            self._steps = min(2 * steps, self._most_steps)
        spread = mixtures(grid.points[size:], old, entropies(old))
        self._values = np.vstack([self._values, spread @ self._values])
        self._work += self._sweeps.work
        self._solve(low)
        return len(grid) > size or self._steps > steps

    def prove(self, slack: float) -> None:
        """Lowers `high` to about `estimate + slack`. The more slack, the quicker that is."""
        if self._objective.horizon or not self.can_prove:
            return
        values, given = self._values.copy(), 0.0
        for look in range(_LOOKS):
            if self._objective.episodic:
                self._raise(values, slack - given)
            cost, given = self._cost, slack
            if not self._objective.episodic:
                cost += slack
            elif self._objective.may_diverge:
                cost -= slack / self._length / 4
            self._sweep(values, cost, 2 * _PASSES)
            most = self._residuals(values, cost).max() + cost + self._sweeps.rounding(values)
            self.high = min(self.high, self._bound(values, float(most)))
            if self.high <= self.estimate + 1.5 * slack:
                return
            if (look + 1) % _LOOKS_FOR_A_SLACK == 0:
                slack *= _MORE_SLACK

    def _bound(self, values: Floats, most_residual: float) -> float:
        if not self._objective.episodic:
            return most_residual
        value = self._at_start(values) + self._sweeps.rounding(values)
        if self._objective.may_diverge:
            return value if most_residual < 0 else math.inf
        return value + max(most_residual, 0) / (1 - self._objective.discount)

    def _has_no_free_step(self) -> bool:
        """Whether each choice costs, unless it may bring an event."""
        steps, observations = self._choices.steps, len(self._world.start)
        is_quiet = np.maximum.reduceat(steps.column, steps.starts[:-1]) < observations
        return bool((self._choices.rewards[is_quiet] < 0).all())

    def _shun_dead_ends(self) -> None:
        """A closed class that loses in every step is worth -inf, to which sweeps only creep."""
        machine, residuals = self.grid.filter.machine, self._residuals(self._values, self._cost)
        losses = -residuals[: machine.states, any_in_row(self._world.available)].mean(axis=1)
        edges = owners(machine.starts) // machine.inputs, machine.target
        component = closed_classes(
            sparse.csr_array((machine.probability, edges), (machine.states,) * 2)
        )
        for each in np.unique(component[(component >= 0) & ~machine.terminal]).tolist():
            loss = losses[component == each].mean()
            if loss * self._length > abs(self.estimate) / 10:
                self.dead_ends[component == each] = True
                self._values -= (
                    _LOST_STEPS * loss * (self.grid.points @ (component == each))[:, None]
                )
        if self.dead_ends.any():
            self._raise(self._values, 0)
            self._solve(-math.inf)

    def _at_start(self, values: Floats) -> float:
        return float(self._machine.start @ values @ self._world.start)

    def _raise(self, values: Floats, amount: float) -> None:
        values += amount
        values[self._machine.terminal], values[:, ~any_in_row(self._world.available)] = 0, 0

    def _depth(self) -> int:
        """A belief that changes in each step is worth a point only with those up to the next event."""
        if self._background is None:
            return 1
        usual = self._flows[:, self.grid.filter.input_of_signal == self._background].sum()
        return int(1.5 / max(1 - usual, 1 / _LONGEST_CHAIN))

    def _ranks(self) -> Ints:
        """How many steps with no event lead from each point to further ones. They need its values."""
        if self._background is None:
            return np.zeros(len(self.grid), np.int64)
        grid, after, size = self.grid, self.grid.posteriors, len(self.grid)
        point = grid.point_of_posterior
        goes_on = (grid.filter.input_of_signal[after.signal] == self._background) & (point >= 0)
        goes_on &= point != after.prior
        following = np.full(size + 1, size)
        following[after.prior[goes_on]] = point[goes_on]
        rank = (following < size).astype(np.int64)
        for _ in range(size.bit_length()):
            rank, following = rank + rank[following], following[following]
        return rank[:size]

    def _sweep(self, values: Floats, cost: float, passes: int) -> None:
        """Now and then it takes half a step, or a cycle could pass its values round for ever."""
        for done in range(passes):
            before = values.copy() if done % _PASSES == 2 else None
            self._sweeps.sweep(values, 2 if self._background is None else 1, cost)
            if before is not None:
                values += before
                values /= 2

    def _residuals(self, values: Floats, cost: float, policy: Ints | None = None) -> Floats:
        """They are -inf in the terminal states."""
        residuals = np.empty_like(values)
        self._sweeps.back_up(values, residuals, policy, cost)
        residuals[self._machine.terminal] = -np.inf
        residuals[:, ~any_in_row(self._world.available)] = -np.inf
        residuals -= values
        return residuals

    def _sampled(self) -> Visits:
        steps = min(self._steps + _STEPS_OF_A_POINT * len(self.grid), _MOST_STEPS)
        lengths, discount = (
            np.array([self._objective.horizon or steps // _RUNS]),
            self._choices.discount,
        )
        if discount < 1 and not self._objective.horizon:
            lengths = np.random.default_rng(0).geometric(1 - discount, 5000).clip(max=lengths[0])
        self._work += steps / STEPS_FOR_WORK
        return sampled_visits(self._world, self._machine, self.policy, lengths, steps)

    def _solve(self, low: float) -> None:
        grid, world = self.grid, self._world
        self._machine = grid.machine()
        self._sweeps = Sweeps(self._choices, self._machine)
        horizon = self._objective.horizon
        visits = self._by_backward_induction(horizon) if horizon else self._by_iteration(low)
        shares, size = np.full(len(visits.row), 1 / len(visits.row)), len(grid)
        rows = sparse.csr_array((shares, (visits.state, visits.row)), (size, world.available.size))
        matrix, inputs = world.transitions, self._machine.inputs
        by_input = sparse.csr_array(
            (matrix.data, world.input, matrix.indptr), (rows.shape[1], inputs)
        )
        after, self._flows = grid.posteriors, np.zeros((size, self._machine.signals))
        met = (rows @ by_input).toarray()[after.prior, grid.filter.input_of_signal[after.signal]]
        self._flows[after.prior, after.signal] = met * after.probability
        entries = rows.data, rows.indices // world.available.shape[1], rows.indptr
        self.visits = sparse.csr_array(entries, self._values.shape)
        if horizon:
            stage = visits.step * len(self.policy) // horizon
            self.stages = sparse.csr_array(
                (shares, (visits.state, stage)), (size, len(self.policy))
            )
        grid.values = (arrivals(world, inputs) @ self._values.T).T
        self._work += _WORK_OF_A_ROUND + _WORK_OF_A_POINT * size

    def _by_backward_induction(self, horizon: int) -> Visits:
        """It leaves the sum of some steps' values, to guide the mixtures."""
        stages = min(horizon, _STAGES)
        self.policy, self._values[:] = self._sweeps.empty_policy(stages, len(self.grid)), 0
        later, now, rounding = np.zeros_like(self._values), np.zeros_like(self._values), 0.0
        for step in reversed(range(horizon)):
            # A stage has the policy of its first step.
            stage = step * stages // horizon
            is_first = stage != (step - 1) * stages // horizon
            self._sweeps.back_up(later, now, self.policy[stage] if is_first else None)
            later, now = now, later
            if is_first and stage % 4 == 0:
                self._values += later
                rounding = max(rounding, self._sweeps.rounding(later))
        self.estimate = self._at_start(later)
        self.high = min(self.high, self.estimate + horizon * rounding)
        return self._sampled()

    def _by_iteration(self, low: float) -> Visits:
        """Value iteration is slow to find the values' common level, but the runs' residual tells it."""
        values, passes = self._values, _PASSES
        # A reward's news spreads from high values to low ones, and so all the way in one pass.
        highest = values.max(axis=1, where=any_in_row(self._world.available), initial=-np.inf)
        self._sweeps.sort(-highest, self._ranks())
        self.policy = self._sweeps.empty_policy(1, len(self.grid))
        while True:
            self._sweep(values, self._cost, passes)
            residuals = self._residuals(values, self._cost, self.policy[0])
            visits = self._sampled()
            met = residuals[visits.state, visits.row // self._world.available.shape[1]]
            estimate = self._extrapolated(float(met.mean()), visits, low)
            width = np.clip(estimate - low, 1e-9 * abs(estimate), abs(estimate) / 10)
            # The first runs may not yet have heard of a reward.
            error = np.abs(met).mean() if low > -math.inf else max(residuals.max(), -met.mean())
            if error * self._length <= width / 2:
                self.estimate = estimate
                return visits
            if passes > _MOST_PASSES and self._sweeps.work > _SETTLING_WORK:
                self.estimate = min(self.estimate, estimate + error * self._length)
                return visits
            passes += passes // 2

    def _extrapolated(self, residual: float, visits: Visits, low: float) -> float:
        """The grid's optimum, if the runs met this mean residual."""
        if not self._objective.episodic:
            self._cost = max(self._cost + residual, low)
            return self._cost
        ending, steps = 1 - self._choices.discount, len(visits.row)
        self._length = steps / max(visits.ends + ending * steps, 1e-3)
        value = self._at_start(self._values)
        lacking = max(residual * self._length, low - value if self.can_prove else -math.inf)
        # Where runs end in terminal states, the sweeps carry the level back from those.
        self._raise(self._values, lacking * ending * self._length)
        return value + lacking
