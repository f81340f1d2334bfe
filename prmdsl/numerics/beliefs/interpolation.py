"""Writes beliefs as mixtures of given points, and finds the point nearest to each.

The optimal value is convex in the belief, so any mixture of points with the right mean gives an
upper bound (Lovejoy, *Computationally Feasible Bounds for Partially Observed Markov Decision
Processes*). The best is the one whose points have the most *merit*: how far their values lie below
those of the sure beliefs. Where no values are known, entropy stands in for that. It is a small
linear program, which the simplex method solves from the sure beliefs.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.graph_passes import compiled_if
from prmdsl.support.arrays import Floats, Ints, members, owners
from prmdsl.support.cores import in_blocks

# Up to this many products of a point and an entry of a belief, Python is quicker than a kernel.
_LITTLE_WORK = 5000
_MOST_PIVOTS, _LEAST_GAIN, _LEAST_PIVOT = 60, 1e-14, 1e-9
# A share of a probability that is too small to be anything but rounding.
_DUST = 1e-12
# In a divergence, a probability of 0 counts as this.
_FLOOR = 1e-30
# The simplex divides by no smaller a probability.
_TINY = 1e-300


class _Rows(NamedTuple):
    starts: Ints
    state: Ints
    probability: Floats


class _Points(NamedTuple):
    """`table` is by (state, point), and `size` has the number of each point's states."""

    table: Floats
    size: Floats
    merit: Floats


class _Scratch(NamedTuple):
    """A column for each point that fits the belief, and the basis."""

    point: Ints
    scale: Floats
    reduced: Floats
    columns: Floats
    inverse: Floats
    basis: Ints
    amounts: Floats
    prices: Floats
    direction: Floats


def _simplex(beliefs: _Rows, points: _Points, work: _Scratch, chosen: Ints, weight: Floats) -> None:
    """For each belief b, maximises `sum w[i] merit[i]` subject to `sum w[i] points[i] <= b`.

    Rows are divided by b, and columns by their largest entry, so that tiny probabilities do no
    harm. A belief has as many places in `chosen` and `weight` as it has entries. The inner loops
    run over the points, which lets the compiler take several at once.
    """
    scale, reduced = work.scale, work.reduced
    for belief in range(len(beliefs.starts) - 1):
        first = beliefs.starts[belief]
        size, count = beliefs.starts[belief + 1] - first, 0
        for point in range(len(scale)):
            scale[point], reduced[point] = 0.0, 0.0
        for i in range(size):
            work.basis[i], work.amounts[i], work.prices[i] = -1, 1.0, 0.0
            for j in range(size):
                work.inverse[i, j] = 1.0 if i == j else 0.0
            row, factor = points.table[beliefs.state[first + i]], 1 / beliefs.probability[first + i]
            for point in range(len(scale)):
                scale[point] = max(scale[point], row[point] * factor)
                reduced[point] += row[point] > 0
        for point in range(len(scale)):
            if reduced[point] == points.size[point]:
                work.point[count], scale[count] = point, 1 / scale[point]
                count += 1
        for i in range(size):
            row, factor = points.table[beliefs.state[first + i]], 1 / beliefs.probability[first + i]
            for column in range(count):
                work.columns[i, column] = row[work.point[column]] * factor * scale[column]
        merit = work.columns[size]
        for column in range(count):
            merit[column] = points.merit[work.point[column]] * scale[column]
        for _ in range(_MOST_PIVOTS):
            for column in range(count):
                reduced[column] = merit[column]
            for i in range(size):
                row, price = work.columns[i], work.prices[i]
                if price:
                    for column in range(count):
                        reduced[column] -= price * row[column]
            entering, gain = -1, _LEAST_GAIN
            for column in range(count):
                if reduced[column] > gain:
                    entering, gain = column, reduced[column]
            for i in range(size):  # A negative price brings back that state's slack.
                if -work.prices[i] > gain:
                    entering, gain = -2 - i, -work.prices[i]
            if entering == -1:
                break
            leaving, step = -1, np.inf
            for i in range(size):
                total = 0.0
                if entering < 0:
                    total = work.inverse[i, -2 - entering]
                else:
                    for j in range(size):
                        total += work.inverse[i, j] * work.columns[j, entering]
                work.direction[i] = total
                if total > _LEAST_PIVOT and work.amounts[i] < step * total:
                    leaving, step = i, work.amounts[i] / total
            if leaving < 0:
                break
            for j in range(size):
                work.inverse[leaving, j] /= work.direction[leaving]
                work.prices[j] += gain * work.inverse[leaving, j]
            for i in range(size):
                if i != leaving:
                    work.amounts[i] = max(work.amounts[i] - step * work.direction[i], 0.0)
                    for j in range(size):
                        work.inverse[i, j] -= work.direction[i] * work.inverse[leaving, j]
            work.basis[leaving], work.amounts[leaving] = entering, step
        for i in range(size):
            if work.basis[i] >= 0 and work.amounts[i] > _DUST / size:
                chosen[first + i] = work.point[work.basis[i]]
                weight[first + i] = work.amounts[i] * scale[work.basis[i]]


def entropies(beliefs: sparse.csr_array) -> Floats:
    terms = -beliefs.data * np.log(beliefs.data)
    return np.bincount(owners(beliefs.indptr), terms, beliefs.shape[0]).astype(float)


def mixtures(
    beliefs: sparse.csr_array, points: sparse.csr_array, merit: Floats
) -> sparse.csr_array:
    """Weights with `weights @ points == beliefs`. Point `q` must be sure of state `q`."""
    shape, row = (beliefs.shape[0], points.shape[0]), owners(beliefs.indptr)
    if not beliefs.nnz:
        return sparse.csr_array(shape)
    useful, size = np.flatnonzero(merit > 0), int(np.diff(beliefs.indptr).max())
    states, state = np.unique(beliefs.indices, return_inverse=True)
    table = np.ascontiguousarray(points[useful][:, states].toarray().T)
    offered = _Points(table, np.diff(points.indptr)[useful].astype(float), merit[useful])
    chosen, weight = np.full(beliefs.nnz, -1), np.zeros(beliefs.nnz)
    starts, probability = beliefs.indptr.astype(np.int64), beliefs.data.clip(min=_TINY)
    solve = compiled_if(beliefs.nnz * len(useful) > _LITTLE_WORK, _simplex)

    def on_block(first: int, stop: int) -> None:
        work = _Scratch(
            np.zeros(len(useful), np.int64),
            np.zeros(len(useful)),
            np.zeros(len(useful)),
            np.zeros((size + 1, len(useful))),
            np.zeros((size, size)),
            np.zeros(size, np.int64),
            *np.zeros((3, size)),
        )
        solve(_Rows(starts[first : stop + 1], state, probability), offered, work, chosen, weight)

    in_blocks(on_block, shape[0], beliefs.nnz * len(useful))
    chosen = np.append(useful, 0)[chosen]

    # However inexact the simplex was, what it leaves of each state goes to the sure belief.
    weights = sparse.csr_array((weight, (row, chosen)), shape)
    used = (weights @ points)[row, beliefs.indices] / beliefs.data
    excess = np.maximum.reduceat(used, beliefs.indptr[:-1]).clip(min=1)[row]
    left = 1 - used / excess
    weight = np.concatenate([weight / excess, np.where(left > _DUST, left * beliefs.data, 0)])
    weight /= np.tile(np.bincount(np.tile(row, 2), weight)[row], 2)
    entries = np.tile(row, 2), np.concatenate([chosen, beliefs.indices])
    weights = sparse.csr_array((weight, entries), shape)
    weights.eliminate_zeros()
    return weights


def nearest(
    beliefs: sparse.csr_array, points: sparse.csr_array, among: sparse.csr_array | None = None
) -> Ints:
    """For each belief, the point with the least Kullback-Leibler divergence from it.

    With `among`, only the points that have an entry in the belief's row of it are tried.
    """
    logs = points.copy()
    logs.data = np.log(logs.data.clip(min=_FLOOR) / _FLOOR)
    if among is None:
        return np.asarray((beliefs @ logs.T).toarray().argmax(axis=1))
    row = owners(among.indptr)
    pair, entry = members(logs.indptr, among.indices)
    terms = beliefs[row[pair], logs.indices[entry]] * logs.data[entry] if len(pair) else None
    closeness = np.bincount(pair, terms, len(row))
    return np.asarray(among.indices[np.lexsort((-closeness, row))[among.indptr[:-1]]])
