"""The two ways to join a learner to the simulator: a policy at a time, or a step at a time."""

import time

import numpy as np

from prmdsl.compiler.tables import Moves
from prmdsl.experiments.ledger import Ledger
from prmdsl.experiments.results import Problem
from prmdsl.learners.failures import BreachError
from prmdsl.learners.protocol import Batched, Learner
from prmdsl.simulation.stepper import BadActionError, Stepper
from prmdsl.simulation.walker import Walker
from prmdsl.support.arrays import Ints

# A driver reports back at least this often.
_LONGEST_BATCH, _LONGEST_SECONDS = 2**21, 0.05
_MOST_SINGLE_STEPS = 2**16


class BatchedDriver:
    def __init__(
        self, problem: Problem, moves: Moves, learner: Batched, rngs: list[np.random.Generator]
    ) -> None:
        self.learner, self.ledger = learner, Ledger(problem, moves)
        self._rewards, (walking, self._paying) = moves.rewards, rngs
        self._fixed_rewards = None if moves.rewards.kind.any() else moves.rewards.first
        state, action = np.divmod(moves.row, problem.world.actions)
        q, o = problem.product.machine_state, problem.product.observation
        self._sightings = learner.sightings(
            q[state], o[state], action, q[moves.target], o[moves.target]
        )
        counters = self._sightings[:, 0], self._sightings[:, 2]
        self.walker = Walker(moves, problem.product, walking, counters)
        self._policy: Ints | None = None

    @property
    def steps(self) -> int:
        return self.ledger.steps

    def last_policy(self) -> Ints | None:
        return self._policy

    def advance(self, most: int) -> int:
        """Takes up to `most` steps under one policy, and gives how many."""
        self._policy, is_new, allowance, longest = self.learner.commit(self.walker.state)
        if is_new:
            self.walker.follow(self._policy)
        steps, moves, counts = self.walker.count(min(most, longest, _LONGEST_BATCH), allowance)
        if self._fixed_rewards is None:
            rewards = self._rewards.take(moves).draw_totals(counts, self._paying)
        else:  # This saves time in every episode.
            rewards = self._fixed_rewards[moves] * counts
        self.learner.record(self._sightings.take(moves, axis=0), counts, rewards, steps)
        self.ledger.enter(moves, counts, rewards)
        return steps


class StepwiseDriver:
    def __init__(
        self, problem: Problem, moves: Moves, learner: Learner, rngs: list[np.random.Generator]
    ) -> None:
        self.learner, self.ledger = learner, Ledger(problem, moves)
        self._known = problem.structure
        self._stepper = Stepper(moves, problem.product, *rngs)
        self._stretch = 1

    @property
    def steps(self) -> int:
        return self._stepper.steps

    def last_policy(self) -> Ints | None:
        """The learner's `policy`, by product state or by (q, o), if it has one."""
        known, learner = self._known, self.learner
        if "policy" not in dir(learner) or (policy := learner.policy) is None:  # type: ignore[attr-defined]
            return None
        policy = np.asarray(policy() if callable(policy) else policy)
        if policy.shape == known.state_of.shape:
            policy = policy[known.machine_state, known.observation]
        if (
            policy.shape != (known.states,)
            or policy.dtype.kind not in "iu"
            or not 0 <= policy.min() <= policy.max() < known.actions
        ):
            raise BreachError(
                f"`policy` must hold an action from 0 to {known.actions - 1} for each product "
                f"state or each (q, o), so its shape is ({known.states},) or {known.state_of.shape}"
            )
        return np.asarray(policy, np.int64)

    def advance(self, most: int) -> int:
        started, steps = time.perf_counter(), min(most, self._stretch)
        try:
            moves, rewards = self._stepper.walk(self.learner.act, self.learner.observe, steps)
        except BadActionError as error:
            action, q, o = error.args
            wanted = f"an action is an index from 0 to {self._known.actions - 1}"
            raise BreachError(f"`act({q}, {o})` gave {action!r}, but {wanted}") from None
        self.ledger.enter(moves, np.ones_like(moves), rewards)
        if time.perf_counter() - started < _LONGEST_SECONDS:
            self._stretch = min(2 * self._stretch, _MOST_SINGLE_STEPS)
        return steps
