"""A clock that counts the steps in some states of a machine, until they time out.

Such a state stands for a chain of states, one for each value of the clock. They share their
probabilities, as the states of one segment do in a hidden semi-Markov model. So the matrices of the
chain are a linear function of those of the state, and the E-step goes back by the chain rule.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prmdsl.inference.alphabet import START, Alphabet
from prmdsl.support.arrays import Floats, Ints

# What a transition does to the clock.
RESTART, ADVANCE, HOLD = range(3)


class Timeout(NamedTuple):
    """What happens in place of advancing the clock to `steps`. A `reward` replaces the usual."""

    steps: int
    target: int
    reward: float | None
    ends: bool


@dataclass(frozen=True)
class Clock:
    """The time-outs of a machine.

    Attributes:
        alphabet: The symbols.
        timeouts: For each state that has one.
        effect: What each input does to the clock, by source and target. Only a transition between
            states that time out after as many steps does not restart it.
    """

    alphabet: Alphabet
    timeouts: dict[int, Timeout]
    effect: Ints

    @functools.cached_property
    def lengths(self) -> Ints:
        """The number of values that the clock takes in each state."""
        lengths = np.ones(self.effect.shape[1], int)
        lengths[list(self.timeouts)] = [timeout.steps for timeout in self.timeouts.values()]
        return lengths

    @functools.cached_property
    def origin(self) -> Ints:
        """The state of each pair of a state and a value of the clock."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @functools.cached_property
    def effect_of_symbols(self) -> Ints:
        return np.where(
            self.alphabet.ends[:, None, None], RESTART, self.effect[self.alphabet.input]
        )

    @functools.cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """Each edge of the chains, as a flat index in the machine's matrices and in their own."""
        alphabet, states, size = self.alphabet, len(self.lengths), len(self.origin)
        first = self.lengths.cumsum() - self.lengths
        symbol, row, target = np.indices((len(alphabet), size, states)).reshape(3, -1)
        source = self.origin[row]
        places = (symbol * states + source) * states + target
        effect = self.effect_of_symbols.ravel()[places]
        clock = np.where(effect == RESTART, 0, row - first[source] + (effect == ADVANCE))
        column = np.where(alphabet.ends[symbol], row, first[target] + clock)
        for state, (steps, successor, reward, ends) in self.timeouts.items():
            late = (source == state) & (clock == steps)
            column[late] = row[late] if ends else first[successor]
            if reward is not None:
                # On a label that never had this output, the time-out is ruled out.
                replacement = np.full(len(alphabet.first), -1)
                same = (alphabet.low == reward) & ~alphabet.noisy & (alphabet.ends == ends)
                same[START] = False
                replacement[alphabet.input[same]] = np.flatnonzero(same)
                symbol[late] = replacement[alphabet.input[symbol[late]]]
        return places[symbol >= 0], ((symbol * size + row) * size + column)[symbol >= 0]

    def unrolled(self, matrices: Floats) -> Floats:
        """The matrices over `origin`."""
        (short, long), size = self._places, len(self.origin)
        sums = np.bincount(long, matrices.ravel()[short], len(matrices) * size**2)
        return np.asarray(sums, float).reshape(-1, size, size)

    def folded(self, gradient: Floats) -> Floats:
        """From derivatives by the unrolled matrices, those by the machine's own."""
        (short, long), states = self._places, len(self.lengths)
        sums = np.bincount(short, gradient.ravel()[long], len(gradient) * states**2)
        return np.asarray(sums, float).reshape(-1, states, states)

    def summed(self, values: Floats, axes: tuple[int, ...]) -> Floats:
        """Sums over the values of the clock."""
        for axis in axes:
            values = np.add.reduceat(values, self.lengths.cumsum() - self.lengths, axis)
        return values

    def with_states(self, states: list[int]) -> "Clock":
        """The clock of these states alone, in this order."""
        timeouts = {
            new: timeout._replace(target=states.index(timeout.target))
            for new, old in enumerate(states)
            if (timeout := self.timeouts.get(old))
        }
        return Clock(self.alphabet, timeouts, self.effect[:, states][:, :, states])

    def is_same(self, other: "Clock") -> bool:
        return self.timeouts == other.timeouts and np.array_equal(self.effect, other.effect)

    def description_length(self) -> float:
        """A loop is expected to advance the clock, and any other transition to restart it."""
        unexpected = self.effect[1:] != np.diag(self.lengths > 1) * ADVANCE
        timeouts = sum(2 * math.log(t.steps * len(self.lengths)) for t in self.timeouts.values())
        return timeouts + float(np.count_nonzero(unexpected))
