"""Compares the rewards and the ends that come with those that a machine predicts."""

import collections
import math

import numpy as np

from prmdsl.model.knowledge.hidden_structure import MachineTable
from prmdsl.support.arrays import Floats

# The sum of the rewards may stray from its prediction by this many standard deviations.
_DEVIATIONS = 4
# A variance below this share of the squared reward is an error of rounding.
_ROUNDING = 1e-12
# The most labels of a sequence, and the most sequences, whose residuals are kept.
_LONGEST_SEQUENCE, _MOST_SEQUENCES = 5, 2000


class _Prediction:
    """What each state does on one label. `is_sure` if all pay `values[0]`, and none may end."""

    def __init__(self, table: MachineTable, label: int) -> None:
        mine = (table.label == label) & ~table.terminal[table.state]
        mean, deviation, ends = table.mean[mine], table.second[mine], table.terminal[table.target]
        self.values: list[float] = np.unique(mean[deviation == 0]).tolist()
        columns = [mean, mean**2 + deviation**2, ends[mine], deviation > 0]
        columns += [(mean == value) & (deviation == 0) for value in self.values]
        state, probability = table.state[mine], table.probability[mine]
        self.by_state = np.array(
            [np.bincount(state, probability * column, len(table.start)) for column in columns]
        )
        self.is_sure = len(self.values) == 1 and not (deviation.any() or ends[mine].any())


class Surprise:
    """`is_raised` after a step that was thought impossible, or too little or much reward."""

    def __init__(self, table: MachineTable, labels: int) -> None:
        self._predictions = [_Prediction(table, label) for label in range(labels)]
        self._error = self._variance = 0.0
        self._is_refuted, self._may_end = False, True

    @property
    def is_raised(self) -> bool:
        return self._is_refuted or self._error**2 > _DEVIATIONS**2 * self._variance > 0

    def observe(self, belief: Floats, label: int, reward: float) -> tuple[float, float]:
        """Takes the belief before the step. Returns the reward's residual, and its variance."""
        prediction = self._predictions[label]
        if prediction.is_sure:
            self._is_refuted |= reward != prediction.values[0]
            self._may_end = False
            return 0.0, 0.0
        mean, square, ending, noisy, *chances = (prediction.by_state @ belief).tolist()
        self._may_end, values = ending > 0, prediction.values
        if not (noisy or (reward in values and chances[values.index(reward)])):
            self._is_refuted = True
        if (variance := square - mean**2) <= _ROUNDING * square:
            return 0.0, 0.0
        self._error += reward - mean
        self._variance += variance
        return reward - mean, variance

    def end(self) -> None:
        self._is_refuted |= not self._may_end


class Residuals:
    """Finds the sequence of labels whose reward most exceeds its prediction.

    Acting on a machine refutes it only where it promises too much. This shows where it promises
    too little, long before the steps would pay for another state in the machine's description.
    """

    def __init__(self) -> None:
        self._sums: dict[tuple[int, ...], list[float]] = {}

    def add(self, path: collections.deque[int], residual: float, variance: float) -> None:
        """`path` has the labels up to the step, and the step's own."""
        last = tuple(path)[-_LONGEST_SEQUENCE:]
        for first in range(len(last) - 1):
            if (sums := self._sums.get(last[first:])) is None:
                if len(self._sums) == _MOST_SEQUENCES:
                    continue
                sums = self._sums[last[first:]] = [0.0, 0.0, 0.0]
            sums[0] += residual
            sums[1] += residual**2
            sums[2] += variance

    def greatest(self) -> tuple[float, tuple[int, ...]]:
        """The excess in standard deviations, of which one lucky step gives at most 1."""
        scores = (
            (total / math.sqrt(max(squares, variance)), sequence)
            for sequence, (total, squares, variance) in self._sums.items()
        )
        return max(scores, default=(0.0, ()))
