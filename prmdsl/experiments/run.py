"""Runs a learner against the simulator, and measures its regret."""

import warnings
from collections.abc import Callable

import numpy as np

from prmdsl.compiler.tables import all_moves
from prmdsl.experiments.results import LearningResult, Problem, Settings
from prmdsl.learners.catalogue import CAPPED_PLANS, checked_learner
from prmdsl.learners.counting.family import RECIPES
from prmdsl.learners.counting.learner import Learner, run_generators
from prmdsl.model.model import Model
from prmdsl.planning.gain import chain_gain
from prmdsl.simulation.walker import Walker
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.errors import checked_delta, checked_seed, whole_number
from prmdsl.support.jit import kernel, stopwatch

# The simulator reports back at least this often.
_LONGEST_STRETCH = 2**21


def checkpoints(steps: int) -> Ints:
    """About 200 steps, to suit both even and logarithmic axes."""
    even = [steps * part // 150 for part in range(1, 151)]
    early = np.geomspace(1, max(1, steps // 15), 60).round().astype(np.int64)
    return np.unique(np.concatenate([even, early]).clip(min=1))


@kernel
def _totals(moves: Ints, counts: Ints, rewards: Floats, gaps: Floats) -> tuple[float, float]:
    reward, gap_regret = 0.0, 0.0
    for index, move in enumerate(moves):
        reward += rewards[index]
        gap_regret += gaps[move] * counts[index]
    return reward, gap_regret


class Run:
    """A learner, a simulator, and the regret so far."""

    def __init__(self, problem: Problem, algorithm: str, settings: Settings, run: int) -> None:
        planning, walking, self._paying = run_generators(settings.seed, run)
        self.learner = Learner(
            RECIPES[algorithm],
            problem.structure,
            planning,
            settings.delta,
            settings.unknown_rewards,
            problem.machine_transitions,
        )
        product = problem.product
        self.moves = moves = all_moves(problem.world, problem.machine, product)
        state, action = np.divmod(moves.row, problem.world.actions)
        q, o = product.machine_state, product.observation
        sighting = self.learner.layout.sighting(
            q[state], o[state], action, q[moves.target], o[moves.target]
        )
        self._sightings = np.column_stack(sighting).astype(np.int64)
        counters = self._sightings[:, 0], self._sightings[:, 2]
        self.walker = Walker(moves, product, walking, counters)
        self._fixed_rewards = None if moves.rewards.kind.any() else moves.rewards.first
        self._gaps = problem.gaps[moves.row]
        self.steps, self.total_reward, self.gap_regret = 0, 0.0, 0.0
        self.policy = np.zeros(0, np.int64)

    def advance(self, most: int) -> int:
        """Takes up to `most` steps of one episode, and gives how many."""
        learner = self.learner
        if learner.episode_is_over:
            self.policy = learner.start_episode()
            self.walker.follow(self.policy)
        allowance = learner.rows.limit - learner.rows.visits
        steps, moves, counts = self.walker.count(min(most, learner.steps_left), allowance)
        if self._fixed_rewards is None:
            rewards = self.moves.rewards.take(moves).draw_totals(counts, self._paying)
        else:
            rewards = self._fixed_rewards[moves] * counts
        learner.record(self._sightings.take(moves, axis=0), counts, rewards, steps)
        self.steps += steps
        reward, gap_regret = _totals(moves, counts, rewards, self._gaps)
        self.total_reward += reward
        self.gap_regret += gap_regret
        return steps


def run_learner(
    problem: Problem,
    algorithm: str,
    settings: Settings,
    number: int,
    progress: Callable[[int], None] = lambda _: None,
    on_compile: Callable[[], None] | None = None,
) -> LearningResult:
    """`progress` is told how many more steps are done."""
    marks = checkpoints(settings.steps)
    regret, gap_regret = np.zeros((2, len(marks)))
    with stopwatch(on_compile) as clock:
        run = Run(problem, algorithm, settings, number)
        for index, mark in enumerate(marks.tolist()):
            while run.steps < mark:
                progress(run.advance(min(mark - run.steps, _LONGEST_STRETCH)))
            regret[index], gap_regret[index] = (
                mark * problem.gain - run.total_reward,
                run.gap_regret,
            )
        seconds = clock()
    return LearningResult(
        algorithm=algorithm,
        run=number,
        steps=settings.steps,
        gain=problem.gain,
        regret=float(regret[-1]),
        gap_regret=run.gap_regret,
        episodes=run.learner.episodes,
        policy_gain=chain_gain(problem.product, run.policy),
        seconds=seconds,
        checkpoints=marks,
        regret_curve=regret,
        gap_regret_curve=gap_regret,
        policy=run.policy,
        capped_plans=run.learner.capped_plans,
    )


def learn(
    model: Model,
    algorithm: str = "ucrl-prm-kl",
    steps: int = 10**6,
    seed: int = 0,
    *,
    delta: float = 0.05,
    unknown_rewards: bool = False,
    run: int = 0,
) -> LearningResult:
    """One run. It has the figures of the command's run with that `seed` and number `run`."""
    settings = Settings(
        whole_number("steps", steps, 1), checked_seed(seed), checked_delta(delta), unknown_rewards
    )
    algorithm, run = checked_learner(algorithm), whole_number("run", run, 0)
    result = run_learner(Problem.of(model), algorithm, settings, run)
    if result.capped_plans:
        warnings.warn(CAPPED_PLANS, RuntimeWarning, stacklevel=2)
    return result
