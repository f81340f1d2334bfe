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

# The search's share of the gap. Of what is left, the proof's share, and then a smaller controller's.
_AIM, _SLACK, _SPARED = 0.85, 0.5, 0.6
# The controller's share of the work falls by this factor after each round that did not help.
# It rises by the other while the grid gains little.
_DISCOURAGED, _URGED, _MOST_FAILURES = 0.6, 3, 4
_PROGRESS, _PROOFS = 0.03, 3


class RoughSearch:
    """`upper.high` is proven, if it is finite. Nothing else is."""

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, objective: Objective, observed: Observed
    ) -> None:
        with unwatched():
            self.upper = UpperBound(world, machine, objective, observed)
        self.lower = (HorizonSearch if objective.horizon else GraphSearch)(
            world, machine, objective
        )
        self._most_points = min(MOST_BELIEFS, self.upper.most_points)
        self._is_slow = self._is_stalled = False
        self._spent = 0

    def run(self, gap: float, budget: Budget) -> str:
        """Returns why it stopped, if that was short of the gap."""
        upper, aim = self.upper, _AIM * gap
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

    def _search(self, gap: float, budget: Budget) -> str:
        upper, lower = self.upper, self.lower
        while True:
            width = upper.estimate - lower.value
            is_close = width <= self._allowed(0 if budget.is_slight else gap, upper.estimate)
            if is_close or (upper.estimate <= budget.enough and math.isfinite(width)):
                return ""
            if self._is_stalled and lower.failures >= _MOST_FAILURES:
                return NO_ROOM if len(upper.grid) >= self._most_points else STALLED
            with unwatched():
                self._advance(gap, budget)
            width, work = upper.estimate - lower.value, upper.work + lower.work
            if 0 < width < math.inf:
                report_gap(width)
            obstacle, self._spent = budget.spend(work - self._spent, width, len(upper.grid)), work
            if obstacle and math.isfinite(width):
                return obstacle

    def _advance(self, gap: float, budget: Budget) -> None:
        upper, lower = self.upper, self.lower
        share = _DISCOURAGED**lower.failures * (_URGED if self._is_slow else 1)
        is_early = (
            not lower.work and not self._is_slow and upper.work < min(budget.most / 8, 50_000)
        )
        if self._is_stalled or (lower.work <= share * upper.work and not is_early):
            lower.improve(upper, gap)
            return
        before = upper.estimate
        self._is_stalled = not upper.refine(lower.value, self._most_points)
        width = min(before - lower.value, abs(before) / 10)
        self._is_slow = before - upper.estimate <= _PROGRESS * width
