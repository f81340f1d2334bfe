"""Follows the belief about a machine's state, on a grid that grows where the run goes."""

import bisect
import collections
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.model.knowledge.hidden_structure import MachineTable
from prmdsl.model.reward_ranges import NORMAL, cuts_between, mixture_of, range_probabilities
from prmdsl.numerics.beliefs.bayes import BayesFilter
from prmdsl.numerics.beliefs.belief_grid import BeliefGrid
from prmdsl.numerics.beliefs.interpolation import entropies, nearest
from prmdsl.numerics.beliefs.process import HiddenMachine, hidden_machine
from prmdsl.support.arrays import Floats, Ints, distinct_rows, owners
from prmdsl.support.jit import Fields, kernel

# If a machine has no more beliefs than this beside its own states, the grid has them all at once.
_FEW_BELIEFS = 40
_MOST_VALUES, _MOST_POINTS = 20_000_000, 1000
# The sum of errors at which a belief becomes a point, and what each point adds to that sum.
_ERROR, _ERROR_OF_A_POINT = 2.0, 0.25
# A state is rare in a belief if it has this share of the likeliest one's probability.
_RARE = 0.01


class Signalling(NamedTuple):
    """A machine whose signals are a label and a range of its own reward, between the `cuts`."""

    machine: HiddenMachine
    cuts: tuple[tuple[float, ...], ...]


def signalling(table: MachineTable, labels: int, noise: float) -> Signalling:
    """`noise` is the deviation of a normal error with which the machine's reward is seen."""
    blocks, all_cuts, signals = [], [], 0
    for label in range(labels):
        outcomes = np.flatnonzero(table.label == label)
        parts = np.column_stack([table.kind, table.first, table.second])[outcomes]
        examples, place = distinct_rows(parts)
        mixtures = [
            mixture_of(0.0, [(int(kind), first, second), (NORMAL, 0.0, noise)])
            for kind, first, second in parts[examples].tolist()
        ]
        goes_on = ~table.terminal[table.target[outcomes]] & ~table.terminal[table.state[outcomes]]
        continuing = [mixtures[index] for index in np.unique(place[goes_on])]
        all_cuts.append(cuts := cuts_between(continuing) if len(continuing) > 1 else ())
        shares = np.array([range_probabilities(mixture, cuts) for mixture in mixtures])[place]
        position, column = np.nonzero(shares)
        outcome = outcomes[position]
        row, probability = table.state[outcome] * labels + label, table.probability[outcome]
        blocks.append(
            (row, signals + column, table.target[outcome], probability * shares[position, column])
        )
        signals += len(cuts) + 1
    row, signal, target, probability = map(np.concatenate, zip(*blocks, strict=True))
    pairs = table.state * labels + table.label
    means = np.bincount(pairs, table.probability * table.mean).astype(float).reshape(-1, labels)
    outcomes_ = row, signal, target, probability
    machine = hidden_machine(outcomes_, means, table.terminal, table.start, signals)
    return Signalling(machine, tuple(all_cuts))


@kernel
def _filter(fields: Fields, label: int, seen: int) -> None:
    """Bayes' rule. After a signal that was thought impossible, it starts from a uniform prior."""
    starts, signal, target, probability, goes_on, belief, following = fields
    labels = (len(starts) - 1) // len(belief)
    for is_afresh in (False, True):
        total = 0.0
        for q in range(len(belief)):
            row, prior = q * labels + label, 1.0 if is_afresh else belief[q]
            if prior > 0 and goes_on[q]:
                for outcome in range(starts[row], starts[row + 1]):
                    if signal[outcome] == seen and goes_on[target[outcome]]:
                        following[target[outcome]] += prior * probability[outcome]
                        total += prior * probability[outcome]
        if total > 0:
            for q in range(len(belief)):
                belief[q], following[q] = following[q] / total, 0.0
            return


@kernel
def _nearest(
    starts: Ints, state: Ints, roots: Floats, belief: Floats, scratch: Floats
) -> tuple[int, float]:
    """The nearest point in Hellinger's distance, and the square of that. It clears `scratch`."""
    for q in range(len(belief)):
        scratch[q] = math.sqrt(belief[q])
    best, most = 0, -1.0
    for point in range(len(starts) - 1):
        overlap = 0.0
        for entry in range(starts[point], starts[point + 1]):
            overlap += roots[entry] * scratch[state[entry]]
        if overlap > most:
            best, most = point, overlap
    for q in range(len(belief)):
        scratch[q] = 0.0
    return best, 2 - 2 * most


def _without_rare_states(beliefs: Floats) -> Floats:
    """Where a probability dwindles, the beliefs approach such a point and never reach it."""
    kept = np.where(beliefs < _RARE * beliefs.max(axis=1, keepdims=True), 0, beliefs)
    return np.asarray(kept / kept.sum(axis=1, keepdims=True))


class Beliefs:
    """Follows the exact belief. `point` is the point of the grid that is nearest to it.

    A belief becomes a point once the errors of doing without it have added up.
    """

    def __init__(self, signals: Signalling, values_of_a_point: int) -> None:
        self.signals, machine = signals, signals.machine
        self._most = machine.states + min(_MOST_VALUES // values_of_a_point, _MOST_POINTS)
        bayes = BayesFilter(machine)
        listed: sparse.csr_array | None = bayes.first_belief
        if not bayes.sure_memory():
            beliefs, is_complete = bayes.listed_beliefs(machine.states + _FEW_BELIEFS, None)
            listed = beliefs if is_complete else None
        self.grid = BeliefGrid(machine, listed)
        self._listed = None if listed is None else list(self.grid.points.toarray())
        self._first_signal = np.cumsum([0, *(len(cuts) + 1 for cuts in signals.cuts)]).tolist()
        state, label = np.divmod(owners(machine.starts), machine.inputs)
        moves = np.bincount(label, machine.target != state, machine.inputs) > 0
        self._changes_belief = [
            move or bool(cuts) for move, cuts in zip(moves.tolist(), signals.cuts, strict=True)
        ]
        self._first_belief = bayes.first_belief.toarray()[0]
        self._belief, self._scratch = np.zeros((2, machine.states))
        indices = (x.astype(np.int64) for x in (machine.starts, machine.signal, machine.target))
        self._fields = *indices, machine.probability, ~machine.terminal, self._belief, self._scratch
        self._flows = collections.defaultdict[tuple[int, int], int](int)
        self._distances = 0.0
        self._adopt_grid()
        self.reset()

    def _adopt_grid(self) -> None:
        self._memory, after, points = self.grid.memory(), self.grid.posteriors, self.grid.points
        self._roots = (
            points.indptr.astype(np.int64),
            points.indices.astype(np.int64),
            np.sqrt(points.data),
        )
        difference = (
            after.beliefs.sqrt() - points[self._memory.following[after.prior, after.signal]].sqrt()
        )
        # The plan spreads a posterior over points, and so counts on knowledge that never comes.
        given_away = entropies(after.beliefs) - self.grid.mixtures(after.beliefs) @ entropies(
            points
        )
        self._error = given_away + np.sqrt((difference * difference).sum(axis=1))
        keys = zip(after.prior.tolist(), after.signal.tolist(), strict=True)
        self._posterior = {key: index for index, key in enumerate(keys)}

    @property
    def belief(self) -> Floats:
        return self._belief if self._listed is None else self._listed[self.point]

    def _round(self) -> None:
        self.point, distance = _nearest(*self._roots, self._belief, self._scratch)
        self._distances += distance

    def reset(self) -> None:
        self.point, self._belief[:] = self._memory.start, self._first_belief

    def assume(self, belief: Floats) -> None:
        self._belief[:] = belief
        self._round()
        self._distances = 0.0

    def observe(self, label: int, reward: float) -> None:
        """`reward` is the machine's part."""
        if not self._changes_belief[label]:
            return
        signal = self._first_signal[label] + bisect.bisect_left(self.signals.cuts[label], reward)
        if self._listed is not None:
            self.point = self._memory.following.item(self.point, signal)
        else:
            self._flows[self.point, signal] += 1
            _filter(self._fields, label, signal)
            self._round()

    def refine(self) -> Ints | None:
        """If it adds points, it returns the old point that is nearest to each."""
        old, errors = self.grid.points, np.zeros(len(self._error))
        for key, flow in self._flows.items():
            if (index := self._posterior.get(key)) is not None:
                errors[index] = flow * self._error[index]
        allowed = _ERROR + _ERROR_OF_A_POINT * (len(self.grid) - self.signals.machine.states)
        if max(errors.max(initial=0), self._distances) < allowed or len(self.grid) >= self._most:
            return None
        new = self.grid.posteriors.beliefs[np.flatnonzero(errors >= allowed / 2)].toarray()
        if self._distances >= allowed:
            new, self._distances = np.vstack([new, self._belief]), 0.0
        self.grid.add(sparse.csr_array(np.vstack([new, _without_rare_states(new)])))
        if len(self.grid) == old.shape[0]:
            return None
        self._adopt_grid()
        self._round()
        return nearest(self.grid.points[old.shape[0] :], old)
