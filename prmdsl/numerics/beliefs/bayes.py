"""Bayes' rule for the state of a hidden machine. Beliefs are the rows of a sparse matrix."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.process import HiddenMachine, Memory
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import Floats, Ints, owners

# Beliefs whose probabilities agree to about 12 digits count as one.
_DROPPED_BITS = 12
# A belief with a probability below this is taken as a sign that there are endlessly many.
_TINY = 1e-30
_DEEPEST_LISTING = 300


class Posteriors(NamedTuple):
    """A row of `beliefs` for each prior and each signal after which the machine may go on."""

    prior: Ints
    signal: Ints
    probability: Floats
    beliefs: sparse.csr_array


class Listing(NamedTuple):
    """Unless it `is_complete`, the beliefs are too many, or endless."""

    beliefs: sparse.csr_array
    is_complete: bool


class BayesFilter:
    def __init__(self, machine: HiddenMachine) -> None:
        self.machine = machine
        state, input = np.divmod(owners(machine.starts), machine.inputs)
        self.input_of_signal = np.zeros(machine.signals, np.int64)
        self.input_of_signal[machine.signal] = input
        ends, probability = machine.terminal[machine.target], machine.probability
        # The probability that the machine ends, by (q, input).
        self.ending = sparse.csr_array(
            (probability[ends], (state[ends], input[ends])), machine.rewards.shape
        )
        keys = (machine.signal * machine.states + machine.target)[~ends]
        keys, column = np.unique(keys, return_inverse=True)
        self._signal, self._target = np.divmod(keys, machine.states)
        self._likelihoods = sparse.csr_array(
            (probability[~ends], (state[~ends], column)), (machine.states, len(keys))
        )

    @property
    def first_belief(self) -> sparse.csr_array:
        """The belief at the start, given that the episode has not ended."""
        live = np.where(self.machine.terminal, 0, self.machine.start)
        return sparse.csr_array(live[None] / live.sum() if live.any() else self.machine.start[None])

    def posteriors(self, priors: sparse.csr_array) -> Posteriors:
        joint = sparse.csr_array(priors @ self._likelihoods)
        joint.sort_indices()
        prior, signal = owners(joint.indptr), self._signal[joint.indices]
        first = np.flatnonzero(np.diff(prior * self.machine.signals + signal, prepend=-1))
        starts = np.append(first, joint.nnz)
        group = owners(starts)
        probability = np.bincount(group, joint.data, len(first)).astype(float)
        entries = joint.data / probability[group], self._target[joint.indices], starts
        beliefs = sparse.csr_array(entries, (len(first), self.machine.states))
        return Posteriors(prior[first], signal[first], probability, beliefs)

    def sure_memory(self) -> Memory | None:
        """The machine's own states as a memory, if the signals always tell which it is in."""
        states, first = self.machine.states, self.first_belief
        after = self.posteriors(sure_beliefs(states))
        if first.nnz > 1 or after.beliefs.nnz > len(after.prior):
            return None
        following = np.arange(states, dtype=np.int32).repeat(self.machine.signals)
        following[after.prior * self.machine.signals + after.signal] = after.beliefs.indices
        return Memory(following.reshape(states, -1), int(first.indices[0]))

    def listed_beliefs(self, most: int, steps: int | None) -> Listing:
        """Those that any inputs lead to within so many steps, nearest first."""
        found = BeliefSet(self.machine.states)
        frontier = found.add(self.first_belief)
        for depth in range(1, _DEEPEST_LISTING):
            heartbeat()
            if not frontier.shape[0] or depth == steps:
                return Listing(found.points, True)
            frontier = found.add(self.posteriors(frontier).beliefs)
            if len(found) > most or frontier.data.min(initial=1) < _TINY:
                break
        return Listing(found.points, False)


def sure_beliefs(states: int) -> sparse.csr_array:
    return sparse.eye_array(states, format="csr")


def _keys(beliefs: sparse.csr_array) -> list[bytes]:
    rounded = (beliefs.data.view(np.int64) + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
    entries = np.column_stack([beliefs.indices.astype(np.int64), rounded]).tobytes()
    ends = (16 * beliefs.indptr.astype(np.int64)).tolist()
    return [entries[first:stop] for first, stop in itertools.pairwise(ends)]


class BeliefSet:
    """Distinct beliefs, the `points`, in the order in which they were added."""

    def __init__(self, states: int) -> None:
        self._number: dict[bytes, int] = {}
        self._parts = [sparse.csr_array((0, states))]

    def __len__(self) -> int:
        return len(self._number)

    @property
    def points(self) -> sparse.csr_array:
        if len(self._parts) > 1:
            self._parts = [sparse.vstack(self._parts, format="csr")]
        return self._parts[0]

    def add(self, beliefs: sparse.csr_array) -> sparse.csr_array:
        """Returns those that were new."""
        new = []
        for row, key in enumerate(_keys(beliefs)):
            if key not in self._number:
                self._number[key] = len(self._number)
                new.append(row)
        self._parts.append(
            beliefs if len(new) == beliefs.shape[0] else beliefs[np.array(new, np.int64)]
        )
        return self._parts[-1]

    def find(self, beliefs: sparse.csr_array) -> Ints:
        """The number of each belief's point, or -1."""
        return np.array([self._number.get(key, -1) for key in _keys(beliefs)], np.int64)
