"""Runs what is missing of an experiment, and saves each run as it ends."""

import contextlib
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from prmdsl.experiments.cluster import run_on_cluster
from prmdsl.experiments.cuts import ROUNDING
from prmdsl.experiments.local import run_in_this_process, run_on_workers
from prmdsl.experiments.problem import Problem, Settings
from prmdsl.experiments.results import LearningResult
from prmdsl.experiments.store import Store
from prmdsl.experiments.tasks import Advanced, Compiling, Event, Failed, Job, Notice, Task
from prmdsl.experiments.workers import Pipe
from prmdsl.learners.catalogue import default_learners
from prmdsl.learners.spec import LearnerLike, LearnerSpec, resolve_all
from prmdsl.model.model import Model
from prmdsl.simulation.episodes import cut_matters
from prmdsl.support.errors import InputError

_PATIENCE_SECONDS, _LONG_SECONDS = 60, 600
# A limit gets a warning if it takes this share of the optimum: as a deadline, and otherwise.
_UNFINISHED_SHARE, _UNSEEN_SHARE = 0.01, 0.5


def choose_learners(
    model: Model,
    algorithms: Sequence[LearnerLike],
    settings: Settings,
    notify: Callable[[str], None],
) -> list[LearnerSpec]:
    """These learners, or else the default ones. It refuses what does not fit the objective."""
    objective = model.program.objective
    if not algorithms:
        states, actions = model.product.rewards.shape
        algorithms, note = default_learners(objective, states, actions, settings.hidden)
        if note:
            notify(note)
    learners = resolve_all(algorithms)
    settings.require_fit(objective)
    for learner in learners:
        learner.require_fit(objective, settings.hidden)
    return learners


def _warn_of_a_short_limit(problem: Problem, settings: Settings) -> None:
    limit, optimum = settings.limit(problem.objective), problem.optimum
    if not limit or not cut_matters(problem.objective.discount, limit):
        return
    if problem.limit_is_deadline:
        within = problem.product.initial.mean(problem.cut_rule(limit).benchmark)
        share = _UNFINISHED_SHARE
        effect = "Regret is measured against that, so a hastier policy can have a negative regret"
    else:
        within = problem.credited_score(problem.policy, limit, np.zeros_like(problem.values))
        share, effect = _UNSEEN_SHARE, "A learner may never find the rest"
    if optimum - within > share * abs(optimum) + ROUNDING:
        warnings.warn(
            f"in episodes of {limit:,} steps the optimal policy earns only {within:.4g} of its "
            f"value {optimum:.4g}. {effect}; raise the episode limit",
            RuntimeWarning,
            stacklevel=4,
        )


class _SlowRuns:
    """Says, once for each learner, that its runs will be long."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._settings, self._warned = settings, set[str]()
        self._can_learn_rules = not model.program.explicit_world and not settings.unknown_rewards
        self._started: dict[Task, float] = {}

    def warning(self, task: Task, done: int) -> str | None:
        now, name, unit = time.monotonic(), task.algorithm, self._settings.unit
        seconds = now - self._started.setdefault(task, now)
        whole = seconds * self._settings.budget / max(done, 1)
        if seconds < _PATIENCE_SECONDS or whole < _LONG_SECONDS or name in self._warned:
            return None
        self._warned.add(name)
        advice = "`q-learning` never plans, and takes millions of steps a second"
        if name.startswith("q-learning"):
            advice = f"try fewer `--{unit}`"
        elif name.startswith(("ucrl", "psrl")) and self._can_learn_rules and "rules" not in name:
            advice += "; `ucrl-prm-rules` plans seldom, if many states share their probabilities"
        return (
            f"a run of {name} took {seconds:.0f} s for {done:,} {unit}. At that pace it "
            f"needs {whole / 60:,.0f} minutes, though a learner that plans gets quicker; {advice}"
        )


class _Collector:
    """Takes the events of all runs, wherever they happen."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        store: Store | None,
        progress: Callable[[int], None],
        notify: Callable[[str], None],
    ) -> None:
        self.results = dict(store.results) if store else {}
        self.failures: dict[str, str] = {}
        self._store, self._progress, self._notify = store, progress, notify
        self._budget, self._slow_runs = settings.budget, _SlowRuns(model, settings)
        self._done: dict[Task, int] = {}
        self._has_compiled = False

    def _advance(self, task: Task, done: int) -> None:
        """A cluster may start a run again, which must not move the progress back."""
        before = self._done.get(task, 0)
        self._done[task] = max(done, before)
        self._progress(self._done[task] - before)

    def take(self, event: Event) -> None:
        match event:
            case Advanced(task, done):
                self._advance(task, done)
                if warning := self._slow_runs.warning(task, done):
                    self._notify(warning)
            case Compiling() if not self._has_compiled:
                self._notify("compiling the inner loops; later runs load them from a cache")
                self._has_compiled = True
            case Notice(message):
                self._notify(message)
            case Failed(task, message):
                self.failures.setdefault(task.algorithm, message)
            case LearningResult():
                if self._store:
                    self._store.save(event)
                self.results[task := Task(event.algorithm, event.run)] = event
                self._advance(task, self._budget)


class Outcome(NamedTuple):
    """The finished runs by learner, then by run; and the first failure of each learner."""

    results: list[LearningResult]
    failures: dict[str, str]


def run_experiment(
    model: Model,
    learners: Sequence[LearnerSpec],
    runs: int,
    settings: Settings,
    *,
    workers: Sequence[Pipe],
    cluster: str | None = None,
    store: Store | None = None,
    is_plotted: bool = False,
    progress: Callable[[int], None] = lambda _: None,
    notify: Callable[[str], None] = lambda _: None,
) -> Outcome:
    """With neither workers nor a cluster, the runs take place in this process.

    `progress` is called with the number of further steps, or episodes, that are done.
    """
    tasks = [Task(learner.name, run) for learner in learners for run in range(runs)]
    collector = _Collector(model, settings, store, progress, notify)
    missing = sorted((t for t in tasks if t not in collector.results), key=lambda task: task.run)
    if saved := len(tasks) - len(missing):
        notify(f"{saved} of {len(tasks)} runs are saved already")
    try:
        if missing:
            by_name = {learner.name: learner for learner in learners}
            traces_policy = is_plotted or store is not None
            limit = settings.limit(model.program.objective)
            problem = Problem.of(model, learners, limit, settings.hidden, settings.gap)
            _warn_of_a_short_limit(problem, settings)
            job = Job(problem, settings, by_name, traces_policy)
            progress(saved * settings.budget)
            if cluster is not None:
                with contextlib.closing(run_on_cluster(job, missing, cluster)) as events:
                    for event in events:
                        collector.take(event)
            elif workers:
                run_on_workers(job, missing, workers, collector.take)
            else:
                run_in_this_process(job, missing, collector.take)
    except BaseException:
        if store:
            with contextlib.suppress(InputError):
                store.write_table()
        raise
    if store:
        store.write_table()
    results = [collector.results[task] for task in tasks if task in collector.results]
    return Outcome(results, collector.failures)
