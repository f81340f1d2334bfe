"""A world that is seen, a machine that is not, and their product with an agent's memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.graphs import search
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import (
    Floats,
    Ints,
    Mask,
    any_in_row,
    members,
    owners,
    sorted_distinct,
    starts_of,
)

# In transitions: what a layer of the search costs beyond its own, and the most to take at once.
_COST_OF_A_LAYER, _MOST_AT_ONCE = 2000, 2_000_000


class TooLargeError(Exception):
    """A product would have more transitions than were allowed."""


class SeenWorld(NamedTuple):
    """Row `o * A + a` of `transitions`. Each of its entries gives the machine an `input`.

    An input is a label, or a label together with one distribution of the world's own reward.
    `rewards` has the world's mean rewards by (o, a). A terminal observation has no action.
    """

    transitions: sparse.csr_array
    input: Ints
    rewards: Floats
    available: Mask
    start: Floats

    def with_random_actions(self, epsilon: float) -> "SeenWorld":
        """With that probability, a random available action replaces the chosen one."""
        matrix, actions = self.transitions, self.available.shape[1]
        rows, counts = np.flatnonzero(self.available), self.available.sum(axis=1).clip(min=1)
        choice, entry = members(matrix.indptr[::actions], rows // actions)
        row = rows[choice]
        is_own = owners(matrix.indptr)[entry] == row
        shares = epsilon / counts[row // actions] + np.where(is_own, 1 - epsilon, 0)
        starts = starts_of(row, matrix.shape[0])
        entries = shares * matrix.data[entry], matrix.indices[entry], starts
        mean = (self.rewards * self.available).sum(axis=1) / counts
        return self._replace(
            transitions=sparse.csr_array(entries, matrix.shape),
            input=self.input[entry],
            rewards=((1 - epsilon) * self.rewards + epsilon * mean[:, None]) * self.available,
        )


class HiddenMachine(NamedTuple):
    """Row `q * inputs + input` has the outcomes from `starts[row]` up to `starts[row + 1]`.

    An outcome leads to a `target` that the agent does not see, and gives a `signal` that it does.
    A signal stands for an input and a range of rewards. `rewards` has the means by (q, input).
    """

    starts: Ints
    signal: Ints
    target: Ints
    probability: Floats
    rewards: Floats
    terminal: Mask
    start: Floats
    signals: int

    @property
    def states(self) -> int:
        return len(self.terminal)

    @property
    def inputs(self) -> int:
        return int(self.rewards.shape[1])

    @property
    def silent_inputs(self) -> Mask:
        """Those that always give the same signal."""
        state, input = np.divmod(owners(self.starts), self.inputs)
        pairs = sorted_distinct((input * self.signals + self.signal)[~self.terminal[state]])
        return np.bincount(pairs // self.signals, minlength=self.inputs) <= 1

    @property
    def quiet_inputs(self) -> Mask:
        """Those that change no belief: they are silent, and every state stays and pays alike."""
        state, input = np.divmod(owners(self.starts), self.inputs)
        differs = ~np.isclose(self.rewards, self.usual_rewards, rtol=1e-14, atol=0)[state, input]
        tells = ((self.target != state) | differs) & ~self.terminal[state]
        return np.asarray(self.silent_inputs & (np.bincount(input, tells, self.inputs) == 0))

    @property
    def usual_rewards(self) -> Floats:
        """By input, the mean reward of some state that can meet it."""
        meets = np.diff(self.starts).reshape(self.rewards.shape) * ~self.terminal[:, None] > 0
        return np.asarray(self.rewards[meets.argmax(axis=0), np.arange(self.inputs)])

    def inputs_that_keep(self, following: Ints) -> Mask:
        """The quiet ones on which each state of a memory stays too."""
        changes = (following != np.arange(len(following))[:, None]).any(axis=0)
        input = owners(self.starts) % self.inputs
        keeps = np.bincount(input, changes[self.signal], self.inputs) == 0
        return np.asarray(self.quiet_inputs & keeps)

    def risks_of_entering(self, states: Mask) -> Floats:
        """By (q, input), from outside these states."""
        row = owners(self.starts)
        enters = states[self.target] & ~states[row // self.inputs]
        risks = np.bincount(row, self.probability * enters, self.rewards.size)
        return risks.astype(float).reshape(self.rewards.shape)

    def signals_of(self, inputs: Mask) -> Ints:
        return sorted_distinct(self.signal[inputs[owners(self.starts) % self.inputs]])


class Memory(NamedTuple):
    """A deterministic automaton that reads signals: `following[memory, signal]`."""

    following: Ints
    start: int


class Joint(NamedTuple):
    """The reachable product. State `s` is `(memory[s], machine_state[s], observation[s])`.

    `transitions` has the row `s * A + a`, and `rewards` and `available` have the shape (S, A).
    `signals` has the same rows, and the probability of each signal after which the run goes on.
    """

    transitions: sparse.csr_array
    signals: sparse.csr_array
    rewards: Floats
    available: Mask
    start: Floats
    memory: Ints
    machine_state: Ints
    observation: Ints


class Steps(NamedTuple):
    """The mean reward of each of some choices, and their outcomes. A `signal` of -1 is the end."""

    rewards: Floats
    choice: Ints
    signal: Ints
    machine_state: Ints
    observation: Ints
    probability: Floats


def steps_of(world: SeenWorld, machine: HiddenMachine, state: Ints, row: Ints) -> Steps:
    """A choice is a `state` of the machine and a `row` of the world."""
    choice, entry = members(world.transitions.indptr, row)
    weight, pair = (
        world.transitions.data[entry],
        state[choice] * machine.inputs + world.input[entry],
    )
    paid = np.bincount(choice, weight * machine.rewards.ravel()[pair], len(row))
    step, outcome = members(machine.starts, pair)
    next_q, next_o = machine.target[outcome], world.transitions.indices[entry[step]]
    ends = machine.terminal[next_q] | ~any_in_row(world.available)[next_o]
    return Steps(
        world.rewards.ravel()[row] + paid,
        choice[step],
        np.where(ends, -1, machine.signal[outcome]),
        next_q,
        next_o,
        weight[step] * machine.probability[outcome],
    )


def background_input(world: SeenWorld, machine: HiddenMachine) -> int | None:
    """The silent input of most transitions, if that changes beliefs, as a draining battery does."""
    counts = np.bincount(world.input, minlength=machine.inputs) * machine.silent_inputs
    input = int(counts.argmax())
    is_most = 2 * counts[input] > len(world.input)
    return input if is_most and not machine.quiet_inputs[input] else None


def arrivals(world: SeenWorld, inputs: int) -> sparse.csr_array:
    """For each input, the share of its transitions that lead to each observation."""
    matrix = world.transitions
    shares = matrix.data / np.bincount(world.input, matrix.data)[world.input]
    return _matrix(shares, world.input, matrix.indices, (inputs, matrix.shape[1]))


class _Layer(NamedTuple):
    """The steps from some states. `row` counts from the first of them."""

    available: Mask
    rewards: Floats
    row: Ints
    signal: Ints
    target_key: Ints
    probability: Floats


def join(
    world: SeenWorld,
    machine: HiddenMachine,
    memory: Memory | None = None,
    allowed: Callable[[Ints, Ints], Mask] | None = None,
    most_transitions: float = np.inf,
) -> Joint:
    """Searches the product breadth first. `allowed(memory, observation)` limits the actions."""
    following, first_memory = memory or Memory(np.zeros((1, machine.signals), np.int64), 0)
    observations, actions = world.available.shape
    shape = len(following), machine.states, observations

    def expand(keys: Ints) -> _Layer:
        m, q, o = np.unravel_index(keys, shape)
        available = world.available[o] & ~machine.terminal[q, None]
        if allowed:
            available &= allowed(m, o)
        state, action = np.nonzero(available)
        steps = steps_of(world, machine, q[state], o[state] * actions + action)
        rewards, source = np.zeros(available.shape), state[steps.choice]
        rewards[state, action] = steps.rewards
        # After the end, the memory does not matter.
        next_m = np.where(steps.signal < 0, 0, following[m[source], steps.signal]).astype(np.int64)
        keys = (next_m * machine.states + steps.machine_state) * observations + steps.observation
        row = source * actions + action[steps.choice]
        return _Layer(available, rewards, row, steps.signal, keys, steps.probability)

    first_q, first_o = np.flatnonzero(machine.start), np.flatnonzero(world.start)
    start_keys = np.add.outer((first_memory * machine.states + first_q) * observations, first_o)
    probabilities = np.outer(machine.start[first_q], world.start[first_o]).ravel()
    layers: list[_Layer] = []
    frontiers, size = [start_keys.ravel()], 0
    seen = set(frontiers[0].tolist())
    whole = shape[0] * world.transitions.nnz * max(len(machine.target) / machine.inputs, shape[1])
    while len(frontiers[-1]):
        heartbeat()
        if whole < min(_COST_OF_A_LAYER * (len(layers) + 2), _MOST_AT_ONCE, most_transitions):
            # The search is deep and narrow, so it is quicker to take the steps from every state.
            steps = expand(every := np.arange(math.prod(shape)))
            edges = steps.row // actions, steps.target_key
            graph = _matrix(np.ones(len(steps.row)), *edges, (len(every), len(every)))
            frontiers = [np.sort(search(graph, frontiers[0])[0]).astype(np.int64)]
            layers = [expand(frontiers[0])]
            break
        layers.append(expand(frontiers[-1]))
        if (size := size + len(layers[-1].row)) > most_transitions:
            raise TooLargeError
        new = [key for key in sorted_distinct(layers[-1].target_key).tolist() if key not in seen]
        seen.update(new)
        frontiers.append(np.array(new, np.int64))

    # States are numbered in the order of their keys, which keeps neighbours near each other.
    keys = np.concatenate(frontiers)
    order = np.argsort(keys)
    keys, place = keys[order], np.argsort(order)
    available, rewards, row, signal, target_key, probability = map(
        np.concatenate, zip(*layers, strict=True)
    )
    offsets = np.cumsum([0, *(layer.available.size for layer in layers[:-1])])
    state, action = np.divmod(row + offsets.repeat([len(x.row) for x in layers]), actions)
    row, shown = place[state] * actions + action, signal >= 0
    start = np.zeros(len(keys))
    start[keys.searchsorted(start_keys.ravel())] = probabilities
    return Joint(
        _matrix(probability, row, keys.searchsorted(target_key), (available.size, len(keys))),
        _matrix(probability[shown], row[shown], signal[shown], (available.size, machine.signals)),
        rewards[order],
        available[order],
        start,
        *np.unravel_index(keys, shape),
    )


def _matrix(data: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((data, (row.astype(np.int32), column.astype(np.int32))), shape)


def hidden_machine(
    outcomes: tuple[Ints, Ints, Ints, Floats],
    rewards: Floats,
    terminal: Mask,
    start: Floats,
    signals: int,
) -> HiddenMachine:
    """From the row, signal, target and probability of each outcome, in any order."""
    row, signal, target, probability = outcomes
    kept = np.flatnonzero(probability > 0)
    kept = kept[np.argsort(row[kept], kind="stable")]
    starts = starts_of(row[kept], rewards.size)
    return HiddenMachine(
        starts, signal[kept], target[kept], probability[kept], rewards, terminal, start, signals
    )
