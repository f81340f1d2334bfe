"""Starts and ends worker processes on this machine.

The standard pools cannot stop a running task, report from within one, or notice that their
parent was killed. A pipe to each worker does all three.

This module imports nothing slow, so that workers can load their libraries while their parent
loads its own and compiles the model.
"""

import contextlib
import gc
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeAlias

from prmdsl.support.errors import PrmdslError

Pipe: TypeAlias = "Connection[Any, Any]"


def _serve(pipe: Pipe) -> None:
    gc.disable()  # Imports make many objects and little garbage.
    importlib.import_module("prmdsl.experiments.run")
    from prmdsl.experiments.tasks import perform

    gc.freeze()
    gc.enable()

    os.dup2(2, 1)  # What a learner prints must not get into the results.
    with contextlib.suppress(EOFError, ConnectionError):  # The parent is gone.
        job = pipe.recv()
        while True:
            try:
                outcome: object = perform(job, pipe.recv(), pipe.send)
            except (PrmdslError, MemoryError) as error:
                outcome = error
            sys.stdout.flush()
            pipe.send(outcome)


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


@contextlib.contextmanager
def started_workers(count: int) -> Iterator[list[Pipe]]:
    """A pipe to each worker, good for one experiment. Leaving ends the workers at once."""
    context = multiprocessing.get_context("spawn")
    workers: dict[Pipe, BaseProcess] = {}
    try:
        for _ in range(count):
            ours, theirs = context.Pipe()
            with _ignoring_interrupts(), theirs:
                process = context.Process(target=_serve, args=(theirs,), daemon=True)
                process.start()
                workers[ours] = process
        yield list(workers)
    finally:
        for worker in workers.values():
            worker.kill()
        for pipe, worker in workers.items():
            worker.join()
            pipe.close()
