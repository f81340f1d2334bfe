"""Simulates a compiled agent, which is asked for its action at every step."""

from typing import NamedTuple

import numpy as np

from prmdsl.compiler.transition_tables import Product, ProductTransitions
from prmdsl.simulation.sampling import BLOCK, Dynamics, draw_start, draw_transition
from prmdsl.support.agents import DIVERGED, PAUSE, Agent, act, observe
from prmdsl.support.arrays import Floats, Ints, Mask, distinct_rows
from prmdsl.support.errors import PrmdslError
from prmdsl.support.interpreting import check_time
from prmdsl.support.jit import Fields, lazy_kernel

_REWARDS_DRAWN_AHEAD, _SMALLEST_POOL = 2**20, 8


class _RewardPools(NamedTuple):
    """A kernel cannot draw rewards, so they are drawn ahead: a pool for each distribution."""

    # By transition.
    pool: Ints
    # By pool: the rewards, and how many are used. A constant reward is never used up.
    rewards: Floats
    used: Ints
    is_random: Mask


@lazy_kernel
def _walk(
    dynamics_fields: Fields,
    pool_fields: Fields,
    agent: Agent,
    length: int,
    uniforms: Floats,
    state: int,
    time: int,
    episodes: int,
    taken: Ints,
    rewards: Floats,
) -> tuple[int, int, int, int, int]:
    """A step's three uniforms are for its action, its transition and a new start.

    It stops early when a pool is empty. Returns the steps taken, the state, the steps of the
    present episode, the episodes still allowed, and the agent's last answer.
    """
    dynamics, pools = Dynamics(*dynamics_fields), _RewardPools(*pool_fields)
    for step in range(uniforms.shape[0]):
        check_time()
        action = act(agent, state, time, uniforms[step, 0])
        if action < 0:
            return step, state, time, episodes, action
        first = dynamics.first_transition[state, action]
        transition = draw_transition(dynamics.weight, first, uniforms[step, 1])
        pool, following = pools.pool[transition], np.int64(dynamics.target[transition])
        taken[step], rewards[step] = transition, pools.rewards[pool, pools.used[pool]]
        pools.used[pool] += pools.is_random[pool]
        observe(agent, state, time, action, rewards[step], following)  # type: ignore[arg-type]
        state, time = following, time + 1  # type: ignore[assignment]
        if dynamics.terminal[state] or time == length:
            state, time, episodes = draw_start(dynamics, uniforms[step, 2]), 0, episodes - 1
        if pools.used[pool] == pools.rewards.shape[1] or episodes == 0:
            return step + 1, state, time, episodes, action
    return uniforms.shape[0], state, time, episodes, 0


class AgentWalker:
    """One run. The three generators draw the actions, the transitions and the rewards.

    `is_paused` says that the last walk ended because the agent has work to do in Python, as it
    has before the first walk.
    `episodes` counts those that have ended.
    """

    def __init__(
        self,
        transitions: ProductTransitions,
        product: Product,
        length: int | None,
        rngs: list[np.random.Generator],
    ) -> None:
        self._action_rng, self._transition_rng, self._reward_rng = rngs
        rewards = transitions.rewards
        columns = [rewards.sure, *(column for part in rewards.random for column in part)]
        examples, pool = distinct_rows(np.column_stack(columns))
        self._distributions, size = rewards.take(examples), 1
        if rewards.random:
            size = min(max(_REWARDS_DRAWN_AHEAD // len(examples), _SMALLEST_POOL), BLOCK)
        self._dynamics = tuple(Dynamics.of(transitions, product))
        self._pools = _RewardPools(
            pool=pool.astype(np.int64),
            rewards=np.repeat(self._distributions.means[:, None], size, axis=1),
            used=np.zeros(len(examples), np.int64),
            is_random=self._distributions.is_random,
        )
        self._refill(np.flatnonzero(self._pools.is_random))
        self._state, self._time = product.initial.draw(self._transition_rng), 0
        self._length, self._uniforms = length or 0, np.zeros((0, 3))
        self._taken, self._rewards = np.empty(BLOCK, np.int64), np.empty(BLOCK)
        self.is_paused, self.episodes = True, 0

    def _refill(self, pools: Ints) -> None:
        size = self._pools.rewards.shape[1]
        entries = self._distributions.take(pools.repeat(size))
        drawn = entries.draw_totals(np.ones(len(entries.sure), int), self._reward_rng)
        self._pools.rewards[pools], self._pools.used[pools] = drawn.reshape(-1, size), 0

    def walk(self, agent: Agent, steps: int, episodes: int = BLOCK) -> tuple[Ints, Floats]:
        """Returns the transition and the reward of each step, for at most `steps` or `episodes`."""
        if not len(self._uniforms):
            self._uniforms = np.zeros((BLOCK, 3))
            self._uniforms[:, 0] = self._action_rng.random(BLOCK)
            self._uniforms[:, 1] = self._transition_rng.random(BLOCK)
            if self._length:
                self._uniforms[:, 2] = self._transition_rng.random(BLOCK)
        uniforms, pools = self._uniforms[:steps], self._pools
        taken, rewards = self._taken[:steps], self._rewards[:steps]
        done, self._state, self._time, left, answer = _walk(
            self._dynamics,
            tuple(pools),
            agent,
            self._length,
            uniforms,
            self._state,
            self._time,
            episodes,
            taken,
            rewards,
        )
        if answer == DIVERGED:
            raise PrmdslError("the learner's values grew without bound; lower its rates")
        self._uniforms, self.is_paused = self._uniforms[done:], answer == PAUSE
        self.episodes += episodes - left
        if done and pools.used[pool := pools.pool[taken[done - 1]]] == pools.rewards.shape[1]:
            self._refill(np.array([pool]))
        return taken[:done].copy(), rewards[:done].copy()
