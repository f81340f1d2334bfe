"""Exact solves by a sparse LU."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.errors import ConvergenceError

Solver: TypeAlias = Callable[[Floats], Floats]

TOO_SLOW = "the model mixes too slowly for 64-bit floats"


def _factors(matrix: sparse.csr_array, pivoting: float | None = None) -> Any:
    # SuperLU may crash the process on a matrix whose pattern alone makes it singular.
    if not matrix.diagonal().all() and csgraph.structural_rank(matrix) < matrix.shape[0]:
        raise ConvergenceError(TOO_SLOW)
    try:
        return splu(matrix.tocsc(), diag_pivot_thresh=pivoting, relax=1, panel_size=1)
    except RuntimeError as error:
        if "singular" in str(error):
            raise ConvergenceError(TOO_SLOW) from None
        raise MemoryError(str(error)) from None  # SuperLU has several wordings for that.


def factorise_chain(transitions: sparse.csr_array) -> Any:
    """SuperLU's factors of `I - transitions`. With no pivoting, rare visits keep their digits."""
    identity = sparse.eye_array(transitions.shape[0], format="csr")
    return _factors(sparse.csr_array(identity - transitions), 0)


def factorise(matrix: sparse.csr_array, refine: bool = True) -> Solver:
    factors = _factors(matrix)

    def refined(right: Floats) -> Floats:
        solution = factors.solve(right)
        return np.asarray(solution + factors.solve(right - matrix @ solution))

    return refined if refine else factors.solve


def bias_solver(
    matrix: sparse.csr_array, column: Floats, reference: Ints, refine: bool = True
) -> Solver:
    """Solves `g * column + matrix @ h = b`, with h = 0 at each state's `reference`.

    The reference's own column of the matrix is then free to carry g.
    """
    states = len(reference)
    free = np.ones(states)
    free[reference] = 0
    gains = sparse.csr_array((column, (np.arange(states), reference)), (states, states))
    solve = factorise(sparse.csr_array(matrix @ sparse.diags_array(free) + gains), refine)
    return lambda right: solve(right) * free
