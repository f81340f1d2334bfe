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


def search(graph: sparse.csr_array, sources: Ints) -> tuple[Ints, Ints]:
    """What the sources reach, nearest first, and the state before each. A source has none: -1."""
    states = graph.shape[0]
    starts = np.append(graph.indptr, graph.nnz + len(sources)).astype(np.int32)
    targets = np.concatenate([graph.indices, sources]).astype(np.int32)
    rooted = sparse.csr_array((np.ones(len(targets), bool), targets, starts), (states + 1,) * 2)
    order, parent = csgraph.breadth_first_order(rooted, states)
    return order[1:], np.where((parent < 0) | (parent == states), -1, parent)[:-1]


def reaching(moves: sparse.csr_array, owner: Ints, kept: Mask, targets: Mask) -> Mask:
    """The states from which the kept choices may lead to a target."""
    choice, states = owners(moves.indptr), moves.shape[1]
    live = kept[choice]
    edges = np.ones(live.sum(), bool), (moves.indices[live], owner[choice[live]])
    reached = np.zeros(states, bool)
    reached[search(sparse.csr_array(edges, (states, states)), np.flatnonzero(targets))[0]] = True
    return reached


def surely_reaching(moves: sparse.csr_array, owner: Ints, ends: Mask) -> Mask:
    """The choices after which some policy is sure to come to one of the choices that `ends`."""
    kept, states = np.ones(len(owner), bool), moves.shape[1]
    while True:
        hopeful = reaching(
            moves, owner, kept, np.bincount(owner[ends & kept], minlength=states) > 0
        )
        if hopeful[owner[kept]].all():
            return kept
        kept = without_dead_ends(moves, owner, kept & hopeful[owner])
