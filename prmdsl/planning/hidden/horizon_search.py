"""Searches for a good controller under a horizon, with no proof.

Its memory has a state for each of the grid's busiest points, and rounds each posterior to one of
them. Backward induction on the true machine then finds the action that is best for each point at
each step. That table is large, so the controller keeps what sampled runs need of it.
"""

import numpy as np

from prmdsl.language.ir.objectives import Objective
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.controller_sweeps import ControllerSweeps
from prmdsl.numerics.beliefs.interpolation import nearest
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld, arrivals
from prmdsl.numerics.beliefs.sampled_runs import Visits, sampled_visits
from prmdsl.planning.hidden.upper_bound import UpperBound
from prmdsl.support.arrays import Array, Floats

_FIRST_POINTS, _GROWTH, _PROGRESS = 40, 2, 0.03
# To choose the links, it keeps the values of so many steps, and samples so many for each point.
_STAGES, _STEPS_OF_A_POINT = 20, 1000
# The most states of memory, and the most entries of their table and of their values.
_MOST_POINTS, _MOST_ENTRIES, _MOST_VALUES = 3000, 300_000_000, 15_000_000
# A table with no more changes than this is kept whole.
_FEW_CHANGES, _SAMPLED_STEPS = 100_000, 4_000_000


class HorizonSearch:
    """`value` is about what its controller earns. `failures` counts the last rounds with no gain."""

    def __init__(self, world: SeenWorld, machine: HiddenMachine, objective: Objective) -> None:
        assert objective.horizon
        self._world, self._machine = world, machine
        self._horizon, self._discount = objective.horizon, objective.discount
        most = min(_MOST_ENTRIES // self._horizon, _MOST_VALUES // machine.states) // len(
            world.start
        )
        self._most = min(most, _MOST_POINTS)
        self._points, self.failures, self.work, self.value = _FIRST_POINTS, 0, 0, -np.inf

    def improve(self, upper: UpperBound, gap: float) -> None:
        points = upper.grid.points[upper.busiest(min(self._points, self._most))]
        before, grid = self.value, BeliefGrid(self._machine, points, complete=True)
        memory = grid.memory(nearest(grid.posteriors.beliefs, grid.points))
        table = np.zeros((self._horizon, len(grid), len(self._world.start)), upper.policy.dtype)
        values = self._plan(grid, memory, table)
        self._plan(grid, self._relinked(grid, memory, table, values), np.zeros_like(table))
        helped = not self.value - before <= _PROGRESS * (upper.estimate - self.value)
        self.failures = 0 if helped else self.failures + 1
        self._points = min(_GROWTH * self._points, len(upper.grid))

    def _plan(self, grid: BeliefGrid, memory: Memory, table: Array) -> Floats:
        """Fills the table by (step, point, o). Returns the values by (input, point, stage, q)."""
        world, machine, stages = self._world, self._machine, min(self._horizon, _STAGES)
        sweeps = ControllerSweeps(world, machine, memory.following, self._discount)
        beliefs, shares = grid.points.toarray(), arrivals(world, machine.inputs).toarray()
        values = np.zeros((machine.inputs, len(grid), stages, machine.states))
        middles = ((np.arange(stages) + 0.5) * self._horizon / stages).astype(int).tolist()
        for step in reversed(range(self._horizon)):
            if step in middles:
                values[:, :, middles.index(step)] = (shares @ sweeps.values).swapaxes(0, 1)
            table[step] = sweeps.best_actions(beliefs)
        self.work += int(sweeps.work)
        if (value := sweeps.at_start(memory.start)) > self.value:
            self.value, self._best = value, (grid, memory, table)
        return values

    def _sampled(self, grid: BeliefGrid, memory: Memory, table: Array, steps: int) -> Visits:
        after = grid.posteriors
        machine = grid.machine(memory.following[after.prior, after.signal])
        self.work += steps // 10
        return sampled_visits(self._world, machine, table, np.array([self._horizon]), steps)

    def _relinked(self, grid: BeliefGrid, memory: Memory, table: Array, values: Floats) -> Memory:
        """Each posterior that is no point goes to the state that earns most from it, when it comes."""
        visits, after = (
            self._sampled(grid, memory, table, _STEPS_OF_A_POINT * len(grid)),
            grid.posteriors,
        )
        stages = values.shape[2]
        times = np.full((len(grid), stages), 1e-3)
        np.add.at(times, (visits.state, visits.step * stages // self._horizon), 1)
        following, input = memory.following.copy(), grid.filter.input_of_signal[after.signal]
        is_rounded = grid.point_of_posterior < 0
        for each in np.unique(input[is_rounded]).tolist():
            rows = np.flatnonzero(is_rounded & (input == each))
            weights = times[after.prior[rows], :, None] * after.beliefs[rows].toarray()[:, None]
            scores = np.tensordot(weights, values[each], ((1, 2), (1, 2)))
            following[after.prior[rows], after.signal[rows]] = scores.argmax(axis=1)
        return Memory(following, memory.start)

    def controller(self, least: float) -> tuple[StepPolicy, Memory]:
        grid, memory, table = self._best
        flat = table.reshape(self._horizon, -1)
        if (
            sum(np.count_nonzero(a != b) for a, b in zip(flat, flat[1:], strict=False))
            <= _FEW_CHANGES
        ):
            return StepPolicy.of(flat.astype(np.int16)), memory
        visits = self._sampled(grid, memory, table, _SAMPLED_STEPS)
        pair = visits.state * table.shape[2] + visits.row // self._world.available.shape[1]
        pair, step = np.divmod(np.unique(pair * self._horizon + visits.step), self._horizon)
        action = flat[step, pair]
        is_first = np.diff(pair, prepend=-1) > 0
        changes = np.flatnonzero(is_first | (np.diff(action.astype(np.int64), prepend=0) != 0))
        # Where no run came, a state acts as at the step when it is busiest.
        counts = np.bincount(
            visits.state * self._horizon + visits.step, minlength=table[:, :, 0].size
        )
        usual = table[counts.reshape(len(grid), -1).argmax(axis=1), np.arange(len(grid))].ravel()
        others = np.setdiff1d(np.arange(len(usual)), pair)
        return StepPolicy.of_changes(
            self._horizon,
            np.append(pair[changes], others),
            np.append(np.where(is_first, 0, step)[changes], 0 * others),
            np.append(action[changes], usual[others]),
        ), memory

    def repair(self) -> None:
        pass
