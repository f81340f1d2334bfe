"""A Markov decision process as a matrix with a row for each choice of an action in a state."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from prmdsl.numerics.graph_passes import (
    StrongComponents,
    leaving,
    rows_of,
    strong_components,
    without_self_loops,
)
from prmdsl.numerics.graphs import reaching
from prmdsl.support.arrays import (
    EPSILON,
    Array,
    Floats,
    Ints,
    Mask,
    members,
    owners,
    starts_of,
    unsigned,
)
from prmdsl.support.cores import in_blocks

if TYPE_CHECKING:
    from prmdsl.numerics.backups import ChoiceArrays

# Up to these sizes, even a dense LU is quicker than loading Numba.
SMALL_STATES, _SMALL_ENTRIES = 1000, 200_000
_SHORT_CYCLE = 32
# If every choice ends the run with this probability, no policy can be slow.
STRONG_DISCOUNT = 0.05


@dataclass(frozen=True, eq=False)
class Choices:
    """Row `c` of `transitions` is a choice in state `owner[c]`. A policy is one row for each state.

    With probability `ending[c]` the choice ends the run, which is also how a discount is stated.
    Self-loops are left out. Then `1 - P(s, s)` is a sum of small numbers and not a difference of
    large ones, which keeps slow chains accurate.
    """

    transitions: sparse.csr_array
    owner: Ints
    ending: Floats
    # For a part of a large model, on which Gauss-Seidel sweeps are worth trying.
    suits_sweeps: bool = False

    @staticmethod
    def of(
        transitions: sparse.csr_array,
        owner: Ints,
        ending: Floats | None = None,
        discount: float = 1.0,
    ) -> "Choices":
        """From rows that may have self-loops, in the order of their owners."""
        owner = owner.astype(np.int32, copy=False)
        matrix = without_self_loops(transitions, owner, discount)
        return Choices(matrix, owner, np.zeros(len(owner)) if ending is None else ending)

    def only(self, rows: Ints) -> "Choices":
        """These choices alone, in order. Each state must keep one."""
        if len(rows) == len(self.owner):
            return self
        part = Choices(rows_of(self.transitions, rows), self.owner[rows], self.ending[rows])
        # What is known already carries over. Only a large component is worth splitting further.
        if "outflow" in vars(self):
            vars(part)["outflow"] = self.outflow[rows]
        if "components" in vars(self) and np.diff(self.components.starts).max() <= _SHORT_CYCLE:
            vars(part)["components"] = self.components
        return part

    def within(self, states: Ints, rows: Ints) -> "Choices":
        """These choices alone, which stay among these states. Both are in order."""
        if len(states) == self.states:
            return self.only(rows)
        place = np.empty(self.states, np.int32)
        place[states] = np.arange(len(states))
        part = rows_of(self.transitions, rows)
        entries = part.data, place[part.indices], part.indptr
        matrix = sparse.csr_array(entries, (len(rows), len(states)))
        return Choices(matrix, place[self.owner[rows]], self.ending[rows])

    def merged(self, rows: Ints, group: Ints) -> "Choices":
        """These choices, with each group of states as one state. They are in the groups' order."""
        part = rows_of(self.transitions, rows)
        entries = part.data, group[part.indices], part.indptr
        matrix = sparse.csr_array(entries, (len(rows), int(group.max()) + 1))
        matrix.sum_duplicates()
        return Choices.of(matrix, group[self.owner[rows]], self.ending[rows])

    def stopping(self, stops: Mask) -> "Choices":
        """The same, but these choices end the run at once."""
        matrix, ending = self.transitions, np.where(stops, 1.0, self.ending)
        if self.only_loop(stops):
            stopped = Choices(matrix, self.owner, ending)
            for known in {"starts", "components"} & set(vars(self)):
                vars(stopped)[known] = vars(self)[known]
            return stopped
        matrix = matrix.copy()
        matrix.data[np.repeat(stops, np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
        return Choices(matrix, self.owner, ending)

    def only_loop(self, marked: Mask) -> bool:
        """Whether none of these choices leads to another state."""
        rows, starts = np.flatnonzero(marked), self.transitions.indptr
        return bool((starts[rows] == starts[rows + 1]).all())

    @property
    def states(self) -> int:
        return int(self.transitions.shape[1])

    @property
    def is_large(self) -> bool:
        return (
            self.suits_sweeps or self.states > SMALL_STATES or self.transitions.nnz > _SMALL_ENTRIES
        )

    @functools.cached_property
    def starts(self) -> Ints:
        """State `s` has the choices from `starts[s]` up to `starts[s + 1]`."""
        is_first = np.ones(len(self.owner) + 1, bool)
        np.not_equal(self.owner[1:], self.owner[:-1], out=is_first[1:-1])
        return np.flatnonzero(is_first).astype(np.int32)

    @functools.cached_property
    def entry_choice(self) -> Ints:
        return owners(self.transitions.indptr)

    @functools.cached_property
    def outflow(self) -> Floats:
        """The probability that a choice leaves its state, or ends."""
        return np.asarray(self.transitions @ np.ones(self.states) + self.ending)

    @functools.cached_property
    def arrays(self) -> "ChoiceArrays":
        from prmdsl.numerics.backups import ChoiceArrays

        return ChoiceArrays(
            first_choice=unsigned(self.starts),
            first_entry=unsigned(self.transitions.indptr),
            target=unsigned(self.transitions.indices),
            probability=self.transitions.data,
            ending=self.ending,
            outflow=self.outflow,
        )

    def states_with(self, marked: Mask) -> Mask:
        """The states that have one of these choices."""
        if marked.all():
            return np.ones(self.states, bool)
        states = np.zeros(self.states, bool)
        states[self.owner[np.flatnonzero(marked)]] = True
        return states

    @functools.cached_property
    def components(self) -> StrongComponents:
        return strong_components(self.transitions.indptr[self.starts], self.transitions.indices)

    @functools.cached_property
    def leaves_component(self) -> Mask:
        matrix = self.transitions
        return leaving(matrix.indptr, matrix.indices, self.owner, self.components.number)

    def drift(self, values: Floats) -> Floats:
        """`P v - v` for each choice."""
        return self.residuals(np.zeros(len(self.owner)), values)[0]

    def residuals(self, rewards: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The Bellman residual `r + P v - v` of each choice, and a bound on its rounding error."""
        residual, error = rewards.astype(float), np.zeros(len(rewards))
        self.add_drift(residual, error, values)
        return residual, error

    def gaps(self, rewards: Floats, values: Floats, policy: Array) -> Floats:
        """What each choice loses, given the optimal values and policy."""
        gaps = self.residuals(rewards, values)[0]
        gaps[policy] = 0
        return np.maximum(np.negative(gaps, out=gaps), 0, out=gaps)

    def add_drift(self, residual: Floats, error: Floats, values: Floats) -> None:
        """In place, adds `P v - v` to the residuals, and the rounding of that to their errors."""
        matrix = self.transitions
        if self.is_large:
            from prmdsl.numerics import backups

            in_blocks(
                backups.add_drift, self.states, matrix.nnz, self.arrays, values, residual, error
            )
            return
        here = values[self.owner]
        changes = matrix.data * (values[matrix.indices] - here[self.entry_choice])
        net, gross = (np.bincount(self.entry_choice, x, len(here)) for x in (changes, abs(changes)))
        terms = np.diff(matrix.indptr) + 2 * (self.ending > 0) + 2
        error += EPSILON * terms * (gross + self.ending * abs(here) + abs(residual))
        residual += net - self.ending * here

    def improve(self, rewards: Floats, values: Floats, margin: float, policy: Array) -> Floats:
        """Switches to the best choice wherever that gains more than `margin`. Gives the residual.

        The policy must be `unsigned`.
        """
        from prmdsl.numerics import backups

        residual = np.empty(self.states)
        arguments = self.arrays, rewards, values, margin, policy, residual
        in_blocks(backups.improve, self.states, self.transitions.nnz, *arguments)
        return residual

    def largest(self, scores: Floats) -> Floats:
        """The highest score among the choices of each state."""
        return np.asarray(scores[self.best(scores)])

    def best(self, scores: Floats) -> Ints:
        """The first choice of each state that has its highest score."""
        if self.is_large:
            from prmdsl.numerics import backups

            best = np.empty(self.states, np.int64)
            backups.first_best(unsigned(self.starts), scores, best)
            return best
        index = np.arange(len(scores))
        is_best = scores >= np.maximum.reduceat(scores, self.starts[:-1])[self.owner]
        return np.minimum.reduceat(np.where(is_best, index, len(scores) - 1), self.starts[:-1])

    def generator(self, policy: Ints, leak: Floats | float = 0.0) -> sparse.csr_array:
        """`leak + I - P` under a policy."""
        # Assembled here, since SciPy's arithmetic takes longer than the LU of a small model.
        matrix, count = self.transitions, len(policy)
        row, entry = members(matrix.indptr, policy)
        starts = starts_of(row, count) + np.arange(count + 1)
        data, column = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
        data[starts[:-1]], column[starts[:-1]] = self.outflow[policy] + leak, np.arange(count)
        place = np.arange(len(entry)) + row + 1
        data[place], column[place] = -matrix.data[entry], matrix.indices[entry]
        result = sparse.csr_array((data, column, starts.astype(np.int32)), (count, count))
        result.sort_indices()
        result.eliminate_zeros()
        return result

    @functools.cached_property
    def _backward(self) -> sparse.csr_array:
        """Leads from a state to the choices that enter it, and from those to their owners."""
        matrix, nodes = self.transitions, self.states + len(self.owner)
        source = np.concatenate([matrix.indices, np.arange(self.states, nodes)])
        target = np.concatenate([self.entry_choice + self.states, self.owner])
        weight = np.concatenate([1 / matrix.data.clip(min=1e-200), np.full(len(self.owner), 1e-9)])
        ends = source.astype(np.int32), target.astype(np.int32)
        return sparse.csr_array((weight, ends), shape=(nodes, nodes))

    def towards(self, targets: Ints) -> tuple[Ints, Floats]:
        """A policy that follows likely paths to the targets, and a rough time for each state."""
        time, via, _ = csgraph.dijkstra(
            self._backward, indices=targets, return_predecessors=True, min_only=True
        )
        via = via[: self.states].astype(np.int64)
        return np.where(via >= 0, via - self.states, self.starts[:-1]), time[: self.states]

    def leading_to(self, policy: Ints, targets: Mask) -> Ints:
        """The policy, changed in the states from which it never comes to a target."""
        arrives = reaching(self.transitions[policy], targets)
        if arrives.all():
            return policy
        return np.where(arrives, policy, self.towards(np.flatnonzero(arrives))[0])

    def made_to_end(self, policy: Ints) -> Ints:
        """The policy, changed where it never ends. From each state, some policy must end."""
        ends = reaching(self.transitions[policy], self.ending[policy] > 0)
        likeliest_end = self.best(self.ending)
        switches = ~ends & (self.ending[likeliest_end] > 0)
        return self.leading_to(np.where(switches, likeliest_end, policy), ends | switches)

    def towards_the_end(self) -> Ints:
        """A policy that follows likely paths to the end."""
        likeliest_end = self.best(self.ending)
        can_end = self.ending[likeliest_end] > 0
        if can_end.all():
            return likeliest_end
        return np.where(can_end, likeliest_end, self.towards(np.flatnonzero(can_end))[0])
