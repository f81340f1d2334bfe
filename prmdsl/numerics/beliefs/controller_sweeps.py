"""Backward induction for a controller on a hidden machine, which builds no product.

The values are by (memory, o, q). Those of all the machine's states are backed up at once.
"""

from typing import NamedTuple

import numpy as np

from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld
from prmdsl.numerics.beliefs.world_choices import Rows, WorldChoices, aligned_zeros, indices
from prmdsl.numerics.graph_passes import compiled_if
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import Array, Floats, Ints
from prmdsl.support.cores import in_blocks

# What a microsecond does: the values that it backs up, or the outcomes of the machine.
_VALUES, _OUTCOMES = 400, 600


class _Machine(NamedTuple):
    """`following` is by (memory, signal), and `paid` by (q, input)."""

    outcomes: Rows
    signal: Array
    following: Array
    paid: Floats


class _Stage(NamedTuple):
    """`means` are the values under each memory's belief, by (memory, o)."""

    values: Floats
    means: Floats


def _step_back(
    first: int,
    stop: int,
    world: WorldChoices,
    machine: _Machine,
    beliefs: Floats,
    choices: Array,
    later: _Stage,
    now: _Stage,
    exits: _Stage,
) -> None:
    """If there are `beliefs`, it makes the `choices` that are best for them. Or it takes those."""
    steps, outcomes, (states, inputs) = world.steps, machine.outcomes, machine.paid.shape
    observations, arrived, means = np.uint32(choices.shape[1]), exits.values, exits.means
    for memory in range(first, stop):
        for input in range(inputs):
            start, end = world.first_arrival[input], world.first_arrival[input + 1]
            for q in range(states):
                for arrival in range(start, end):
                    arrived[arrival, q] = machine.paid[q, input]
                row = q * inputs + input
                for entry in range(outcomes.starts[row], outcomes.starts[row + 1]):
                    after = later.values[machine.following[memory, machine.signal[entry]]]
                    weight, target = (
                        world.discount * outcomes.probability[entry],
                        outcomes.column[entry],
                    )
                    for arrival in range(start, end):
                        arrived[arrival, q] += (
                            weight * after[world.arrival_observation[arrival], target]
                        )
        if len(beliefs):
            for o in range(observations):
                means[o] = later.means[memory, o]
            for arrival in range(len(arrived)):
                mean = 0.0
                for q in range(states):
                    mean += beliefs[memory, q] * arrived[arrival, q]
                means[observations + arrival] = mean
        for o in range(observations):
            if world.first_choice[o] == world.first_choice[o + 1]:
                continue
            if len(beliefs):
                best = -np.inf
                for choice in range(world.first_choice[o], world.first_choice[o + 1]):
                    mean = world.rewards[choice]
                    for entry in range(steps.starts[choice], steps.starts[choice + 1]):
                        mean += steps.probability[entry] * means[steps.column[entry]]
                    if mean > best:
                        best, choices[memory, o] = mean, choice
                now.means[memory, o] = best
            taken, values = choices[memory, o], now.values[memory, o]
            for q in range(states):
                values[q] = world.rewards[taken]
            for entry in range(steps.starts[taken], steps.starts[taken + 1]):
                column, weight = steps.column[entry], steps.probability[entry]
                is_quiet = column < observations
                ahead = later.values[memory, column] if is_quiet else arrived[column - observations]
                for q in range(states):
                    values[q] += weight * ahead[q]


class ControllerSweeps:
    """`values` start at 0. Those of the machine's terminal states mean nothing.

    `following` is the controller's memory, by (memory, signal). `work` is in microseconds.
    """

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, following: Ints, discount: float
    ) -> None:
        quiet, self._seen, self._hidden = machine.inputs_that_keep(following), world, machine
        self._world = choices = WorldChoices.of(world, quiet, machine.usual_rewards, discount)
        going_on = machine.probability * ~machine.terminal[machine.target]
        outcomes = Rows(indices(machine.starts), indices(machine.target), going_on)
        paid = np.ascontiguousarray(machine.rewards)
        self._machine = _Machine(outcomes, indices(machine.signal), indices(following), paid)
        shape, arrivals = (len(following), len(world.start)), len(choices.arrival_observation)
        self._later, self._now = (
            _Stage(
                aligned_zeros(np.prod(shape), machine.states).reshape(*shape, -1), np.zeros(shape)
            )
            for _ in range(2)
        )
        self._choices = np.zeros(shape, np.uint32)
        self._choice_of = indices((np.cumsum(world.available) - 1).clip(min=0)).reshape(
            shape[1], -1
        )
        outcomes_met = arrivals * len(machine.target) / machine.inputs
        self._step_work = shape[0] * (
            shape[1] * machine.states / _VALUES + outcomes_met / _OUTCOMES
        )
        self.work = 0.0

    @property
    def values(self) -> Floats:
        return self._later.values

    def at_start(self, memory: int) -> float:
        first = self._hidden.start * ~self._hidden.terminal
        return float(self._seen.start @ self.values[memory] @ first)

    def follow(self, actions: Ints, steps: int) -> None:
        """Goes back so many steps, in which the `actions` are by (memory, o)."""
        self._choices[:] = self._choice_of[np.arange(actions.shape[1]), actions]
        for _ in range(steps):
            self._step_back(np.zeros((0, 0)))
            if steps > 1 and (self._later.values == self._now.values).all():
                break

    def best_actions(self, beliefs: Floats) -> Array:
        """Goes back one step, in which each memory acts as is best for its belief."""
        self._step_back(beliefs)
        return np.asarray(self._world.action[self._choices])

    def _step_back(self, beliefs: Floats) -> None:
        heartbeat()
        kernel, world = compiled_if(True, _step_back), self._world

        def on_block(first: int, stop: int) -> None:
            arrived = np.zeros((len(world.arrival_observation), self._hidden.states))
            stages = self._later, self._now, _Stage(arrived, np.zeros(world.columns))
            kernel(first, stop, world, self._machine, beliefs, self._choices, *stages)

        in_blocks(on_block, len(self._choices), self.values.size)
        self._later, self._now, self.work = self._now, self._later, self.work + self._step_work
