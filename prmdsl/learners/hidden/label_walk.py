"""Explores in the space of labels: it chooses a label, and walks to it on the counted world.

Walks come in bouts, of four kinds:

- It draws the labels, and prefers those that the machine's state has seldom read. It may follow the
  controller in between, so that it tests the states that only a good policy reaches.
- It repeats the labels that led to a reward, with some left out or swapped. That shows which of
  them matter, however rare the reward is by chance.
- It follows the controller, with a detour now and then. That shows where a second try helps.
- It repeats the labels that have paid more than the machine predicts.
"""

import collections
import math

import numpy as np

from prmdsl.language.ir.objectives import Discounted
from prmdsl.learners.hidden.counted_world import CountedWorld
from prmdsl.learners.hidden.planner import Planner
from prmdsl.learners.hidden.surprise import Residuals
from prmdsl.numerics.beliefs.process import HiddenMachine, hidden_machine
from prmdsl.support.arrays import Floats, Mask

# In place of a label as the goal: follow the controller to the next label; draw one; take the last
# one again; and forget those so far, so that a shortened path that is paid is kept that short.
FOLLOW, _DRAW, _RETRY, _FORGET = -1, -2, -3, -4
# What is left of a goal's value after a step, and after a label that was not asked for.
_DISCOUNT, _AFTER_OTHER_LABEL = 0.98, 0.6
# A label is drawn this much less often just after it was read.
_AGAIN = 0.3
# The walks of a bout that draws, and the shares of them that may follow the controller.
_BOUT, _FOLLOWING = 24, (0.0, 0.5, 0.75)
# The goals of a bout of detours, and their shares.
_DETOURS = {FOLLOW: 0.72, _DRAW: 0.14, _RETRY: 0.14}
# The rewards that may be repeated, the labels kept of each, and the shares that may be left out.
_RECENT_REWARDS, _LONGEST_PATH, _LEFT_OUT = 8, 40, (0.1, 0.3)
# The share of those paths in which two neighbours change places.
_SWAPPED = 0.3
# The share of drawn labels that begin a run, and its mean length.
_RUNS, _RUN_LENGTH = 0.3, 6
# A sequence is repeated if its reward exceeds the prediction by this many standard deviations.
_SUSPECT = 2


def _goals(is_empty: Mask) -> HiddenMachine:
    """State `g` pays 1 and ends on label `g`. Any other label but the empty one may end it."""
    labels = len(is_empty)
    goal, label = np.divmod(np.arange(labels**2), labels)
    going_on = np.where(goal == label, 0, np.where(is_empty[label], 1, _AFTER_OTHER_LABEL))
    outcomes = (
        np.tile(np.arange(labels**2), 2),
        np.tile(label, 2),
        np.concatenate([goal, np.full(labels**2, labels)]),
        np.concatenate([going_on, 1 - going_on]),
    )
    terminal = np.arange(labels + 1) == labels
    return hidden_machine(outcomes, np.eye(labels + 1, labels), terminal, np.zeros(0), labels)


class LabelWalk:
    """`planner.policy[0, o, label]` leads to a label, around the others where it can.

    `bout` has the goals that are left, last first. `patience` is the usual limit on a walk's steps.
    With `makes_runs` a label that is drawn may be read many times, as a machine that counts needs.
    """

    def __init__(self, world: CountedWorld, rng: np.random.Generator) -> None:
        structure, self._rng = world.structure, rng
        self.is_empty = [not names for names in structure.label_names]
        self.planner = Planner(world, _goals(np.array(self.is_empty)), Discounted(_DISCOUNT), False)
        self.patience = 30 + 5 * math.isqrt(structure.observations)
        self.bout: list[int] = []
        self.makes_runs = False
        self.residuals, self._goal = Residuals(), FOLLOW
        self._failures, self._last = np.zeros(structure.labels), 0
        self._path = collections.deque[int](maxlen=_LONGEST_PATH)
        self._paid_paths = collections.deque[list[int]](maxlen=_RECENT_REWARDS)

    @property
    def has_been_paid(self) -> bool:
        return bool(self._paid_paths)

    def reset(self) -> None:
        self._path.clear()
        self._goal = FOLLOW

    def observe(self, label: int, is_paid: bool, residual: float = 0, variance: float = 0) -> None:
        if (label != self._last or label == self._goal) and not self.is_empty[label]:
            self._path.append(label)
        self._last = label
        if variance and not self.is_empty[label]:
            self.residuals.add(self._path, residual, variance)
        if is_paid:
            self._paid_paths.append(list(self._path) or [label])
            self._path.clear()

    def begin_bout(self, is_nearly_right: bool) -> None:
        """Small changes to the controller's path tell nothing while that path is not paid."""
        rng, paths = self._rng, self._paid_paths
        excess, sequence = self.residuals.greatest()
        if is_nearly_right and excess > _SUSPECT and rng.random() < 0.5:
            self.bout = [*sequence[::-1], _FORGET] * (_BOUT // len(sequence))
        elif is_nearly_right and rng.random() < 0.5:
            self.bout = rng.choice([*_DETOURS], 3 * _BOUT, p=[*_DETOURS.values()]).tolist()
        elif paths and rng.random() < 0.5:
            self.bout = []
            while len(self.bout) < _BOUT // 2:
                *path, last = paths[rng.integers(len(paths))]
                left_out = rng.choice(_LEFT_OUT)
                path = path[int(len(path) * max(rng.uniform(-1, 0.8), 0)) :]
                kept = [label for label in path if rng.random() > left_out]
                if is_nearly_right and len(kept) > 1 and rng.random() < _SWAPPED:
                    place = rng.integers(len(kept) - 1)
                    kept[place : place + 2] = kept[place + 1], kept[place]
                self.bout += [last, *kept[::-1], _FORGET]
        else:
            following = rng.choice(_FOLLOWING) if paths else 0
            self.bout = np.where(rng.random(_BOUT) < following, FOLLOW, _DRAW).tolist()

    def next_goal(self, tests: Floats) -> tuple[int, int]:
        """A goal, and the steps to spend on it. `tests` counts how often each label was tried.

        A label that was not reached gets more steps, and is drawn much less often.
        """
        if (goal := self.bout.pop()) == _FORGET:
            self._path.clear()
            goal = self.bout.pop()
        if goal == _RETRY:
            goal = self._path[-1] if self._path else FOLLOW
        if goal == FOLLOW:
            return goal, self.patience
        if goal == _DRAW:
            weights = 1 / np.sqrt(1 + tests) / (1 + self._failures) ** 2
            weights[self._last] *= _AGAIN
            goal = int(weights.cumsum().searchsorted(self._rng.random() * weights.sum()))
            if self.makes_runs and not self._failures[goal] and self._rng.random() < _RUNS:
                self.bout += [goal] * self._rng.geometric(1 / _RUN_LENGTH)
        tests[goal] += 1
        self._goal = goal
        return goal, int(self.patience * (1 + self._failures[goal]))

    def end_walk(self, goal: int) -> None:
        self._failures[goal] = 0 if self._last == goal else self._failures[goal] + 1
        self._goal = FOLLOW
