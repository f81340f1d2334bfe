"""What a node of a controller does from one event to the next.

A node has an action for each observation, and stays while the steps bring no news. Call
any other step an event, an observation that one leads to a place, and its input and place an
arrival. A node is then an option (Sutton, Precup and Singh, *Between MDPs and semi-MDPs*). If the
places are few, the steps between them are eliminated, and the node is a small table. Otherwise
every step counts as an event.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld, background_input
from prmdsl.numerics.graphs import closed_classes
from prmdsl.numerics.linear.lu import factorise_chain
from prmdsl.numerics.progress import heartbeat
from prmdsl.support.arrays import Array, Floats, Ints, Mask, any_in_row, members, owners

# Steps are eliminated if there are so many observations for each place, and not too many arrivals.
_LEAST_SAVING, _MOST_ARRIVALS = 3, 300
# Where the machine moves in each of them, the tables must stay small, and the world be large.
_MOST_NUMBERS, _LEAST_OBSERVATIONS = 50_000, 90
# Such steps are followed until so little is left of a run, or they are so many.
_LEFT, _MOST_STEPS = 1e-11, 600
# With more arrivals than this, a search may forget those that are this rare.
_FEW_ARRIVALS, _RARE = 16, 1e-6
# The numbers to solve for at once. Those that take a microsecond, beside an observation's own.
_NUMBERS_AT_ONCE, _NUMBERS_FOR_WORK = 300_000, 30


class Nodes(NamedTuple):
    """`policy` is by (node, o), and `rewards` by (node, `place * Q + q`). The start comes last.

    `steps` has a row for each (node, place), with the discounted probability of each arrival, and
    `durations` the discounted steps until then. Where the machine moves meanwhile, rows and columns
    are split further by its state.
    """

    policy: Array
    rewards: Floats
    steps: sparse.csr_array
    durations: Floats

    @property
    def size(self) -> int:
        return len(self.policy)

    def only(self, nodes: Ints) -> "Nodes":
        each = len(self.durations) // self.size
        rows = (nodes[:, None] * each + np.arange(each)).ravel()
        tables = self.policy[nodes], self.rewards[nodes], self.steps[rows], self.durations[rows]
        return Nodes(*tables)

    def followed_by(self, others: "Nodes") -> "Nodes":
        return Nodes(
            np.vstack([self.policy, others.policy]),
            np.vstack([self.rewards, others.rewards]),
            sparse.vstack([self.steps, others.steps], format="csr"),
            np.append(self.durations, others.durations),
        )


class Outcomes(NamedTuple):
    """What the machine does on each arrival, from the row `starts[arrival * Q + q]` on.

    `target` is `place * Q + q`. Outcomes that end the run are left out, and add up to `ending`.
    """

    starts: Ints
    signal: Ints
    target: Ints
    probability: Floats
    ending: Floats


def side_by_side(matrix: sparse.csr_array, count: int) -> sparse.csr_array:
    """The block diagonal matrix of `count` blocks that are stacked in it."""
    block, columns = owners(matrix.indptr[:: matrix.shape[0] // count]), matrix.shape[1]
    entries = matrix.data, block * columns + matrix.indices, matrix.indptr
    return sparse.csr_array(entries, (matrix.shape[0], count * columns))


def _powers(machine: HiddenMachine, input: int, count: int) -> Floats:
    """Of the machine's matrix on an input, from the power 0 on, and without its terminal states."""
    state, outcome = members(machine.starts, np.arange(machine.states) * machine.inputs + input)
    matrix, live = np.zeros((machine.states,) * 2), np.diag(~machine.terminal).astype(float)
    np.add.at(matrix, (state, machine.target[outcome]), machine.probability[outcome])
    return np.array([*itertools.accumulate([matrix @ live] * (count - 1), np.dot, initial=live)])


class Options:
    """Turns policies into `Nodes`. No node changes on the `passing` inputs.

    `work` is in microseconds. `longest` is the most steps that an option took, from anywhere.
    """

    def __init__(
        self,
        world: SeenWorld,
        machine: HiddenMachine,
        discount: float,
        passing: Mask,
        stops: Mask | None = None,
    ) -> None:
        """`passing` has quiet inputs, or the background alone. `stops` are further places."""
        self.world, self.machine, self.discount, self.passing = world, machine, discount, passing
        matrix, goes_on = world.transitions, any_in_row(world.available)
        is_stop = ~goes_on if stops is None else ~goes_on | stops
        is_event = ~passing[world.input] | is_stop[matrix.indices]
        self._find_arrivals(is_event)
        if _LEAST_SAVING * len(self.places) > len(goes_on) or len(self.input) > _MOST_ARRIVALS:
            self._find_arrivals(is_event := np.ones_like(is_event))
        self.eliminates, self.work, self.longest = not is_event.all(), 0.0, 0.0
        self.is_quiet = bool(machine.quiet_inputs[world.input[~is_event]].all())
        row = owners(matrix.indptr)
        inner = discount * matrix.data[~is_event], (row[~is_event], matrix.indices[~is_event])
        self._inner = sparse.csr_array(inner, matrix.shape)
        exits = matrix.data[is_event], (row[is_event], self.arrival[is_event])
        self._exits = sparse.csr_array(exits, (matrix.shape[0], len(self.input)))
        paid = matrix.data * machine.usual_rewards[world.input] * (~is_event & self.is_quiet)
        self._rewards = world.rewards.ravel() + np.bincount(row, paid, matrix.shape[0])
        at_places = sparse.eye_array(len(goes_on), format="csr")[self.places]
        self._sources = sparse.vstack([at_places, sparse.csr_array(world.start[None])], "csr")
        self.outcomes = self._outcomes()

    @staticmethod
    def for_a_search(world: SeenWorld, machine: HiddenMachine, discount: float) -> "Options":
        """In a large world its nodes do not count the steps, even if beliefs change with them."""
        background = background_input(world, machine)
        if background is not None and len(world.start) >= _LEAST_OBSERVATIONS:
            options = Options(world, machine, discount, np.arange(machine.inputs) == background)
            if options.eliminates and options.size * len(options.outcomes.ending) <= _MOST_NUMBERS:
                return options
        return Options(world, machine, discount, machine.quiet_inputs)

    @property
    def size(self) -> int:
        """The states of a node."""
        return (len(self.places) + 1) * self.machine.states

    def _find_arrivals(self, is_event: Mask) -> None:
        """By transition its `arrival`, or -1, and by arrival its `input` and its place, or -1."""
        world, inputs = self.world, self.machine.inputs
        target = world.transitions.indices[is_event].astype(np.int64)
        goes_on = any_in_row(world.available)[target]
        self.places = np.unique(target[goes_on])
        keys = np.where(goes_on, self.places.searchsorted(target), -1) * inputs
        self.arrival = np.full(len(is_event), -1)
        keys, self.arrival[is_event] = np.unique(keys + world.input[is_event], return_inverse=True)
        self._place, self.input = np.divmod(keys, inputs)

    def _outcomes(self) -> Outcomes:
        machine, states = self.machine, self.machine.states
        pairs = np.arange(states) * machine.inputs + self.input[:, None]
        row, outcome = members(machine.starts, pairs.ravel())
        place, target = self._place[row // states], machine.target[outcome]
        probability = machine.probability[outcome] * ~machine.terminal[row % states]
        ends = (place < 0) | machine.terminal[target]
        kept = np.flatnonzero(~ends & (probability > 0))
        return Outcomes(
            row[kept].searchsorted(np.arange(pairs.size + 1)),
            machine.signal[outcome[kept]],
            (place * states + target)[kept],
            probability[kept],
            np.bincount(row, probability * ends, pairs.size).astype(float),
        )

    def nodes(self, policies: Array, exact: bool = False) -> Nodes:
        """Unless they are to be `exact`, they may lack rare arrivals."""
        observations, actions = self.world.available.shape
        rows = np.arange(observations) * actions + policies.astype(np.int64)
        if not self.eliminates:
            return self._in_one_step(policies, rows)
        numbers = policies.size * (len(self.input) + 2)
        parts = np.array_split(rows, min(1 + numbers // _NUMBERS_AT_ONCE, len(rows)))
        tables = map(self._by_lu if self.is_quiet else self._step_by_step, parts)
        steps, rewards, durations = map(np.concatenate, zip(*tables, strict=True))
        steps = steps.reshape(durations.size, steps.shape[-1])
        if not exact and self.is_quiet and len(self.input) > _FEW_ARRIVALS:
            self._forget_rare(steps)
        return self._with_pay(policies, rewards, sparse.csr_array(steps), durations.ravel())

    def idling(self, policies: Array) -> Mask:
        """One observation of each cycle that a policy never leaves, and that has no event."""
        observations, actions = self.world.available.shape
        rows = (np.arange(observations) * actions + policies).ravel()
        component = closed_classes(side_by_side(self._inner[rows], len(policies)))
        is_left = (np.diff(self._exits.indptr)[rows] > 0) | ~self.world.available.ravel()[rows]
        states = np.flatnonzero((component >= 0) & ~np.isin(component, component[is_left]))
        firsts = states[np.unique(component[states], return_index=True)[1]]
        return np.bincount(firsts % observations, minlength=observations) > 0

    def _with_pay(
        self, policies: Array, rewards: Floats, steps: sparse.csr_array, durations: Floats
    ) -> Nodes:
        """Adds what the machine pays on arrival, and the discount of that step."""
        machine = self.machine
        by_arrival = machine.rewards[:, self.input].T
        paid = steps @ (by_arrival if self.is_quiet else by_arrival.reshape(-1, 1))
        rewards = (rewards.reshape(-1, 1) + paid).reshape(-1, machine.states) * ~machine.terminal
        return Nodes(policies, rewards.reshape(len(policies), -1), self.discount * steps, durations)

    def _in_one_step(self, policies: Array, rows: Ints) -> Nodes:
        sources = sparse.kron(sparse.eye_array(len(rows)), self._sources, "csr")
        steps = sparse.csr_array(sources @ self._exits[rows.ravel()])
        self.work += steps.nnz / 10
        rewards = np.asarray(sources @ self._rewards[rows.ravel()])
        return self._with_pay(policies, rewards, steps, np.ones(len(rewards)))

    def _first_step(self, rows: Ints) -> tuple[sparse.csr_array, Floats]:
        """By (node, o): the steps that are no event, and a table of arrivals, reward and steps."""
        heartbeat()
        flat = rows.ravel()
        columns = self._exits[flat].toarray(), self._rewards[flat], np.ones(len(flat))
        return side_by_side(self._inner[flat], len(rows)), np.column_stack(columns)

    def _at_places(self, table: Floats) -> Floats:
        """From (node and o, column) to (node, place, column)."""
        table = table.reshape(-1, len(self.world.start), table.shape[1])
        first = self.world.start @ table
        return np.concatenate([table[:, self.places], first[:, None]], axis=1)

    def _by_lu(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        inner, table = self._first_step(rows)
        factors = factorise_chain(inner)
        self.work += rows.size / 2 + (table.size + 2 * factors.nnz) / _NUMBERS_FOR_WORK
        table = factors.solve(table)
        self.longest = max(self.longest, np.nan_to_num(np.abs(table[:, -1]).max(), nan=np.inf))
        sums = self._at_places(table)
        return sums[..., :-2], sums[..., -2], sums[..., -1]

    def _step_by_step(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """An arrival after t steps comes with the t-th power of the machine's matrix."""
        inner, table = self._first_step(rows)
        found = [self._at_places(table)]
        while len(found) < _MOST_STEPS and found[-1][..., -1].max() > _LEFT:
            found.append(self._at_places(table := inner @ table))
        self.work += len(found) * table.size / _NUMBERS_FOR_WORK / 10
        # What is left is taken to go on for ever, as it does if the node waits.
        found[-1][..., -2:] *= np.where(found[-1][..., -1:] > _LEFT, 1 / (1 - self.discount), 1)
        by_step, background = np.array(found), int(self.passing.argmax())
        arriving, paid, running = by_step[..., :-2], by_step[..., -2], by_step[..., -1]
        powers = _powers(self.machine, background, len(found))
        alive, machine_pays = powers.sum(axis=2), powers @ self.machine.rewards[:, background]
        rewards = np.tensordot(paid, alive, (0, 0))
        rewards += np.tensordot(running - arriving.sum(axis=-1), machine_pays, (0, 0))
        steps = np.tensordot(arriving, powers, (0, 0)).swapaxes(2, 3)
        return steps.reshape(*rewards.shape, -1), rewards, np.tensordot(running, alive, (0, 0))

    def _forget_rare(self, steps: Floats) -> None:
        """Each input keeps its likeliest arrival, so that a search still sees where it leads."""
        total = steps.sum(axis=1, keepdims=True)
        for input in np.unique(self.input).tolist():
            part = steps[:, self.input == input]
            least = np.minimum(_RARE * total, part.max(axis=1, keepdims=True))
            steps[:, self.input == input] = np.where(part < least, 0, part)
        steps *= total / steps.sum(axis=1, keepdims=True).clip(min=1e-300)
