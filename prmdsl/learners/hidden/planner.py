"""Optimistic value iteration on the counted world and a machine whose state is seen.

With `n` visits, and a weight `w` that grows as the logarithm of the steps, an action is worth

    mean + sqrt(u variance) + u (top - mean),    where u = w / (n + w), but at most top.

The mean and the variance are over the outcomes that were seen, and `top` is the value of the best
outcome that could follow. This is the form of an empirical Bernstein bound, with constants too
small for a guarantee. The values are kept from plan to plan. A plan backs up the observation whose
counts have changed, and then sweeps all of them for as long as the steps so far have paid for.
"""

import math
from typing import NamedTuple

import numpy as np

from prmdsl.language.ir.objectives import Objective
from prmdsl.learners.hidden.counted_world import CountedWorld
from prmdsl.learners.model_based.counts import Counts, entries
from prmdsl.numerics.beliefs.process import HiddenMachine
from prmdsl.support.arrays import Floats, Ints, Mask
from prmdsl.support.jit import Fields, helper, kernel, natural

# A discount this near 1 stands for the average reward, and keeps the values of a trap finite.
_AVERAGE_DISCOUNT = 1 - 1e-5
# For the average reward a sweep moves the values only part of the way, which damps a period.
_DAMPING = 0.75
_TOLERANCE = 1e-5
# Of t steps, so many times sqrt(t) may look for a rare outcome in a world that seems deterministic.
_SEARCH = 5
# The products that a step pays for, and those that a new machine gets at once.
_WORK_OF_A_STEP, _FIRST_WORK = 20_000, 20_000_000


class _Tables(NamedTuple):
    # By (o, a). `label` is the number of labels where the next observation decides it.
    available: Mask
    world_rewards: Floats
    label: Ints
    # By label: the most that the world pays on reading `next`.
    highest_reward: Floats
    # The machine, as in `HiddenMachine`.
    starts: Ints
    target: Ints
    probability: Floats
    rewards: Floats
    terminal: Mask
    # By (stage, o, q). Under a horizon, the values have a last stage of zeros.
    values: Floats
    policy: Ints
    # By (stage, label, q), with one more label for the best of them.
    top: Floats
    # The growth of the values in a sweep, for the average reward; and three scratch rows by q.
    gain: Floats
    scratch: Floats


class _Bonus(NamedTuple):
    """`weight_if_sure` is for a pair with one outcome in `enough_visits`."""

    weight: float
    weight_if_sure: float
    enough_visits: float
    ceiling: float


class _Arrivals(NamedTuple):
    """`values` is by (arrival, q)."""

    next_observation: Ints
    label: Ints
    reward: Floats
    values: Floats


@helper
def _through_machine(
    tables: _Tables, label: int, reward: float, discount: float, later: Floats, now: Floats
) -> None:
    for q in range(len(now)):
        row, total = q * tables.rewards.shape[1] + label, 0.0
        for outcome in range(natural(tables.starts[row]), natural(tables.starts[row + 1])):
            total += tables.probability[outcome] * later[natural(tables.target[outcome])]
        now[q] = reward + tables.rewards[q, label] + discount * total


@helper
def _value_arrival(
    tables: _Tables, arrivals: _Arrivals, arrival: int, discount: float, later: Floats
) -> None:
    label, reward = arrivals.label[arrival], arrivals.reward[arrival]
    there = later[arrivals.next_observation[arrival]]
    _through_machine(tables, label, reward, discount, there, arrivals.values[arrival])


@helper
def _fill_top(tables: _Tables, discount: float, later: Floats, top: Floats) -> None:
    best, labels = tables.scratch[0], len(top) - 1
    for q in range(len(best)):
        best[q] = top[labels, q] = -math.inf
    for o in range(len(later)):
        for q in range(len(best)):
            best[q] = max(best[q], later[o, q])
    for label in range(labels):
        _through_machine(tables, label, tables.highest_reward[label], discount, best, top[label])
        for q in range(len(best)):
            top[labels, q] = max(top[labels, q], top[label, q])


@helper
def _back_up(
    tables: _Tables,
    counts: Counts,
    arrivals: _Arrivals,
    stage: int,
    o: int,
    bonus: _Bonus,
) -> None:
    """Leaves the new values in `scratch[0]`, and sets the policy."""
    best, mean, square = tables.scratch[0], tables.scratch[1], tables.scratch[2]
    policy, actions = tables.policy[stage, o], tables.available.shape[1]
    for q in range(len(best)):
        best[q] = -math.inf
    for a in range(actions):
        if not tables.available[o, a]:
            continue
        pair, tops = o * actions + a, tables.top[stage, tables.label[o, a]]
        visits, paid = counts.visits[pair], tables.world_rewards[o, a]
        for q in range(len(best)):
            mean[q] = square[q] = 0.0
        for entry in entries(counts, pair):
            share, values = counts.times[entry] / visits, arrivals.values[counts.outcome[entry]]
            for q in range(len(best)):
                mean[q] += share * values[q]
                square[q] += share * values[q] * values[q]
        weight = bonus.weight
        if visits >= bonus.enough_visits and counts.size[pair] == 1:
            weight = bonus.weight_if_sure
        unseen = weight / (visits + weight) if visits else 1.0
        for q in range(len(best)):
            room = min(tops[q], bonus.ceiling - paid) - mean[q]
            if visits:
                room = max(room, 0.0)
            spread = math.sqrt(unseen * max(square[q] - mean[q] * mean[q], 0.0))
            value = paid + mean[q] + min(spread + unseen * room, room)
            if value > best[q]:
                best[q], policy[q] = value, a


@kernel
def _plan(
    table_fields: Fields,
    count_fields: Fields,
    arrival_fields: Fields,
    only: int,
    sweeps: int,
    is_average: bool,
    discount: float,
    bonus_fields: Fields,
) -> tuple[int, bool]:
    """Sweeps, or backs up the observation `only`. Returns the sweeps, and if they have settled."""
    tables, counts, bonus = _Tables(*table_fields), Counts(*count_fields), _Bonus(*bonus_fields)
    arrivals, (stages, observations, states) = _Arrivals(*arrival_fields), tables.policy.shape
    first, stop = (0, observations) if only < 0 else (only, only + 1)
    actions, has_horizon = tables.available.shape[1], len(tables.values) > stages
    for sweep in range(sweeps):
        low, high, least, most = math.inf, -math.inf, math.inf, -math.inf
        for stage in range(stages - 1, -1, -1):
            later, now = tables.values[stage + has_horizon], tables.values[stage]
            if only < 0:
                _fill_top(tables, discount, later, tables.top[stage])
                for arrival in range(len(arrivals.label)):
                    _value_arrival(tables, arrivals, arrival, discount, later)
            else:
                for pair in range(only * actions, stop * actions):
                    for entry in entries(counts, pair):
                        _value_arrival(tables, arrivals, counts.outcome[entry], discount, later)
            for o in range(first, stop):
                _back_up(tables, counts, arrivals, stage, o, bonus)
                for q in range(states):
                    if not tables.terminal[q] and tables.scratch[0, q] > -math.inf:
                        residual = tables.scratch[0, q] - now[o, q] - tables.gain[0]
                        now[o, q] += _DAMPING * residual if is_average else residual
                        low, high = min(low, residual), max(high, residual)
                        least, most = min(least, now[o, q]), max(most, now[o, q])
        if only >= 0 or has_horizon:
            return 1, True
        if is_average:
            tables.gain[0] += (low + high) / 2
            for o in range(observations):
                for q in range(states):
                    tables.values[0, o, q] -= most
            if high - low <= _TOLERANCE * (most - least):
                return sweep + 1, True
        elif max(high, -low) <= _TOLERANCE * max(most, -least):
            return sweep + 1, True
    return sweeps, False


class Planner:
    """`policy[stage, o, q]` is the action. `is_settled` says that more sweeps would not help."""

    def __init__(
        self, world: CountedWorld, machine: HiddenMachine, objective: Objective, is_paid: bool
    ) -> None:
        """Unless `is_paid`, the world's own rewards are left out."""
        structure, self._world, self._objective = world.structure, world, objective
        self._is_paid = is_paid and structure.world_pays
        shape, labels = structure.available.shape, structure.labels
        label, highest = np.full(shape, labels), np.zeros(labels)
        if structure.table.width == 1:
            o, a = np.divmod(np.arange(label.size).reshape(shape), shape[1])
            label = np.asarray(structure.label(o, a, 0), np.int64)
        if self._is_paid:
            highest[:] = -np.inf
            np.maximum.at(highest, structure.label_of_kind, structure.reward_of_kind)
        rewards = structure.world_rewards.astype(float) if self._is_paid else np.zeros(shape)
        self._world_tables = structure.available.copy(), rewards, label, highest
        self._pairs = int(structure.available.sum())
        self._credit, self._paid_steps = float(_FIRST_WORK), world.steps
        self.ceiling = math.inf
        stages = objective.stages + bool(objective.horizon)
        self._use(machine, np.zeros((stages, shape[0], machine.states)), 0.0)

    def _use(self, machine: HiddenMachine, values: Floats, gain: float) -> None:
        stages, states = self._objective.stages, machine.states
        self.policy: Ints = np.zeros((stages, *values.shape[1:]), np.int64)
        self._tables = _Tables(
            *self._world_tables,
            starts=machine.starts.astype(np.int64),
            target=machine.target.astype(np.int64),
            probability=machine.probability.astype(float),
            rewards=np.ascontiguousarray(machine.rewards, float),
            terminal=machine.terminal.copy(),
            values=np.ascontiguousarray(values),
            policy=self.policy,
            top=np.zeros((stages, machine.inputs + 1, states)),
            gain=np.array([gain]),
            scratch=np.zeros((3, states)),
        )
        self._arrival_values = np.zeros((0, states))
        self.is_settled = False
        self._run(-1, 1)

    def grow(self, machine: HiddenMachine, like: Ints) -> None:
        """Takes a machine with more states, each of which starts with the values of an old one."""
        values = self._tables.values
        self._use(machine, np.concatenate([values, values[..., like]], 2), self._tables.gain[0])

    def _discount(self) -> float:
        """With no discount, a bonus on every step would make it best never to end."""
        if not self._objective.episodic:
            return _AVERAGE_DISCOUNT
        if self._objective.horizon:
            return self._objective.discount
        return min(self._objective.discount, 1 - 1 / (100 + 2 * math.sqrt(self._world.steps)))

    def _bonus(self) -> _Bonus:
        """A pair that has always had one outcome is doubted as much as the world is random.

        A rare outcome may be anywhere, so the visits that this takes grow without bound.
        """
        steps, pairs = self._world.steps, self._pairs
        weight = math.log1p(steps / pairs / 10) / 2
        enough = 1 + math.log1p(steps / pairs) + _SEARCH * math.sqrt(steps) / pairs
        return _Bonus(weight, min(3 * self._world.randomness, 1) * weight, enough, self.ceiling)

    def _run(self, only: int, sweeps: int) -> tuple[int, bool]:
        world = self._world
        world.update()
        if len(self._arrival_values) < len(world.label):
            self._arrival_values = np.zeros((2 * len(world.label), self.policy.shape[2]))
        rewards = world.reward if self._is_paid else np.zeros(len(world.label))
        return _plan(
            tuple(self._tables),
            tuple(world.counts),
            (world.next_observation, world.label, rewards, self._arrival_values),
            only,
            sweeps,
            not self._objective.episodic,
            self._discount(),
            tuple(self._bonus()),
        )

    def plan(self, changed: int | None = None) -> None:
        """`changed` is an observation whose counts have grown."""
        steps, arrivals = self._world.steps, len(self._world.label)
        self._credit += _WORK_OF_A_STEP * (steps - self._paid_steps)
        self._credit, self._paid_steps = min(self._credit, 5.0 * _FIRST_WORK), steps
        stages, _, states = self.policy.shape
        work = stages * (states + 2) * (2 * self._pairs + self._world.counts.pool_used[0] // 2)
        work += stages * arrivals * (len(self._tables.target) // self._tables.rewards.shape[1])
        self.is_settled = False
        if self._credit > 0:
            sweeps, self.is_settled = self._run(-1, 1 + int(self._credit / (20 * work)))
            self._credit -= sweeps * work
        elif changed is not None:
            self._run(changed, 1)
