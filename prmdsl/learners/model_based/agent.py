"""The compiled part of a model-based learner, which acts and counts inside the simulator's kernel.

When an epoch ends, the agent pauses so that its learner can make a full plan. A learner with a
`LocalBackup` may put that off. Until then it refits the sets that change, and replans locally.
"""

from typing import Any, NamedTuple, Protocol

from prmdsl.learners.model_based.by_labels.local_backup import (
    LocalBackup,
    end_epoch,
    note_visit,
    replan,
)
from prmdsl.learners.model_based.counts import Counts, count_outcome
from prmdsl.learners.model_based.episode_limit import CutLog, note_start, note_step
from prmdsl.support.agents import PAUSE
from prmdsl.support.arrays import Ints
from prmdsl.support.jit import by_class, helper

# The entries of `clock`: the steps so far; the step at which to pause for a full plan; the first
# step at which one is allowed; the epochs that have ended since the last one; and the free room in
# the pool of counts that one step could need.
STEPS, PLAN_DUE, PLAN_ALLOWED, NEW_EPOCHS, ROOM_NEEDED = range(5)


class Locator(Protocol):
    """A named tuple that does for a kernel what `Layout.locate` does for arrays."""

    def locate(self, state: int, action: int, next_state: int) -> tuple[tuple[int, int], ...]:
        """Returns pairs of a distribution and its outcome. A distribution of -1 is none."""


@by_class
def locate(
    locator: Locator, state: int, action: int, next_state: int
) -> tuple[tuple[int, int], ...]:
    return locator.locate(state, action, next_state)


class ModelBasedAgent(NamedTuple):
    """`policy` has a row for each step of a horizon, or else one row."""

    locator: Any  # A Locator.
    local: Any  # A LocalBackup, or None.
    counts: Counts
    cuts: CutLog
    policy: Ints
    clock: Ints

    def act(self, state: int, step: int, uniform: float) -> int:
        clock, stage = self.clock, min(step, len(self.policy) - 1)
        if step == 0 and note_start(self.cuts):
            _ask_for_plan(clock)
        free = len(self.counts.outcome) - self.counts.pool_used[0]
        if clock[STEPS] >= clock[PLAN_DUE] or free < clock[ROOM_NEEDED]:
            return PAUSE
        if clock[NEW_EPOCHS]:
            _replan(self.local, self.locator, self.counts, self.policy, state, stage, uniform)
        return int(self.policy[stage, state])

    def observe(self, state: int, step: int, action: int, reward: float, next_state: int) -> None:
        counts, clock, ends_epoch, fewest = self.counts, self.clock, False, 2**62
        for dist, outcome in locate(self.locator, state, action, next_state):
            if dist < 0:
                continue
            size = counts.size[dist]
            count_outcome(counts, dist, outcome, 1, reward)
            counts.squared_reward_sum[dist] += reward * reward
            if not counts.exact[dist]:
                fewest = min(fewest, counts.visits[dist])
            is_new = counts.size[dist] > size
            if is_new:
                clock[ROOM_NEEDED] = max(clock[ROOM_NEEDED], 4 * (size + 1))
            _note_visit(self.local, self.locator, counts, dist, outcome, is_new)
            ends_epoch |= counts.visits[dist] >= counts.limit[dist]
        if ends_epoch:
            _end_epoch(self.local, counts)
            clock[NEW_EPOCHS] += 1
            _ask_for_plan(clock)
        clock[STEPS] += 1
        note_step(self.cuts, step, next_state, fewest)


@helper
def _ask_for_plan(clock: Ints) -> None:
    clock[PLAN_DUE] = min(clock[PLAN_DUE], clock[PLAN_ALLOWED])


# Numba compiles each of these three to nothing if `local` is None.
@helper
def _note_visit(
    local: LocalBackup | None, locator: Any, counts: Counts, dist: int, outcome: int, is_new: bool
) -> None:
    if local is not None:
        note_visit(local, locator, counts, dist, outcome, is_new)


@helper
def _end_epoch(local: LocalBackup | None, counts: Counts) -> None:
    if local is not None:
        end_epoch(local, counts)


@helper
def _replan(
    local: LocalBackup | None,
    locator: Any,
    counts: Counts,
    policy: Ints,
    state: int,
    stage: int,
    uniform: float,
) -> None:
    if local is not None:
        replan(local, locator, counts, policy, state, stage, uniform)
