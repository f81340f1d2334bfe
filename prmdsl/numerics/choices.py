"""A decision process in the form that policy iteration needs."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from prmdsl.support.arrays import Array, Floats, Ints, Mask, owners, starts_of, unsigned
from prmdsl.support.cores import in_blocks

if TYPE_CHECKING:
    from prmdsl.numerics.backups import Tables

EPSILON = float(np.finfo(float).eps)
# Each state leaks this share of its outflow, so that no policy gives a singular system.
_LEAK = 1e-13
# Up to these sizes, even a dense LU is quicker than loading Numba.
SMALL_STATES, _SMALL_ENTRIES = 1000, 200_000


@dataclass(frozen=True, eq=False)
class Choices:
    """Row `c` of `moves` is a choice in state `owner[c]`. A policy is one row for each state.

    With chance `ending[c]` the choice ends the run. Self-loops are left out. Then `1 - P(s, s)` is
    a sum of small numbers and not a difference of large ones, which keeps slow chains accurate.
    """

    moves: sparse.csr_array
    owner: Ints
    ending: Floats

    @staticmethod
    def of(transitions: sparse.csr_array, owner: Ints, ending: Floats | None = None) -> "Choices":
        moves = transitions.copy()
        moves.data[moves.indices == np.repeat(owner.astype(np.int32), np.diff(moves.indptr))] = 0
        moves.eliminate_zeros()
        moves.sort_indices()
        return Choices(moves, owner, np.zeros(len(owner)) if ending is None else ending)

    def within(self, states: Ints, rows: Ints) -> "Choices":
        """These choices alone, which stay among these states. Both are in order."""
        if len(rows) == len(self.owner):
            return self
        owner = np.searchsorted(states, self.owner[rows])
        return Choices.of(self.moves[rows][:, states], owner, self.ending[rows])

    def until(self, final: Mask) -> "Choices":
        """The same, but a run ends on reaching a final state."""
        live = ~final[self.owner]
        moves = self.moves.copy()
        moves.data *= np.repeat(live, np.diff(moves.indptr)) & ~final[moves.indices]
        moves.eliminate_zeros()
        return Choices(moves, self.owner, np.where(live, self.ending + self.moves @ final, 1))

    @property
    def states(self) -> int:
        return int(self.moves.shape[1])

    @property
    def is_large(self) -> bool:
        return self.states > SMALL_STATES or self.moves.nnz > _SMALL_ENTRIES

    @functools.cached_property
    def starts(self) -> Ints:
        return starts_of(self.owner, self.states)

    @functools.cached_property
    def entry_choice(self) -> Ints:
        return owners(self.moves.indptr)

    @functools.cached_property
    def outflow(self) -> Floats:
        return np.asarray(self.moves @ np.ones(self.states) + self.ending)

    @functools.cached_property
    def leak(self) -> Floats:
        fastest = self.largest(self.outflow)
        return _LEAK * np.where(fastest > 0, fastest, 1)

    @functools.cached_property
    def tables(self) -> "Tables":
        from prmdsl.numerics.backups import Tables

        return Tables(
            first_choice=unsigned(self.starts),
            first_entry=unsigned(self.moves.indptr),
            target=unsigned(self.moves.indices),
            probability=self.moves.data,
            ending=self.ending,
            outflow=self.outflow,
        )

    def _drift_and_size(self, values: Floats) -> tuple[Floats, Floats]:
        if self.is_large:
            from prmdsl.numerics.backups import drifts

            drift, size = np.empty(len(self.owner)), np.empty(len(self.owner))
            in_blocks(drifts, self.states, self.moves.nnz, self.tables, values, drift, size)
            return drift, size
        here = values[self.owner]
        changes = self.moves.data * (values[self.moves.indices] - here[self.entry_choice])
        net, gross = (np.bincount(self.entry_choice, x, len(here)) for x in (changes, abs(changes)))
        return net - self.ending * here, gross + self.ending * abs(here)

    def drift(self, values: Floats) -> Floats:
        """`P v - v` for each choice."""
        return self._drift_and_size(values)[0]

    def shape(self, rewards: Floats, values: Floats) -> tuple[Floats, Floats]:
        """`rewards + drift(values)`, and a bound on its rounding error."""
        drift, size = self._drift_and_size(values)
        terms = np.diff(self.moves.indptr) + 2 * (self.ending > 0) + 2
        return rewards + drift, EPSILON * terms * (size + np.abs(rewards))

    def improve(self, rewards: Floats, values: Floats, margin: float, policy: Array) -> Floats:
        """Switches to the best choice wherever that gains more than `margin`. Gives the residual.

        The policy must be `unsigned`.
        """
        if self.is_large:
            from prmdsl.numerics import backups

            residual = np.empty(self.states)
            arguments = self.tables, rewards, values, margin, policy, residual
            in_blocks(backups.improve, self.states, self.moves.nnz, *arguments)
            return residual
        worth = rewards + self.drift(values)
        best = self.best(worth)
        policy[:] = np.where(worth[best] > worth[policy] + margin, best, policy)
        return np.asarray(worth[policy])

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

    def towards_the_end(self) -> Ints:
        """A policy that is sure to end, where some choice of each state may lead to an end."""
        can_end = self.largest(self.ending) > 0
        if can_end.all():
            return self.best(self.ending)
        return np.where(can_end, self.best(self.ending), self.towards(np.flatnonzero(can_end))[0])
