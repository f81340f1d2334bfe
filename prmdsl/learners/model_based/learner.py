"""The base of the model-based learners: count transitions, and plan again after each epoch."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, cast

import numpy as np

from prmdsl.language.ir.objectives import AverageReward, Discounted, FiniteHorizon, TotalReward
from prmdsl.learners.catalogue import CAPPED_PLANS
from prmdsl.learners.input_checks import check_step, checked_state
from prmdsl.learners.model_based.agent import (
    NEW_EPOCHS,
    PLAN_ALLOWED,
    PLAN_DUE,
    ROOM_NEEDED,
    STEPS,
    Locator,
    ModelBasedAgent,
)
from prmdsl.learners.model_based.average_reward_planner import AverageRewardPlanner
from prmdsl.learners.model_based.base_layout import Layout
from prmdsl.learners.model_based.by_labels.backup import LabelSweeps, ResumableSweeps
from prmdsl.learners.model_based.by_labels.layout import LabelLayout, lay_out
from prmdsl.learners.model_based.by_labels.locator import LabelLocator
from prmdsl.learners.model_based.by_labels.optimism import Nested
from prmdsl.learners.model_based.confidence_sets import Sets, refit
from prmdsl.learners.model_based.confidence_sets.bernstein import Bernstein
from prmdsl.learners.model_based.confidence_sets.rewards import update_rewards
from prmdsl.learners.model_based.counts import NEVER, Counts, add, extend_limits, with_room
from prmdsl.learners.model_based.episode_limit import visits_to_trust
from prmdsl.learners.model_based.episodic_planners import (
    DiscountedPlanner,
    EpisodicPlanner,
    HorizonPlanner,
    TotalRewardPlanner,
)
from prmdsl.learners.model_based.extended_value_iteration import SweepsOver
from prmdsl.learners.protocol import EpochPlan
from prmdsl.model.knowledge.structure import Knowledge, Structure
from prmdsl.support.agents import PAUSE, act_once, observe_once
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.errors import checked_delta

_PLANNERS: dict[type, Callable[..., AverageRewardPlanner | EpisodicPlanner]] = {
    AverageReward: AverageRewardPlanner,
    Discounted: DiscountedPlanner,
    FiniteHorizon: HorizonPlanner,
    TotalReward: TotalRewardPlanner,
}
# From this many pairs (s, a) on, a plan costs so much that the KL learners plan less often, and
# less precisely.
_MANY_PAIRS, _LARGE_GROWTH, _LARGE_COARSENESS = 5000, 0.25, 4.0
# A learner that can replan locally spends at most this many backups on full plans, plus its
# planner's `backups_per_step`. Leaving the kernel for a plan counts as backups too.
_FREE_BACKUPS, _BACKUPS_PER_PAUSE = 5 * 10**6, 5000


class ModelBasedLearner:
    """`act`, `observe`, `reset`, `policy` and `episodes` are public. Subclasses set the rest.

    For an episodic objective its `agent` takes the steps. For the average reward it usually has
    none, and the simulator follows each epoch's policy by itself, which is quicker.
    """

    knowledge: ClassVar[Knowledge] = "structure"
    sets_kind: ClassVar[type[Sets]]
    optimism_kind: ClassVar[Any] = Nested
    # An epoch ends when the visits of some distribution have grown by this share. 1 is doubling.
    growth: ClassVar[float] = 1.0
    # Whether it may put off a full plan, and back up the states that it visits meanwhile.
    plans_locally: ClassVar[bool] = False
    # Whether a pair (q, o) that cannot be reached has the mean value, or the least.
    mean_outside: ClassVar[bool] = False

    def __init__(self, structure: Structure, rng: np.random.Generator, delta: float = 0.05) -> None:
        self.layout, self.counts, sweeps_over = self._lay_out(structure, checked_delta(delta))
        self.sets, self.rng = self.sets_kind.empty(self.counts), rng
        self.planner = _PLANNERS[type(structure.objective)](
            self.layout, self.counts, sweeps_over, self.mean_outside
        )
        self._structure, self._growth = structure, self.growth
        is_large = self.plans_locally and structure.states * structure.actions >= _MANY_PAIRS
        if is_large:
            self._growth = _LARGE_GROWTH
            if isinstance(self.planner, AverageRewardPlanner):
                self.planner.coarseness = _LARGE_COARSENESS
        self._rewards = self.layout.reward_bounds()
        self._learns_rewards = bool(self.layout.learns_reward.any())
        self._ends_epochs = ~self.counts.exact | self.layout.learns_reward
        self._unknown_distributions = int(self._ends_epochs.sum())
        self._ends_epochs |= self.layout.paces_epochs
        self._fitted_visits = np.zeros_like(self.counts.visits)
        # The counts that this epoch was planned on, which later steps must not change.
        self._planned_counts = self.counts
        self._clock = np.array([0, 0, 0, 0, 4])
        self._epochs = self._plans = 0
        self._step = 0  # The steps since the episode began.
        self.agent: ModelBasedAgent | None = None
        self._locator: Locator | None = None
        if structure.episodic or (is_large and structure.closed.all()):
            self._locator = self._new_locator()
            self._renew_agent()

    def _lay_out(self, structure: Structure, delta: float) -> tuple[Layout, Counts, SweepsOver]:
        layout, counts = lay_out(structure, self.knowledge == "flat", delta)
        ranked = self.sets_kind is Bernstein
        sweeps = ResumableSweeps if self.plans_locally else LabelSweeps
        return layout, counts, functools.partial(sweeps, layout, self.optimism_kind, ranked)

    def _new_locator(self) -> Locator:
        return LabelLocator.of(cast(LabelLayout, self.layout))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._renew_agent()  # It holds views of our arrays, which a pickle turns into copies.

    @property
    def episodes(self) -> int:
        """The epochs so far. After each, the learner planned again, in full or locally."""
        return self._epochs + int(self._clock[NEW_EPOCHS])

    @property
    def capped_plans(self) -> int:
        return self.planner.capped_plans

    @property
    def current_policy(self) -> Ints:
        return self.planner.policy.copy()

    @property
    def policy(self) -> Ints:
        """The action that `act` advises in each product state."""
        with self._warning_of_caps():
            self._plan_if_due(in_closed_class=False)
        return self.current_policy

    def act(self, q: int, o: int) -> int:
        """Returns the action to take in machine state `q` and observation `o`."""
        state = checked_state(self._structure, q, o)
        with self._warning_of_caps():
            if self.agent is None:
                self._plan_if_due(self._structure.closed[state])
                return int(self.planner.policy[state])
            uniform = self.rng.random()
            while (action := act_once(self.agent, state, self._step, uniform)) == PAUSE:
                self.prepare()
        return action

    def reset(self) -> None:
        """Starts a new episode."""
        self._step = 0

    def observe(self, q: int, o: int, a: int, reward: float, next_q: int, next_o: int) -> None:
        """Counts a step, whichever action was advised. A step that is refused changes nothing."""
        structure = self._structure
        check_step(structure, q, o, a, reward, next_q, next_o)
        q, o, a, next_q, next_o = map(int, (q, o, a, next_q, next_o))
        located = np.array([self.layout.locate(q, o, a, next_q, next_o)], np.int64)
        if self.agent is None:
            self.record(located, np.ones(1, np.int64), np.array([reward], float), 1)
        else:
            self._make_room()
            state, next_state = structure.state_of[[q, next_q], [o, next_o]].tolist()
            observe_once(self.agent, state, self._step, a, float(reward), next_state)
        self._step += 1
        if structure.terminal[next_q, next_o] or structure.objective.is_over(self._step):
            self._step = 0

    def locate(self, q: Ints, o: Ints, a: Ints, next_q: Ints, next_o: Ints) -> Ints:
        return np.column_stack(self.layout.locate(q, o, a, next_q, next_o)).astype(np.int64)

    def epoch_plan(self, state: int) -> EpochPlan:
        is_new = self._plan_if_due(self._structure.closed[state])
        allowance = self.counts.limit - self.counts.visits
        steps_left = int(self._clock[PLAN_DUE] - self._clock[STEPS])
        return EpochPlan(self.planner.policy, is_new, allowance, steps_left)

    def record(self, located: Ints, repeats: Ints, reward_sums: Floats, steps: int) -> None:
        self.counts, at_limit = add(self.counts, located, repeats, reward_sums)
        self._clock[STEPS] += steps
        if at_limit:
            self._clock[PLAN_DUE] = 0

    def prepare(self) -> None:
        self._plan_if_due(in_closed_class=True)
        self._make_room()

    def _make_room(self) -> None:
        counts = with_room(self.counts, self._clock[ROOM_NEEDED])
        if counts is not self.counts:
            self.counts = counts
            self._renew_agent()

    def _renew_agent(self) -> None:
        if self._locator is None:
            return
        planner, local = self.planner, None
        if self.plans_locally:
            local = cast(ResumableSweeps, planner.sweeps).local_backup(
                self.sets,
                self._rewards,
                planner.equation,
                planner.precision,
                planner.threshold,
                self._growth,
            )
        self.agent = ModelBasedAgent(
            locator=self._locator,
            local=local,
            counts=self.counts,
            cuts=planner.cuts,
            policy=np.atleast_2d(planner.policy),
            clock=self._clock,
        )

    @contextlib.contextmanager
    def _warning_of_caps(self) -> Iterator[None]:
        before = self.capped_plans
        yield
        if self.capped_plans > before:
            warnings.warn(CAPPED_PLANS, RuntimeWarning, stacklevel=4)

    def _plan_if_due(self, in_closed_class: bool) -> bool:
        """Returns whether the policy has changed."""
        is_new = bool(self._clock[STEPS] >= self._clock[PLAN_DUE])
        if is_new:
            self.start_epoch()
        if not in_closed_class and isinstance(self.planner, AverageRewardPlanner):
            is_new |= self.planner.plan_transient(self.sets, self._planned_counts)
        return is_new

    def start_epoch(self) -> None:
        """Makes a full plan."""
        clock, steps = self._clock, int(self._clock[STEPS])
        if self._structure.episodic:
            self._update_trust(steps)
        if self._learns_rewards:
            self._update_rewards()
        counts, changed = self._counts_to_plan_on()
        changed |= self._learns_rewards or bool(clock[NEW_EPOCHS])
        self.planner.plan(self.sets, counts, changed, steps, self.rng)
        if isinstance(self.planner, AverageRewardPlanner) and not self._structure.closed.all():
            self._planned_counts = Counts._make(array.copy() for array in counts)
        extend_limits(self.counts.visits, self.counts.limit, self._ends_epochs, self._growth)
        self._epochs += max(1, int(clock[NEW_EPOCHS]))
        self._plans += 1
        clock[PLAN_DUE], clock[NEW_EPOCHS] = steps + self._longest_epoch(steps), 0
        if self.agent and self.plans_locally:
            sweeps = cast(ResumableSweeps, self.planner.sweeps)
            sweeps.clear_queues()
            spent = sweeps.backups_made + _BACKUPS_PER_PAUSE * self._plans
            clock[PLAN_ALLOWED] = (spent - _FREE_BACKUPS) // self.planner.backups_per_step
            self._renew_agent()

    def _update_trust(self, steps: int) -> None:
        visits = visits_to_trust(self.planner.cuts, steps, self._unknown_distributions)
        if visits != self.counts.trusted_from[0]:
            self.counts.trusted_from[0], self._fitted_visits[:] = visits, 0

    def _counts_to_plan_on(self) -> tuple[Counts, bool]:
        """Also returns whether they may differ from those of the last epoch."""
        self.sets = self.sets.for_pool(self.counts)
        return self.counts, refit(self.sets, tuple(self.counts), self._fitted_visits)

    def _update_rewards(self) -> None:
        update_rewards(self._rewards, tuple(self.counts))

    def _longest_epoch(self, steps: int) -> int:
        return NEVER
