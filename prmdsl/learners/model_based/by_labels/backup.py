"""Sweeps that back up each step of the machine once, for all the pairs (s, a) that share it."""

import math
from typing import Any

import numpy as np

from prmdsl.learners.model_based.by_labels.contexts import enter
from prmdsl.learners.model_based.by_labels.layout import LabelLayout
from prmdsl.learners.model_based.by_labels.local_backup import LocalBackup
from prmdsl.learners.model_based.by_labels.optimism import Optimism, Workspace, action_value
from prmdsl.learners.model_based.by_labels.stale_states import new_queue, new_stale_states
from prmdsl.learners.model_based.by_labels.sweep_order import SweepOrder, sweep_order
from prmdsl.learners.model_based.confidence_sets import Sets
from prmdsl.learners.model_based.confidence_sets.rewards import RewardBounds
from prmdsl.learners.model_based.counts import Counts
from prmdsl.learners.model_based.extended_value_iteration import (
    TIE,
    Equation,
    Sweeps,
    advance,
    error,
)
from prmdsl.learners.model_based.value_vectors import Values, find_top, new_values, rank
from prmdsl.support.arrays import Array, Floats, Ints, owners, unsigned
from prmdsl.support.interpreting import check_time
from prmdsl.support.jit import Fields, lazy_kernel, natural


@lazy_kernel
def _sweep(
    optimism: Optimism,
    fields: Fields,
    equation_fields: Fields,
    u: Floats,
    places: Array,
    outside: Array,
    mean_outside: bool,
    tops: Floats,
    context_top: Floats,
    action_values: Floats,
    residuals: Floats,
    precision: float,
    most: int,
) -> tuple[int, float, float]:
    order_fields, count_fields, bias, machine_dist, step_reward, outcomes, scratch = fields
    work = Workspace(
        SweepOrder(*order_fields),
        Counts(*count_fields),
        bias,
        machine_dist,
        step_reward,
        outcomes,
        scratch,
    )
    order, equation = work.order, Equation(*equation_fields)
    low, high = -math.inf, math.inf
    for done in range(1, most + 1):
        for observation in range(len(bias.value)):
            find_top(bias, observation)
            rank(bias.ranking, bias.value[observation], observation)
        for context in range(len(order.first_change)):
            enter(optimism, work, context, tops)
            context_top[context] = tops[1]
            for index in range(order.context_start[context], order.context_start[context + 1]):
                check_time()
                reward = order.reward[order.pair_reward_dist[index]]
                action_values[order.pair[index]] = reward + action_value(
                    optimism, work, natural(order.pair_dist[index])
                )
        low, high = advance(u, places, action_values, residuals, equation, precision)
        if error(equation, low, high) <= precision:
            return done, low, high
        if len(outside):
            total, lowest = 0.0, 0.0
            for place in places:
                total, lowest = total + u[place], min(lowest, u[place])
            for place in outside:
                u[place] = total / len(places) if mean_outside else lowest
    return most, low, high


class LabelSweeps(Sweeps):
    """Sweeps for the learners that are given labels. `values[o * Q + q]` is u(q, o).

    A pair (q, o) that is neither swept nor terminal gets the least value, or the mean value if
    `mean_outside` is set. For the average reward the least is 0, which a caller may overwrite.
    """

    def __init__(
        self,
        layout: LabelLayout,
        optimism_kind: Any,
        ranked: bool,
        states: Ints,
        mean_outside: bool,
    ) -> None:
        structure, self._optimism_kind = layout.structure, optimism_kind
        observations, machine_states = structure.observations, structure.machine_states
        width = optimism_kind.outcome_count(observations, machine_states)
        self._order = sweep_order(layout, states)
        backups = len(states) * structure.actions + len(self._order.first_change) * width
        super().__init__(states, structure.actions, backups, max(width, machine_states))
        self._bias = new_values(observations, machine_states, ranked and optimism_kind.ranks_bias())
        self.places = unsigned(
            structure.observation[states] * machine_states + structure.machine_state[states]
        )
        outside = (~structure.terminal.T & (mean_outside or structure.episodic)).ravel()
        outside[self.places] = False
        self._outside, self._mean_outside = unsigned(np.flatnonzero(outside)), mean_outside
        self._machine_dist = np.zeros(observations, np.int64)
        self._step_reward = np.zeros(observations)
        self._tops = np.zeros(2 * observations)
        self._outcomes = new_values(1, width, ranked)
        self._context_top = np.zeros(len(self._order.first_change))

    @property
    def values(self) -> Floats:
        return self._bias.value.ravel()

    def _sweep(
        self, sets: Sets, counts: Counts, equation: Equation, precision: float, most: int
    ) -> tuple[int, float, float]:
        context = self._machine_dist, self._step_reward, self._outcomes, self._scratch
        work = tuple(self._order), tuple(counts), self._bias, *context
        u = self.values, self.places, self._outside, self._mean_outside
        room = self._tops, self._context_top, self.action_values, self._residuals
        return _sweep(self._optimism_kind(sets), work, tuple(equation), *u, *room, precision, most)


class ResumableSweeps(LabelSweeps):
    """Sweeps from whose results a `LocalBackup` goes on. Under a horizon they keep every step's."""

    def __init__(
        self,
        layout: LabelLayout,
        optimism_kind: Any,
        ranked: bool,
        states: Ints,
        mean_outside: bool,
    ) -> None:
        super().__init__(layout, optimism_kind, ranked, states, mean_outside)
        structure, order = layout.structure, self._order
        self._index_of = np.full(structure.states, -1)
        self._index_of[states] = np.arange(len(states))
        self._context = np.zeros((structure.states, structure.actions), np.int64)
        index, action = np.divmod(order.pair, structure.actions)
        self._context[states[index], action] = owners(order.context_start.astype(np.int64))
        state_of = np.where(self._index_of[structure.state_of] < 0, -1, structure.state_of)
        self._stale = new_stale_states(state_of, structure.states)
        self._is_relevant = np.asarray(structure.relevant.any(axis=0))
        self._visited = new_queue(len(layout.reward))
        self._allowance = np.zeros(1, np.int64)
        # For the average reward, each state's residual serves as the gain. A local backup then
        # passes on what has changed since the sweep, and not the imprecision of the sweep.
        self._gain = np.zeros(len(states)) if structure.episodic else self._residuals
        self._by_stage: tuple[Values, Floats, Floats] | None = None
        if horizon := structure.horizon:
            observations, machine_states = self._bias.value.shape
            self._by_stage = (
                new_values((horizon + 1) * observations, machine_states, ranked=False),
                np.zeros((horizon, len(self._context_top))),
                np.zeros((horizon, len(self.action_values))),
            )

    def step_back(
        self, sets: Sets, counts: Counts, equation: Equation, precision: float, stage: int
    ) -> None:
        super().step_back(sets, counts, equation, precision, stage)
        assert self._by_stage
        bias, context_top, action_values = self._by_stage
        bias.value.reshape(-1, len(self.values))[stage] = self.values
        context_top[stage], action_values[stage] = self._context_top, self.action_values

    def clear_queues(self) -> None:
        for queue in self._stale.queue, self._visited:
            queue.ends[:], queue.is_queued[:] = 0, False

    def local_backup(
        self,
        sets: Sets,
        rewards: RewardBounds,
        equation: Equation,
        precision: float,
        threshold: float,
        growth: float,
    ) -> LocalBackup:
        last = self._bias, self._context_top[None], self.action_values[None]
        bias, context_top, action_values = self._by_stage or last
        actions = self._context.shape[1]
        return LocalBackup(
            sets=sets,
            rewards=rewards,
            equation=equation,
            tie=TIE * precision,
            threshold=threshold,
            bias=bias,
            context=self._context,
            context_top=context_top,
            index_of=self._index_of,
            action_values=action_values.reshape(len(action_values), -1, actions),
            gain=self._gain,
            stale=self._stale,
            is_relevant=self._is_relevant,
            visited=self._visited,
            growth=growth,
            allowance=self._allowance,
            outcomes=self._outcomes,
            is_fresh=np.zeros(actions, bool),
            scratch=self._scratch._replace(tolerance=np.array([threshold])),
        )
