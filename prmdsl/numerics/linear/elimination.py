"""Solves the system of a chain with few cycles exactly, one strong component after another.

A state on no cycle takes one backup. The others are eliminated in the post-order of a depth-first
search, in which a row fills in only with the states where its cycles close.
"""

from typing import NamedTuple

import numpy as np

from prmdsl.numerics.graph_passes import StrongComponents, strong_components
from prmdsl.numerics.linear.chain import Chain
from prmdsl.numerics.linear.sparse_gth import Factors, Rows, factorise, substitute
from prmdsl.support.arrays import Array, Floats
from prmdsl.support.jit import helper, kernel

# For each state on a cycle, the multiplications and the entries that the elimination may take.
_MOST_WORK, _MOST_ENTRIES = 200, 32
# A larger component seldom keeps to that, and finding out takes long.
_LARGEST_COMPONENT = 10_000


@kernel
def _copy_cycles(chain: Chain, components: StrongComponents, place: Array, rows: Rows) -> int:
    """Gives the states on cycles a row each, and counts them. What leaves a component ends."""
    count, filled, end = 0, 0, len(place)
    for number in range(len(components.starts) - 1):
        members = components.order[components.starts[number] : components.starts[number + 1]]
        if len(members) == 1:
            continue
        for index, state in enumerate(members):
            place[state] = count + index
        for state in members:
            leak = chain.leak[state]
            for entry in range(chain.starts[state], chain.starts[state + np.uint32(1)]):
                if components.number[chain.target[entry]] == number:
                    rows.column[filled] = place[chain.target[entry]]
                    rows.entry[filled] = chain.probability[entry]
                    filled += 1
                else:
                    leak += chain.probability[entry]
            rows.column[filled], rows.entry[filled] = end, leak
            count, filled = count + 1, filled + 1
            rows.starts[count] = filled
    return count


@helper
def _paid(chain: Chain, right: Floats, x: Floats, state: int) -> float:
    total = right[state]
    for entry in range(chain.starts[state], chain.starts[state + np.uint32(1)]):
        total += chain.probability[entry] * x[chain.target[entry]]
    return float(total)


@kernel
def _solve(
    chain: Chain,
    components: StrongComponents,
    factors: Factors,
    right: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """`x` and `y` must be 0. `y` is by the rows of the factors."""
    first = 0
    for number in range(len(components.starts) - 1):
        members = components.order[components.starts[number] : components.starts[number + 1]]
        if len(members) == 1:
            x[members[0]] = _paid(chain, right, x, members[0]) / chain.diagonal[members[0]]
            continue
        for index, state in enumerate(members):
            y[first + index] = _paid(chain, right, x, state)
        substitute(factors, y, first, first + len(members))
        for index, state in enumerate(members):
            x[state] = y[first + index]
        first += len(members)


class Elimination(NamedTuple):
    chain: Chain
    components: StrongComponents
    factors: Factors

    @staticmethod
    def of(chain: Chain) -> "Elimination | None":
        """None if the chain has too many cycles."""
        states, room = len(chain.leak), len(chain.target) + len(chain.leak)
        components = strong_components(chain.starts, chain.target, compiled=True)
        if np.diff(components.starts).max() > _LARGEST_COMPONENT:
            return None
        rows = Rows(np.zeros(states + 1, np.int64), np.empty(room, np.int64), np.empty(room))
        count = _copy_cycles(chain, components, np.empty(states, np.uint32), rows)
        factors = Factors.with_room(count, _MOST_ENTRIES * count + states + 1)
        dense, heap = np.empty(states + 1), np.empty(states + 1, np.int64)
        fits = factorise(rows, np.arange(count), factors, dense, heap, _MOST_WORK)
        return Elimination(chain, components, factors) if fits else None

    def solve(self, right: Floats) -> Floats:
        solution = np.zeros(len(right))
        _solve(*self, right, solution, np.zeros(len(right) + 1))
        return solution
