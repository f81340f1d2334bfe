"""Runs tasks on a Dask scheduler, which repeats those of a worker that it loses."""

import logging
import queue
import secrets
from collections.abc import Generator
from concurrent.futures import CancelledError
from typing import Any

from prmdsl.experiments.results import LearningResult, Problem, Settings
from prmdsl.experiments.tasks import Advanced, Compiling, Event, Task, perform
from prmdsl.support.errors import PrmdslError, import_extra
from prmdsl.support.version import __version__

_CONNECT_SECONDS = 10


def _perform_on_worker(
    problem: Problem, settings: Settings, task: Task, topic: str, version: str
) -> LearningResult:
    if version != __version__:
        raise PrmdslError(f"a worker has prmdsl {__version__}, but this is prmdsl {version}")
    worker = import_extra("distributed", "cluster").get_worker()
    key = worker.get_current_task()

    def report(event: Advanced | Compiling) -> None:
        if worker.state.tasks[key].state == "cancelled":  # Dask cannot interrupt a task itself.
            raise CancelledError
        worker.log_event(topic, [*task, event.steps if isinstance(event, Advanced) else None])

    return perform(problem, settings, task, report)


def _given(problem: Problem) -> Problem:
    return problem


def run_on_cluster(
    problem: Problem, settings: Settings, tasks: list[Task], address: str
) -> Generator[Event, None, None]:
    distributed = import_extra("distributed", "cluster")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        # The client would find a malformed address only after waiting in vain.
        distributed.comm.registry.get_backend(distributed.comm.parse_address(address)[0])
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PrmdslError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    inbox: queue.Queue[Any] = queue.Queue()
    topic = f"prmdsl-{secrets.token_hex(8)}"

    def relay(logged: tuple[float, list[Any]]) -> None:
        algorithm, run, steps = logged[1]
        task = Task(algorithm, run)
        inbox.put(Compiling(task) if steps is None else Advanced(task, steps))

    with client:
        try:
            client.wait_for_workers(1, timeout=3 * _CONNECT_SECONDS)
        except TimeoutError:
            raise PrmdslError(f"the Dask scheduler at {address} has no workers") from None
        client.subscribe_topic(topic, relay)
        # A task, unlike scattered data, can be made again when its worker dies.
        shared = client.submit(_given, problem, pure=False)
        futures = [
            client.submit(
                _perform_on_worker, shared, settings, task, topic, __version__, pure=False
            )
            for task in tasks
        ]
        for future in futures:
            future.add_done_callback(inbox.put)
        left = len(futures)
        while left:
            item = inbox.get()
            if isinstance(item, Advanced | Compiling):
                yield item
                continue
            try:
                result = item.result()
            except (Exception, CancelledError) as error:
                cause = f"{type(error).__name__}: {error}"
                raise PrmdslError(f"a run failed on the cluster at {address}: {cause}") from None
            left -= 1
            yield result
