"""A small abstraction of a large world in which few steps bring news.

Call such a step an event, and an observation that it leads to a place. There is a state for each
place, and an action for each option (Sutton, Precup and Singh, *Between MDPs and semi-MDPs*): a
policy that is followed until the next event. An option that takes n steps on average ends with
probability 1 / n in each step (Schweitzer's transformation), so it earns the same. Its other steps
have the commonest input.

That is exact for these options if no belief changes between events. But it only serves to find
beliefs and a controller. No bound rests on it.
"""

import numpy as np
from scipy import sparse

from prmdsl.compiler.transition_tables import Initial, Product
from prmdsl.language.ir.objectives import Discounted
from prmdsl.numerics.beliefs.process import HiddenMachine, SeenWorld
from prmdsl.numerics.linear.lu import factorise
from prmdsl.numerics.progress import heartbeat
from prmdsl.planning.estimates import best_policy
from prmdsl.support.arrays import Floats, Ints, Mask, any_in_row, owners

# It is made for a world with so many transitions, and so many observations for each place.
_LEAST_TRANSITIONS, _LEAST_SAVING = 1000, 6
# At first there is an option for each event, or if they are more than this, for each input.
_FEW_EVENTS, _MOST_GOALS = 16, 40
# As shares of an option's events: one too rare for the search, and a difference too small to keep.
_RARE, _ALIKE = 1e-6, 1e-3
# On the way to one event, each of the others takes this share of the prize.
_TOLL = 0.2


def _heading_for(world: SeenWorld, is_event: Mask, is_goal: Mask) -> Ints:
    """A policy that soon takes one of the goal's transitions. With no goal, it avoids events."""
    matrix, (observations, actions) = world.transitions, world.available.shape
    row, kept = owners(matrix.indptr), np.where(is_goal, 0, 1 - _TOLL * is_event)
    paid = is_goal if is_goal.any() else kept - 1
    prize = np.bincount(row, matrix.data * paid, matrix.shape[0]).astype(float)
    going = sparse.csr_array((matrix.data * kept, matrix.indices, matrix.indptr), matrix.shape)
    ends = sparse.csr_array(np.bincount(row, matrix.data * (1 - kept), matrix.shape[0])[:, None])
    last = sparse.csr_array((actions, observations + 1))
    matrix = sparse.csr_array(sparse.vstack([sparse.hstack([going, ends]), last]))
    matrix.eliminate_zeros()
    available = np.pad(world.available, ((0, 1), (0, 0)))
    rewards, states = np.pad(prize, (0, actions)).reshape(-1, actions), np.arange(observations + 1)
    start = Initial(states[:1], np.ones(1))
    product = Product(matrix, rewards, start, states, states, ~any_in_row(available), available)
    return np.asarray(best_policy(product, Discounted(1 - 1 / observations))[:-1])


class Abstraction:
    """The state 0 of its `world` is the start, 1 is terminal, and the rest are the `places`."""

    @staticmethod
    def of(world: SeenWorld, machine: HiddenMachine, discount: float) -> "Abstraction | None":
        """None if it would not be much smaller."""
        matrix = world.transitions
        counts = np.bincount(world.input, minlength=machine.inputs) * machine.silent_inputs
        if matrix.nnz < _LEAST_TRANSITIONS or 2 * counts.max() < matrix.nnz:
            return None
        background, ends = int(counts.argmax()), ~any_in_row(world.available)[matrix.indices]
        is_event = ends | ~machine.quiet_inputs[world.input] & (world.input != background)
        places = len(np.unique(matrix.indices[is_event & ~ends]))
        inputs = len(np.unique(world.input[is_event]))
        if not 0 < inputs <= _MOST_GOALS or _LEAST_SAVING * places > matrix.shape[1]:
            return None
        return Abstraction(world, machine, discount, background, is_event)

    def __init__(
        self,
        world: SeenWorld,
        machine: HiddenMachine,
        discount: float,
        background: int,
        is_event: Mask,
    ) -> None:
        self.whole, self.machine, self.discount = world, machine, discount
        matrix, row = world.transitions, owners(world.transitions.indptr)
        place = np.where(any_in_row(world.available)[matrix.indices], matrix.indices + 1, 0)
        keys = place.astype(np.int64) * machine.inputs + world.input
        events, event = np.unique(keys[is_event], return_inverse=True)
        places, target = np.unique(np.append(0, events // machine.inputs), return_inverse=True)
        self.places = places[1:] - 1
        self._targets, self._inputs = target[1:] + 1, np.append(events % machine.inputs, background)
        entries = matrix.data[~is_event], (row[~is_event], matrix.indices[~is_event])
        self._quiet = sparse.csr_array(entries, matrix.shape)
        weights, shape = matrix.data[is_event], (matrix.shape[0], len(events))
        self._exits = sparse.csr_array((weights, (row[is_event], event)), shape)
        usual = machine.usual_rewards * machine.quiet_inputs
        paid = matrix.data * (usual[world.input] - usual[background]) * ~is_event
        self._rewards = world.rewards.ravel() + np.bincount(row, paid, matrix.shape[0])
        self.is_quiet = bool(machine.quiet_inputs[background])
        self.passing = machine.signals_of(
            machine.quiet_inputs | (np.arange(machine.inputs) == background)
        )

        # By option: what it does in one step, and the states in which it differs from the others.
        self.options: list[Ints] = []
        self._table = np.zeros((0, len(places) + 1, len(events) + 1))
        self._is_new = np.zeros(self._table.shape[:2], bool)
        kind = keys if len(events) <= _FEW_EVENTS else world.input
        goals = [is_event & (kind == each) for each in (*np.unique(kind[is_event]), -1)]
        self.add(np.array([_heading_for(world, is_event, goal) for goal in goals]))

    def _per_step(self, policy: Ints) -> Floats:
        """By state, the option's probability of each event in one step, and then its reward."""
        heartbeat()
        observations, actions = self.whole.available.shape
        rows, ones = np.arange(observations) * actions + policy, np.ones(observations)
        matrix = sparse.eye_array(observations, format="csr") - self.discount * self._quiet[rows]
        right = np.column_stack([self._exits[rows].toarray(), self._rewards[rows], ones])
        found = factorise(matrix, False)(right)
        sums = np.vstack([self.whole.start @ found, 0 * found[0], found[self.places]])
        sums[:, :-2] = sums[:, :-2].clip(min=0)
        return np.asarray(sums[:, :-1] / sums[:, -1:].clip(min=1))

    def add(self, policies: Ints, places: Mask | None = None) -> bool:
        """As further options, each for some `places`. Returns whether any was new there."""
        before = len(self.options)
        for number, policy in enumerate(policies):
            own = self._per_step(policy)
            apart, rate = np.abs(self._table - own), own[:, :-1].sum(axis=1)
            is_alike = apart[..., :-1].sum(axis=2) <= _ALIKE * (rate + 1 - self.discount)
            is_alike &= apart[..., -1] <= _ALIKE * np.abs(own[:, -1])
            is_new = ~(is_alike & self._is_new).any(axis=0)
            is_new[1] = False
            if places is not None:
                is_new &= places[number]
            if is_new.any():
                self.options.append(policy)
                self._table = np.concatenate([self._table, own[None]])
                self._is_new = np.vstack([self._is_new, is_new])
        self.world = self._world(self._table, self._is_new.T, _RARE)
        return len(self.options) > before

    def world_of(self, policies: Ints) -> SeenWorld:
        """With these options alone, each in every place and with even its rarest events."""
        available = np.tile(np.arange(len(self.places) + 2)[:, None] != 1, len(policies))
        return self._world(np.array([self._per_step(policy) for policy in policies]), available, 0)

    def _world(self, table: Floats, available: Mask, rare: float) -> SeenWorld:
        table, (states, options) = table.swapaxes(0, 1), available.shape
        shares = table[..., :-1].reshape(states * options, -1).copy()
        shares[shares < rare * shares.max(axis=1, keepdims=True).clip(min=1 - self.discount)] = 0
        weights = np.column_stack([shares, 1 - shares.sum(axis=1)]) * available.reshape(-1, 1)
        state = np.arange(states).repeat(options)
        targets = np.column_stack([np.tile(self._targets, (len(state), 1)), state])
        kept = weights > 0
        starts = np.append(0, kept.sum(axis=1).cumsum())
        return SeenWorld(
            sparse.csr_array((weights[kept], targets[kept], starts), (len(state), states)),
            np.broadcast_to(self._inputs, weights.shape)[kept],
            table[..., -1] * available,
            available.copy(),
            np.eye(states)[0],
        )
