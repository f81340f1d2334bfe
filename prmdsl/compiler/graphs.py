"""Closed classes and end components. A choice is a row of `transitions`, in state `owner`."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from prmdsl.support.arrays import Ints, Mask, owners


def state_graph(transitions: sparse.csr_array) -> sparse.csr_array:
    """The edges of a product whose states all have the same number of choices."""
    states = transitions.shape[1]
    starts = transitions.indptr[:: transitions.shape[0] // states].copy()
    entries = np.ones(transitions.nnz, bool), transitions.indices.copy(), starts
    graph = sparse.csr_array(entries, shape=(states, states))
    graph.sum_duplicates()  # SciPy's strong components need each edge once.
    return graph


def closed_classes(graph: sparse.csr_array) -> Ints:
    """The number of each state's closed class, or -1."""
    count, component = csgraph.connected_components(graph, connection="strong")
    if count == 1:
        return component
    source = component[owners(graph.indptr)]
    closed = np.ones(count, bool)
    closed[source[source != component[graph.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


def without_dead_ends(transitions: sparse.csr_array, owner: Ints, kept: Mask) -> Mask:
    """Drops, until none is left, each choice that may lead to a state with no choice."""
    left = np.bincount(owner[kept], minlength=transitions.shape[1])
    rows = np.flatnonzero(kept)
    entering = transitions[rows].tocsc()
    doomed = np.flatnonzero((left == 0) & (np.diff(entering.indptr) > 0)).tolist()
    kept = kept.copy()
    while doomed:  # A work list stays linear on a long chain, where NumPy rounds would not.
        state = doomed.pop()
        for choice in rows[entering.indices[entering.indptr[state] : entering.indptr[state + 1]]]:
            if kept[choice]:
                kept[choice] = False
                left[owner[choice]] -= 1
                if not left[owner[choice]]:
                    doomed.append(owner[choice])
    return kept


def end_components(transitions: sparse.csr_array, owner: Ints) -> tuple[Ints, Mask]:
    """The number of each state's maximal end component or -1, and the choices that stay in it."""
    choices, states = transitions.shape
    choice, target = owners(transitions.indptr), transitions.indices
    source = owner[choice]
    # A choice that only loops is an end component alone, and links nothing.
    loops = np.bincount(choice[source != target], minlength=choices) == 0
    kept = ~loops
    while True:
        live = kept[choice]
        edges = np.ones(live.sum(), bool), (source[live], target[live])
        graph = sparse.csr_array(edges, shape=(states, states))
        component = csgraph.connected_components(graph, connection="strong")[1]
        leaving = choice[live & (component[source] != component[target])]
        if not len(leaving):
            break
        kept[leaving] = False
        kept = without_dead_ends(transitions, owner, kept)
    kept |= loops
    inside = np.bincount(owner[kept], minlength=states) > 0
    numbers = np.full(states, -1)
    numbers[inside] = np.unique(component[inside], return_inverse=True)[1]
    return numbers, kept
