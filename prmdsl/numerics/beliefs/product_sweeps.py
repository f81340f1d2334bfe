"""An upper bound for the product of a large world and a machine, which is never built.

Take values V with `r + discount * P V - V <= c` for every state and action. Then no gain is above
c, and no discounted value is above `V + c / (1 - discount)`. If c is negative, no total is above V.

Gauss-Seidel sweeps raise V from below until that holds. Most steps leave the machine alone, so each
of its states is a small problem on the world's own matrix, and needs one number for each
observation. A machine of beliefs may so have many thousands of states.
"""

from typing import NamedTuple

import numpy as np

from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld
from prmdsl.numerics.graph_passes import compiled_if
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import EPSILON, Array, Floats, Ints, Mask, owners, starts_of

# In one pass, for one state of the machine. Those of one call, which Ctrl-C has to wait for.
_MOST_SWEEPS, _STATES_AT_ONCE = 200, 256


class _Rows(NamedTuple):
    starts: Array
    column: Array
    probability: Floats


class _World(NamedTuple):
    """A `quiet` step leads to an observation, and any other to an arrival.

    `rewards` is by row, and -inf if that is not available. `exits` and `fixed` are scratch, for
    what an arrival is worth, and a row but for its quiet steps.
    """

    quiet: _Rows
    events: _Rows
    rewards: Floats
    goes_on: Mask
    arrival_input: Ints
    arrival_observation: Ints
    exits: Floats
    fixed: Floats


def _raise(
    world: _World,
    machine: _Rows,
    paid: Floats,
    states: Ints,
    numbers: Floats,
    values: Floats,
    policy: Array,
) -> int:
    """Raises each value that is too low by more than a tolerance. Returns the sweeps that did."""
    discount, cost, tolerance = numbers[0], numbers[1], numbers[2]
    quiet, events, observations = world.quiet, world.events, values.shape[1]
    actions, inputs, raising = len(world.rewards) // observations, paid.shape[1], 0
    exits, fixed = world.exits, world.fixed
    for state in states:
        own = values[state]
        for arrival in range(len(exits)):
            input, o = world.arrival_input[arrival], world.arrival_observation[arrival]
            later, row = own[o], state * inputs + input
            for entry in range(machine.starts[row], machine.starts[row + 1]):
                later += machine.probability[entry] * (values[machine.column[entry], o] - own[o])
            exits[arrival] = paid[state, input] + discount * later
        for row in range(len(fixed)):
            total = world.rewards[row] - cost
            for entry in range(events.starts[row], events.starts[row + 1]):
                total += events.probability[entry] * exits[events.column[entry]]
            fixed[row] = total
        for sweep in range(_MOST_SWEEPS):
            has_raised = False
            for place in range(observations):
                o = observations - 1 - place if sweep % 2 else place
                if not world.goes_on[o]:
                    continue
                best, chosen = -np.inf, 0
                for action in range(actions):
                    row, total = o * actions + action, 0.0
                    for entry in range(quiet.starts[row], quiet.starts[row + 1]):
                        total += quiet.probability[entry] * own[quiet.column[entry]]
                    total = fixed[row] + discount * total
                    if total > best:
                        best, chosen = total, action
                policy[state, o] = chosen
                if best > own[o] + tolerance:
                    own[o], has_raised = best, True
            if not has_raised:
                break
            raising += 1
    return raising


class Sweeps:
    """`values` and the greedy `policy` are by (state, o). The values are raised in place.

    On a `quiet` input every state of the machine must stay, and pay the `usual` reward of it.
    """

    def __init__(
        self, world: SeenWorld, machine: HiddenMachine, quiet: Mask, usual: Floats, values: Floats
    ) -> None:
        matrix, self._machine = world.transitions, machine
        row, is_quiet, observations = owners(matrix.indptr), quiet[world.input], matrix.shape[1]

        def rows(kept: Mask, column: Ints) -> _Rows:
            starts = starts_of(row[kept], matrix.shape[0])
            return _Rows(starts.astype(np.uint64), column.astype(np.uint32), matrix.data[kept])

        keys = (world.input.astype(np.int64) * observations + matrix.indices)[~is_quiet]
        keys, arrival = np.unique(keys, return_inverse=True)
        paid = np.bincount(row, matrix.data * usual[world.input] * is_quiet, matrix.shape[0])
        self._world = _World(
            rows(is_quiet, matrix.indices[is_quiet]),
            rows(~is_quiet, arrival),
            np.where(world.available.ravel(), world.rewards.ravel() + paid, -np.inf),
            np.asarray(world.available.any(axis=1)),
            *np.divmod(keys, observations),
            np.zeros(len(keys)),
            np.zeros(matrix.shape[0]),
        )
        values[machine.terminal], values[:, ~self._world.goes_on] = 0, 0
        self.values, self.policy = values, np.zeros(values.shape, np.int32)
        starts, target = machine.starts.astype(np.uint64), machine.target.astype(np.uint32)
        self._outcomes = _Rows(starts, target, machine.probability)
        self._terms = int(np.diff(matrix.indptr).max() + np.diff(machine.starts).max() + 10)

    @property
    def rounding(self) -> float:
        """A bound on the rounding error of one residual."""
        rewards = self._world.rewards[np.isfinite(self._world.rewards)]
        size = sum(max(x.max(), -x.min()) for x in (self.values, self._machine.rewards, rewards))
        return float(4 * EPSILON * self._terms * size)

    def raise_once(self, states: Ints, discount: float, cost: float, tolerance: float) -> int:
        """Solves the problem of each of these states in turn. Returns the sweeps that raised."""
        heartbeat()
        machine, numbers = self._machine, np.array([discount, cost, tolerance])
        fixed = self._world, self._outcomes, np.ascontiguousarray(machine.rewards)
        states = states[~machine.terminal[states]]
        return compiled_if(True, _raise)(*fixed, states, numbers, self.values, self.policy)

    def settle(self, discount: float, cost: float, tolerance: float, sweeps: int) -> bool:
        """Returns whether every residual is now at most `cost + tolerance`, but for rounding.

        It gives up after about so many `sweeps` for each state of the machine.
        """
        # A later belief mostly follows an earlier one, so its values are needed first.
        states = np.arange(self._machine.states)[::-1]
        parts, left = (
            np.array_split(states, 1 + len(states) // _STATES_AT_ONCE),
            sweeps * len(states),
        )
        while left > 0:
            raising = sum(self.raise_once(part, discount, cost, tolerance) for part in parts)
            if not raising:
                return True
            left -= raising + 2 * len(states)
        return False
