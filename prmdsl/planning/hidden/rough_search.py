"""Takes turns at the upper bound and at a controller, neither of which builds a product."""

import math

from prmdsl.language.ir.objectives import Objective
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld
from prmdsl.numerics.progress import report_gap, unwatched
from prmdsl.planning.hidden.budget import MOST_BELIEFS, NO_ROOM, STALLED, Budget
from prmdsl.planning.hidden.graph_search import GraphSearch
from prmdsl.planning.hidden.horizon_search import HorizonSearch
from prmdsl.planning.hidden.observed import Observed
from prmdsl.planning.hidden.upper_bound import UpperBound
from prmdsl.support.arrays import Mask

# The search's share of the gap. Of what is left, the proof's share, and then a smaller controller's.
_AIM, _SLACK, _SPARED = 0.85, 0.5, 0.6
# There the proof needs no slack.
_AIM_UNDER_A_HORIZON = 0.96
# The controller's share of the work falls by this factor after each round that did not help.
# It rises by the other while the grid gains little.
_DISCOURAGED, _URGED, _MOST_FAILURES = 0.6, 1.5, 4
_PROGRESS, _PROOFS = 0.02, 3
# The work on the grid before the first controller.
_FIRST_WORK, _FIRST_WORK_OF_A_TRANSITION = 30_000, 40


class RoughSearch:
    """`upper.high` is proven, if it is finite. Nothing else is."""

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, objective: Objective, observed: Observed
    ) -> None:
        with unwatched():
            self.upper = UpperBound(world, machine, objective, observed)
        self._fixed = world, machine, objective
        self.lower: GraphSearch | HorizonSearch = (
            HorizonSearch(*self._fixed)
            if objective.horizon
            else GraphSearch(*self._fixed, self._forbidden())
        )
        self._first_work = _FIRST_WORK + _FIRST_WORK_OF_A_TRANSITION * world.transitions.nnz
        self._most_points = min(MOST_BELIEFS, self.upper.most_points)
        self._is_slow = self._is_stalled = False

    def run(self, gap: float, budget: Budget) -> str:
        """Returns why it stopped, if that was short of the gap."""
        upper, aim = self.upper, gap * (_AIM_UNDER_A_HORIZON if self._fixed[2].horizon else _AIM)
        for _ in range(_PROOFS):
            obstacle = self._search(aim, budget)
            width, allowed = upper.estimate - self.lower.value, self._allowed(gap, upper.estimate)
            slack = _SLACK * (allowed - width) if width < allowed else width / 30
            upper.prove(max(min(slack, 2 * width), 1e-10 * abs(upper.estimate)))
            is_enough = upper.high - self.lower.value <= allowed or upper.high <= budget.enough
            if obstacle or is_enough or not upper.can_prove:
                return "" if is_enough else obstacle
            aim *= _AIM**2
        return ""

    def controller(self, gap: float) -> tuple[StepPolicy, Memory]:
        """Its policy has a state for each `memory * O + o`. It spends some of what the gap leaves."""
        low, high = self.lower.value, self.upper.high
        spare = self._allowed(gap, high) - (high - low) if high < math.inf else 0
        with unwatched():
            return self.lower.controller(low - _SPARED * max(spare, 0))

    def _allowed(self, gap: float, high: float) -> float:
        return max(gap, 1e-9) * min(abs(self.lower.value), abs(high))

    def _forbidden(self) -> Mask:
        return self.upper.dead_ends & self.upper.avoids_dead_ends

    def _search(self, gap: float, budget: Budget) -> str:
        upper = self.upper
        while True:
            width = upper.estimate - self.lower.value
            is_close = width <= self._allowed(0 if budget.is_slight else gap, upper.estimate)
            if is_close or (upper.estimate <= budget.enough and math.isfinite(width)):
                return ""
            if self._is_stalled and self.lower.failures >= _MOST_FAILURES:
                return NO_ROOM if len(upper.grid) >= self._most_points else STALLED
            with unwatched():
                work = self._improve(gap) if self._is_lowers_turn(budget) else self._refine()
            if 0 < (width := upper.estimate - self.lower.value) < math.inf:
                report_gap(width)
            if (obstacle := budget.spend(work, width, len(upper.grid))) and math.isfinite(width):
                return obstacle

    def _is_lowers_turn(self, budget: Budget) -> bool:
        if self._is_stalled:
            return True
        if not self.lower.work:
            return self.upper.work >= min(budget.most / 4, self._first_work)
        share = _DISCOURAGED**self.lower.failures * (_URGED if self._is_slow else 1)
        return self.lower.work <= share * self.upper.work

    def _improve(self, gap: float) -> int:
        """Returns the work, as `_refine` does."""
        if (
            isinstance(self.lower, GraphSearch)
            and (self.lower.forbidden != self._forbidden()).any()
        ):
            self.lower = GraphSearch(*self._fixed, self._forbidden())
        before = self.lower.work
        self.lower.improve(self.upper, gap)
        return self.lower.work - before

    def _refine(self) -> int:
        upper, low = self.upper, self.lower.value
        high, before = upper.estimate, upper.work
        self._is_stalled = not upper.refine(low, self._most_points)
        self._is_slow = high - upper.estimate <= _PROGRESS * min(high - low, abs(high) / 10)
        return upper.work - before
