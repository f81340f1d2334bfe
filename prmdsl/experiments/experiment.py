"""Runs what is missing of an experiment, and saves each run as it ends."""

import contextlib
from collections.abc import Callable, Sequence

from prmdsl.experiments.cluster import run_on_cluster
from prmdsl.experiments.local import run_locally
from prmdsl.experiments.results import LearningResult, Problem, Settings
from prmdsl.experiments.store import Store
from prmdsl.experiments.tasks import Advanced, Compiling, Task
from prmdsl.experiments.workers import Pipe
from prmdsl.model.model import Model
from prmdsl.support.errors import InputError


def run_experiment(
    model: Model,
    algorithms: Sequence[str],
    runs: int,
    settings: Settings,
    *,
    workers: Sequence[Pipe],
    cluster: str | None = None,
    store: Store | None = None,
    progress: Callable[[int], None] = lambda _: None,
    notify: Callable[[str], None] = lambda _: None,
) -> list[LearningResult]:
    """The results by learner, then by run. `progress` is told how many more steps are done."""
    tasks = [Task(algorithm, run) for algorithm in algorithms for run in range(runs)]
    results = dict(store.results) if store else {}
    missing = sorted((task for task in tasks if task not in results), key=lambda task: task.run)
    if saved := len(tasks) - len(missing):
        notify(f"{saved} of {len(tasks)} runs are saved already")
    steps_done = dict.fromkeys(missing, 0)
    compiling = False

    def advance(task: Task, steps: int) -> None:
        progress(max(0, steps - steps_done[task]))
        steps_done[task] = max(steps, steps_done[task])

    try:
        if missing:
            problem = Problem.of(model)
            progress(saved * settings.steps)
            if cluster is None:
                events = run_locally(problem, settings, missing, workers)
            else:
                events = run_on_cluster(problem, settings, missing, cluster)
            with contextlib.closing(events):
                for event in events:
                    if isinstance(event, Advanced):
                        advance(*event)
                    elif isinstance(event, Compiling):
                        if not compiling:
                            notify("compiling the inner loops; later runs load them from a cache")
                        compiling = True
                    else:
                        if store:
                            store.save(event)
                        results[task := Task(event.algorithm, event.run)] = event
                        advance(task, settings.steps)
    except BaseException:
        if store:
            with contextlib.suppress(InputError):
                store.write_table()
        raise
    if store:
        store.write_table()
    return [results[task] for task in tasks]
