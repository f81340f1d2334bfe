"""A finite set of beliefs, as the states of a machine and as the memory of a controller.

A posterior that is not a point of the grid is spread over points in the machine. That is as if the
agent were told a little more than it sees, so the machine's optimum is an upper bound, also for the
average reward (Yu and Bertsekas, *Discretized Approximations for POMDP with Average Cost*). In the
memory it is rounded to one point.
"""

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.bayes import BayesFilter, BeliefSet, sure_beliefs
from prmdsl.numerics.beliefs.interpolation import entropies, mixtures, nearest
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, hidden_machine
from prmdsl.support.arrays import Floats, Ints, Mask, find, owners

# A posterior is not worth a point if its mixture gives away less than this many nats.
_LEAST_INFORMATION = 1e-13
# A new point needs this share of the highest priority.
_LEAST_PRIORITY = 0.03
# The beliefs that follow new points: the fewest chains, their length, and the entropy to end one.
_LEAST_WIDTH, _MOST_DEPTH, _LITTLE_DOUBT = 4, 100, 1e-3
_WORK_OF_A_LEVEL = 1000
# Where values cannot tell mixtures apart, entropy does.
_TIE_BREAK = 1e-4
_PIVOTS_FOR_A_TRANSITION = 300


class BeliefGrid:
    """Point `q` is sure of state `q`. The belief at the start is a point too.

    If the `beliefs` are `complete`, no run meets another, so no work goes into spreading others.
    """

    def __init__(
        self,
        machine: HiddenMachine,
        beliefs: sparse.csr_array | None = None,
        complete: bool = False,
    ) -> None:
        self._is_complete = complete
        self.filter, self._set = BayesFilter(machine), BeliefSet(machine.states)
        first = self.filter.first_belief
        more = [] if beliefs is None else [beliefs]
        # `values[point, input]` guides the mixtures. Later points may have none yet.
        self.values: Floats | None = None
        # In transitions of a product that take as long.
        self.work = 0
        self._weights: sparse.csr_array | None = None
        self.add(sparse.vstack([sure_beliefs(machine.states), first, *more], format="csr"))
        self.start = int(self._set.find(first)[0])

    def __len__(self) -> int:
        return len(self._set)

    @property
    def points(self) -> sparse.csr_array:
        return self._set.points

    def only(self, points: Ints) -> "BeliefGrid":
        """With these points, the sure beliefs and the start."""
        kept = np.union1d(points, np.append(np.arange(self.filter.machine.states), self.start))
        if len(kept) == len(self):
            return self
        grid = BeliefGrid(self.filter.machine, self.points[kept])
        grid.values = None if self.values is None else self.values[kept[kept < len(self.values)]]
        return grid

    def add(self, beliefs: sparse.csr_array, kept: Mask | None = None) -> None:
        """To save work, the posteriors so far that are `kept` are not spread again."""
        self._set.add(beliefs)
        self.posteriors = after = self.filter.posteriors(self.points)
        self.point_of_posterior = point = self._set.find(after.beliefs)
        old, self._weights = self._weights, None
        if kept is not None and old is not None:
            rows = np.flatnonzero(kept & (point[: len(kept)] < 0))
            self._weights = self._spread(rows, old[rows])

    @property
    def weights(self) -> sparse.csr_array:
        """Each posterior as a mixture of points."""
        if self._weights is None:
            self._weights = self._spread(np.zeros(0, np.int64), sparse.csr_array((0, 0)))
        return self._weights

    def _spread(self, known: Ints, weights: sparse.csr_array) -> sparse.csr_array:
        after, point = self.posteriors, self.point_of_posterior
        is_new, found = point < 0, np.flatnonzero(point >= 0)
        is_new[known] = False
        parts = [(found, point[found], np.ones(len(found)))]
        parts.append((known[owners(weights.indptr)], weights.indices, weights.data))
        input = self.filter.input_of_signal[after.signal] * (self.values is not None)
        for each in np.unique(input[is_new]).tolist():
            rows = np.flatnonzero(is_new & (input == each))
            beliefs = after.beliefs[rows]
            weights = mixtures(beliefs, self.points, self._merits(each))
            self.work += beliefs.nnz * len(self) // _PIVOTS_FOR_A_TRANSITION
            parts.append((rows[owners(weights.indptr)], weights.indices, weights.data))
        row, column, weight = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((weight, (row, column)), (len(point), len(self)))

    def _entropies(self) -> Floats:
        return np.zeros(len(self)) if self._is_complete else entropies(self.points)

    def _merits(self, input: int) -> Floats:
        entropy = self._entropies()
        if self.values is None:
            return entropy
        values = self.values[:, input]
        below = self.points[: len(values)] @ values[: self.points.shape[1]] - values
        # Beliefs that risk a dead end may lie so far below that the largest would hide the rest.
        below /= np.median(np.abs(below[below != 0])) if below.any() else 1
        return np.asarray(np.pad(below, (0, len(self) - len(values))) + _TIE_BREAK * entropy)

    def mixtures(self, beliefs: sparse.csr_array) -> sparse.csr_array:
        """Each belief as the mixture of points that gives away the least information."""
        point = self._set.find(beliefs)
        found, missing = np.flatnonzero(point >= 0), np.flatnonzero(point < 0)
        spread = mixtures(beliefs[missing], self.points, self._entropies())
        row = np.concatenate([found, missing[owners(spread.indptr)]])
        entries = row, np.concatenate([point[found], spread.indices])
        weights = np.concatenate([np.ones(len(found)), spread.data])
        return sparse.csr_array((weights, entries), (len(point), len(self)))

    def machine(self, targets: Ints | None = None) -> HiddenMachine:
        """The machine whose states are the points. Its state is seen.

        With `targets`, each posterior goes to that one state, and is not spread. A target beyond
        the points is terminal.
        """
        hidden, after = self.filter.machine, self.posteriors
        if targets is None:
            weights = self.weights
        else:
            entries = np.ones(len(targets)), targets, np.arange(len(targets) + 1)
            weights = sparse.csr_array(entries, (len(targets), len(self) + len(targets)))
        posterior, ending = owners(weights.indptr), (self.points @ self.filter.ending).tocoo()
        signal = after.signal[posterior]
        going_on = (
            after.prior[posterior] * hidden.inputs + self.filter.input_of_signal[signal],
            signal,
            weights.indices,
            after.probability[posterior] * weights.data,
        )
        ended = (
            ending.row.astype(np.int64) * hidden.inputs + ending.col,
            np.zeros(ending.nnz, np.int64),
            np.full(ending.nnz, hidden.terminal.argmax()),
            ending.data,
        )
        row, signal, target, probability = map(np.concatenate, zip(going_on, ended, strict=True))
        beyond = 0, weights.shape[1] - len(self)
        terminal = np.pad(hidden.terminal, (0, len(self) - hidden.states))
        start = np.pad(hidden.start * hidden.terminal, (0, weights.shape[1] - hidden.states))
        start[self.start] += hidden.start[~hidden.terminal].sum()
        return hidden_machine(
            (row, signal, target, probability.astype(float)),
            np.pad(self.points @ hidden.rewards, (beyond, (0, 0))),
            np.pad(terminal, beyond, constant_values=True),
            start,
            hidden.signals,
        )

    def memory(self, targets: Ints | None = None) -> Memory:
        """Each posterior goes to its target, or else to the nearest point of its mixture.

        After a signal that it thought impossible, it starts again from a uniform prior.
        """
        hidden, after = self.filter.machine, self.posteriors
        following = np.arange(len(self)).repeat(hidden.signals).reshape(len(self), -1)
        afresh = self.filter.posteriors(sparse.csr_array(np.ones((1, hidden.states))))
        following[:, afresh.signal] = self.rounded(afresh.beliefs)
        if targets is None:
            targets = nearest(after.beliefs, self.points, self.weights)
        following[after.prior, after.signal] = targets
        return Memory(following, self.start)

    def heaviest_others(self) -> Ints:
        """For each posterior, the heaviest point of its mixture, other than its prior if it can."""
        weights, row = self.weights, owners(self.weights.indptr)
        weight = weights.data * (weights.indices != self.posteriors.prior[row])
        return np.asarray(weights.indices[np.lexsort((-weight, row))[weights.indptr[:-1]]])

    def find(self, beliefs: sparse.csr_array) -> Ints:
        """The number of each belief's point, or -1."""
        return self._set.find(beliefs)

    def steps_among(self, points: Ints) -> tuple[Ints, Ints, Ints]:
        """Where a signal leads from one of these rising points exactly to another.

        Returns the first point's place among them, the signal, and the other's place.
        """
        source, target = find(points, self.posteriors.prior), find(points, self.point_of_posterior)
        rows = np.flatnonzero((source >= 0) & (target >= 0))
        return source[rows], self.posteriors.signal[rows], target[rows]

    def rounded(self, beliefs: sparse.csr_array) -> Ints:
        return nearest(beliefs, self.points, self.mixtures(beliefs))

    def _given_away(self) -> Floats:
        """The information that spreading each posterior brings, in nats."""
        nats = entropies(self.posteriors.beliefs) - self.weights @ entropies(self.points)
        return np.where(nats < _LEAST_INFORMATION, 0, nats)

    def refine(self, flows: Floats, most: int, respread: bool = True, depth: int = 1) -> int:
        """Adds up to `most` points. Returns how many posteriors were worth one.

        `flows` tells how often runs meet each (point, signal). The posteriors that they meet most,
        and whose mixtures give away most, come first. Each brings about `depth` beliefs that follow
        it, or more if that leaves room. Unless `respread`, the others keep their mixtures.
        """
        after = self.posteriors
        met = flows[after.prior, after.signal]
        priority = met * self._given_away()
        best = np.argsort(-priority, kind="stable")[: max(most // depth, min(most, _LEAST_WIDTH))]
        least = _LEAST_PRIORITY * priority.max(initial=0)
        best = best[priority[best] > least]
        found, weights = [after.beliefs[best]], priority[best]
        shares = flows.copy()
        shares[:, self.filter.machine.signals_of(self.filter.machine.quiet_inputs)] = 0
        shares /= shares.sum(axis=1, keepdims=True).clip(min=1e-300)
        busy = np.flatnonzero(shares.any(axis=1))
        points, shares = self.points[busy], shares[busy]
        while len(weights) and (len(found) + 1) * len(best) <= most and len(found) < _MOST_DEPTH:
            # A new belief is taken to go on as the nearest point does.
            later, like = self.filter.posteriors(found[-1]), nearest(found[-1], points)
            weights = weights[later.prior] * shares[like[later.prior], later.signal]
            is_known = self._set.find(later.beliefs) >= 0
            weights[is_known | (entropies(later.beliefs) <= _LITTLE_DOUBT)] = 0
            rows = np.argsort(-weights, kind="stable")[: len(best)]
            rows = rows[weights[rows] > least]
            found.append(later.beliefs[rows])
            weights = weights[rows]
            self.work += _WORK_OF_A_LEVEL + len(like) * points.nnz // 500
        self.add(sparse.vstack(found, format="csr"), None if respread else met == 0)
        return int(np.count_nonzero(priority))
