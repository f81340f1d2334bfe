"""Runs tasks in worker processes on this machine.

The standard pools cannot stop a running task, report from within one, or notice that their
parent was killed. A pipe to each worker does all three.
"""

import contextlib
import multiprocessing
import signal
import threading
from collections.abc import Generator, Iterator
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from prmdsl.errors import PrmdslError
from prmdsl.experiments.tasks import Event, Task, perform
from prmdsl.learning.results import LearningResult, Problem, Settings


def _serve(pipe: "Connection[Any, Any]") -> None:
    with contextlib.suppress(EOFError, ConnectionError):  # The parent is gone.
        problem, settings = pipe.recv()
        while True:
            try:
                pipe.send(perform(problem, settings, pipe.recv(), pipe.send))
            except (PrmdslError, MemoryError) as error:
                pipe.send(error)


@contextlib.contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """Workers inherit this, and leave Ctrl-C to their parent."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def run_locally(
    problem: Problem, settings: Settings, tasks: list[Task], jobs: int
) -> Generator[Event, None, None]:
    """Closing the generator ends the workers at once."""
    context = multiprocessing.get_context("spawn")
    workers: dict[Any, BaseProcess] = {}
    waiting = tasks[::-1]
    try:
        for _ in range(min(jobs, len(tasks))):
            ours, theirs = context.Pipe()
            with _ignoring_interrupts(), theirs:
                process = context.Process(target=_serve, args=(theirs,), daemon=True)
                process.start()
                workers[ours] = process
        for pipe in workers:
            pipe.send((problem, settings))
            pipe.send(waiting.pop())
        busy = set(workers)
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
    finally:
        for process_ in workers.values():
            process_.kill()
        for pipe, process_ in workers.items():
            process_.join()
            pipe.close()
