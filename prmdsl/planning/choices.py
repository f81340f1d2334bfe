"""A decision process in the form that policy iteration needs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from prmdsl.arrays import Floats, Ints, Mask, owners, starts_of
from prmdsl.errors import PrmdslError

EPSILON = float(np.finfo(float).eps)
# Each state leaks this share of its outflow, so that no policy gives a singular system.
_LEAK = 1e-13
_SMALLEST_IMPROVEMENT = 1e-12


class ConvergenceError(PrmdslError):
    """A number could not be computed to the promised accuracy."""


@dataclass(frozen=True, eq=False)
class Choices:
    """Row `c` of `moves` is a choice in state `owner[c]`. A policy is one row for each state.

    Self-loops are left out. Then `1 - P(s, s)` is a sum of small numbers and not a difference
    of large ones, which keeps slowly mixing chains accurate.
    """

    moves: sparse.csr_array
    owner: Ints

    @staticmethod
    def of(transitions: sparse.csr_array, owner: Ints) -> "Choices":
        moves = transitions.copy()
        moves.data[moves.indices == owner[owners(moves.indptr)]] = 0
        moves.eliminate_zeros()
        return Choices(moves, owner)

    @property
    def states(self) -> int:
        return int(self.moves.shape[1])

    @functools.cached_property
    def starts(self) -> Ints:
        return starts_of(self.owner, self.states)

    @functools.cached_property
    def entry_choice(self) -> Ints:
        return owners(self.moves.indptr)

    @functools.cached_property
    def outflow(self) -> Floats:
        return self._by_choice(self.moves.data)

    @functools.cached_property
    def leak(self) -> Floats:
        fastest = self.largest(self.outflow)
        return _LEAK * np.where(fastest > 0, fastest, 1)

    def _by_choice(self, entries: Floats) -> Floats:
        return np.bincount(self.entry_choice, entries, len(self.owner)).astype(float, copy=False)

    def _changes(self, values: Floats) -> Floats:
        here = np.repeat(values[self.owner], np.diff(self.moves.indptr))
        return np.asarray(self.moves.data * (values[self.moves.indices] - here))

    def drift(self, values: Floats) -> Floats:
        """`P v - v` for each choice."""
        return self._by_choice(self._changes(values))

    def rounding(self, rewards: Floats, values: Floats) -> Floats:
        """A bound on the rounding error in `rewards + drift(values)`."""
        size = np.abs(rewards) + self._by_choice(np.abs(self._changes(values)))
        return np.asarray(EPSILON * (np.diff(self.moves.indptr) + 2) * size)

    def largest(self, worth: Floats) -> Floats:
        return np.maximum.reduceat(worth, self.starts[:-1])

    def best(self, worth: Floats) -> Ints:
        """The first best choice of each state."""
        index = np.arange(len(worth))
        is_best = worth >= self.largest(worth)[self.owner]
        return np.minimum.reduceat(np.where(is_best, index, len(worth) - 1), self.starts[:-1])

    def generator(self, policy: Ints, leak: Floats | float) -> sparse.csr_array:
        """`I - P` under a policy, with the leak."""
        return sparse.csr_array(
            sparse.diags_array(self.outflow[policy] + leak) - self.moves[policy]
        )

    @functools.cached_property
    def _backward(self) -> sparse.csr_array:
        """Leads from a state to the choices that enter it, and from those to their owners."""
        nodes = self.states + len(self.owner)
        source = np.concatenate([self.moves.indices, np.arange(self.states, nodes)])
        target = np.concatenate([self.entry_choice + self.states, self.owner])
        weight = np.concatenate(
            [1 / self.moves.data.clip(min=1e-200), np.full(len(self.owner), 1e-9)]
        )
        ends = source.astype(np.int32), target.astype(np.int32)
        return sparse.csr_array((weight, ends), shape=(nodes, nodes))

    def towards(self, targets: Ints) -> tuple[Ints, Floats]:
        """A policy that follows likely paths to the targets, and a rough time for each state."""
        time, via, _ = csgraph.dijkstra(
            self._backward, indices=targets, return_predecessors=True, min_only=True
        )
        via = via[: self.states]
        return np.where(via >= 0, via - self.states, self.starts[:-1]), time[: self.states]


def factorise(matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
    """A solver for this matrix, with one step of refinement."""
    try:
        factors = splu(matrix.tocsc(), relax=1, panel_size=1)
    except RuntimeError:
        raise ConvergenceError("the model mixes too slowly for 64-bit arithmetic") from None

    def solve(right: Floats) -> Floats:
        solution = factors.solve(right)
        return np.asarray(solution + factors.solve(right - matrix @ solution))

    return solve


def iterate(
    choices: Choices,
    rewards: Floats,
    policy: Ints,
    evaluate: Callable[[Ints], Floats],
    error: Floats | float = 0.0,
) -> tuple[Ints, Floats]:
    """Howard's policy iteration, on rewards known to within `error`.

    The caller must check the result, since rounding may stall it.
    """
    tried = set()
    while True:
        values = evaluate(policy)
        if not np.isfinite(values).all():
            raise ConvergenceError("the model mixes too slowly for 64-bit arithmetic")
        tried.add(hash(policy.tobytes()))
        worth = rewards + choices.drift(values)
        best = choices.best(worth)
        noise = np.abs(values).max() * np.maximum(choices.outflow[best], choices.outflow[policy])
        margin = _SMALLEST_IMPROVEMENT * (noise + np.abs(rewards[policy]).max())
        better = np.where((worth - error)[best] > worth[policy] + margin, best, policy)
        if hash(better.tobytes()) in tried or len(tried) > 200 + choices.states:
            return policy, values
        policy = better


def best_total(
    choices: Choices, rewards: Floats, policy: Ints, final: Mask, leak: Floats | float = 0.0
) -> tuple[Ints, Floats]:
    """The most reward that can be gathered before a final state, and a policy for it."""
    live = sparse.diags_array((~final).astype(float))
    fixed = sparse.diags_array(final.astype(float))

    def evaluate(policy: Ints) -> Floats:
        matrix = sparse.csr_array(live @ choices.generator(policy, leak) + fixed)
        return factorise(matrix)(np.where(final, 0, rewards[policy]))

    return iterate(choices, rewards, policy, evaluate)
