"""What the compiler makes: the true world, the true machine and their product."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.compiler.rewards import Rewards
from prmdsl.support.arrays import Floats, Ints, Mask, find, members, starts_of


@dataclass(frozen=True, eq=False)
class World:
    """Row `o * A + a`. `label` follows the entries of `transitions`, and indexes `label_sets`."""

    states: Ints
    start: int
    actions: int
    transitions: sparse.csr_array
    rule: Ints
    label: Ints
    label_sets: Mask


@dataclass(frozen=True, eq=False)
class Machine:
    """A row for each `q * labels + label` in `pairs`, and an entry for each outcome."""

    states: Ints
    labels: int
    pairs: Ints
    rule: Ints
    starts: Ints
    outcome: Ints
    probability: Floats
    target: Ints
    rewards: Rewards


@dataclass(frozen=True, eq=False)
class Product:
    """The reachable cross product. State `s` is `(machine_state[s], observation[s])`.

    `transitions` has shape (S * A, S) with row `s * A + a`, and `rewards` shape (S, A).
    """

    transitions: sparse.csr_array
    rewards: Floats
    start: int
    machine_state: Ints
    observation: Ints


class Steps(NamedTuple):
    """Every way to take one step, sorted by `row`: a world entry with a machine outcome."""

    row: Ints
    entry: Ints
    outcome: Ints
    probability: Floats
    target_key: Ints


def steps_from(world: World, machine: Machine, machine_state: Ints, observation: Ints) -> Steps:
    """Row `i * A + a` is action `a` in the i-th given state. A key is `q * O + o`."""
    world_rows = (observation[:, None] * world.actions + np.arange(world.actions)).ravel()
    row, entry = members(world.transitions.indptr, world_rows)
    pairs = machine_state[row // world.actions] * machine.labels + world.label[entry]
    position, outcome = members(machine.starts, find(machine.pairs, pairs))
    row, entry = row[position], entry[position]
    return Steps(
        row,
        entry,
        outcome,
        world.transitions.data[entry] * machine.probability[outcome],
        machine.target[outcome] * len(world.states) + world.transitions.indices[entry],
    )


class Moves(NamedTuple):
    """Every way to take a step from every product state, sorted by `row = s * A + a`.

    `entry` is the world's part of it, and `outcome` the machine's.
    """

    starts: Ints
    row: Ints
    target: Ints
    probability: Floats
    label: Ints
    rewards: Rewards
    entry: Ints
    outcome: Ints


def all_moves(world: World, machine: Machine, product: Product) -> Moves:
    steps = steps_from(world, machine, product.machine_state, product.observation)
    keys = product.machine_state * len(world.states) + product.observation
    return Moves(
        starts_of(steps.row, product.rewards.size),
        steps.row,
        find(keys, steps.target_key),
        steps.probability,
        world.label[steps.entry],
        machine.rewards.take(steps.outcome),
        steps.entry,
        steps.outcome,
    )
