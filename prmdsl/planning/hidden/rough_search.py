"""Runs the point-based search for any objective and world, and bounds what it finds in a large one.

The search needs a discount, so one stands in for the objective. A large world is replaced by its
abstraction. The beliefs found there are then swept over the whole world, which proves an upper
bound, and shows better options.
"""

import math

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Objective
from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld
from prmdsl.numerics.beliefs.product_sweeps import Sweeps
from prmdsl.numerics.progress import report_gap, unwatched
from prmdsl.planning.hidden.abstraction import Abstraction
from prmdsl.planning.hidden.budget import MOST_BELIEFS, NO_ROOM, STALLED, Budget
from prmdsl.planning.hidden.controlled import LARGEST_DISCOUNT
from prmdsl.planning.hidden.lifting import lifted
from prmdsl.planning.hidden.point_based import PointBased
from prmdsl.planning.hidden.policy_graph import node_size
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.errors import ConvergenceError

# The most pairs of a belief and an observation to sweep, and the most nodes of a controller.
_MOST_SWEPT, _MOST_NODES, _LEAST_NODES = 50_000_000, 400, 8
# The search's share of the gap, the sweeps' share of what is left, and their tolerance's of that.
_AIM, _SLACK, _TOLERANCE = 0.75, 0.5, 0.3
# The share of what is then left that may go to a smaller controller.
_SPARED = 0.6
# Sweeps that do not settle after so many go on with more slack, up to so many times.
_SWEEPS, _MORE_SLACK, _STAGES, _MOST_SWEEPINGS = 100, 1.8, 6, 3
# Each time that the work has grown by a factor, so many points are solved for so many options.
_REPRICE, _PRICED, _NEW_OPTIONS, _LEAST_GAIN = 1.5, 300, 8, 1e-4


class RoughSearch:
    """`high` is proven, if it is finite. Nothing else is."""

    def __init__(
        self,
        world: SeenWorld,
        machine: HiddenMachine,
        objective: Objective,
        policies: Ints,
        room: int,
    ) -> None:
        """`policies` are by (any number, o), and may be good options. `room` is in transitions."""
        self._world, self._machine, self._objective = world, machine, objective
        discount = min(
            objective.discount * (1 - 1 / (objective.horizon or math.inf)), LARGEST_DISCOUNT
        )
        self._unit = 1.0 if objective.episodic else 1 - discount
        self.most_nodes = int(np.clip(room / node_size(world, machine), _LEAST_NODES, _MOST_NODES))
        passing = machine.signals_of(machine.quiet_inputs)
        with unwatched():
            self.small = small = Abstraction.of(world, machine, discount)
            if small:
                small.add(policies)
                world, passing = small.world, small.passing
            self._search = PointBased(world, machine, discount, passing, self.most_nodes)
        self._room, self.high = room, math.inf
        self._is_swept = bool(small and small.is_quiet and self._can_sweep())
        # Whether a search of the whole world under the true objective would find no more.
        self.is_faithful = self._is_swept or not (small or objective.horizon)

    @property
    def grid(self) -> BeliefGrid:
        return self._search.grid

    @property
    def bounds(self) -> tuple[float, float]:
        """As the search itself sees them."""
        return self._search.best.value * self._unit, self._search.high * self._unit

    def controller(self, gap: float) -> tuple[Ints, Memory]:
        """The actions by (node, o), and the memory."""
        best = self._search.best
        if not self.small:
            best = best.reachable_part()
            return best.actions, best.memory
        # In a large world each node is dear to evaluate, so it spends some of what the gap leaves.
        low = self.bounds[0]
        spare = (
            gap * min(abs(low), abs(self.high)) - (self.high - low) if self.high < math.inf else 0
        )
        with unwatched():
            return lifted(
                self.small, self._search.smallest(best.value - _SPARED * spare / self._unit)
            )

    def run(self, gap: float, budget: Budget) -> str:
        """Returns why it stopped, if that was short of the gap."""
        try:
            return self._run(gap, budget)
        except ConvergenceError:
            self.is_faithful = False
            return ""

    def _run(self, gap: float, budget: Budget) -> str:
        if not self._is_swept:
            return self._searched(_AIM * gap, budget)
        aim = _AIM * gap
        for _ in range(_MOST_SWEEPINGS):
            obstacle = self._searched(aim, budget)
            self._sweep(gap)
            low, high = self.bounds
            allowed = gap * min(abs(low), abs(high))
            if self.high - low <= allowed:
                return ""
            if obstacle or self.high == math.inf or not allowed:
                break
            aim = _AIM * gap * max(1 - (self.high - high) / allowed, 0.5)
            aim = min(aim, _AIM * gap * (high - low) / allowed)
        self.is_faithful = self.high - high <= high - low
        return obstacle

    def _searched(self, gap: float, budget: Budget) -> str:
        search, priced = self._search, 0
        while True:
            aim = 0 if budget.is_slight and not self.small else gap
            is_done = search.is_within(aim) or self.bounds[1] <= budget.enough
            before = search.work
            size = search.size / len(search.grid)
            most = min(MOST_BELIEFS, _MOST_SWEPT // len(self._world.start), int(self._room / size))
            with unwatched():
                if self._is_swept and search.work > (1.05 if is_done else _REPRICE) * priced:
                    self._add_options()
                    priced, has_moved = search.work, True
                elif is_done:
                    return ""
                else:
                    has_moved = search.advance(aim, most)
            low, high = self.bounds
            if high > low:
                report_gap(high - low)
            obstacle = budget.spend(search.work - before, high - low, len(search.grid))
            if not has_moved:
                return NO_ROOM if len(search.grid) >= most else STALLED
            if obstacle:
                return obstacle

    def _can_sweep(self) -> bool:
        """A total needs a cost for each step between events."""
        world, machine, objective = self._world, self._machine, self._objective
        if not objective.may_diverge:
            return not objective.horizon
        matrix = world.transitions
        paid = matrix.data * machine.usual_rewards[world.input], matrix.indices, matrix.indptr
        events = ~machine.quiet_inputs[world.input], matrix.indices, matrix.indptr
        rewards = world.rewards.ravel() + sparse.csr_array(paid, matrix.shape).sum(axis=1)
        is_quiet = sparse.csr_array(events, matrix.shape).sum(axis=1) == 0
        return bool((rewards[is_quiet & world.available.ravel()] < 0).all())

    def _known(self) -> Floats:
        """The search's values, or for the average reward its bias."""
        return self._search.values - (0 if self._objective.episodic else self._search.high)

    def _sweeps(self) -> tuple[Sweeps, float, float]:
        """From the search's values. With the cost of a step, and the number of steps that count."""
        assert self.small
        search, world, objective = self._search, self._world, self._objective
        machine, known = search.grid.machine(), self._known()
        # Sweeps only raise a value, so those away from the places start far below.
        longest = len(world.start) * (abs(world.rewards).max() + abs(machine.rewards).max())
        values = np.full((machine.states, len(world.start)), known.min() - longest)
        values[:, self.small.places] = known[:, 2:]
        quiet, usual = self._machine.quiet_inputs, self._machine.usual_rewards
        sweeps = Sweeps(world, machine, quiet, usual, values)
        steps = search.visits.sum() if objective.may_diverge else 1 / (1 - objective.discount or 1)
        return sweeps, 0 if objective.episodic else self.bounds[1], max(steps, 1)

    def _add_options(self) -> None:
        """Those that gain most, among the best policies of the points that were lately busy."""
        assert self.small
        search, (sweeps, cost, steps) = self._search, self._sweeps()
        busy = np.sort(np.argsort(-search.recent.sum(axis=1), kind="stable")[:_PRICED])
        least = _LEAST_GAIN * abs(self.bounds[1]) / steps
        sweeps.raise_once(busy, self._objective.discount, cost, least)
        values = sweeps.values[busy]
        found = np.column_stack(
            [values @ self._world.start, 0 * busy, values[:, self.small.places]]
        )
        gains = (found - self._known()[busy]).clip(min=0) * search.recent[busy]
        best = np.argsort(-gains.sum(axis=1), kind="stable")[:_NEW_OPTIONS]
        gains = gains[best]
        if self.small.add(sweeps.policy[busy[best]], gains > gains.max(axis=1, keepdims=True) / 10):
            search.use(self.small.world)

    def _sweep(self, gap: float) -> None:
        """Updates `high`. Slack makes that quick, so it takes much of what the gap leaves."""
        (sweeps, cost, steps), objective = self._sweeps(), self._objective
        low, high = self.bounds
        room = max(
            gap * min(abs(low), abs(high)) - (high - low), (high - low) / 8, 1e-7 * abs(high)
        )
        slack = _SLACK * room / steps
        start = self._search.grid.machine().start
        for _ in range(_STAGES):
            paid = cost + slack * (-1 if objective.may_diverge else 1 - _TOLERANCE)
            if sweeps.settle(objective.discount, paid, _TOLERANCE * slack, _SWEEPS):
                most = paid + _TOLERANCE * slack + sweeps.rounding
                value = float(start @ sweeps.values @ self._world.start) + sweeps.rounding
                if not objective.episodic:
                    self.high = min(self.high, most)
                elif objective.discount < 1:
                    self.high = min(self.high, value + most / (1 - objective.discount))
                elif most < 0:
                    self.high = min(self.high, value)
                return
            slack *= 1 if objective.may_diverge else _MORE_SLACK
