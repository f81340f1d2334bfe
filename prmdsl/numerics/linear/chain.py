"""The matrix `A = leak + I - P` of one policy, with its product and an incomplete LU.

Write A = D - L - U, with L below the diagonal and U above. The incomplete LU is
(E - L) E^-1 (E - U), where the pivots E are chosen to give it the diagonal of A.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.support.arrays import Array, Floats, unsigned
from prmdsl.support.cores import in_blocks
from prmdsl.support.jit import kernel, natural

# Where the LU is complete, as on a line, the last pivot is only the leak, and mostly rounding.
_SMALLEST_PIVOT = 1e-6


class Chain(NamedTuple):
    """P is a CSR matrix with no self-loops. If it is sorted, row `s` of U starts at `upper[s]`."""

    starts: Array
    upper: Array
    target: Array
    probability: Floats
    leak: Floats
    diagonal: Floats

    @staticmethod
    def of(transitions: sparse.csr_array, rows: Array, leak: Floats) -> "Chain":
        """State `s` transitions by row `rows[s]`."""
        starts = np.zeros(len(rows) + 1, np.uint32)
        np.cumsum(
            transitions.indptr[rows + 1] - transitions.indptr[rows], out=starts[1:], dtype=np.uint32
        )
        chain = Chain(
            starts=starts,
            upper=np.empty(len(rows), np.uint32),
            target=np.empty(starts[-1], np.uint32),
            probability=np.empty(starts[-1]),
            leak=leak,
            diagonal=np.empty(len(rows)),
        )
        source = (
            unsigned(transitions.indptr),
            unsigned(transitions.indices),
            transitions.data,
            unsigned(rows),
        )
        in_blocks(_gather, len(rows), len(chain.target), *source, chain)
        return chain

    @property
    def transitions(self) -> sparse.csr_array:
        indices = self.target.view(np.int32), self.starts.view(np.int32)
        return sparse.csr_array((self.probability, *indices), shape=(len(self.leak),) * 2)

    def times(self, vector: Floats) -> Floats:
        result = np.empty(len(vector))
        in_blocks(_multiply, len(vector), len(self.target), self, vector, result)
        return result


@kernel
def _gather(
    first: int, stop: int, starts: Array, target: Array, weight: Floats, rows: Array, chain: Chain
) -> None:
    for state in range(first, stop):
        place, below, total = chain.starts[state], 0, chain.leak[state]
        for entry in range(starts[rows[state]], starts[rows[state] + 1]):
            chain.target[place], chain.probability[place] = target[entry], weight[entry]
            place += np.uint32(1)
            below += target[entry] < state
            total += weight[entry]
        chain.upper[state], chain.diagonal[state] = chain.starts[state] + below, total


@kernel
def _multiply(first: int, stop: int, chain: Chain, x: Floats, result: Floats) -> None:
    """Sums differences, which stay accurate where x is large and nearly constant."""
    for state in range(np.uint32(first), np.uint32(stop)):
        total = chain.leak[state] * x[state]
        for entry in range(chain.starts[state], chain.starts[state + np.uint32(1)]):
            total += chain.probability[entry] * (x[state] - x[chain.target[entry]])
        result[state] = total


@kernel
def _invert_pivots(chain: Chain, inverse: Floats) -> None:
    for state in range(len(inverse)):
        pivot = chain.diagonal[state]
        for entry in range(chain.starts[state], chain.upper[state]):
            other = chain.target[entry]
            for back in range(chain.upper[other], chain.starts[other + np.uint32(1)]):
                if chain.target[back] >= state:
                    if chain.target[back] == state:
                        pivot -= chain.probability[entry] * inverse[other] * chain.probability[back]
                    break
        inverse[state] = 1 / max(pivot, _SMALLEST_PIVOT * chain.diagonal[state])


@kernel
def _substitute(chain: Chain, inverse: Floats, right: Floats, x: Floats) -> None:
    for state in range(len(x)):
        total = right[state]
        for entry in range(chain.starts[state], chain.upper[state]):
            total += chain.probability[entry] * x[chain.target[entry]]
        x[state] = total * inverse[state]
    for done in range(len(x)):
        state, total = natural(len(x) - 1 - done), 0.0
        for entry in range(chain.upper[state], chain.starts[state + 1]):
            total += chain.probability[entry] * x[chain.target[entry]]
        x[state] += total * inverse[state]


class IncompleteLU:
    """The chain's rows must be sorted."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._inverse_pivots = np.empty(len(chain.leak))
        _invert_pivots(chain, self._inverse_pivots)

    def __call__(self, right: Floats) -> Floats:
        solution = np.empty(len(right))
        _substitute(self._chain, self._inverse_pivots, right, solution)
        return solution
