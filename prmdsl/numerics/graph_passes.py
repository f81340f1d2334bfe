"""Passes over a graph that NumPy cannot express.

They are compiled only for large graphs, so that checking a small model does not import Numba.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from prmdsl.support.arrays import Array, Mask, unsigned

Function = TypeVar("Function", bound=Callable[..., Any])
_KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {}
_FEW_EDGES = 20_000
_FINISHED = UNREACHED = 2**32 - 1


def compiled_if(is_large: bool, function: Function) -> Function:
    """Once compiled, it serves small inputs too. It must be fit for a kernel, with no helper."""
    if is_large and function not in _KERNELS:
        from prmdsl.support.jit import kernel

        _KERNELS[function] = kernel(function)
    return cast(Function, _KERNELS.get(function, function))


class StrongComponents(NamedTuple):
    """Component `k` has the states `order[starts[k]:starts[k + 1]]`.

    `number` gives each state's component. No edge leads to a component with a higher number.
    Within a component, each state comes after its successors, as far as the cycles allow.
    """

    number: Array
    order: Array
    starts: Array


def _tarjan(first_edge: Array, target: Array, found: StrongComponents, scratch: Array) -> int:
    """A state's index is its place on the stack, counted from 1. Gives the number of components."""
    low, stack, path, next_edge, post_order = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    height, count, finished, left = 0, 0, 0, 0
    for root in range(len(low)):
        if low[root]:
            continue
        depth, path[0] = 0, root
        while depth >= 0:
            state = path[depth]
            if not low[state]:
                stack[height], low[state], next_edge[depth] = state, height + 1, first_edge[state]
                height += 1
            edge, stop, least = next_edge[depth], first_edge[state + 1], low[state]
            while edge < stop and low[target[edge]]:
                least = min(least, low[target[edge]])
                edge = np.uint32(edge + 1)
            low[state], next_edge[depth] = least, edge
            if edge < stop:
                depth += 1
                path[depth] = target[edge]
                continue
            post_order[left] = state
            depth, left = depth - 1, left + 1
            if stack[least - 1] == state:
                while height >= least:
                    height, finished = height - 1, finished + 1
                    found.number[stack[height]], low[stack[height]] = count, _FINISHED
                found.starts[count] = finished
                count += 1
    found.starts[count] = finished
    for member in post_order[::-1]:  # This moves each of `starts` from its end to its start.
        found.starts[found.number[member]] -= 1
        found.order[found.starts[found.number[member]]] = member
    return count


def strong_components(first_edge: Array, target: Array, compiled: bool = False) -> StrongComponents:
    """By Tarjan's algorithm. The graph is in the CSR format, and may repeat an edge."""
    states = len(first_edge) - 1
    found = StrongComponents(*(np.empty(states + extra, np.uint32) for extra in (0, 0, 1)))
    scratch = np.zeros((5, states), np.uint32)
    tarjan = compiled_if(compiled or len(target) + states > _FEW_EDGES, _tarjan)
    count = tarjan(unsigned(first_edge), unsigned(target), found, scratch)
    return found._replace(starts=found.starts[: count + 1].copy())


def _copy_rows(source: tuple[Array, ...], rows: Array, part: tuple[Array, ...]) -> int:
    (starts, target, probability), filled = source, 0
    for index in range(len(rows)):
        for entry in range(starts[rows[index]], starts[rows[index] + 1]):
            part[1][filled], part[2][filled] = target[entry], probability[entry]
            filled += 1
        part[0][index + 1] = filled
    return filled


def rows_of(matrix: sparse.csr_array, rows: Array) -> sparse.csr_array:
    """As `matrix[rows]` for distinct rows, in a third of the time if the matrix is large."""
    if matrix.nnz <= _FEW_EDGES:
        return matrix[rows]
    source = unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data
    # The room that is not filled is never touched, and so takes no memory.
    starts, target = np.zeros(len(rows) + 1, np.int32), np.empty(matrix.nnz, np.int32)
    probability = np.empty(matrix.nnz)
    part = starts, target, probability
    filled = compiled_if(True, _copy_rows)(source, rows.astype(np.int64, copy=False), part)
    entries = probability[:filled], target[:filled], starts
    return sparse.csr_array(entries, (len(rows), matrix.shape[1]))


def _copy_without_loops(
    source: tuple[Array, ...], owner: Array, scale: float, part: tuple[Array, ...]
) -> int:
    (starts, target, probability), filled = source, 0
    for row in range(len(owner)):
        for entry in range(starts[row], starts[row + 1]):
            part[1][filled], part[2][filled] = target[entry], scale * probability[entry]
            filled += (target[entry] != owner[row]) & (scale * probability[entry] > 0)
        part[0][row + 1] = filled
    return filled


def without_self_loops(matrix: sparse.csr_array, owner: Array, scale: float) -> sparse.csr_array:
    """A scaled copy with sorted rows, and with no entry that is 0 or in the column of its owner."""
    starts, target = matrix.indptr.astype(np.int32), np.empty(matrix.nnz, np.int32)
    probability = np.empty(matrix.nnz)
    if matrix.nnz > _FEW_EDGES:
        source = unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data
        copy = compiled_if(True, _copy_without_loops)
        filled = copy(source, unsigned(owner), scale, (starts, target, probability))
        result = sparse.csr_array((probability[:filled], target[:filled], starts), matrix.shape)
    else:
        target[:], probability[:] = matrix.indices, scale * matrix.data
        probability[target == np.repeat(owner, np.diff(starts))] = 0
        result = sparse.csr_array((probability, target, starts), matrix.shape)
        result.eliminate_zeros()
    result.sort_indices()
    return result


def _find_leaving(starts: Array, target: Array, owner: Array, part: Array, leaves: Mask) -> None:
    for choice in range(len(leaves)):
        home, found = part[owner[choice]], False
        for entry in range(starts[choice], starts[choice + 1]):
            found |= part[target[entry]] != home
        leaves[choice] = found


def leaving(starts: Array, target: Array, owner: Array, part: Array) -> Mask:
    """The choices that may lead out of their state's part."""
    leaves = np.empty(len(owner), bool)
    find = compiled_if(len(target) > _FEW_EDGES, _find_leaving)
    find(unsigned(starts), unsigned(target), unsigned(owner), part, leaves)
    return leaves


def _drop(starts: Array, entering: Array, owner: Array, kept: Mask, scratch: Array) -> None:
    left, queue, waiting = scratch[0], scratch[1], 0
    for choice in range(len(kept)):
        left[owner[choice]] += kept[choice]
    for state in range(len(left)):
        if not left[state]:
            queue[waiting] = state
            waiting += 1
    while waiting:
        waiting -= 1
        dead_end = queue[waiting]
        for place in range(starts[dead_end], starts[dead_end + 1]):
            source = entering[place]
            if kept[source]:
                kept[source] = False
                left[owner[source]] -= 1
                if not left[owner[source]]:
                    queue[waiting] = owner[source]
                    waiting += 1


def drop_dead_ends(starts: Array, entering: Array, owner: Array, kept: Mask) -> None:
    """Drops from `kept`, until none is left, each choice that may lead to a state with no choice.

    `entering` lists the choices that enter each state, in the CSC format.
    """
    scratch = np.zeros((2, len(starts) - 1), np.uint32)
    drop = compiled_if(len(entering) + len(starts) > _FEW_EDGES, _drop)
    drop(unsigned(starts), unsigned(entering), unsigned(owner), kept, scratch)


def _search_back(
    starts: Array, entering: Array, owner: Array, kept: Mask, distance: Array, queue: Array
) -> None:
    stop = 0
    for state in range(len(distance)):
        if distance[state] == 0:
            queue[stop], stop = state, stop + 1
    for place in range(len(queue)):
        if place == stop:
            return
        state = queue[place]
        for index in range(starts[state], starts[state + 1]):
            source = owner[entering[index]]
            if kept[entering[index]] and distance[source] == UNREACHED:
                distance[source] = distance[state] + 1
                queue[stop], stop = source, stop + 1


def distances(starts: Array, entering: Array, owner: Array, kept: Mask, targets: Mask) -> Array:
    """The fewest kept choices that may lead from each state to a target, or UNREACHED.

    `entering` lists the choices that enter each state, in the CSC format.
    """
    distance = np.where(targets, np.uint32(0), np.uint32(UNREACHED))
    search = compiled_if(len(entering) + len(starts) > _FEW_EDGES, _search_back)
    search(unsigned(starts), unsigned(entering), unsigned(owner), kept, distance, distance.copy())
    return distance
