"""Searches for a good controller under a horizon, with no proof.

A forward pass finds the mean belief of each node at each step, and backward induction the actions
that are best for it (Pajarinen and Peltonen, *Periodic Finite State Controllers*). The first nodes
are those of a stationary controller. Each round adds nodes and changes links, as for that.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.language.ir.objectives import Discounted, Objective
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.controller_sweeps import Backward, Forward
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld, arrivals
from prmdsl.planning.hidden.graph_search import GraphSearch
from prmdsl.planning.hidden.upper_bound import UpperBound
from prmdsl.support.arrays import Array, Floats, Ints, find, owners

# The points that the first round offers, the factor by which they grow, and the share of the gap
# that a round must gain to count as progress.
_FIRST_POINTS, _GROWTH, _PROGRESS = 30, 2, 0.03
# The most nodes, and the most entries of their table and of their values.
_MOST_NODES, _MOST_ENTRIES, _MOST_VALUES = 2000, 250_000_000, 15_000_000
# To choose the links, it keeps the values of so many steps.
_STAGES, _MOST_TRIES = 16, 3
# Runs with less probability than this hardly count for a node's belief, or for its actions.
_UNLIKELY = 1e-6
# A table with no more changes than this is kept whole.
_FEW_CHANGES = 100_000
_SCORES_FOR_WORK = 10_000


class _Runs(NamedTuple):
    """`states` is by (step, node, q), and `inputs` by (input, node, stage, q)."""

    states: Floats
    inputs: Floats


class _Plan(NamedTuple):
    """`beliefs` serve where no run comes. `table` is by (step, node, o).

    `values` is by (input, node, stage, q), for the observations that each input comes with.
    """

    beliefs: Floats
    memory: Memory
    table: Array
    values: Floats
    value: float


class HorizonSearch:
    """`value` is about what its controller earns. `failures` counts the last fruitless rounds."""

    def __init__(self, world: SeenWorld, machine: HiddenMachine, objective: Objective) -> None:
        assert objective.horizon
        self._world, self._machine = world, machine
        self._horizon, self._discount = objective.horizon, objective.discount
        self._stages = min(self._horizon, _STAGES)
        # A node has an action for each observation and step, and some floats for each q and step.
        entries = self._horizon * max(len(world.start), 16 * machine.states)
        values = machine.states * max(len(world.start), _STAGES * machine.inputs)
        self._most = max(min(_MOST_ENTRIES // entries, _MOST_VALUES // values, _MOST_NODES), 4)
        quiet = machine.signals_of(machine.quiet_inputs)
        self._signals: list[int] = np.setdiff1d(np.arange(machine.signals), quiet).tolist()
        self._points, self.failures, self.work = _FIRST_POINTS, 0, 0
        self._best: _Plan | None = None

    @property
    def value(self) -> float:
        return self._best.value if self._best else -np.inf

    def improve(self, upper: UpperBound, gap: float) -> None:
        before, best = self.value, self._best or self._first(upper, gap)
        grown = self._grown(best, upper)
        self._best = max(best, grown, self._relinked(grown), key=lambda plan: plan.value)
        helped = not self.value - before <= _PROGRESS * (upper.estimate - self.value)
        self.failures = 0 if helped else self.failures + 1
        self._points = min(_GROWTH * self._points, max(len(upper.grid), _FIRST_POINTS))

    def controller(self, least: float) -> tuple[StepPolicy, Memory]:
        """Where runs seldom come, a node of a large table keeps its action."""
        assert self._best
        (_, memory, table, *_), horizon = self._best, self._horizon
        flat = table.reshape(horizon, -1)
        count = sum(np.count_nonzero(flat[step] != flat[step - 1]) for step in range(1, horizon))
        forward, changes = Forward(self._world, self._machine, memory, self._discount), []
        actions, busiest = np.full(flat.shape[1], -1), np.zeros((horizon, table.shape[1]))
        for step in range(horizon):
            is_met = (forward.probabilities.ravel() > _UNLIKELY / 10) | (count <= _FEW_CHANGES)
            pairs = np.flatnonzero(is_met & (flat[step] != actions))
            changes.append((pairs, np.where(actions[pairs] < 0, 0, step), flat[step, pairs]))
            actions[pairs] = flat[step, pairs]
            busiest[step] = forward.step(table[step]).states.sum(axis=1)
        others = np.flatnonzero(actions < 0)
        usual = table[busiest.argmax(axis=0), np.arange(table.shape[1])].ravel()
        changes.append((others, 0 * others, usual[others]))
        columns = map(np.concatenate, zip(*changes, strict=True))
        return StepPolicy.of_changes(horizon, *columns), memory

    def repair(self, upper: UpperBound) -> bool:
        """Under a horizon no trap lasts."""
        return False

    def _first(self, upper: UpperBound, gap: float) -> _Plan:
        objective = Discounted(self._discount * (1 - 1 / (1 + self._horizon)))
        forbidden, most = upper.avoided_states, self._most // 2
        search = GraphSearch(self._world, self._machine, objective, forbidden, most)
        search.improve(upper, 2 * gap)
        self.work += search.work
        beliefs, policy, memory = search.nodes
        table = np.broadcast_to(policy, (self._horizon, *policy.shape))
        planned = self._planned(beliefs, memory, self._runs(table, memory).states, table.dtype)
        # Runs that share a node but not a belief may have been better off before.
        return max(planned, self._followed(beliefs, memory, table), key=lambda plan: plan.value)

    def _planned(self, beliefs: Floats, memory: Memory, states: Floats, kind: np.dtype) -> _Plan:
        table = np.zeros((self._horizon, len(beliefs), len(self._world.start)), kind)
        return self._followed(beliefs, memory, table, states)

    def _followed(
        self, beliefs: Floats, memory: Memory, table: Array, states: Floats | None = None
    ) -> _Plan:
        """With the runs' `states`, it fills the table with the actions that are best for them."""
        world, machine, horizon = self._world, self._machine, self._horizon
        backward = Backward(world, machine, memory, self._discount)
        values = np.zeros((machine.inputs, len(beliefs), self._stages, machine.states))
        middles = ((np.arange(self._stages) + 0.5) * horizon / self._stages).astype(int).tolist()
        shares = arrivals(world, machine.inputs).toarray()
        for step in reversed(range(horizon)):
            if step in middles:
                values[:, :, middles.index(step)] = (shares @ backward.values).swapaxes(0, 1)
            if states is None:
                backward.follow(table[step], 1)
            else:
                weights = states[step] + _UNLIKELY * beliefs
                table[step] = backward.best_actions(weights / weights.sum(axis=1, keepdims=True))
        self.work += int(backward.work)
        return _Plan(beliefs, memory, table, values, backward.value)

    def _runs(self, table: Array, memory: Memory) -> _Runs:
        machine, nodes = self._machine, table.shape[1]
        forward = Forward(self._world, machine, memory, self._discount)
        states = np.zeros((self._horizon, nodes, machine.states))
        inputs = np.zeros((machine.inputs, nodes, self._stages, machine.states))
        for step, actions in enumerate(table):
            states[step], met = forward.step(actions)
            inputs[:, :, step * self._stages // self._horizon] += met.swapaxes(0, 1)
        self.work += int(forward.work)
        return _Runs(states, inputs)

    def _scores(self, plan: _Plan, inputs: Floats, beliefs: Floats, signal: int) -> Floats:
        """What these runs earn after a signal, by their node and by the next one."""
        machine = self._machine
        outcomes = np.flatnonzero((machine.signal == signal) & ~machine.terminal[machine.target])
        if not len(outcomes):
            return np.zeros((len(beliefs), len(plan.beliefs)))
        state, input = np.divmod(owners(machine.starts)[outcomes], machine.inputs)
        entries = machine.probability[outcomes], (state, machine.target[outcomes])
        runs = inputs[input[0]] + _UNLIKELY**2 * beliefs[:, None]
        after = runs.reshape(-1, machine.states) @ sparse.csr_array(entries, (machine.states,) * 2)
        self.work += runs.size * len(plan.beliefs) // _SCORES_FOR_WORK
        return np.tensordot(after.reshape(runs.shape), plan.values[input[0]], ((1, 2), (1, 2)))

    def _grown(self, plan: _Plan, upper: UpperBound) -> _Plan:
        """It starts in nodes for the busiest points, which hand over to the busiest old nodes."""
        grid, runs = upper.grid, self._runs(plan.table, plan.memory)
        points, kept = upper.busiest(min(self._points, self._most // 2)), self._busiest(runs)
        beliefs = np.vstack([plan.beliefs[kept], grid.points[points].toarray()])
        stage = np.arange(upper.stages.shape[1]) * self._stages // upper.stages.shape[1]
        when = upper.stages[points].toarray() @ (stage[:, None] == np.arange(self._stages))
        new = when[:, :, None] * beliefs[len(kept) :, None]
        inputs = np.concatenate([runs.inputs[:, kept], [new] * self._machine.inputs], axis=1)
        following = np.arange(len(beliefs)).repeat(self._machine.signals).reshape(len(beliefs), -1)
        for signal in self._signals:
            scores = self._scores(plan, inputs, beliefs, signal)
            following[:, signal] = scores[:, kept].argmax(axis=1)
        old = find(kept, plan.memory.following[kept])
        following[: len(kept)] = np.where(old >= 0, old, following[: len(kept)])
        node, signals, target = grid.steps_among(points)
        following[len(kept) + node, signals] = len(kept) + target
        memory = Memory(following, len(kept) + int(points.searchsorted(grid.start)))
        states = np.pad(runs.states[:, kept], ((0, 0), (0, len(points)), (0, 0)))
        return self._planned(beliefs, memory, states, plan.table.dtype)

    def _busiest(self, runs: _Runs) -> Ints:
        steps = runs.states.sum(axis=(0, 2))
        busy = np.argsort(-steps, kind="stable")[: self._most // 2]
        return np.sort(busy[steps[busy] >= 100 * _UNLIKELY * steps.sum()])

    def _relinked(self, plan: _Plan) -> _Plan:
        """A change that loses, under the runs that it brings about, is taken back."""
        (old, start), runs = plan.memory, self._runs(plan.table, plan.memory)
        memory, nodes = Memory(old.copy(), start), np.arange(len(old))
        for attempt in range(_MOST_TRIES):
            for signal in self._signals:
                scores = self._scores(plan, runs.inputs, plan.beliefs, signal)
                wanted = memory.following[:, signal] if attempt else scores.argmax(axis=1)
                gains = scores[nodes, wanted] > scores[nodes, old[:, signal]]
                memory.following[:, signal] = np.where(gains, wanted, old[:, signal])
            runs = self._runs(plan.table, memory)
        beliefs = runs.states.sum(axis=0) + _UNLIKELY * plan.beliefs
        beliefs /= beliefs.sum(axis=1, keepdims=True)
        return self._planned(beliefs, memory, runs.states, plan.table.dtype)
