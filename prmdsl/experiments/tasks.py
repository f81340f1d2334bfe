"""One run as a worker sees it, and what it reports on the way."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from prmdsl.experiments.results import LearningResult, Problem, Settings

_REPORT_SECONDS = 0.1


class Task(NamedTuple):
    algorithm: str
    run: int


class Advanced(NamedTuple):
    task: Task
    steps: int


class Compiling(NamedTuple):
    task: Task


Event: TypeAlias = Advanced | Compiling | LearningResult


def perform(
    problem: Problem, settings: Settings, task: Task, report: Callable[[Advanced | Compiling], None]
) -> LearningResult:
    from prmdsl.experiments.run import run_learner  # Only a worker needs Numba.

    done, reported = 0, -math.inf

    def progress(steps: int) -> None:
        nonlocal done, reported
        done += steps
        if time.monotonic() - reported > _REPORT_SECONDS:
            reported = time.monotonic()
            report(Advanced(task, done))

    return run_learner(
        problem, task.algorithm, settings, task.run, progress, lambda: report(Compiling(task))
    )
