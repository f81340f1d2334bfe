"""Value iteration on the product of a world and a machine, which is never built.

Each state of the machine needs one number for each observation, so a machine of beliefs may have
tens of thousands of states. They all share the world's matrix. A block of them is therefore backed
up at once, in inner loops that the compiler turns into vector instructions.
"""

from typing import NamedTuple

import numpy as np

from prmdsl.numerics.beliefs.process import HiddenMachine
from prmdsl.numerics.beliefs.world_choices import Rows, WorldChoices, aligned_zeros, indices
from prmdsl.numerics.graph_passes import compiled_if
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import EPSILON, Array, Floats, Ints
from prmdsl.support.cores import in_blocks

# The most states in a block. A power of two would make its rows clash in the cache.
_BLOCK = 40
# The most values in a block.
_BLOCK_VALUES = 2**18
# What a microsecond does for one state: the transitions that it sweeps, or the values it copies.
_SWEPT, _COPIED, _CALL = 7000, 450, 25


class _Block(NamedTuple):
    """The last axis is the state's place in the block, but `exits` is by arrival."""

    values: Floats
    backed_up: Floats
    policy: Array
    total: Floats
    exits: Floats


class _Task(NamedTuple):
    """`policy` is empty unless it is wanted. With no `sweeps` it takes one Jacobi step."""

    paid: Floats
    later: Floats
    now: Floats
    policy: Array
    cost: float
    sweeps: int


def _back_up(
    world: WorldChoices, machine: Rows, task: _Task, states: Array, blocks: Array, block: _Block
) -> None:
    steps, later, total, exits = world.steps, task.later, block.total, block.exits
    observations, inputs = later.shape[1], task.paid.shape[1]
    results = block.values if task.sweeps else block.backed_up
    for number in range(len(blocks) - 1):
        first, width = blocks[number], np.uint32(blocks[number + 1] - blocks[number])
        for lane in range(width):
            state = states[first + lane]
            own = later[state]
            for o in range(observations):
                block.values[o, lane] = own[o]
            for input in range(inputs):
                start, stop = world.first_arrival[input], world.first_arrival[input + 1]
                row, staying = state * inputs + input, 1.0
                for arrival in range(start, stop):
                    exits[arrival] = 0.0
                for entry in range(machine.starts[row], machine.starts[row + 1]):
                    other, weight = later[machine.column[entry]], machine.probability[entry]
                    staying -= weight
                    for arrival in range(start, stop):
                        exits[arrival] += weight * other[world.arrival_observation[arrival]]
                for arrival in range(start, stop):
                    after = exits[arrival] + staying * own[world.arrival_observation[arrival]]
                    after = task.paid[state, input] + world.discount * after
                    block.values[observations + arrival, lane] = after
        for sweep in range(max(task.sweeps, 1)):
            for place in range(observations):
                at = np.uint32(observations - 1 - place if sweep % 2 else place)
                if world.first_choice[at] == world.first_choice[at + 1]:
                    continue
                best, chosen = block.backed_up[at], block.policy[at]
                for lane in range(width):
                    best[lane] = -np.inf
                for choice in range(world.first_choice[at], world.first_choice[at + 1]):
                    reward = world.rewards[choice] - task.cost * world.durations[choice]
                    action = world.action[choice]
                    for lane in range(width):
                        total[lane] = reward
                    for entry in range(steps.starts[choice], steps.starts[choice + 1]):
                        values, weight = block.values[steps.column[entry]], steps.probability[entry]
                        for lane in range(width):
                            total[lane] += weight * values[lane]
                    if len(task.policy):
                        for lane in range(width):
                            chosen[lane] = action if total[lane] > best[lane] else chosen[lane]
                    for lane in range(width):
                        best[lane] = max(best[lane], total[lane])
                if task.sweeps:
                    values = block.values[at]
                    for lane in range(width):
                        values[lane] = best[lane]
        for lane in range(width):
            state = states[first + lane]
            for o in range(observations):
                task.now[state, o] = results[o, lane]
            if len(task.policy):
                for o in range(observations):
                    task.policy[state, o] = block.policy[o, lane]


class Sweeps:
    """Values and policies are by (state, o). Terminal values must be 0, and stay so.

    `work` is in microseconds.
    """

    def __init__(self, world: WorldChoices, machine: HiddenMachine) -> None:
        self._world, self._paid, self.work = world, np.ascontiguousarray(machine.rewards), 0.0
        self._machine = Rows(indices(machine.starts), indices(machine.target), machine.probability)
        self._quicker = world.without_self_loops()
        self._width = int(np.clip(_BLOCK_VALUES // world.columns, 4, _BLOCK))
        self._scratch: dict[int, _Block] = {}
        self._live = np.flatnonzero(~machine.terminal)
        self.sort(np.zeros(machine.states), np.zeros(machine.states, np.int64))
        self._no_policy, self._kernel = self.empty_policy(0), compiled_if(True, _back_up)

    def sort(self, key: Floats, rank: Ints) -> None:
        """States are swept by rising `rank`, and then `key`. A block has only one rank."""
        states = self._live[np.lexsort((key[self._live], rank[self._live]))]
        place = np.arange(len(states)) - rank[states].searchsorted(rank[states])
        self._states = indices(states)
        self._blocks = indices(np.append(np.flatnonzero(place % self._width == 0), len(states)))

    def empty_policy(self, *shape: int) -> Array:
        """With a last axis for the observation."""
        kind = np.min_scalar_type(self._world.action.max(initial=0))
        return np.zeros((*shape, len(self._world.first_choice) - 1), kind)

    def sweep(self, values: Floats, sweeps: int, cost: float = 0.0) -> None:
        """One Gauss-Seidel pass over the states, with so many `sweeps` of the world for each."""
        self._run(_Task(self._paid, values, values, self._no_policy, float(cost), sweeps))

    def back_up(
        self, later: Floats, now: Floats, policy: Array | None = None, cost: float = 0.0
    ) -> None:
        """One step of value iteration, which pays a further `cost`."""
        policy = self._no_policy if policy is None else policy
        self._run(_Task(self._paid, later, now, policy, float(cost), 0))

    def rounding(self, values: Floats, more: float = 0.0) -> float:
        """How far one such step may be too low, if its cost and its residual are at most `more`.

        A huge penalty does not count: the choice that pays it lies far below the best.
        """
        terms = sum(int(np.diff(x.starts).max()) for x in (self._world.steps, self._machine)) + 10
        paid = sum(x.max(initial=0) for x in (self._paid, self._world.rewards))
        return float(4 * EPSILON * terms * (max(values.max(), -values.min()) + paid + more))

    def _on_blocks(self, first: int, stop: int, task: _Task) -> None:
        world = self._quicker if task.sweeps else self._world
        width, observations = self._width, task.later.shape[1]
        if first not in self._scratch:
            self._scratch[first] = _Block(
                aligned_zeros(world.columns, width),
                aligned_zeros(observations, width),
                np.zeros((observations, width), np.uint32),
                aligned_zeros(1, width)[0],
                np.zeros(len(world.arrival_observation)),
            )
        blocks = self._blocks[first : stop + 1]
        self._kernel(world, self._machine, task, self._states, blocks, self._scratch[first])

    def _run(self, task: _Task) -> None:
        heartbeat()
        world, count = self._world, len(self._blocks) - 1
        if task.sweeps:
            self._on_blocks(0, count, task)
        else:
            in_blocks(self._on_blocks, count, task.later.size, task)
        # A narrow block takes almost as long as a full one.
        states = (len(self._states) + (len(self._blocks) - 1) * _BLOCK) / 2
        swept = len(world.steps.column) * max(task.sweeps, 1) * (2 if len(task.policy) else 1)
        self.work += _CALL + states * swept / _SWEPT + len(self._states) * world.columns / _COPIED
