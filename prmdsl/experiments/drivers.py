"""The ways to join a learner to a simulator: a policy at a time, or a step at a time."""

import abc
import time
from typing import Any, NamedTuple

import numpy as np

from prmdsl.compiler.transition_tables import ProductTransitions
from prmdsl.experiments.hidden import Hidden
from prmdsl.experiments.ledger import ledger_for
from prmdsl.experiments.problem import Problem
from prmdsl.learners.failures import ProtocolError
from prmdsl.learners.hidden.belief_prm import BeliefLearner
from prmdsl.learners.protocol import Batched, Compiled
from prmdsl.model.controller import Controller
from prmdsl.model.policies import Policy, fitting, is_stochastic
from prmdsl.model.step_policy import StepPolicy
from prmdsl.simulation.agent_walker import AgentWalker
from prmdsl.simulation.episode_walker import EpisodeWalker
from prmdsl.simulation.python_walker import BadActionError, PythonWalker
from prmdsl.simulation.starts import without_terminal_starts
from prmdsl.simulation.walker import Walker
from prmdsl.support.agents import Agent, act, observe
from prmdsl.support.arrays import Array, Ints
from prmdsl.support.errors import InputError

# These keep a call of `advance` short, so that progress shows and Ctrl-C works.
_LONGEST_BATCH, _LONGEST_SECONDS, _MOST_PYTHON_STEPS = 2**21, 0.05, 2**16
UNLIMITED = 2**62


def _as_policy(actions: Ints) -> Policy:
    return StepPolicy.of(actions) if actions.ndim == 2 else actions


class Driver(abc.ABC):
    """One run of a learner. `rngs` draw the transitions and the rewards."""

    def __init__(
        self,
        problem: Problem,
        transitions: ProductTransitions,
        learner: Any,
        rngs: list[np.random.Generator],
        length: int | None,
    ) -> None:
        self.learner, self.ledger = learner, ledger_for(problem, transitions, length)
        self._structure, self._product = problem.structure, without_terminal_starts(problem.product)
        self._transitions, self._rngs, self._length = transitions, rngs, length
        self._hidden, self._world = problem.hidden, problem.world
        self._connect()

    @property
    def steps(self) -> int:
        return self.ledger.steps

    @abc.abstractmethod
    def _connect(self) -> None:
        """Makes the simulator."""

    @abc.abstractmethod
    def advance(self, steps: int, episodes: int = UNLIMITED) -> int:
        """Takes a batch of at most so many steps and episodes, and returns its number of steps."""

    @abc.abstractmethod
    def last_policy(self) -> Policy | Controller | None: ...


class BatchedDriver(Driver):
    """For a learner that keeps a policy for many steps, which a kernel takes without it."""

    learner: Batched

    def _connect(self) -> None:
        transitions, product = self._transitions, self._product
        state, action = np.divmod(transitions.row, self._structure.actions)
        q, o, target = product.machine_state, product.observation, transitions.target
        self._located = self.learner.locate(q[state], o[state], action, q[target], o[target])
        counters = self._located[:, 0], self._located[:, 2]
        self.walker = (
            Walker(transitions, product, self._rngs[0], counters)
            if self._length is None
            else EpisodeWalker(transitions, product, self._length, self._rngs[0], counters)
        )
        self._policy: Ints | None = None

    def last_policy(self) -> Policy | None:
        return None if self._policy is None else _as_policy(self._policy)

    def advance(self, steps: int, episodes: int = UNLIMITED) -> int:
        policy, is_new, allowance, longest = self.learner.epoch_plan(self.walker.state)
        self._policy, steps = policy, min(steps, longest, _LONGEST_BATCH)
        if is_new:
            self.walker.follow(policy)
        if isinstance(self.walker, Walker):
            steps, taken, counts = self.walker.count(steps, allowance)
        else:
            taken = self.walker.trace(steps, allowance, episodes)
            steps, counts = len(taken), np.ones(len(taken), np.int64)
        distributions = self._transitions.rewards
        if distributions.random:
            rewards = distributions.take(taken).draw_totals(counts, self._rngs[1])
        else:  # This shortcut saves time after every plan.
            rewards = distributions.sure[taken] * counts
        self.learner.record(self._located.take(taken, axis=0), counts, rewards, steps)
        self.ledger.enter(taken, counts, rewards)
        return steps


class _Memoryless(NamedTuple):
    """Shows an agent only the observation of each product state, or that the episode has ended."""

    agent: Agent
    shown: Ints

    def act(self, state: int, step: int, uniform: float) -> int:
        return act(self.agent, self.shown[state], step, uniform)

    def observe(self, state: int, step: int, action: int, reward: float, next_state: int) -> None:
        observe(self.agent, self.shown[state], step, action, reward, self.shown[next_state])


class CompiledDriver(Driver):
    """For a learner whose `agent` acts and learns inside the simulator's kernel."""

    learner: Compiled

    def _connect(self) -> None:
        rngs = [self.learner.rng, *self._rngs]
        self._walker = AgentWalker(self._transitions, self._product, self._length, rngs)
        product, ended = self._product, self._structure.observations
        self._shown = np.where(product.terminal, ended, product.observation).astype(np.int64)

    def last_policy(self) -> Policy | Controller:
        if self._hidden:
            return self._hidden.memoryless(self._world, self.learner.current_policy[..., :-1])
        return _as_policy(self.learner.current_policy)

    def advance(self, steps: int, episodes: int = UNLIMITED) -> int:
        """An agent may pause after every few steps, so the ledger gets several walks at once."""
        walker, walks, deadline = self._walker, [], time.perf_counter() + _LONGEST_SECONDS
        last_episode = walker.episodes + episodes
        while steps and walker.episodes < last_episode:
            # Only when the agent asks, or the end of a batch could change when it plans.
            if walker.is_paused:
                self.learner.prepare()
            agent = self.learner.agent
            if self._hidden:
                agent = _Memoryless(agent, self._shown)
            walks.append(walker.walk(agent, steps, last_episode - walker.episodes))
            steps -= len(walks[-1][0])
            if not walker.is_paused or time.perf_counter() > deadline:
                break
        taken, rewards = map(np.concatenate, zip(*walks, strict=True))
        self.ledger.enter(taken, np.ones_like(taken), rewards)
        return len(taken)


class StepwiseDriver(Driver):
    """For a learner with the public protocol, whose `act` and `observe` run in Python."""

    def _connect(self) -> None:
        self._walker = PythonWalker(
            self._transitions, self._product, self._length, self._rngs, bool(self._hidden)
        )
        self._reset = getattr(self.learner, "reset", lambda: None)
        self._end = getattr(self.learner if self._hidden else None, "end", lambda: None)
        self._batch = 1

    @property
    def steps(self) -> int:
        return self._walker.steps

    def _hidden_policy(self, hidden: Hidden, given: object) -> Policy | Controller:
        if isinstance(given, Controller) and given.world == hidden.controller.world:
            return given
        policy: Array = np.asarray(given)
        try:
            fitted = fitting(policy, self._world.available, self._structure.horizon)
        except InputError as error:
            raise ProtocolError(
                f"`policy` has shape {policy.shape} and type {policy.dtype}, but a policy {error}; "
                "with a hidden machine the states are the observations"
            ) from None
        if is_stochastic(fitted):
            mixed: Array = np.asarray(fitted)[self._product.observation] * self._product.available
            return mixed
        return hidden.memoryless(self._world, np.asarray(fitted))

    def last_policy(self) -> Policy | Controller | None:
        """The learner's `policy`, if it has one. It may have axes for q and o in place of s."""
        known = self._structure
        if self._hidden and isinstance(self.learner, BeliefLearner):
            return self._hidden.last_policy(self._world, self.learner)
        if "policy" not in dir(self.learner) or (policy := self.learner.policy) is None:
            return None
        policy = policy() if callable(policy) else policy
        if self._hidden:
            return self._hidden_policy(self._hidden, policy)
        policy, pair = np.asarray(policy), known.state_of.shape
        if policy.shape in (pair, (known.horizon, *pair)) and policy.dtype.kind != "f":
            policy = policy[..., known.machine_state, known.observation]
        elif policy.shape == (*pair, known.actions):
            policy = policy[known.machine_state, known.observation]
        try:
            return fitting(policy, known.product_available, known.horizon)
        except InputError as error:
            raise ProtocolError(
                f"`policy` has shape {policy.shape} and type {policy.dtype}, but a policy {error}; "
                f"it may have axes {pair} for (q, o) in place of the states"
            ) from None

    def advance(self, steps: int, episodes: int = UNLIMITED) -> int:
        started, learner = time.perf_counter(), self.learner
        try:
            taken, rewards = self._walker.walk(
                learner.act,
                learner.observe,
                self._reset,
                min(steps, self._batch),
                episodes,
                self._end,
            )
        except BadActionError as error:
            action, q, o = error.args
            wanted = f"an action is an index from 0 to {self._structure.actions - 1}"
            if not (available := self._structure.available[o]).all():
                wanted = f"the actions available there are {np.flatnonzero(available).tolist()}"
            raise ProtocolError(f"`act({q}, {o})` gave {action!r}, but {wanted}") from None
        self.ledger.enter(taken, np.ones_like(taken), rewards)
        if len(taken) == self._batch and time.perf_counter() - started < _LONGEST_SECONDS:
            self._batch = min(2 * self._batch, _MOST_PYTHON_STEPS)
        return len(taken)
