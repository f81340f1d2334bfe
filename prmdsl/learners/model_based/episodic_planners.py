"""Plans for an episodic objective: by backward induction, or by value iteration."""

import abc
import math
from typing import cast

import numpy as np

from prmdsl.learners.model_based.base_layout import Layout
from prmdsl.learners.model_based.confidence_sets import EpisodicSets, Sets
from prmdsl.learners.model_based.counts import Counts
from prmdsl.learners.model_based.episode_limit import CUTS, CUTS_DUE, LIMIT, new_cut_log
from prmdsl.learners.model_based.extended_value_iteration import Equation, SweepsOver, error
from prmdsl.support.arrays import Floats, Ints

# The precision after one step, as a share of the smallest reward.
_FIRST_PRECISION = 0.03
# Local replanning does not get finer with time. It works to this share of that first precision.
_LOCAL_PRECISION = 0.05
_ROUNDING, _TINY = 1e-14, 1e-280
# Value iteration extrapolates after three blocks of sweeps. Their length starts at this, which most
# short periods divide.
_BLOCK = 24
_REFINING_SWEEPS = 200
_DAMPING = 0.9
# Beyond this discount, values that are too high would linger in a cycle that pays nothing.
_SLOW_DISCOUNT = 0.99
# A total reward is planned with a discount that looks this many times sqrt(t) steps ahead.
_LOOKAHEAD, _LEAST_LOOKAHEAD, _LARGEST_COST_RATIO = 10, 100, 1e7


class EpisodicPlanner(abc.ABC):
    """What the three episodic objectives share. Under a horizon, `policy` has a row for each step.

    Values are planned to a share of the smallest reward, or of the smallest value if that is less.
    Otherwise a distant, discounted reward would look like no reward.
    """

    watches_cuts = True
    backups_per_step = 10

    def __init__(
        self, layout: Layout, counts: Counts, sweeps_over: SweepsOver, mean_outside: bool
    ) -> None:
        structure, levels = layout.structure, layout.levels
        terminal = structure.terminal[structure.machine_state, structure.observation]
        self.sweeps = sweeps_over(np.flatnonzero(~terminal), mean_outside)
        self.policy: Ints = np.zeros(structure.objective.policy_shape(structure.states), np.int64)
        self.cuts = new_cut_log(terminal, self.watches_cuts)
        self.precision, self.capped_plans = math.inf, 0
        # The least change in a value that local replanning passes on.
        self.threshold = math.inf
        self.equation = Equation(False, 0.0, 1.0, structure.discount, structure.discount)
        self._layout, self._is_unknown = layout, ~counts.exact | layout.learns_reward
        self._unit = float(np.abs(levels[levels != 0]).min(initial=np.abs(levels).max())) or 1.0
        self._lowest = min(0.0, float(levels[0]))

    def plan(
        self, sets: Sets, counts: Counts, changed: bool, steps: int, rng: np.random.Generator
    ) -> None:
        # A faulty rule has no outcome, and must not look better than a real one.
        self._layout.reward[-1] = self._lowest + min(0.0, self.sweeps.values.min())
        self._plan(sets, counts, steps, rng.random(len(self.sweeps.states)))
        self.threshold = _LOCAL_PRECISION * self.precision * math.sqrt(steps + 1)

    @abc.abstractmethod
    def _plan(self, sets: Sets, counts: Counts, steps: int, uniforms: Floats) -> None: ...

    def _precision(self, steps: int, values: Floats | None = None) -> float:
        scale = self._unit
        if values is not None:
            scale = max(float(np.abs(values[values != 0]).min(initial=scale)), _TINY)
        return _FIRST_PRECISION * scale / math.sqrt(steps + 1)


class HorizonPlanner(EpisodicPlanner):
    watches_cuts = False

    def _plan(self, sets: Sets, counts: Counts, steps: int, uniforms: Floats) -> None:
        sweeps = self.sweeps
        sweeps.values[:] = 0
        self.precision = self._precision(steps)
        for stage in reversed(range(len(self.policy))):
            sweeps.step_back(sets, counts, self.equation, self.precision, stage)
            self.precision = self._precision(steps, sweeps.values)
            sweeps.choose(self.precision, uniforms, self.policy[stage])


class DiscountedPlanner(EpisodicPlanner):
    def __init__(
        self, layout: Layout, counts: Counts, sweeps_over: SweepsOver, mean_outside: bool
    ) -> None:
        super().__init__(layout, counts, sweeps_over, mean_outside)
        levels, self._never_ends = layout.levels, not self.cuts.terminal.any()
        self._may_pay_nothing = not layout.structure.rewards_known or levels[0] <= 0 <= levels[-1]
        self._first_cut_at = 0

    def _discounts(self, steps: int) -> tuple[float, float]:
        """Returns the discount of a positive value, and that of a negative one."""
        return self._layout.structure.discount, self._layout.structure.discount

    def _plan(self, sets: Sets, counts: Counts, steps: int, uniforms: Floats) -> None:
        discount, cost_discount = self._discounts(steps)
        self.equation = self.equation._replace(discount=discount, cost_discount=cost_discount)
        self.precision = self._precision(steps)
        self._account_for_cuts(sets, counts, steps)
        self._solve(sets, counts, self.equation)
        u = self.sweeps.values
        while (finer := self._precision(steps, u)) < 0.9 * self.precision:
            self.precision = finer
            self._sweep(sets, counts, self.equation, _REFINING_SWEEPS, finer)
        self.sweeps.choose(self.precision, uniforms, self.policy)

    def _account_for_cuts(self, sets: Sets, counts: Counts, steps: int) -> None:
        """Puts c and L into the equation, as the module `episode_limit` defines them."""
        log, u = self.cuts, self.sweeps.values
        plain = self.equation._replace(cut_share=np.zeros(0), cut_value=np.zeros(0))
        if log.totals[CUTS] >= log.totals[CUTS_DUE]:
            log.totals[CUTS_DUE] = log.totals[CUTS] + log.totals[CUTS] // 4 + 1
            limit = int(log.totals[LIMIT])
            if self.equation.cost_discount**limit * np.abs(u).max() > self.precision:
                if not len(self.equation.cut_share):
                    self._first_cut_at = steps
                by_state = np.where(log.arrivals, log.cuts / log.arrivals.clip(min=1), 1 / limit)
                share = np.zeros(len(u))
                share[self.sweeps.places] = by_state[self.sweeps.states]
                value = self._values_without_optimism(sets, counts, plain, limit)
                self.equation = plain._replace(cut_share=share, cut_value=value)
        if len(self.equation.cut_share) and steps > 4 * self._first_cut_at:
            log.arrivals[:], log.cuts[:], log.totals[CUTS], log.totals[CUTS_DUE] = 0, 0, 0, 1
            self.equation = plain

    def _values_without_optimism(
        self, sets: Sets, counts: Counts, equation: Equation, limit: int
    ) -> Floats:
        """A step that was tried at most once counts as costing the most that an episode can."""
        u, reward = self.sweeps.values, self._layout.reward
        optimistic, hoped_reward = u.copy(), reward.copy()
        worst = self._lowest * min(limit, 1 / (1 - equation.cost_discount))
        best = max(0.0, u.max()) + max(0.0, self._layout.levels[-1])
        learned = self._layout.learns_reward
        reward[learned] = counts.reward_sum[learned] / counts.visits[learned].clip(min=1)
        reward[self._is_unknown & (counts.visits < 2)] = worst - best
        self._solve(cast(EpisodicSets, sets).without_optimism(), counts, equation)
        values = np.maximum(u, np.minimum(optimistic, worst))
        u[:], reward[:] = optimistic, hoped_reward
        return np.asarray(values)

    def _solve(self, sets: Sets, counts: Counts, equation: Equation) -> None:
        u = self.sweeps.values
        is_linear = equation.discount == equation.cost_discount and not len(equation.cut_share)
        if self._never_ends and is_linear:
            # A constant that is added to all values converges slowest, and can be worked out.
            relative = equation._replace(relative=True, damping=_DAMPING)
            u += self._converge(sets, counts, relative) / (1 - equation.discount)
            self._sweep(sets, counts, equation, 1, self.precision)  # Updates the action values.
            return
        if equation.discount > _SLOW_DISCOUNT and self._may_pay_nothing and not self._never_ends:
            np.minimum(u, 0, out=u)
        damping = _DAMPING if self._never_ends else 1.0
        self._converge(sets, counts, equation._replace(damping=damping))

    def _sweep(
        self, sets: Sets, counts: Counts, equation: Equation, most: int, precision: float
    ) -> float | None:
        """Sweeps up to `most` times. Returns the greatest residual if u converges."""
        while most > 0:
            at_once = min(most, self.sweeps.sweeps_per_call)
            done, low, high = self.sweeps.run(sets, counts, equation, precision, at_once)
            if error(equation, low, high) <= precision:
                return high
            most -= done
        return None

    def _converge(self, sets: Sets, counts: Counts, equation: Equation) -> float:
        """Runs value iteration, and returns the greatest residual that is left.

        A cycle that is rarely left makes its values converge slowly, but geometrically. So we jump
        to their limit, by Aitken's method. A sweep still decides whether u has converged, and the
        blocks grow, so that a bad jump cannot prevent it.
        """
        u, block, left = self.sweeps.values, _BLOCK, self.sweeps.cap
        while left > 0:
            history = []
            for _ in range(3):
                precision = max(self.precision, _ROUNDING * float(np.abs(u).max()))
                if (high := self._sweep(sets, counts, equation, block, precision)) is not None:
                    return high
                history.append(u.copy())
            first, second = np.diff(history, axis=0)
            is_slow = (first * second > 0) & (np.abs(second) < 1.001 * np.abs(first))
            slowest = (1 - equation.damping * (1 - equation.cost_discount)) ** block
            ratio = np.minimum(second[is_slow] / first[is_slow], slowest)
            u[is_slow] += second[is_slow] * ratio / (1 - ratio)
            equation = equation._replace(damping=_DAMPING)  # A periodic cycle may be the cause.
            left -= 3 * block
            block += _BLOCK * max(1, block // (2 * _BLOCK))
        self.capped_plans += 1
        return 0.0


class TotalRewardPlanner(DiscountedPlanner):
    """Plans with a discount that tends to 1. With none, hope for a cycle that pays is infinite."""

    def _discounts(self, steps: int) -> tuple[float, float]:
        # Hope for an unknown reward on a cycle adds up over the lookahead, so it then grows slower.
        growth = 1 / 2 if self._layout.structure.rewards_known else 1 / 3
        lookahead = max(_LOOKAHEAD * steps**growth, _LEAST_LOOKAHEAD)
        # Paying the least cost for ever must not look cheaper than paying the greatest for a while.
        rewards = np.append(self._layout.levels, self._layout.reward[self._layout.learns_reward])
        costs = -rewards[rewards < 0]
        ratio = min(costs.max() / costs.min(), _LARGEST_COST_RATIO) if len(costs) else 1.0
        return 1 - 1 / lookahead, 1 - 1 / (lookahead * float(ratio))
