"""Shares tasks among worker processes on this machine."""

from collections.abc import Generator, Sequence
from multiprocessing.connection import wait

from prmdsl.experiments.results import LearningResult, Problem, Settings
from prmdsl.experiments.tasks import Event, Task
from prmdsl.experiments.workers import Pipe
from prmdsl.support.errors import PrmdslError


def run_locally(
    problem: Problem, settings: Settings, tasks: list[Task], workers: Sequence[Pipe]
) -> Generator[Event, None, None]:
    waiting = tasks[::-1]
    busy = set(workers[: len(tasks)])
    for spare in workers[len(tasks) :]:
        spare.close()  # It leaves, and frees its memory.
    try:
        for pipe in busy:
            pipe.send((problem, settings))
            pipe.send(waiting.pop())
        while busy:
            for pipe in busy.intersection(wait(busy)):
                event = pipe.recv()
                if isinstance(event, Exception):
                    raise event
                yield event
                if isinstance(event, LearningResult):
                    if waiting:
                        pipe.send(waiting.pop())
                    else:
                        busy.remove(pipe)
    except (EOFError, ConnectionError):
        message = "a worker process died, perhaps for lack of memory; try fewer `--jobs`"
        raise PrmdslError(message) from None
