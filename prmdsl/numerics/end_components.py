"""Where a run can stay for ever, and where it can be sure to end.

An end component is a set of states and choices that a run can keep to, while it visits them all.
The algorithms are those of chapter 10 of Baier and Katoen, *Principles of Model Checking*.
"""

import numpy as np
from scipy import sparse

from prmdsl.numerics.choices import Choices
from prmdsl.numerics.graph_passes import (
    UNREACHED,
    distances,
    drop_dead_ends,
    leaving,
    rows_of,
    strong_components,
)
from prmdsl.support.arrays import Ints, Mask, starts_of


def without_dead_ends(transitions: sparse.csr_array, owner: Ints, kept: Mask) -> Mask:
    """Drops, until none is left, each choice that may lead to a state with no choice."""
    rows = np.flatnonzero(kept)
    entering, still_kept = rows_of(transitions, rows).tocsc(), np.ones(len(rows), bool)
    drop_dead_ends(entering.indptr, entering.indices, owner[rows], still_kept)
    result = np.zeros(len(kept), bool)
    result[rows] = still_kept
    return result


def end_components(choices: Choices, allowed: Mask) -> tuple[Ints, Mask]:
    """The maximal end components of the allowed choices.

    Gives the number of each state's component or -1, and the choices that stay in it.
    """
    # A choice that only loops is an end component alone, and links nothing.
    staying = allowed & (np.diff(choices.transitions.indptr) == 0)
    rows = np.flatnonzero(allowed & ~staying & ~choices.leaves_component)
    part = np.arange(choices.states, dtype=np.uint32)
    while len(rows):
        matrix, owner = rows_of(choices.transitions, rows), choices.owner[rows]
        kept = without_dead_ends(matrix, owner, np.ones(len(rows), bool))
        if not kept.all():
            rows = rows[kept]
            continue
        first_edge = matrix.indptr[starts_of(owner, choices.states)]
        number = strong_components(first_edge, matrix.indices).number
        leaves = leaving(matrix.indptr, matrix.indices, owner, number)
        if not leaves.any():
            part = number
            break
        rows = rows[~leaves]
    staying[rows] = True
    inside, numbers = choices.states_with(staying), np.full(choices.states, -1, np.int32)
    numbers[inside] = np.unique(part[inside], return_inverse=True)[1]
    return numbers, staying


def surely_reaching(choices: Choices, ends: Mask, allowed: Mask | None = None) -> Mask:
    """The allowed choices after which some policy is sure to come to a choice that `ends`."""
    if allowed is None:
        components = choices.components
        has_way_out = np.zeros(len(components.starts) - 1, bool)
        has_way_out[components.number[choices.states_with(ends | choices.leaves_component)]] = True
        if has_way_out.all():
            return np.ones(len(ends), bool)
        allowed = np.ones(len(ends), bool)
    by_target, kept = choices.transitions.tocsc(), allowed.copy()
    backward = by_target.indptr, by_target.indices, choices.owner
    while True:
        drop_dead_ends(*backward, kept)
        hopeful = distances(*backward, kept, choices.states_with(ends & kept)) != UNREACHED
        if not (choices.states_with(kept) & ~hopeful).any():
            return kept
        kept &= hopeful[choices.owner]
