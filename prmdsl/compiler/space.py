"""The declared states of some variables, and sortable keys for them."""

import math
from collections.abc import Sequence

import numpy as np

from prmdsl.arrays import Array, Ints
from prmdsl.language import limits
from prmdsl.language.terms import Variable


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

    def keys(self, states: Ints) -> Array:
        if self.size >= 2**62:  # Too many to number: compare big-endian bytes instead.
            offsets = np.ascontiguousarray(states - self.low, dtype=">u8")
            return offsets.view(f"V{8 * len(self.sides)}").ravel()
        keys = np.zeros(len(states), np.int64)
        for column, low, side in zip(states.T, self.low, self.sides, strict=True):
            keys *= side
            keys += column - low
        return keys

    def states(self, keys: Array) -> Ints:
        if self.size >= 2**62:
            return keys.view(">u8").reshape(-1, len(self.sides)).astype(np.int64) + self.low
        states = np.empty((len(keys), len(self.sides)), np.int64)
        for index in reversed(range(len(self.sides))):
            keys, states[:, index] = np.divmod(keys, self.sides[index])
        return states + self.low
