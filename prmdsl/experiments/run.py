"""Runs a learner against the simulator, and measures its regret."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prmdsl.compiler.transition_tables import ProductTransitions, product_transitions
from prmdsl.experiments.best_guess import best_guess
from prmdsl.experiments.drivers import (
    UNLIMITED,
    BatchedDriver,
    CompiledDriver,
    Driver,
    StepwiseDriver,
)
from prmdsl.experiments.policy_curve import PolicyCurve
from prmdsl.experiments.problem import DEFAULT_STEPS, Problem, Settings
from prmdsl.experiments.results import LearningResult, Provenance
from prmdsl.learners.catalogue import CAPPED_PLANS
from prmdsl.learners.factory import build, build_hidden, run_generators
from prmdsl.learners.failures import blaming
from prmdsl.learners.spec import LearnerLike, LearnerSpec, resolve
from prmdsl.model.controller import Controller
from prmdsl.model.model import Model, require_model
from prmdsl.model.policies import Policy
from prmdsl.simulation.starts import EmptyEpisodes
from prmdsl.support.arrays import Ints
from prmdsl.support.errors import whole_number
from prmdsl.support.interpreting import interpreting
from prmdsl.support.stopwatch import stopwatch


def checkpoints(budget: int) -> Ints:
    """About 200 whole numbers up to the budget, to suit both even and logarithmic axes."""
    even = [budget * part // 150 for part in range(1, 151)]
    early = np.geomspace(1, max(1, budget // 15), 60).round().astype(np.int64)
    return np.array(sorted({*even, *early.tolist()} - {0}))


def start_run(
    problem: Problem,
    transitions: ProductTransitions,
    spec: LearnerSpec,
    settings: Settings,
    generators: list[np.random.Generator],
) -> Driver:
    learner_rng, *others = generators
    structure, labelling = problem.structure, problem.structure.details.labelling
    tau = labelling.tau if labelling else None
    given = learner_rng, settings.delta, settings.unknown_rewards
    if problem.hidden:
        learner = build_hidden(spec, problem.hidden.structure, *given)
    else:
        learner = build(spec, structure, *given, tau)
    length = problem.objective.episode_length(settings.episode_limit)
    kind: type[Driver] = StepwiseDriver
    # The two quicker protocols are not public.
    if spec.home is None and getattr(learner, "agent", None) is not None:
        kind = CompiledDriver
    elif spec.home is None and hasattr(learner, "epoch_plan"):
        kind = BatchedDriver
    return kind(problem, transitions, learner, others, length)


class _Totals(NamedTuple):
    """`reward` is the sum since the checkpoint before. The others count from the start."""

    steps: int
    episodes: int
    reward: float
    regret: float
    gap_regret: float


class _Run:
    """Takes a learner from checkpoint to checkpoint, and keeps the totals at each."""

    def __init__(
        self, problem: Problem, spec: LearnerSpec, settings: Settings, number: int
    ) -> None:
        self.totals: list[_Totals] = []
        self.generators = run_generators(settings.seed, number)
        self.transitions = product_transitions(problem.world, problem.machine, problem.product)
        self._spec, self._settings, self._number, self._done = spec, settings, number, 0
        self._empty = EmptyEpisodes(problem.product, self.generators[2].spawn(1)[0])
        self._empty_episodes = 0
        self.settling_seconds = 0.0
        with self.learners_turn():
            self.driver = start_run(problem, self.transitions, spec, settings, self.generators)

    def _where(self) -> str:
        if not hasattr(self, "driver"):
            moment = "before its first step"
        elif self._done == self._settings.budget:
            moment = "after its last step"
        else:
            moment = f"at step {self.driver.steps + 1:,}"
        return f"`{self._spec.name}` failed in run {self._number}, {moment}"

    def learners_turn(self) -> contextlib.AbstractContextManager[None]:
        """Within this, an exception is the fault of a user's learner."""
        return blaming(self._where) if self._spec.home else contextlib.nullcontext()

    def advance_to(self, checkpoint: int, progress: Callable[[int], None]) -> None:
        ledger = self.driver.ledger
        if self._settings.episodes is None:
            before = ledger.episodes
            while ledger.steps < checkpoint:
                with self.learners_turn():
                    steps = self.driver.advance(checkpoint - ledger.steps)
                progress(steps)
            self._empty_episodes += self._empty.before(ledger.episodes - before)
        else:
            self._empty_episodes += (empty := self._empty.among(checkpoint - self._done))
            progress(empty)
            while (before := ledger.episodes) < (end := checkpoint - self._empty_episodes):
                with self.learners_turn():
                    self.driver.advance(UNLIMITED, end - before)
                progress(ledger.episodes - before)
        started = time.perf_counter()
        ledger.settle()
        self.settling_seconds += time.perf_counter() - started
        self._done, episodes = checkpoint, ledger.episodes + self._empty_episodes
        self.totals.append(
            _Totals(
                ledger.steps,
                episodes,
                ledger.take_recent_reward(),
                ledger.regret,
                ledger.gap_regret,
            )
        )


def run_learner(
    problem: Problem,
    spec: LearnerSpec,
    settings: Settings,
    number: int,
    progress: Callable[[int], None] = lambda _: None,
    on_compile: Callable[[], None] | None = None,
    traces_policy: bool = False,
) -> LearningResult:
    """`progress` is called with the number of further steps, or episodes, that are done."""
    objective, marks, curve = problem.objective, checkpoints(settings.budget), None
    if length := objective.episode_length(settings.episode_limit):
        problem.cut_rule(length)  # All runs share this work, so it is not timed.
        curve = PolicyCurve(problem, length, marks) if traces_policy else None
    is_light = settings.is_light(objective, problem.product)
    with stopwatch(on_compile) as clock, interpreting(is_light):
        run = _Run(problem, spec, settings, number)
        for mark in marks.tolist():
            run.advance_to(mark, progress)
            if curve:
                curve.note(mark, run.driver.last_policy, run.generators[0])
        seconds = max(0.0, clock() - run.settling_seconds - (curve.seconds if curve else 0))
    learner, ledger = run.driver.learner, run.driver.ledger
    with run.learners_turn():
        policy = run.driver.last_policy()
        replans = getattr(learner, "episodes", 0)
    guess = best_guess(problem, run.transitions, ledger, learner, not settings.unknown_rewards)

    def score(policy: Policy | Controller | None) -> float | None:
        return None if policy is None else problem.score(policy)

    pays = run.transitions.rewards.means > 0
    steps, episodes, reward, regret, gap_regret = map(np.array, zip(*run.totals, strict=True))
    with np.errstate(invalid="ignore"):  # A stretch of empty episodes has no step.
        reward_curve = reward / np.diff(steps, prepend=0)
    return LearningResult(
        algorithm=spec.name,
        run=number,
        steps=ledger.steps,
        optimum=problem.optimum,
        optimum_text=problem.optimum_text,
        regret=float(regret[-1]),
        gap_regret=float(gap_regret[-1]) if problem.has_gaps else None,
        replans=int(replans) if isinstance(replans, int | np.integer) else 0,
        task_episodes=int(episodes[-1]) if objective.episodic else None,
        cut_episodes=ledger.cut_episodes if objective.episodic else None,
        policy_score=score(policy),
        best_guess_score=score(guess),
        seconds=seconds,
        policy=policy,
        best_guess=guess,
        capped_plans=0 if spec.home else getattr(learner, "capped_plans", 0),
        provenance=Provenance.here(spec.source_hash),
        unit=settings.unit,
        checkpoints=marks,
        regret_curve=regret,
        gap_regret_curve=gap_regret if problem.has_gaps else None,
        step_curve=steps,
        episode_curve=episodes if objective.episodic else None,
        reward_curve=reward_curve,
        discount=objective.discount,
        episode_limit=settings.limit(objective),
        policy_curve=curve.points if curve else None,
        missed_all_rewards=bool(pays.any() and not ledger.counts[pays].any()),
        hidden=problem.hidden is not None,
        machine=None if spec.home else getattr(learner, "machine_text", None),
    )


def learn(
    model: Model,
    algorithm: LearnerLike | None = None,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    delta: float = 0.05,
    unknown_rewards: bool = False,
    run: int = 0,
    episode_limit: int | None = None,
    episodes: int | None = None,
    hidden: bool = False,
    gap: float | None = None,
) -> LearningResult:
    """Runs one learner once on a model, and measures its regret.

    The figures are those of the `learn` command's run with the same seed and number.

    Args:
        model: The model to learn. For the average reward it must communicate.
        algorithm: A built-in learner's name, with any options as in `"crm(rate=0.5)"`; your own
            as `"mine.py:Mine"`; a class; or a `functools.partial` of one. The default is
            `"ucrl-prm-kl"`, and with `hidden` it is `"belief-prm"`.
        steps: The length of the run.
        seed: The seed of all randomness.
        delta: The probability that the confidence sets fail.
        unknown_rewards: Whether the learner must estimate the mean rewards too.
        run: The number of the run. Runs with one seed and different numbers are independent.
        episode_limit: For a return with no horizon, the steps after which an episode is cut.
            The default is 1,000.
        episodes: For a return, the length of the run in episodes, in place of `steps`.
        hidden: Whether the learner never sees the machine's state. Regret is then against the
            controller of `solve(model, hidden=True)`.
        gap: With `hidden`, the `gap` with which that controller is sought. The default is 1e-3.

    Returns:
        The run's figures, curves and policies.

    Raises:
        PrmdslError: If an argument is wrong, the learner does not fit the objective, or your own
            learner raises an exception.

    Example:
        >>> model = prmdsl.loads('''
        ...     observations playing, won, lost
        ...     actions careful, hasty
        ...     transitions {
        ...       on careful -> 0.8: won | else: lost
        ...       on hasty   -> 0.2: won | else: lost
        ...     }
        ...     reward 1 if next(won) else 0
        ...     terminal won or lost
        ... ''')
        >>> result = prmdsl.learn(model, "ucrl-prm-kl", episodes=1000)
        >>> result.task_episodes, round(result.best_guess_value, 6)
        (1000, 0.8)
    """
    require_model(model)
    settings = Settings(steps, seed, delta, unknown_rewards, episode_limit, episodes, hidden, gap)
    settings, objective = settings.checked(), model.program.objective
    settings.require_fit(objective)
    if algorithm is None:
        algorithm = "belief-prm" if hidden else "ucrl-prm-kl"
    spec, run = resolve(algorithm), whole_number("run", run, 0)
    spec.require_fit(objective, settings.hidden)
    problem = Problem.of(model, [spec], hidden=settings.hidden, gap=settings.gap)
    result = run_learner(problem, spec, settings, run)
    if result.capped_plans:
        warnings.warn(CAPPED_PLANS, RuntimeWarning, stacklevel=2)
    return result
