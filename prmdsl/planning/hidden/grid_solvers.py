"""Solves the product of the world and a grid of beliefs roughly, and bounds its optimum.

Take values V with `r + discount * P V - V <= c` for every state and action. Then no gain is above
c, and no discounted value is above `V + c / (1 - discount)`. If c is negative, no total is above V.
Sampled runs speed the solver up, but no bound rests on them.
"""

import abc
import math

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Objective
from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.process import SeenWorld, background_input
from prmdsl.numerics.beliefs.product_sweeps import Sweeps
from prmdsl.numerics.beliefs.sampled_runs import STEPS_FOR_WORK, Visits, sampled_visits
from prmdsl.numerics.beliefs.world_choices import WorldChoices
from prmdsl.numerics.graphs import closed_classes
from prmdsl.planning.hidden.observed import Observed
from prmdsl.support.arrays import Array, Floats, Ints, Mask, any_in_row, owners

# Under a horizon: the most steps whose policy is kept, and one in so many guides mixtures.
_STAGES, _GUIDING = 40, 4
# The passes before the first look at the residual. They grow up to a limit, or for so much work.
_PASSES, _MOST_PASSES, _SETTLING_WORK = 4, 10, 300_000
# A proof looks so many times, and takes more slack after each few.
_LOOKS, _LOOKS_FOR_A_SLACK, _MORE_SLACK = 15, 3, 1.6
# The fewest runs into which the sampled steps are cut, and the lengths that are drawn for them.
_RUNS, _LENGTHS = 20, 5000
# Where a cycle is free, a total does not tell waiting from going on. This discount does.
DISCOUNT_FOR_TOTALS = 1 - 1e-6
# A dead end counts as the loss of so many steps.
_LOST_STEPS = 1e8


class GridSolver(abc.ABC):
    """`values` is by (point, o), and `policy` by (stage, point, o). The grid may grow.

    `estimate` is about the grid's optimum, and `high` is proven. `work` is in microseconds.
    """

    def __init__(self, world: SeenWorld, grid: BeliefGrid, discount: float) -> None:
        self._world, self._grid, self._hidden = world, grid, grid.filter.machine
        self._goes_on, self._choices = any_in_row(world.available), self._choices_for(discount)
        self._machine, self._work = grid.machine(), 0.0
        self._sweeps = Sweeps(self._choices, self._machine)
        self.values = np.zeros((len(grid), len(world.start)))
        self.policy = self._sweeps.empty_policy(1, len(grid))
        self.estimate = self.high = math.inf
        self.can_prove, self.dead_ends = True, np.zeros(self._hidden.states, bool)

    @property
    def work(self) -> float:
        return self._work + self._sweeps.work

    def solve(self, low: float, steps: int) -> Visits:
        """Returns so many sampled steps of the policy. The optimum is at least `low`."""
        self._machine, self._work = self._grid.machine(), self.work
        self._sweeps = Sweeps(self._choices, self._machine)
        return self._solve(low, steps)

    @abc.abstractmethod
    def _solve(self, low: float, steps: int) -> Visits: ...

    @abc.abstractmethod
    def prove(self, slack: float) -> None:
        """Lowers `high` to about `estimate + slack`. The more slack, the quicker that is."""

    def policy_at(self, points: Ints, forbidden: Mask) -> Array:
        """It takes no step that may enter a `forbidden` state of the machine, however unlikely."""
        if not forbidden.any():
            return np.asarray(self.policy[0, points])
        is_risky = self._grid.points @ self._hidden.risks_of_entering(forbidden) > 0
        penalty = -_LOST_STEPS * np.abs(self.values).max()
        rewards = np.where(is_risky, penalty, self._machine.rewards)
        sweeps = Sweeps(self._choices, self._machine._replace(rewards=rewards))
        policy = sweeps.empty_policy(len(self._grid))
        sweeps.back_up(self.values, np.empty_like(self.values), policy)
        return np.asarray(policy[points])

    def _choices_for(self, discount: float) -> WorldChoices:
        hidden = self._hidden
        return WorldChoices.of(self._world, hidden.quiet_inputs, hidden.usual_rewards, discount)

    def _at_start(self, values: Floats) -> float:
        return float(self._machine.start @ values @ self._world.start)

    def _sampled(self, lengths: Ints, steps: int) -> Visits:
        self._work += steps / STEPS_FOR_WORK
        return sampled_visits(self._world, self._machine, self.policy, lengths, steps)


class BackwardInduction(GridSolver):
    """Its `values` are the sum of some steps' values, which is enough to choose mixtures."""

    def __init__(self, world: SeenWorld, grid: BeliefGrid, discount: float, horizon: int) -> None:
        super().__init__(world, grid, discount)
        self._horizon = horizon

    def _solve(self, low: float, steps: int) -> Visits:
        horizon, stages = self._horizon, min(self._horizon, _STAGES)
        self.policy, rounding = self._sweeps.empty_policy(stages, len(self._grid)), 0.0
        self.values, later, now = (np.zeros_like(self.values) for _ in range(3))
        for step in reversed(range(horizon)):
            # A stage has the policy of its first step.
            stage = step * stages // horizon
            is_first = stage != (step - 1) * stages // horizon
            self._sweeps.back_up(later, now, self.policy[stage] if is_first else None)
            later, now = now, later
            rounding += self._sweeps.rounding(later)
            if is_first and stage % _GUIDING == 0:
                self.values += later
        self.estimate = self._at_start(later)
        self.high = min(self.high, self.estimate + 2 * rounding)
        return self._sampled(np.array([horizon]), steps)

    def prove(self, slack: float) -> None:
        """Each solve is its own proof."""


class ValueIteration(GridSolver):
    """For the average reward, each step pays the gain as a cost, and the values are a bias."""

    def __init__(
        self, world: SeenWorld, grid: BeliefGrid, objective: Objective, observed: Observed
    ) -> None:
        super().__init__(world, grid, objective.discount)
        if objective.may_diverge and observed.has_free_cycles:
            self.can_prove, self._choices = False, self._choices_for(DISCOUNT_FOR_TOTALS)
        self._objective, self._background = objective, background_input(world, self._hidden)
        self.values = grid.points @ observed.values_by_pair(self._hidden.states, len(world.start))
        self._raise(self.values, 0)
        self._observed_optimum = observed.optimum.value
        self._highest_rewards = observed.highest_rewards(self._hidden.states)
        self._cost = 0.0 if objective.episodic else self._observed_optimum
        # The steps over which a residual adds up. For the average reward, that is one.
        self._length = 1.0

    def prove(self, slack: float) -> None:
        if not self.can_prove:
            return
        values, raised = self.values.copy(), 0.0
        for look in range(1, _LOOKS + 1):
            if self._objective.episodic:
                self._raise(values, slack - raised)
                # A total needs residuals below 0, so each step gets a bonus.
                cost = -slack / self._length / 4 if self._objective.may_diverge else 0.0
            else:
                cost = self._cost + slack
            self._sweep(values, cost, 2 * _PASSES)
            most = float(self._residuals(values, cost).max()) + cost
            self.high = min(self.high, self._bound(values, most, cost))
            if self.high <= self.estimate + 1.5 * slack:
                return
            raised, slack = slack, slack * (1 if look % _LOOKS_FOR_A_SLACK else _MORE_SLACK)

    def _bound(self, values: Floats, residual: float, cost: float) -> float:
        rounding = self._sweeps.rounding(values, abs(cost) + abs(residual))
        residual, value = residual + rounding, self._at_start(values) + rounding
        if not self._objective.episodic:
            return residual
        if self._objective.may_diverge:
            return value if residual < 0 else math.inf
        return value + max(residual, 0) / (1 - self._objective.discount)

    def _solve(self, low: float, steps: int) -> Visits:
        is_first, visits = self.estimate == math.inf, self._iterate(low, steps)
        if is_first and self._objective.discount == 1 and self._shun_dead_ends():
            return self._iterate(low, steps)
        return visits

    def _iterate(self, low: float, steps: int) -> Visits:
        """Until the residuals on the runs are small beside what is left of the gap."""
        values, passes, discount = self.values, _PASSES, self._choices.discount
        # The news of a reward spreads from high values to low ones, and so far in a single pass.
        self._sweeps.sort(-values.max(axis=1, where=self._goes_on, initial=-np.inf), self._ranks())
        self.policy = self._sweeps.empty_policy(1, len(self._grid))
        lengths = np.array([steps // _RUNS])
        if discount < 1:
            lengths = np.random.default_rng(0).geometric(1 - discount, _LENGTHS).clip(max=lengths)
        while True:
            self._sweep(values, self._cost, passes)
            residuals = self._residuals(values, self._cost, self.policy[0])
            visits = self._sampled(lengths, steps)
            met = residuals[visits.state, visits.row // self._world.available.shape[1]]
            estimate = self._extrapolated(float(met.mean()), visits, low)
            width = np.clip(estimate - low, 1e-9 * abs(estimate), abs(estimate) / 10)
            # The first runs may not yet have heard of a reward.
            error = np.abs(met).mean() if low > -math.inf else max(residuals.max(), -met.mean())
            if error * self._length <= width / 2:
                self.estimate = estimate
                return visits
            if passes > _MOST_PASSES and self._sweeps.work > _SETTLING_WORK:
                # An estimate that has not settled may be far too low.
                self.estimate = estimate if self.estimate == math.inf else self.estimate
                return visits
            passes += passes // 2

    def _extrapolated(self, residual: float, visits: Visits, low: float) -> float:
        """Sweeps are slow to find the values' common level, but the mean residual tells it."""
        if not self._objective.episodic:
            self._cost = min(max(self._cost + residual, low), self._observed_optimum)
            return self._cost
        ending, steps = 1 - self._choices.discount, len(visits.row)
        self._length = steps / max(visits.ends + ending * steps, 1e-3)
        # A run that is cut short may be waiting for ever, even if many others end.
        runs, cut = (
            np.count_nonzero(visits.step == 0),
            np.count_nonzero(visits.step == steps // _RUNS - 1),
        )
        if ending:
            self._length = max(self._length, cut / runs / ending)
        value = self._at_start(self.values)
        lacking = max(residual * self._length, low - value if self.can_prove else -math.inf)
        lacking = min(lacking, self._observed_optimum - value)
        # Where runs end in terminal states, the sweeps carry the level back from those.
        self._raise(self.values, lacking * ending * self._length)
        return value + lacking

    def _shun_dead_ends(self) -> bool:
        """A closed class that loses in every step is worth -inf, to which sweeps only creep."""
        machine, residuals = self._hidden, self._residuals(self.values, self._cost)
        losses = -residuals[: machine.states, self._goes_on].mean(axis=1)
        edges = owners(machine.starts) // machine.inputs, machine.target
        graph = sparse.csr_array((machine.probability, edges), (machine.states,) * 2)
        component = closed_classes(graph)
        for each in np.unique(component[(component >= 0) & ~machine.terminal]).tolist():
            states = component == each
            loss, highest = losses[states].mean(), self._highest_rewards[states].max()
            # Sweeps may hide a loss from the residuals, but the rewards show it if no run ends.
            if self._goes_on.all() and np.isfinite(highest):
                loss = max(loss, self._cost - highest)
            if loss * self._length > abs(self.estimate) / 10:
                self.dead_ends |= states
                self.values -= _LOST_STEPS * loss * (self._grid.points @ states)[:, None]
        self._raise(self.values, 0)
        return bool(self.dead_ends.any())

    def _raise(self, values: Floats, amount: float) -> None:
        """Terminal states keep the value 0."""
        values += amount
        values[self._machine.terminal], values[:, ~self._goes_on] = 0, 0

    def _ranks(self) -> Ints:
        """For each point, the steps with no event that lead on to further points."""
        grid, after, size = self._grid, self._grid.posteriors, len(self._grid)
        point, input = grid.point_of_posterior, grid.filter.input_of_signal[after.signal]
        goes_on = (input == self._background) & (point >= 0) & (point != after.prior)
        following = np.full(size + 1, size)
        following[after.prior[goes_on]] = point[goes_on]
        rank = (following < size).astype(np.int64)
        for _ in range(size.bit_length()):  # Each turn doubles the steps that are counted.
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

    def _residuals(self, values: Floats, cost: float, policy: Array | None = None) -> Floats:
        """They are -inf in the terminal states."""
        residuals = np.empty_like(values)
        self._sweeps.back_up(values, residuals, policy, cost)
        residuals[self._machine.terminal], residuals[:, ~self._goes_on] = -np.inf, -np.inf
        residuals -= values
        return residuals
