"""Solves `(I - P) x = b` for one policy, by the elimination of Grassmann, Taksar and Heyman.

It is a sparse LU in which each pivot is the sum of the rest of its row. Nothing is subtracted, so
every factor is accurate relative to its own size, however slowly the chain mixes.

States are eliminated in the order of their numbers. The last column of `P` stands for the end of
the run, where x is 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.jit import helper, kernel, natural

# The mean work of a row is taken over at least this many.
_FIRST_ROWS = 1000


class Rows(NamedTuple):
    """A sparse matrix, as in the CSR format."""

    starts: Ints
    column: Ints
    entry: Floats


class Factors(NamedTuple):
    """Row `s` of `upper` is the distribution of the first later state that a run from s meets."""

    lower: Rows
    upper: Rows
    pivot: Floats

    @staticmethod
    def with_room(states: int, entries: int) -> "Factors":
        lower, upper = (
            Rows(np.zeros(states + 1, np.int64), np.empty(entries, np.int64), np.empty(entries))
            for _ in range(2)
        )
        return Factors(lower, upper, np.empty(states))


def minimum_degree_order(graph: sparse.csr_array) -> Ints:
    """Each state's place in an order that fills in little.

    SciPy offers that only as part of a factorization, so we ask for one that drops everything.
    """
    dominant = graph.astype(bool).astype(float) + sparse.eye_array(graph.shape[0]) * 1e9
    factors = spilu(
        sparse.csc_array(dominant),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return factors.perm_c.astype(np.int64)


@helper
def _push(heap: Ints, size: int, item: int) -> int:
    place = size
    while place > 0 and heap[(place - 1) >> 1] > item:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = item
    return size + 1


@helper
def _remove_least(heap: Ints, size: int) -> int:
    size, place = size - 1, 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= heap[size]:
            break
        heap[place], place = heap[child], child
    heap[place] = heap[size]
    return size


@helper
def _scatter(rows: Rows, row: int, weight: float, dense: Floats, heap: Ints, size: int) -> int:
    """Adds a multiple of a row to `dense`, whose nonzero columns are in the heap."""
    for place in range(rows.starts[row], rows.starts[row + 1]):
        column = natural(rows.column[natural(place)])
        amount = weight * rows.entry[natural(place)]
        if dense[column] == 0 and amount > 0:
            size = _push(heap, size, column)
        dense[column] += amount
    return size


@kernel
def factorise(
    choices: Rows, policy: Ints, factors: Factors, dense: Floats, heap: Ints, most_work: float
) -> bool:
    """A pivot is 0 where the policy never ends.

    False if the factors have no room, or if the rows so far take more than `most_work`
    multiplications on average.
    """
    lower, upper, pivot = factors
    below, above, work = 0, 0, 0
    dense[:] = 0
    for state in range(len(policy)):
        if max(below, above) + len(dense) > len(lower.entry):
            return False
        if work > most_work * (state + _FIRST_ROWS):
            return False
        size, outflow = _scatter(choices, policy[state], 1.0, dense, heap, 0), 0.0
        while size:
            column = heap[0]
            size, weight, dense[column] = _remove_least(heap, size), dense[column], 0.0
            if column < state:
                lower.column[below], lower.entry[below] = column, weight
                below += 1
                work += upper.starts[column + 1] - upper.starts[column]
                size = _scatter(upper, column, weight, dense, heap, size)
            elif column > state:
                upper.column[above], upper.entry[above] = column, weight
                above += 1
                outflow += weight
        for place in range(upper.starts[state], above):
            upper.entry[place] /= outflow
        lower.starts[state + 1], upper.starts[state + 1], pivot[state] = below, above, outflow
    return True


@helper
def forward(factors: Factors, right: Floats, first: int, stop: int) -> None:
    lower = factors.lower
    for state in range(first, stop):
        total = right[state]
        for place in range(lower.starts[state], lower.starts[state + 1]):
            total += lower.entry[natural(place)] * right[natural(lower.column[natural(place)])]
        right[state] = total / factors.pivot[state]


@helper
def substitute(factors: Factors, right: Floats, first: int, stop: int) -> None:
    """Solves in place for these states, which must lead only to each other and to the end."""
    forward(factors, right, first, stop)
    upper = factors.upper
    for state in range(stop - 1, first - 1, -1):
        total = right[state]
        for place in range(upper.starts[state], upper.starts[state + 1]):
            total += upper.entry[natural(place)] * right[natural(upper.column[natural(place)])]
        right[state] = total


@kernel
def solve_in_floats(factors: Factors, right: Floats) -> None:
    """In place. `right` has a last entry of 0, for the end."""
    substitute(factors, right, 0, len(factors.pivot))
