"""The declared states of some variables, and sortable keys for them."""

import math
from collections.abc import Sequence

import numpy as np

from prmdsl.language import limits
from prmdsl.language.terms import Variable
from prmdsl.support.arrays import Array, Ints


def bounds_of(variables: Sequence[Variable]) -> list[tuple[int, int]]:
    return [
        (max(v.low, -limits.EXACT_INTEGERS), min(v.high, limits.EXACT_INTEGERS)) for v in variables
    ]


class Space:
    """A state is a row of integers. Keys sort as the rows do."""

    def __init__(self, bounds: Sequence[tuple[int, int]]) -> None:
        self.low: Ints = np.array([low for low, _ in bounds], np.int64)
        self.high: Ints = np.array([high for _, high in bounds], np.int64)
        self.sides = [high - low + 1 for low, high in bounds]
        self.size = math.prod(self.sides)
        # Variables are numbered together while they fit a word. Several words compare as bytes.
        self._words: list[list[int]] = [[]]
        for index, side in enumerate(self.sides):
            if side * math.prod(self.sides[i] for i in self._words[-1]) >= 2**62:
                self._words.append([])
            self._words[-1].append(index)

    def keys(self, states: Ints) -> Array:
        words = np.zeros((len(self._words), len(states)), np.int64)
        for word, variables in zip(words, self._words, strict=True):
            for index in variables:
                word *= self.sides[index]
                word += states[:, index] - self.low[index]
        if len(words) == 1:
            return words.ravel()
        return np.ascontiguousarray(words.T, dtype=">i8").view(f"V{8 * len(words)}").ravel()

    def states(self, keys: Array) -> Ints:
        words = (
            keys[None]
            if len(self._words) == 1
            else keys.view(">i8").reshape(-1, len(self._words)).T
        )
        states = np.empty((len(keys), len(self.sides)), np.int64)
        for word, variables in zip(words, self._words, strict=True):
            for index in reversed(variables):
                word, states[:, index] = np.divmod(word, self.sides[index])
        return states + self.low
