"""Simulates a policy on the product of a world and a machine, to see where it spends its time."""

from typing import NamedTuple

import numpy as np

from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld
from prmdsl.numerics.graph_passes import compiled_if
from prmdsl.support.arrays import Array, Floats, Ints, Mask, any_in_row

# So many starts are drawn, and used in a circle.
_STARTS = 5000
# The steps that take a microsecond.
STEPS_FOR_WORK = 12


class Visits(NamedTuple):
    """For each step: the machine's state, the world's row, and the steps of its run before it.

    `ends` counts the runs that reached a terminal state.
    """

    state: Ints
    row: Ints
    step: Ints
    ends: int


class _Outcomes(NamedTuple):
    starts: Ints
    target: Ints
    probability: Floats
    ends: Mask


class _Draws(NamedTuple):
    """`uniform` is by step. The rest is by run."""

    uniform: Floats
    state: Ints
    observation: Ints
    length: Ints


def _walk(
    world: _Outcomes, input: Ints, machine: _Outcomes, policy: Array, draws: _Draws, visits: Visits
) -> int:
    actions = (len(world.starts) - 1) // len(world.ends)
    inputs = (len(machine.starts) - 1) // len(machine.ends)
    runs, ends, step, length, state, o = 0, 0, 0, 0, 0, 0
    for done in range(len(draws.uniform)):
        if step == length or machine.ends[state] or world.ends[o]:
            run = runs % len(draws.length)
            state, o, length = draws.state[run], draws.observation[run], draws.length[run]
            runs, step = runs + 1, 0
        row = o * actions + np.int64(policy[step * len(policy) // length, state, o])
        visits.state[done], visits.row[done], visits.step[done] = state, row, step
        # What the world's draw leaves of the number serves for the machine's.
        left, entry = draws.uniform[done], world.starts[row]
        while entry < world.starts[row + 1] - 1 and left >= world.probability[entry]:
            left, entry = left - world.probability[entry], entry + 1
        o, left = world.target[entry], left / world.probability[entry]
        row = state * inputs + input[entry]
        for entry in range(machine.starts[row], machine.starts[row + 1]):
            state, left = machine.target[entry], left - machine.probability[entry]
            if left < 0:
                break
        step += 1
        if machine.ends[state] or world.ends[o]:
            ends += 1
    return ends


def sampled_visits(
    world: SeenWorld, machine: HiddenMachine, policy: Array, lengths: Ints, steps: int
) -> Visits:
    """Runs are cut after these `lengths`.

    `policy` is by (stage, state, o), where the stages divide a run evenly.
    """
    rng, matrix, ends = np.random.default_rng(0), world.transitions, ~any_in_row(world.available)
    firsts = machine.start * ~machine.terminal, world.start * ~ends
    starts = [rng.choice(len(first), _STARTS, p=first / first.sum()) for first in firsts]
    state, row, step = np.zeros((3, steps), np.int64)
    count = compiled_if(True, _walk)(
        _Outcomes(_wide(matrix.indptr), _wide(matrix.indices), matrix.data, ends),
        _wide(world.input),
        _Outcomes(
            _wide(machine.starts), _wide(machine.target), machine.probability, machine.terminal
        ),
        policy,
        _Draws(rng.random(steps), starts[0], starts[1], np.resize(lengths, _STARTS)),
        Visits(state, row, step, 0),
    )
    return Visits(state, row, step, count)


def _wide(numbers: Array) -> Ints:
    return numbers.astype(np.int64, copy=False)
