"""Runs tasks on a Dask scheduler, which repeats those of a worker that it loses."""

import contextlib
import logging
import multiprocessing
import pickle
import queue
import secrets
import time
import warnings
import zlib
from collections.abc import Generator
from concurrent.futures import CancelledError
from typing import Any

from prmdsl.experiments.cluster_monitor import ClusterMonitor, require_same, software
from prmdsl.experiments.results import LearningResult
from prmdsl.experiments.tasks import Advanced, Compiling, Event, Failed, Job, Task, perform
from prmdsl.support.errors import PrmdslError, import_extra

_CONNECT_SECONDS = 10
_CHECK_EVERY_SECONDS = 2


def _perform_on_worker(
    job: Job, task: Task, topic: str, wanted: dict[str, str]
) -> LearningResult | Failed:
    require_same(wanted, software(), "a worker")  # It may have joined a moment ago.
    # Dask starts its workers as daemons, in which a user's learner could start no process.
    multiprocessing.current_process().daemon = False
    worker = import_extra("distributed", "cluster").get_worker()
    key = worker.get_current_task()

    def report(event: Advanced | Compiling) -> None:
        if worker.state.tasks[key].state == "cancelled":  # Dask cannot interrupt a task itself.
            raise CancelledError
        worker.log_event(topic, [*task, event.done if isinstance(event, Advanced) else None])

    return perform(job, task, report)


def _unpacked(packed: bytes, wanted: dict[str, str]) -> Any:
    require_same(wanted, software(), "a worker")
    return pickle.loads(zlib.decompress(packed))


def _share(client: Any, job: Job) -> Any:
    """Sends the job once, for all runs. A task, unlike scattered data, outlives a lost worker."""
    packed = zlib.compress(pickle.dumps(job), 1)
    with warnings.catch_warnings():
        # Dask advises scattering a large task, in case it is being sent many times.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_unpacked, packed, software(), pure=False)


@contextlib.contextmanager
def _connected(address: str) -> Generator[Any, None, None]:
    distributed = import_extra("distributed", "cluster")
    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        # The client would find a malformed address only after waiting in vain.
        distributed.comm.registry.get_backend(distributed.comm.parse_address(address)[0])
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PrmdslError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):  # The scheduler may be gone.
            client.close(timeout=_CONNECT_SECONDS)


def run_on_cluster(job: Job, tasks: list[Task], address: str) -> Generator[Event, None, None]:
    with _connected(address) as client:
        monitor = ClusterMonitor(client, address)
        try:
            yield from monitor.check()
            yield from _events(client, monitor, job, tasks)
        except PrmdslError:
            raise
        except (Exception, CancelledError) as error:
            yield from monitor.check()  # It raises a better message for the likely causes.
            cause = f"{type(error).__name__}: {error}"
            raise PrmdslError(f"a run failed on the cluster at {address}: {cause}") from None


def _events(
    client: Any, monitor: ClusterMonitor, job: Job, tasks: list[Task]
) -> Generator[Event, None, None]:
    inbox: queue.Queue[Any] = queue.Queue()
    topic = f"prmdsl-{secrets.token_hex(8)}"

    def relay(logged: tuple[float, list[Any]]) -> None:
        algorithm, run, done = logged[1]
        task = Task(algorithm, run)
        inbox.put(Compiling(task) if done is None else Advanced(task, done))

    client.subscribe_topic(topic, relay)
    shared = _share(client, job)
    pending = {
        client.submit(_perform_on_worker, shared, task, topic, software(), pure=False): task
        for task in tasks
    }
    for future in pending:
        future.add_done_callback(inbox.put)
    checked = time.monotonic()
    while pending:
        if time.monotonic() - checked > _CHECK_EVERY_SECONDS:
            yield from monitor.check()
            checked = time.monotonic()
        try:
            item = inbox.get(timeout=_CHECK_EVERY_SECONDS)
        except queue.Empty:
            continue
        monitor.last_report = time.monotonic()
        if isinstance(item, Advanced | Compiling):
            yield item
        elif pending.pop(item, None):
            # The worker that holds the result may be lost before it is fetched.
            outcome = yield from monitor.wait_for(item.result, _CHECK_EVERY_SECONDS)
            yield outcome
            if isinstance(outcome, Failed):
                doomed = [f for f, t in pending.items() if t.algorithm == outcome.task.algorithm]
                for future in doomed:
                    if not future.done():
                        del pending[future]
                        future.cancel()
