"""Copies a large component into a problem of its own.

Each state that it leads to comes along as an exit, whose one choice ends the run and pays its
value. The exits are numbered first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.backups import ChoiceArrays, choices_of, entries_of
from prmdsl.numerics.choices import Choices
from prmdsl.support.arrays import Array, Floats, Ints
from prmdsl.support.jit import kernel

OUTSIDE = 2**32 - 1
# Up to this size a component gets a dense elimination.
FEW_STATES = 256
# With at most this share of transitions to a later state, the search's order is kept. Otherwise
# the model's own is better, since it keeps neighbours together.
_FEW_CYCLES = 0.2
# Up to this size, sweeps cost too little to matter if they fail.
_IN_CACHE = 5000


class Block(NamedTuple):
    """`rows` gives the choice behind each of its own, after those of the exits."""

    choices: Choices
    rewards: Floats
    exits: Array
    states: Array
    rows: Ints


@kernel
def _survey(
    mdp: ChoiceArrays, states: Array, place: Array, exits: Array
) -> tuple[int, int, int, int]:
    """Counts the exits, the choices, the transitions, and those of them to a later state."""
    count, choices, entries, later = 0, 0, 0, 0
    for state in states:
        for choice in choices_of(mdp, state):
            choices += 1
            for entry in entries_of(mdp, choice):
                target = mdp.target[entry]
                if place[target] == OUTSIDE:
                    exits[count], place[target] = target, 0
                    count += 1
                entries += 1
                later += place[target] > place[state]
    return count, choices, entries, later


@kernel
def _copy(mdp: ChoiceArrays, states: Array, place: Array, block: ChoiceArrays, rows: Ints) -> None:
    exits = len(block.ending) - len(rows)
    row, filled = 0, 0
    for state in states:
        for choice in choices_of(mdp, state):
            for entry in entries_of(mdp, choice):
                block.target[filled] = place[mdp.target[entry]]
                block.probability[filled] = mdp.probability[entry]
                filled += 1
            rows[row], block.ending[exits + row] = choice, mdp.ending[choice]
            block.first_entry[exits + row + 1] = filled
            row += 1


def block_of(
    choices: Choices, rewards: Floats, states: Array, values: Floats, place: Array
) -> Block:
    """`states` are in the search's order. `place` is room by state, and is left all OUTSIDE."""
    exits = np.empty(choices.states, np.uint32)
    place[states] = np.arange(len(states))
    count, size, entries, later = _survey(choices.arrays, states, place, exits)
    exits = exits[:count].copy()
    has_few_cycles = later <= _FEW_CYCLES * entries
    suits_sweeps = len(states) > FEW_STATES and (has_few_cycles or len(states) < _IN_CACHE)
    if not has_few_cycles:
        states = np.sort(states)
    place[exits], place[states] = np.arange(count), np.arange(count, count + len(states))
    arrays = choices.arrays._replace(
        first_entry=np.zeros(count + size + 1, np.uint32),
        target=np.empty(entries, np.uint32),
        probability=np.empty(entries),
        ending=np.ones(count + size),
    )
    rows = np.empty(size, np.int64)
    _copy(choices.arrays, states, place, arrays, rows)
    indices = arrays.target.view(np.int32), arrays.first_entry.view(np.int32)
    matrix = sparse.csr_array((arrays.probability, *indices), (count + size, count + len(states)))
    owner = np.concatenate([place[exits], place[choices.owner[rows]]]).view(np.int32)
    place[exits] = place[states] = OUTSIDE
    paid = np.concatenate([values[exits], rewards[rows]])
    return Block(
        Choices(matrix, owner, arrays.ending, suits_sweeps),
        paid,
        exits,
        states,
        rows,
    )
