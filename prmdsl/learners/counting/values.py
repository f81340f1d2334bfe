"""Vectors of values that a row is maximised against, and room to sort a row's outcomes."""

from typing import NamedTuple

import numpy as np

from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.jit import helper


class Values(NamedTuple):
    """Vector `i` is `value[i]`, and its greatest entry `top[i]`.

    `rank_values` fills the rest, for the sets that ask for it: the outcomes best first, the
    position of each, and along that order the running sums of `share` and of `share * value`.
    """

    value: Floats
    top: Floats
    share: Floats
    order: Ints
    position: Ints
    share_sum: Floats
    value_sum: Floats


class Scratch(NamedTuple):
    """Outcomes to sort by `key`. `tolerance[0]` is how far a maximum may overshoot."""

    key: Floats
    mass: Floats
    order: Ints
    tolerance: Floats


def new_values(vectors: int, length: int, ranked: bool) -> Values:
    width = length if ranked else 0
    return Values(
        np.zeros((vectors, length)),
        np.zeros(vectors),
        np.ones((vectors, width)),
        np.tile(np.arange(width), (vectors, 1)),
        np.zeros((vectors, width), np.int64),
        np.zeros((vectors, width + 1)),
        np.zeros((vectors, width + 1)),
    )


def new_scratch(length: int) -> Scratch:
    return Scratch(np.zeros(length), np.zeros(length), np.zeros(length, np.int64), np.zeros(1))


@helper
def sort_down(order: Ints, size: int, key: Floats) -> None:
    """Sorts `order[:size]` by falling key. Shell's method needs no memory, as kernels have none."""
    gap = 1
    while 9 * gap < size:
        gap = 3 * gap + 1
    while gap > 0:
        for index in range(gap, size):
            item, place = order[index], index
            while place >= gap and key[order[place - gap]] < key[item]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = item
        gap //= 3


@helper
def sort_scratch(scratch: Scratch, size: int) -> None:
    for index in range(size):
        scratch.order[index] = index
    sort_down(scratch.order, size, scratch.key)


@helper
def find_top(values: Values, vector: int) -> None:
    top = -np.inf
    for outcome in range(values.value.shape[1]):
        top = max(top, values.value[vector, outcome])
    values.top[vector] = top


@helper
def rank_values(values: Values, vector: int) -> None:
    value, order = values.value[vector], values.order[vector]
    for place in range(1, len(order)):  # The last order usually still holds.
        if value[order[place - 1]] < value[order[place]]:
            sort_down(order, len(order), value)
            break
    share_sum, value_sum = 0.0, 0.0
    for place in range(len(order)):
        outcome = order[place]
        share_sum += values.share[vector, outcome]
        value_sum += values.share[vector, outcome] * value[outcome]
        values.position[vector, outcome] = place
        values.share_sum[vector, place + 1] = share_sum
        values.value_sum[vector, place + 1] = value_sum
    values.top[vector] = value[order[0]]
