"""Grows a grid of beliefs where they matter, so that its optimum falls towards the true one.

Sampled runs of the grid's best policy show which posteriors are met most, and the grid gains those.
Its values choose the next mixtures (Poupart, Kim and Kim, *Closing the Gap*).
"""

import math

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Objective
from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.interpolation import entropies, mixtures
from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld, arrivals, background_input
from prmdsl.numerics.beliefs.sampled_runs import STEPS_FOR_WORK
from prmdsl.planning.hidden.budget import MOST_BELIEFS, MOST_VALUES
from prmdsl.planning.hidden.grid_solvers import BackwardInduction, GridSolver, ValueIteration
from prmdsl.planning.hidden.observed import Observed
from prmdsl.support.arrays import Floats, Ints, Mask

# The grid's growth in a round. Under a horizon each round starts afresh, so there are fewer.
_LEAST_NEW_POINTS, _GROWTH, _GROWTH_UNDER_A_HORIZON = 20, 0.2, 0.6
# All the posteriors are spread anew each time that the grid has grown by this factor.
_RESPREAD = 1.3
# The sampled steps: for each observation, for each point, and in all. They may double five times.
_STEPS_OF_AN_OBSERVATION, _STEPS_OF_A_POINT = 60, 30
_LEAST_STEPS, _MOST_STEPS, _MOST_FACTOR = 10_000, 3_000_000, 32
# The most steps between two events that the points follow.
_LONGEST_CHAIN = 50
# Runs that spend less than this share of their steps in dead ends are taken to avoid them.
_SELDOM = 1e-3
_WORK_OF_A_ROUND, _WORK_OF_A_POINT = 5000, 30


class UpperBound:
    """`visits` has the shares of the steps by (point, o), and `stages` by (point, stage)."""

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, objective: Objective, observed: Observed
    ) -> None:
        self._world, self._horizon, self.grid = world, objective.horizon, BeliefGrid(machine)
        self.most_points = min(MOST_BELIEFS, MOST_VALUES // len(world.start))
        self.solver: GridSolver
        if self._horizon:
            self.solver = BackwardInduction(world, self.grid, objective.discount, self._horizon)
            self.most_points = min(self.most_points, MOST_VALUES // len(world.start) // 2)
        else:
            self.solver = ValueIteration(world, self.grid, objective, observed)
        self._steps = max(_STEPS_OF_AN_OBSERVATION * len(world.start), _LEAST_STEPS)
        self._most_steps = min(_MOST_FACTOR * self._steps, _MOST_STEPS)
        self._work = self._last_work = self._all_spread = 0
        self._solve(-math.inf)

    @property
    def work(self) -> int:
        return int(self._work + self.solver.work + self.grid.work)

    @property
    def estimate(self) -> float:
        return self.solver.estimate

    @property
    def avoided_states(self) -> Mask:
        """The machine's dead ends, if the runs keep out of them."""
        dead_ends = self.solver.dead_ends
        share = self.visits.sum(axis=1) @ (self.grid.points @ dead_ends)
        return np.asarray(dead_ends & (share < _SELDOM))

    def busiest(self, most: int) -> Ints:
        """The points where the runs spend most steps."""
        shares = self.visits.sum(axis=1)
        busy = np.argsort(-shares, kind="stable")[:most]
        return np.union1d(busy[shares[busy] > 0], [self.grid.start])

    def refine(self, low: float) -> bool:
        """Returns whether another round may help. The optimum is known to be at least `low`."""
        grid, size, solver = self.grid, len(self.grid), self.solver
        growth = _GROWTH_UNDER_A_HORIZON if self._horizon else _GROWTH
        most = min(max(_LEAST_NEW_POINTS, int(growth * size)), self.most_points - size)
        if most <= 0:
            return False
        if respread := size > _RESPREAD * self._all_spread:
            self._all_spread = size
        old, steps = grid.points, self._steps
        candidates = grid.refine(self._flows, most, respread, self._depth())
        # Longer runs meet rarer posteriors, but should stay a small part of a round.
        is_cheap = 4 * steps / STEPS_FOR_WORK < self._last_work
        if not candidates or (candidates < most / 2 and is_cheap):
            self._steps = min(2 * steps, self._most_steps)
        spread = mixtures(grid.points[size:], old, entropies(old))
        solver.values = np.vstack([solver.values, spread @ solver.values])
        self._solve(low)
        return len(grid) > size or self._steps > steps

    def _depth(self) -> int:
        """A belief that changes in each step is worth a point only with those that follow it."""
        bayes = self.grid.filter
        if (background := background_input(self._world, bayes.machine)) is None:
            return 1
        events = 1 - self._flows[:, bayes.input_of_signal == background].sum()
        return int(1.5 / max(events, 1 / _LONGEST_CHAIN))

    def _solve(self, low: float) -> None:
        grid, world, solver, before = self.grid, self._world, self.solver, self.solver.work
        steps = min(self._steps + _STEPS_OF_A_POINT * len(grid), _MOST_STEPS)
        visits, (observations, actions) = solver.solve(low, steps), world.available.shape

        def shares(column: Ints, columns: int) -> sparse.csr_array:
            entries = np.full(steps, 1 / steps), (visits.state, column)
            return sparse.csr_array(entries, (len(grid), columns))

        self.visits = shares(visits.row // actions, observations)
        if self._horizon:
            stages = len(solver.policy)
            self.stages = shares(visits.step * stages // self._horizon, stages)
        self._flows = self._signal_flows(shares(visits.row, world.available.size))
        grid.values = (arrivals(world, grid.filter.machine.inputs) @ solver.values.T).T
        self._work += _WORK_OF_A_ROUND + _WORK_OF_A_POINT * len(grid)
        self._last_work = int(solver.work - before)

    def _signal_flows(self, rows: sparse.csr_array) -> Floats:
        """By (point, signal), from the shares of the world's rows."""
        bayes, after, matrix = self.grid.filter, self.grid.posteriors, self._world.transitions
        entries = matrix.data, self._world.input, matrix.indptr
        inputs = rows @ sparse.csr_array(entries, (matrix.shape[0], bayes.machine.inputs))
        met = inputs.toarray()[after.prior, bayes.input_of_signal[after.signal]]
        flows = np.zeros((len(self.grid), bayes.machine.signals))
        flows[after.prior, after.signal] = met * after.probability
        return flows
