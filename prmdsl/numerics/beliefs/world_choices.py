"""The world's choices, laid out for kernels that back up one state of a machine at a time."""

from typing import NamedTuple

import numpy as np

from prmdsl.numerics.beliefs.process import SeenWorld
from prmdsl.support.arrays import Array, Floats, Mask, members, owners, starts_of

# A choice that is less likely to leave counts as waiting.
_LEAST_LEAVING = 1e-8


class Rows(NamedTuple):
    starts: Array
    column: Array
    probability: Floats


class WorldChoices(NamedTuple):
    """The choices of observation o start at `first_choice[o]`. A terminal one has none.

    A quiet step leads to an observation, and its probability includes the discount. Any other
    leads to an arrival, which is an input and an observation, and whose column comes after the
    observations'. The arrivals of an input start at `first_arrival[input]`. A choice takes so many
    steps as its `durations` say, and a cost counts for each.
    """

    first_choice: Array
    steps: Rows
    action: Array
    rewards: Floats
    durations: Floats
    first_arrival: Array
    arrival_observation: Array
    discount: float

    @staticmethod
    def of(world: SeenWorld, quiet: Mask, usual: Floats, discount: float) -> "WorldChoices":
        """On a `quiet` input every state of the machine stays, and pays the `usual` reward."""
        matrix, (observations, actions) = world.transitions, world.available.shape
        rows = np.flatnonzero(world.available)
        choice, entry = members(matrix.indptr, rows)
        input, column = world.input[entry].astype(np.int64), matrix.indices[entry].astype(np.int64)
        is_quiet, weight = quiet[input], matrix.data[entry]
        keys, arrival = np.unique((input * observations + column)[~is_quiet], return_inverse=True)
        column[~is_quiet] = observations + arrival
        paid = np.bincount(choice, weight * usual[input] * is_quiet, len(rows))
        weight = np.where(is_quiet, discount * weight, weight)
        return WorldChoices(
            indices(starts_of(rows // actions, observations)),
            Rows(indices(starts_of(choice, len(rows))), indices(column), weight),
            indices(rows % actions),
            world.rewards.ravel()[rows] + paid,
            np.ones(len(rows)),
            indices(starts_of(keys // observations, len(quiet))),
            indices(keys % observations),
            float(discount),
        )

    def without_self_loops(self) -> "WorldChoices":
        """A choice that may stay is repeated until it leaves, which would take many sweeps."""
        (starts, column, weight), count = self.steps, len(self.rewards)
        choice = owners(starts)
        stays = column == owners(self.first_choice)[choice]
        leaving = 1 - np.bincount(choice, weight * stays, count)
        durations = 1 / np.where(leaving > _LEAST_LEAVING, leaving, 1)
        kept = ~stays | (leaving <= _LEAST_LEAVING)[choice]
        steps = Rows(
            indices(starts_of(choice[kept], count)),
            column[kept],
            (weight * durations[choice])[kept],
        )
        return self._replace(steps=steps, rewards=self.rewards * durations, durations=durations)

    @property
    def columns(self) -> int:
        return len(self.first_choice) - 1 + len(self.arrival_observation)


def indices(numbers: Array) -> Array:
    """One type for all, so that a kernel is compiled once."""
    return numbers.astype(np.uint32)


def aligned_zeros(rows: int, columns: int) -> Floats:
    """They start on a line of the cache, from which vector instructions load fastest."""
    room = np.zeros(rows * columns + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + rows * columns].reshape(rows, columns)
