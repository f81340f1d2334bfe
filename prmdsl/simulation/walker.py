"""The simulator. It alone holds the true probabilities, and it hands back counts."""

from typing import NamedTuple

import numpy as np

from prmdsl.arrays import Array, Floats, Ints
from prmdsl.compiler.tables import Moves, Product
from prmdsl.jit import kernel

BLOCK = 2**16


class _Track(NamedTuple):
    # Unsigned indices spare the kernel Numba's check for negative ones.
    probability: Floats
    target: Array
    first_counter: Array
    second_counter: Array
    times: Ints
    touched: Ints
    taken: Array


@kernel
def _walk(
    track: _Track, first_move: Array, allowance: Ints, uniforms: Floats, state: int, touched: int
) -> tuple[int, int, int, bool]:
    here = np.uint32(state)
    for step in range(len(uniforms)):
        move = np.uint64(first_move[here])
        left = uniforms[step] - track.probability[move]
        while left >= 0:
            move += np.uint64(1)
            left -= track.probability[move]
        here = track.target[move]
        track.taken[step] = move
        if track.times[move] == 0:
            track.touched[touched] = move
            touched += 1
        track.times[move] += 1
        first, second = track.first_counter[move], track.second_counter[move]
        allowance[first] -= 1
        allowance[second] -= 1
        if allowance[first] <= 0 or allowance[second] <= 0:
            return step + 1, int(here), touched, True
    return len(uniforms), int(here), touched, False


class Walker:
    """One run. Each move counts against two `counters`, so that a learner can end an episode.

    With `random_actions`, every step takes a uniformly random action.
    """

    def __init__(
        self,
        moves: Moves,
        product: Product,
        generator: np.random.Generator,
        counters: tuple[Ints, Ints] | None = None,
        random_actions: bool = False,
    ) -> None:
        actions, size = product.rewards.shape[1], len(moves.row)
        self.state = product.start
        self._starts = moves.starts.astype(np.uint32)
        self._first_rows = np.arange(0, product.rewards.size, actions)
        self._first_move = self._starts[self._first_rows]
        self._generator = generator
        self._uniforms = np.empty(BLOCK)
        self._used = BLOCK
        rows_merged = actions if random_actions else 1
        probability = moves.probability / rows_merged
        probability[moves.starts[rows_merged::rows_merged] - 1] = np.inf  # The last takes the rest.
        first, second = (c.astype(np.uint32) for c in counters or np.zeros((2, size), int))
        self._track = _Track(
            probability,
            moves.target.astype(np.uint32),
            first,
            second,
            np.zeros(size, np.int64),
            np.zeros(size, np.int64),
            np.zeros(BLOCK, np.uint32),
        )

    def follow(self, policy: Ints) -> None:
        self._first_move = self._starts[self._first_rows + policy]

    def _advance(self, steps: int, allowance: Ints, touched: int) -> tuple[int, int, bool]:
        if self._used == BLOCK:
            self._generator.random(out=self._uniforms)
            self._used = 0
        uniforms = self._uniforms[self._used : self._used + steps]
        done, self.state, touched, stopped = _walk(
            self._track, self._first_move, allowance, uniforms, self.state, touched
        )
        self._used += done
        return done, touched, stopped

    def _collect(self, touched: int) -> tuple[Ints, Ints]:
        moves = self._track.touched[:touched].copy()
        counts = self._track.times[moves]
        self._track.times[moves] = 0
        return moves, counts

    def count(self, steps: int, allowance: Ints) -> tuple[int, Ints, Ints]:
        """Walks until the steps or some allowance run out. Gives steps, moves and their counts."""
        total, touched, stopped = 0, 0, False
        while total < steps and not stopped:
            done, touched, stopped = self._advance(steps - total, allowance, touched)
            total += done
        return total, *self._collect(touched)

    def trace(self, steps: int) -> Ints:
        """Walks at least one step and at most `steps`, and gives the move of each."""
        done, touched, _ = self._advance(steps, np.array([4 * BLOCK]), 0)
        self._collect(touched)
        return self._track.taken[:done].astype(np.int64)
