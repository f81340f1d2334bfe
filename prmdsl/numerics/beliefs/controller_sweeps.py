"""Follows a controller on a hidden machine step by step, backwards or forwards, with no product.

Values and probabilities are by (memory, o, q). The kernels take all the machine's states at once.
"""

from typing import NamedTuple

import numpy as np

from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld
from prmdsl.numerics.beliefs.world_choices import Rows, WorldChoices, aligned_zeros, indices
from prmdsl.numerics.graph_passes import compiled_if
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import Array, Floats, any_in_row
from prmdsl.support.cores import in_blocks

# What a microsecond does: the values that it backs up, the machine's outcomes, or the pairs of a
# memory and an observation that it carries forward or skips.
_VALUES, _OUTCOMES, _CARRIED, _SKIPPED = 220, 500, 8, 100
# A forward step drops the pairs that are less likely than this.
_NEGLIGIBLE = 1e-9


class _Machine(NamedTuple):
    """`following` is by (memory, signal), and `paid` by (q, input). No outcome ends the run."""

    outcomes: Rows
    signal: Array
    following: Array
    paid: Floats


class _Layer(NamedTuple):
    """`each` has a last axis for q. `overall` lacks it: it has the means, or the sums."""

    each: Floats
    overall: Floats


def _step_back(
    first: int,
    stop: int,
    world: WorldChoices,
    machine: _Machine,
    beliefs: Floats,
    choices: Array,
    later: Floats,
    now: Floats,
    columns: _Layer,
) -> None:
    """If there are `beliefs`, it makes the `choices` that are best for them. Or it takes those."""
    steps, outcomes, (states, inputs) = world.steps, machine.outcomes, machine.paid.shape
    observations, ahead = choices.shape[1], columns.each
    arrived = ahead[observations:]
    for memory in range(first, stop):
        for o in range(observations):
            for q in range(states):
                ahead[o, q] = later[memory, o, q]
        for input in range(inputs):
            start, end = world.first_arrival[input], world.first_arrival[input + 1]
            for q in range(states):
                for arrival in range(start, end):
                    arrived[arrival, q] = machine.paid[q, input]
                row = q * inputs + input
                for entry in range(outcomes.starts[row], outcomes.starts[row + 1]):
                    after = later[machine.following[memory, machine.signal[entry]]]
                    weight = world.discount * outcomes.probability[entry]
                    for arrival in range(start, end):
                        o = world.arrival_observation[arrival]
                        arrived[arrival, q] += weight * after[o, outcomes.column[entry]]
        for column in range(len(ahead) if len(beliefs) else 0):
            mean = 0.0
            for q in range(states):
                mean += beliefs[memory, q] * ahead[column, q]
            columns.overall[column] = mean
        for o in range(observations):
            if world.first_choice[o] == world.first_choice[o + 1]:
                continue
            taken, best, values = choices[memory, o], -np.inf, now[memory, o]
            if len(beliefs):
                for choice in range(world.first_choice[o], world.first_choice[o + 1]):
                    mean = world.rewards[choice]
                    for entry in range(steps.starts[choice], steps.starts[choice + 1]):
                        mean += steps.probability[entry] * columns.overall[steps.column[entry]]
                    taken, best = np.uint32(choice) if mean > best else taken, max(best, mean)
                choices[memory, o] = taken
            for q in range(states):
                values[q] = world.rewards[taken]
            for entry in range(steps.starts[taken], steps.starts[taken + 1]):
                then, weight = ahead[steps.column[entry]], steps.probability[entry]
                for q in range(states):
                    values[q] += weight * then[q]


class Flows(NamedTuple):
    """A step's discounted probabilities by (memory, q), and by (memory, input, q) if not quiet."""

    states: Floats
    inputs: Floats


def _step_forward(
    world: WorldChoices,
    machine: _Machine,
    choices: Array,
    now: _Layer,
    later: _Layer,
    arrived: Floats,
    flows: Flows,
) -> None:
    """It leaves `now` and `arrived` empty."""
    steps, outcomes, (states, inputs) = world.steps, machine.outcomes, machine.paid.shape
    observations = np.uint32(choices.shape[1])
    for memory in range(len(choices)):
        for o in range(observations):
            total, own, taken = now.overall[memory, o], now.each[memory, o], choices[memory, o]
            if total > _NEGLIGIBLE and world.first_choice[o] < world.first_choice[o + 1]:
                for q in range(states):
                    flows.states[memory, q] += own[q]
                for entry in range(steps.starts[taken], steps.starts[taken + 1]):
                    column, weight = steps.column[entry], steps.probability[entry]
                    is_quiet = column < observations
                    ahead = (
                        later.each[memory, column] if is_quiet else arrived[column - observations]
                    )
                    for q in range(states):
                        ahead[q] += weight * own[q]
                    if is_quiet:
                        later.overall[memory, column] += weight * total
            if total > 0:
                now.overall[memory, o] = 0.0
                for q in range(states):
                    own[q] = 0.0
        for input in range(inputs):
            for arrival in range(world.first_arrival[input], world.first_arrival[input + 1]):
                for q in range(states):
                    if arrived[arrival, q] == 0:
                        continue
                    flows.inputs[memory, input, q] += arrived[arrival, q]
                    o, row = world.arrival_observation[arrival], q * inputs + input
                    for entry in range(outcomes.starts[row], outcomes.starts[row + 1]):
                        node = machine.following[memory, machine.signal[entry]]
                        flow = world.discount * outcomes.probability[entry] * arrived[arrival, q]
                        later.each[node, o, outcomes.column[entry]] += flow
                        later.overall[node, o] += flow
                    arrived[arrival, q] = 0.0


class _Sweeps:
    """`work` is in microseconds. Actions are by (memory, o)."""

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, memory: Memory, discount: float
    ) -> None:
        quiet, self._first_memory = machine.inputs_that_keep(memory.following), memory.start
        self._world = WorldChoices.of(world, quiet, machine.usual_rewards, discount)
        going_on = machine.probability * ~machine.terminal[machine.target]
        self._machine = _Machine(
            Rows(indices(machine.starts), indices(machine.target), going_on),
            indices(machine.signal),
            indices(memory.following),
            np.ascontiguousarray(machine.rewards),
        )
        self._start = np.outer(
            world.start * any_in_row(world.available), machine.start * ~machine.terminal
        )
        self._choice_of = indices(np.cumsum(world.available).clip(min=1) - 1).reshape(
            world.available.shape
        )
        self._choices = np.zeros((len(memory.following), len(world.start)), np.uint32)
        self._arrivals = len(self._world.arrival_observation), machine.states
        self.work = 0.0

    def _zeros(self) -> Floats:
        return aligned_zeros(self._choices.size, self._arrivals[1]).reshape(
            *self._choices.shape, -1
        )

    def _take(self, actions: Array) -> None:
        self._choices[:] = self._choice_of[np.arange(actions.shape[1]), actions]


class Backward(_Sweeps):
    """The `values` start at 0. Those of the machine's terminal states mean nothing."""

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, memory: Memory, discount: float
    ) -> None:
        super().__init__(world, machine, memory, discount)
        self.values, self._last = self._zeros(), self._zeros()
        outcomes = self._arrivals[0] * len(machine.target) / machine.inputs
        self._step_work = self.values.size / _VALUES + len(self.values) * outcomes / _OUTCOMES

    @property
    def value(self) -> float:
        """At the start."""
        return float((self.values[self._first_memory] * self._start).sum())

    def follow(self, actions: Array, steps: int) -> None:
        """Goes back so many steps."""
        self._take(actions)
        for _ in range(steps):
            self._step_back(np.zeros((0, 0)))
            if steps > 1 and (self.values == self._last).all():
                break

    def best_actions(self, beliefs: Floats) -> Array:
        """Goes back one step, in which each memory acts as is best for its belief."""
        self._step_back(np.ascontiguousarray(beliefs))
        return np.asarray(self._world.action[self._choices])

    def _step_back(self, beliefs: Floats) -> None:
        heartbeat()
        kernel, world = compiled_if(True, _step_back), self._world

        def on_block(first: int, stop: int) -> None:
            columns = _Layer(np.zeros((world.columns, self._arrivals[1])), np.zeros(world.columns))
            layers = self.values, self._last, columns
            kernel(first, stop, world, self._machine, beliefs, self._choices, *layers)

        in_blocks(on_block, len(self._choices), self.values.size)
        self.values, self._last, self.work = self._last, self.values, self.work + self._step_work


class Forward(_Sweeps):
    """It drops the least likely runs, so no bound may rest on it."""

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, memory: Memory, discount: float
    ) -> None:
        super().__init__(world, machine, memory, discount)
        self._now, self._later = (
            _Layer(self._zeros(), np.zeros(self._choices.shape)) for _ in range(2)
        )
        self._now.each[memory.start], self._now.overall[memory.start] = (
            self._start,
            self._start.sum(axis=1),
        )

    @property
    def probabilities(self) -> Floats:
        """By (memory, o), before the next step, and discounted."""
        return self._now.overall

    def step(self, actions: Array) -> Flows:
        heartbeat()
        self._take(actions)
        memories, (states, inputs) = len(actions), self._machine.paid.shape
        flows = Flows(np.zeros((memories, states)), np.zeros((memories, inputs, states)))
        self.work += np.count_nonzero(self.probabilities) / _CARRIED + actions.size / _SKIPPED
        layers = self._now, self._later, np.zeros(self._arrivals)
        compiled_if(True, _step_forward)(self._world, self._machine, self._choices, *layers, flows)
        self._now, self._later = self._later, self._now
        return flows
