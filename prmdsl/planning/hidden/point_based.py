"""Takes turns at the upper bound and at a controller. Neither builds a product."""

import math
from collections.abc import Callable

from prmdsl.language.ir.objectives import Discounted, Objective
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld
from prmdsl.numerics.progress import report_gap, unwatched
from prmdsl.planning.hidden.budget import NO_ROOM, STALLED, Budget
from prmdsl.planning.hidden.graph_search import GraphSearch
from prmdsl.planning.hidden.grid_solvers import DISCOUNT_FOR_TOTALS
from prmdsl.planning.hidden.horizon_search import HorizonSearch
from prmdsl.planning.hidden.observed import Observed
from prmdsl.planning.hidden.upper_bound import UpperBound

# The search's share of the gap. Under a horizon it is more, as the proof needs no slack.
_AIM, _AIM_UNDER_A_HORIZON = 0.85, 0.96
# Of what that leaves, the proof's share, and then a smaller controller's.
_SLACK, _SPARED, _PROOFS = 0.5, 0.6, 3
# The controller's share of the work falls by this factor after each round that did not help.
# It rises by the other while a round of the grid takes less than a share off the gap.
_DISCOURAGED, _URGED, _PROGRESS, _MOST_FAILURES = 0.6, 1.5, 0.02, 4
# The work on the grid before the first controller.
_FIRST_WORK, _FIRST_WORK_OF_A_TRANSITION = 30_000, 40


class PointBased:
    """`upper.solver.high` is proven, if it is finite. Nothing else is."""

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, objective: Objective, observed: Observed
    ) -> None:
        self._world, self._machine, self._objective = world, machine, objective
        self._negligible = observed.negligible
        self.upper = UpperBound(world, machine, objective, observed)
        self.lower = self._new_lower()
        self._is_slow = self._is_stalled = False

    def run(self, gap: float, budget: Budget, is_good: Callable[[], bool]) -> str:
        """Returns why it stopped, if that was short of the gap.

        `is_good` judges the controller exactly, for where the search's own values cannot.
        """
        solver, aim = self.upper.solver, _AIM_UNDER_A_HORIZON if self._objective.horizon else _AIM
        for _ in range(_PROOFS):
            if (obstacle := self._search(aim * gap, budget, is_good)) is None:
                return ""
            width, allowed = solver.estimate - self.lower.value, self._allowed(gap, solver.estimate)
            slack = min(_SLACK * (allowed - width), 2 * width) if width < allowed else width / 30
            solver.prove(float(min(max(slack, 1e-10 * abs(solver.estimate)), abs(solver.estimate))))
            if solver.high - self.lower.value <= allowed or solver.high <= budget.enough:
                return ""
            if obstacle or not solver.can_prove:
                return obstacle
            aim *= _AIM**2
        return ""

    def controller(self, gap: float) -> tuple[StepPolicy, Memory]:
        """Its policy has a state for each `memory * O + o`."""
        low, high = self.lower.value, self.upper.solver.high
        spare = self._allowed(gap, high) - (high - low) if high < math.inf else 0
        return self.lower.controller(low - _SPARED * max(spare, 0))

    def _new_lower(self) -> GraphSearch | HorizonSearch:
        world, machine, objective = self._world, self._machine, self._objective
        if objective.horizon:
            return HorizonSearch(world, machine, objective)
        if not self.upper.solver.can_prove:
            objective = Discounted(DISCOUNT_FOR_TOTALS)
        return GraphSearch(world, machine, objective, self.upper.avoided_states)

    def _allowed(self, gap: float, high: float) -> float:
        return max(gap, 1e-9) * min(abs(self.lower.value), abs(high)) + self._negligible

    def _search(self, gap: float, budget: Budget, is_good: Callable[[], bool]) -> str | None:
        """None if the controller is good."""
        upper = self.upper
        while True:
            width = upper.estimate - self.lower.value
            is_close = width <= self._allowed(0 if budget.is_slight else gap, upper.estimate)
            if is_close or (upper.estimate <= budget.enough and math.isfinite(width)):
                return ""
            if self._is_stalled and self.lower.failures >= _MOST_FAILURES:
                return NO_ROOM if len(upper.grid) >= upper.most_points else STALLED
            before = self.lower.value
            with unwatched():
                work = self._improve(gap) if self._is_lowers_turn(budget) else self._refine()
                # A discount is far from a total that takes long, or from a gain of 0.
                is_unsure = not upper.solver.can_prove or abs(upper.estimate) <= self._negligible
                if is_unsure and self.lower.value > before and is_good():
                    return None
            if 0 < (width := upper.estimate - self.lower.value) < math.inf:
                report_gap(width)
            if (obstacle := budget.spend(work, width, len(upper.grid))) and self.lower.work:
                return obstacle

    def _is_lowers_turn(self, budget: Budget) -> bool:
        if self._is_stalled:
            return True
        if not self.lower.work:
            first = _FIRST_WORK + _FIRST_WORK_OF_A_TRANSITION * self._world.transitions.nnz
            return self.upper.work >= min(budget.most / 4, first)
        share = _DISCOURAGED**self.lower.failures * (_URGED if self._is_slow else 1)
        return self.lower.work <= share * self.upper.work

    def _improve(self, gap: float) -> int:
        """Returns the work, as `_refine` does."""
        lower = self.lower
        if isinstance(lower, GraphSearch) and (lower.forbidden != self.upper.avoided_states).any():
            self.lower = lower = self._new_lower()
        before = lower.work
        lower.improve(self.upper, gap)
        return lower.work - before

    def _refine(self) -> int:
        upper, low = self.upper, self.lower.value
        high, before = upper.estimate, upper.work
        self._is_stalled = not upper.refine(low)
        self._is_slow = high - upper.estimate <= _PROGRESS * min(high - low, abs(high) / 10)
        return upper.work - before
