"""Closes in on the best controller from both sides, with proofs.

Each round solves the product of the world and a grid of beliefs, which gives an upper bound. The
same policy, with each belief rounded to one point, is a controller, and what that earns on the true
machine is a lower bound. The grid then gains the posteriors that either of the two meets most.

If the beliefs are few, the grid has them all. Otherwise a point-based search comes first, and
mostly leaves little for the rounds to do.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Objective
from prmdsl.model.controller import Alphabet, Controller, stationary
from prmdsl.model.policies import Deterministic
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.bayes import BayesFilter
from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.interpolation import nearest
from prmdsl.numerics.beliefs.process import (
    HiddenMachine,
    Joint,
    Memory,
    SeenWorld,
    TooLargeError,
    join,
)
from prmdsl.numerics.progress import report_gap, unwatched
from prmdsl.numerics.total_reward import DivergenceError
from prmdsl.planning.hidden.budget import (
    DEAD_END,
    MOST_BELIEFS,
    MOST_TRANSITIONS,
    MOST_WORK,
    NO_ROOM,
    STALLED,
    Budget,
)
from prmdsl.planning.hidden.controlled import (
    Controlled,
    as_product,
    controlled,
    restarting_in_traps,
)
from prmdsl.planning.hidden.earnings import Earnings, earnings_of, earnings_on
from prmdsl.planning.hidden.observed import Observed
from prmdsl.planning.hidden.point_based import PointBased
from prmdsl.planning.methods import solve_product
from prmdsl.support.arrays import Floats, Ints, any_in_row, owners
from prmdsl.support.errors import ConvergenceError

# The share of the cap on memory to plan for, as a product's size is known only once it is built.
_FULL = 0.9
_WORK_OF_A_ROUND = 40_000
# A round on so few transitions is worth the slack that it takes off the sweeps' bound.
_CHEAP_ROUND = 300_000
# If the beliefs are finite, and give no more transitions than this, they are all taken at once.
_MOST_LISTED_TRANSITIONS = 2_000_000
# If they are endless, but a long listing has so few beliefs and transitions, that is tried first.
_FEW_BELIEFS, _TINY_ROUND = 400, 20_000
_LEAST_NEW_POINTS, _GROWTH = 20, 0.4
# Bounds this close are as good as exact, as a share of the optimum.
_EXACT = 1e-9
_MOST_REPAIRS = 8
# The point-based search takes every step of a horizon, while the solver stops once values settle.
_LONGEST_HORIZON = 20_000
# The share of a value by which a search under a discount near 1 may be wrong.
_DISCOUNTING = 1e-3


class _Best(NamedTuple):
    """`visited` has the states of memory that a run needs. They may stand for `points`."""

    controller: Controller
    earnings: Earnings
    visited: Ints
    points: sparse.csr_array | None


class Search:
    """Its controller earns at least `low`, and no agent that sees only signals more than `high`.

    `obstacle` says why it stopped, if that was short of the gap.
    """

    def __init__(
        self,
        world: SeenWorld,
        machine: HiddenMachine,
        objective: Objective,
        observed: Observed | None = None,
        most_work: int = MOST_WORK,
    ) -> None:
        self._world, self._machine, self._objective = world, machine, objective
        if observed is None:
            product = as_product(join(world, machine))
            observed = Observed(product, *solve_product(product, objective))
        self.low, self.high, self.obstacle = -math.inf, observed.optimum.bounds[1], ""
        self._observed, self._has_good_controller, self._has_dead_ends = observed, False, False
        self._losses = observed.losses((machine.states, world.available.size))
        self._negligible = observed.negligible
        self.budget, self._moving_on = Budget(most_work), False
        self._best: _Best | None = None
        size = max(world.transitions.nnz, 1)
        most = min(min(_MOST_LISTED_TRANSITIONS, most_work) // size, MOST_BELIEFS)
        listed, self._is_listed = BayesFilter(machine).listed_beliefs(most, objective.horizon)
        self._is_nearly_listed = listed.shape[0] <= min(most, _FEW_BELIEFS, _TINY_ROUND // size)
        is_used = self._is_listed or self._is_nearly_listed
        self._grid = BeliefGrid(machine, listed if is_used else None, complete=is_used)

    @property
    def earnings(self) -> Earnings:
        assert self._best
        return self._best.earnings

    def is_within(self, gap: float, high: float | None = None) -> bool:
        low, high = self.low, self.high if high is None else high
        if not math.isfinite(high - low):
            return low == high
        allowed = max(gap * min(abs(low), abs(high)), _EXACT * abs(high), self._negligible)
        return high - low <= allowed

    def _is_done(self, gap: float) -> bool:
        is_close = self.is_within(0 if self.budget.is_slight else gap)
        return is_close or self.high <= self.budget.enough

    def run(self, gap: float) -> None:
        if self._is_listed or not self._is_settled_first(gap):
            self._run_rounds(gap)
        if self._has_dead_ends and not self.is_within(1):
            self.obstacle = DEAD_END

    def _is_settled_first(self, gap: float) -> bool:
        if self._is_nearly_listed:
            with unwatched():
                self._round(gap)
            if self.is_within(0):
                return True
            self._grid = BeliefGrid(self._machine)
        with contextlib.suppress(ConvergenceError, TooLargeError, MemoryError):
            return self._search_points(gap)
        return False

    def _run_rounds(self, gap: float) -> None:
        while True:
            try:
                with unwatched():
                    runs, work = self._round(gap)
            except (TooLargeError, MemoryError):
                if self._best:
                    self.obstacle = NO_ROOM
                    return
                if len(self._grid) <= self._machine.states + 1:
                    raise
                self._grid = BeliefGrid(self._machine)
                continue
            width = self.high - self.low
            self.obstacle = self.budget.spend(work, width, len(self._grid)) or self.obstacle
            if self._is_done(gap):
                return
            if math.isfinite(width):
                report_gap(width)
            if obstacle := self.obstacle or self._refine(runs):
                self.obstacle = obstacle
                return
            del runs  # They would take memory from the next round.

    def _search_points(self, gap: float) -> bool:
        """Returns whether that settled the matter. If not, it leaves a grid for the rounds."""
        world, machine, size = self._world, self._machine, self._world.transitions.nnz
        # It pairs every belief with every observation.
        if len(machine.target) * size > MOST_TRANSITIONS * machine.inputs:
            return False
        if (self._objective.horizon or 0) > _LONGEST_HORIZON:
            return False
        found = PointBased(world, machine, self._objective, self._observed)

        def is_good() -> bool:
            self._evaluate(found, gap)
            return self.is_within(gap)

        obstacle, upper = found.run(gap, self.budget, is_good), found.upper
        self.high = min(self.high, upper.solver.high)
        with unwatched():
            self._has_good_controller = self._evaluate(found, gap)
        self._has_dead_ends = bool(upper.solver.dead_ends.any())
        is_proven = upper.solver.high - upper.estimate <= (upper.estimate - self.low) / 2
        is_settled = self.is_within(gap) or (obstacle and is_proven)
        if is_settled and len(upper.grid) * size > _CHEAP_ROUND:
            self.obstacle = obstacle
            return True
        fitting = int(_FULL * min(MOST_TRANSITIONS, self.budget.most) / size)
        self._grid = upper.grid.only(upper.busiest(fitting))
        return False

    def _evaluate(self, found: PointBased, gap: float) -> bool:
        """Returns whether its controller earns what it promised, perhaps after some repairs."""
        for _ in range(_MOST_REPAIRS):
            controller, promised = self._controller(*found.controller(gap)), found.lower.value
            earnings = earnings_of(self._world, self._machine, controller, self._objective)
            self._offer(controller, earnings, np.arange(controller.states), None)
            if earnings.low >= promised - max(gap, _DISCOUNTING) * abs(promised):
                return True
            if not found.lower.repair(found.upper):
                break
        return False

    def _refine(self, runs: list[tuple[Controlled, Ints]]) -> str:
        """Returns why there is to be no further round, if there is not."""
        grid, size = self._grid, max(runs[0][0].joint.transitions.nnz, 1)
        fitting = min(MOST_BELIEFS, int(_FULL * MOST_TRANSITIONS * len(grid) / size))
        if fitting < 1.1 * len(grid):
            return NO_ROOM
        flows: Floats = np.sum(
            [run.signal_flows(self._objective, point, len(grid)) for run, point in runs], 0
        )
        most = max(_LEAST_NEW_POINTS, int(_GROWTH * (len(grid) - self._machine.states)))
        most = min(most, fitting - len(grid))
        return "" if grid.refine(flows, most) else STALLED

    def _round(self, gap: float) -> tuple[list[tuple[Controlled, Ints]], int]:
        """Updates the bounds. Returns the work, and the runs, each with the point of each state."""
        objective, grid, world = self._objective, self._grid, self._world
        # The sure beliefs make a product about as large as the model's own, which did fit.
        is_first = not self._best and len(grid) <= self._machine.states + 1
        room, before = math.inf if is_first else MOST_TRANSITIONS, grid.work
        if len(grid) * world.available.size > 4 * room:
            raise TooLargeError
        joint = join(world, grid.machine(), most_transitions=room)
        try:
            solution, estimate = solve_product(as_product(joint), objective)
        except DivergenceError:
            raise ConvergenceError(
                "with the machine hidden, a run may go round a cycle whose sum of rewards has no "
                "limit; declare a `discount` or a `horizon`"
            ) from None
        self.high = min(self.high, -math.inf if estimate.value == -math.inf else estimate.bounds[1])
        runs = [(Controlled(joint, solution.policy), joint.machine_state)]
        size = joint.transitions.nnz * grid.points.nnz / len(grid)
        # The policy may wait for news that only the spreading of beliefs brings, and a controller
        # that rounds to the nearest point then waits for ever. So the other way is to round away
        # from the prior. The last way that helped goes first.
        largest = _CHEAP_ROUND if self._has_good_controller else 2 * room
        for _ in range(2):
            if (best := self._best) and (self._is_done(gap) or size > largest):
                break
            with contextlib.suppress(*([TooLargeError, ConvergenceError] if best else [])):
                memory = grid.memory(grid.heaviest_others() if self._moving_on else None)
                controller = self._controller(self._completed(joint, solution.policy), memory)
                run = self._try(controller, grid.points, room)
                runs.append((run, run.joint.memory))
            if self._best is not best:
                break
            self._moving_on = not self._moving_on
        work = 2 * sum(run.joint.transitions.nnz for run, _ in runs) - joint.transitions.nnz
        return runs, work + grid.work - before + _WORK_OF_A_ROUND

    def _try(
        self, controller: Controller, points: sparse.csr_array | None, room: float
    ) -> Controlled:
        """For a total, one that may never end starts again where it is trapped."""
        objective, repairs = self._objective, _MOST_REPAIRS if self._objective.may_diverge else 0
        while True:
            run = controlled(self._world, self._machine, controller, most_transitions=room)
            earnings = earnings_on(run.product, run.policy, objective)
            if earnings.low > -math.inf or not repairs:
                break
            if not (repaired := restarting_in_traps(controller, run)):
                break
            controller, repairs = repaired, repairs - 1
        visited = run.joint.memory[any_in_row(run.joint.available)]
        self._offer(controller, earnings, np.union1d(visited, [controller.memory.start]), points)
        return run

    def _offer(
        self,
        controller: Controller,
        earnings: Earnings,
        visited: Ints,
        points: sparse.csr_array | None,
    ) -> None:
        if not self._best or earnings.beats(self._best.earnings):
            self._best, self.low = _Best(controller, earnings, visited, points), earnings.low

    def _if_revealed(self, beliefs: sparse.csr_array) -> Ints:
        """By (belief, o), the best action if the machine's state were about to be revealed."""
        available = self._world.available
        losses = (beliefs @ self._losses).toarray().reshape(-1, *available.shape)
        return np.asarray(np.where(available, losses, np.inf).argmin(axis=2))

    def _completed(self, joint: Joint, policy: Deterministic) -> StepPolicy:
        """With a state for each point and observation."""
        actions = self._if_revealed(self._grid.points).ravel()
        policy = policy if isinstance(policy, StepPolicy) else stationary(policy)
        state = owners(policy.starts)
        solved = any_in_row(joint.available)[state]
        pair = (joint.machine_state * len(self._world.start) + joint.observation)[state[solved]]
        others = np.flatnonzero(np.bincount(pair, minlength=len(actions)) == 0)
        return StepPolicy.of_changes(
            policy.horizon,
            np.concatenate([pair, others]),
            np.pad(policy.step[solved], (0, len(others))),
            np.concatenate([policy.action[solved], actions[others]]),
        )

    def _controller(self, policy: StepPolicy, memory: Memory) -> Controller:
        unnamed = Alphabet(self._world.input, np.zeros(0, np.int64), ())
        pairs, otherwise = np.arange(policy.shape[1]), self._world.available.argmax(axis=1)
        return Controller(unnamed, memory, pairs, policy, otherwise, 0)

    def smallest_controller(self) -> Controller:
        """The best so far, with neither an alphabet nor a world's checksum.

        Each state of memory that a run never needs gives way to the nearest that it does.
        """
        assert self._best
        controller, _, kept, points = self._best
        group = np.full(controller.states, kept.searchsorted(controller.memory.start))
        group[kept] = np.arange(len(kept))
        if points is not None:
            dropped = np.setdiff1d(controller.memory.following[kept], kept)
            group[dropped] = nearest(points[dropped], points[kept])
        return controller.merged(group, kept).minimised()
