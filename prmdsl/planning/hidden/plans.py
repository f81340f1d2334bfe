"""Plans for a machine whose state is seen, from every state, under a discount and with no proof."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.graphs import search
from prmdsl.numerics.penalties import ordinary_scale
from prmdsl.numerics.refinement import Refined, Refinement
from prmdsl.planning.hidden.controlled import visits_of
from prmdsl.support.arrays import Floats, Ints, Mask, any_in_row, members

# The residual that may be left, as a share of the rewards.
_ROUGH = 1e-9
# A probability that is missing by more than rounding.
_LACKING = 1e-9
# Mixtures join beliefs as in a random graph, whose LU soon fills in.
_LU_STATES = 4000


class Plan(NamedTuple):
    """The first three are by (state, o). `flows` counts each (state, signal) that is not quiet."""

    policy: Ints
    values: Floats
    visits: Floats
    flows: Floats
    transitions: int


def roughly(choices: Choices, rewards: Floats) -> Refined:
    enough = _ROUGH * ordinary_scale(rewards)
    return Refinement(choices).refined(rewards, choices.best(rewards), enough)


def _world_part(world: SeenWorld, quiet: Mask) -> tuple[Choices, Ints, Ints]:
    """For one state of the machine: the choices, the world's row for each, and the arrivals.

    A step that is not quiet leads to a further state, its arrival `input * O + o`, from which the
    machine moves. So its outcomes are listed once, and not for each action that may lead there.
    """
    matrix, (observations, actions) = world.transitions, world.available.shape
    goes_on, offered = any_in_row(world.available), world.available.copy()
    offered[~goes_on, 0] = True
    rows = np.flatnonzero(offered)
    choice, entry = members(matrix.indptr, rows)
    target, input = matrix.indices[entry].astype(np.int64), world.input[entry].astype(np.int64)
    is_event = ~quiet[input] & goes_on[target]
    keys, arrival = np.unique((input * observations + target)[is_event], return_inverse=True)
    target[is_event] = observations + arrival
    owner = np.append(rows // actions, observations + np.arange(len(keys)))
    on = np.flatnonzero(target != owner[choice])
    entries = matrix.data[entry[on]], (choice[on], target[on])
    transitions = sparse.csr_array(entries, (len(owner), observations + len(keys)))
    ending = np.pad(~goes_on[rows // actions], (0, len(keys))).astype(float)
    return Choices(transitions, owner, ending), rows, keys


def best_plan(
    world: SeenWorld,
    machine: HiddenMachine,
    quiet: Mask,
    discount: float,
    start: Floats,
    prizes: Floats | None = None,
) -> Plan:
    """On a `quiet` input every state stays. `start` is by (state, o).

    Any further states of the machine end the run, with `prizes` by (state, o).
    """
    (states, observations), (part, rows, keys) = start.shape, _world_part(world, quiet)
    size, count, each = part.states, len(part.owner), np.arange(states)[:, None]
    by_input = world.transitions.data, world.input, world.transitions.indptr
    inputs = sparse.csr_array(by_input, (world.available.size, machine.inputs))[rows]
    table = np.zeros((states, count))
    table[:, : len(rows)] = world.rewards.ravel()[rows] + (inputs @ machine.rewards[:states].T).T
    is_step = np.arange(count) < len(rows)
    rewards, ending = (
        table.ravel(),
        np.tile(np.maximum(part.ending, (1 - discount) * is_step), states),
    )

    arrival, outcome = members(
        machine.starts, (each * machine.inputs + keys // observations).ravel()
    )
    state, arrival = np.divmod(arrival, max(len(keys), 1))
    choice, o = state * count + len(rows) + arrival, keys[arrival] % observations
    target, probability = machine.target[outcome], machine.probability[outcome]
    ends = machine.terminal[target]
    ending += np.bincount(choice[ends], probability[ends], len(ending))
    if prizes is not None:
        left = np.flatnonzero(target >= states)
        won = probability[left] * prizes[target[left] - states, o[left]]
        rewards += np.bincount(choice[left], won, len(rewards))
    # The machine has no outcome for an input that it cannot meet.
    lacking = (each * count + np.arange(len(rows), count)).ravel()
    lack = 1 - np.bincount(choice, probability, len(rewards))[lacking]
    stays = (each * size + keys % observations).ravel()[lack > _LACKING]
    ends_of = (
        np.append(choice[~ends], lacking[lack > _LACKING]).astype(np.int32),
        np.append((target * size + o)[~ends], stays).astype(np.int32),
    )
    weights = np.append(probability[~ends], lack[lack > _LACKING])
    moves = sparse.csr_array((weights, ends_of), (len(rewards), states * size))
    walk = part.transitions
    entries = (
        np.tile(discount * walk.data, states),
        (each * size + walk.indices).ravel().astype(np.int32),
        np.append(0, (each * walk.nnz + walk.indptr[1:]).ravel()).astype(np.int32),
    )
    matrix = sparse.csr_array(sparse.csr_array(entries, moves.shape) + moves)
    choices = Choices(matrix, (each * size + part.owner).ravel().astype(np.int32), ending)
    found = roughly(choices, rewards)

    live = ~machine.terminal[:states, None]
    first = np.pad(start * live, ((0, 0), (0, len(keys)))).ravel()
    staying = sparse.diags_array((1 - choices.outflow[found.policy]).clip(min=0))
    chain = sparse.csr_array((matrix[found.policy] + staying) / discount)
    reached, visits = np.sort(search(chain, np.flatnonzero(first))[0]), np.zeros(len(first))
    visits[reached] = visits_of(chain[reached][:, reached], first[reached], discount, _LU_STATES)
    met = visits[state * size + observations + arrival] * probability * ~ends
    flows = np.bincount(
        state * machine.signals + machine.signal[outcome], met, states * machine.signals
    )
    taken = found.policy.reshape(states, size)[:, :observations] % count
    return Plan(
        rows[taken] % world.available.shape[1],
        found.values.reshape(states, size)[:, :observations] * live,
        visits.reshape(states, size)[:, :observations] * any_in_row(world.available),
        flows.reshape(states, -1).astype(float),
        matrix.nnz,
    )
