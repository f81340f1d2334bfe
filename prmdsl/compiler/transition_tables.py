"""What the compiler makes: the true world, the true machine and their product."""

import bisect
import functools
import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.compiler.reward_distributions import RewardDistributions, Rewards
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.total_reward import TotalRewardProblem
from prmdsl.support.arrays import Floats, Ints, Mask, find, indices_of, members, starts_of, subset


@dataclass(frozen=True, eq=False)
class Initial:
    """The states that a run may start in, in order, and their probabilities."""

    states: Ints
    probability: Floats

    @property
    def likeliest(self) -> int:
        return int(self.states[self.probability.argmax()])

    def as_dict(self) -> dict[int, float]:
        return dict(zip(self.states.tolist(), self.probability.tolist(), strict=True))

    def mean(self, values: Floats) -> float:
        return math.fsum(self.probability * values[self.states])

    def draw(self, generator: np.random.Generator) -> int:
        """A sure start uses up no random number."""
        if len(self.states) == 1:
            return int(self.states[0])
        return int(self.states[bisect.bisect(self.bounds, generator.random())])

    @functools.cached_property
    def bounds(self) -> list[float]:
        return list(self.probability[:-1].cumsum().tolist())


@dataclass(frozen=True, eq=False)
class World:
    """Row `o * A + a`. `label` follows the entries of `transitions`, and indexes `label_sets`.

    So do the `rewards`, which are None if the world has no `reward`. An action that is not
    available has an empty row, and in a terminal observation none is.
    """

    states: Ints
    initial: Initial
    actions: int
    transitions: sparse.csr_array
    rule: Ints
    label: Ints
    label_sets: Mask
    rewards: RewardDistributions | None
    terminal: Mask
    available: Mask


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
    terminal: Mask
    initial: Initial


@dataclass(frozen=True, eq=False)
class Product:
    """The reachable cross product. State `s` is `(machine_state[s], observation[s])`.

    `transitions` has shape (S * A, S) with row `s * A + a`, and `rewards` shape (S, A). The row
    of an action that is not `available` is empty. In a `terminal` state no action is available.
    """

    transitions: sparse.csr_array
    rewards: Floats
    initial: Initial
    machine_state: Ints
    observation: Ints
    terminal: Mask
    available: Mask

    @property
    def start(self) -> int:
        return self.initial.likeliest

    @property
    def start_distribution(self) -> Floats:
        probabilities = np.zeros(len(self.terminal))
        probabilities[self.initial.states] = self.initial.probability
        return probabilities

    def usable_rows(self) -> Ints:
        """Those of the available actions. A terminal state has one too, which is empty."""
        usable = self.available.copy()
        usable[self.terminal, 0] = True
        return indices_of(usable)

    def actions_of(self, rows: Ints) -> Ints:
        return np.asarray(rows % self.rewards.shape[1], np.int64)

    def transitions_of(self, usable_rows: Ints) -> sparse.csr_array:
        """Shares the entries of `transitions`, since the other rows have none."""
        matrix = self.transitions
        starts = np.append(matrix.indptr[usable_rows], matrix.indptr[-1:])
        shape = len(usable_rows), matrix.shape[1]
        return sparse.csr_array((matrix.data, matrix.indices, starts), shape)

    def choices(self, discount: float = 1.0) -> tuple[Choices, Ints]:
        """For the solvers, with the row of each choice."""
        rows = self.usable_rows()
        owner = rows // self.rewards.shape[1]
        ending = np.zeros(len(rows))  # As long as these are not written, they take no memory.
        if discount < 1 or self.terminal.any():
            ending = np.where(self.terminal[owner], 1.0, 1 - discount)
        return Choices.of(self.transitions_of(rows), owner, ending, discount), rows

    @functools.cached_property
    def total_reward_problem(self) -> tuple[TotalRewardProblem, Ints]:
        """With the row of each choice. The compiler checks it, and the solver reuses it."""
        choices, rows = self.choices()
        return TotalRewardProblem(choices, subset(self.rewards.ravel(), rows)), rows

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the problem, which is as large again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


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
    if machine.terminal.any():
        goes_on = ~machine.terminal[machine_state[row // world.actions]]
        row, entry = row[goes_on], entry[goes_on]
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


class ProductTransitions(NamedTuple):
    """Every way to take a step from every product state, sorted by `row = s * A + a`.

    `entry` is the world's part of it, and `outcome` the machine's.
    """

    starts: Ints
    row: Ints
    target: Ints
    probability: Floats
    label: Ints
    rewards: RewardDistributions
    entry: Ints
    outcome: Ints


def product_transitions(world: World, machine: Machine, product: Product) -> ProductTransitions:
    steps = steps_from(world, machine, product.machine_state, product.observation)
    keys = product.machine_state * len(world.states) + product.observation
    paid = RewardDistributions.of(len(steps.row), [machine.rewards.take(steps.outcome)])
    return ProductTransitions(
        starts_of(steps.row, product.rewards.size),
        steps.row,
        find(keys, steps.target_key),
        steps.probability,
        world.label[steps.entry],
        paid.plus(world.rewards.take(steps.entry)) if world.rewards else paid,
        steps.entry,
        steps.outcome,
    )
