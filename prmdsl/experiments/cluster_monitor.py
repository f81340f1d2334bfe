"""Notices a Dask cluster that cannot finish the runs, for which Dask would wait for ever."""

import sys
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import wait
from typing import Any, TypeVar

from prmdsl.experiments.tasks import Notice
from prmdsl.support.cores import in_background
from prmdsl.support.errors import PrmdslError, import_extra
from prmdsl.support.version import __version__, code_hash

Answer = TypeVar("Answer")

_ANSWER_SECONDS = 30
_SECONDS_WITHOUT_WORKERS = 60
_SECONDS_OF_SILENCE = 60


def software() -> dict[str, str]:
    """What must be the same on every machine."""
    return {
        "Python": "{}.{}".format(*sys.version_info),
        "Dask": import_extra("distributed", "cluster").__version__,
        "prmdsl": f"{__version__} with the code hash {code_hash()}",
    }


def require_same(ours: dict[str, str], theirs: dict[str, str], who: str) -> None:
    for name in theirs:
        if ours[name] != theirs[name]:
            raise PrmdslError(
                f"{who} has {name} {theirs[name]}, but this machine has {ours[name]}; "
                "install the same on every machine, and restart the workers"
            )


class ClusterMonitor:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._checked: set[str] = set()
        self._workers_seen = self.last_report = time.monotonic()
        self._complained = False

    def lost(self) -> PrmdslError:
        return PrmdslError(f"lost the Dask scheduler at {self._address}")

    def _ask(self, question: Callable[[], Answer], no_answer: Exception) -> Answer:
        """Puts a time limit on a call to Dask, which has none of its own."""
        try:
            return in_background(question).result(_ANSWER_SECONDS)
        except Exception:
            raise no_answer from None

    def wait_for(
        self, question: Callable[[], Answer], check_every: float
    ) -> Generator[Notice, None, Answer]:
        """For a call to Dask that may take long, and that never ends if the workers are lost."""
        answer = in_background(question)
        while not wait([answer], check_every).done:
            yield from self.check()
        return answer.result()

    def _check_software(self) -> None:
        ours = software()
        no_answer = PrmdslError(
            f"the workers at {self._address} do not answer; they and the scheduler need "
            f"Python {ours['Python']} and Dask {ours['Dask']}, as this machine has"
        )
        versions = self._ask(self._client.get_versions, no_answer)
        machines = {"the scheduler": versions["scheduler"]}
        machines |= {f"the worker {address}": v for address, v in versions["workers"].items()}
        for who, report in machines.items():
            packages = report["packages"]
            python = ".".join(packages["python"].split(".")[:2])
            require_same(ours, {"Python": python, "Dask": packages["distributed"]}, who)

        def installed() -> dict[str, str]:  # Sent as code, since a worker may lack prmdsl.
            try:
                from prmdsl.experiments.cluster_monitor import software
            except ImportError:
                return {"prmdsl": "0.1.0 or none"}
            return software()

        answers = self._ask(lambda: self._client.run(installed, on_error="ignore"), no_answer)
        for address, theirs in answers.items():
            require_same(ours, theirs, f"the worker {address}")

    def check(self) -> Iterator[Notice]:
        """Raises PrmdslError if the runs cannot end."""
        if self._client.status != "running":
            raise self.lost()
        workers, now = set(self._ask(self._client.nthreads, self.lost())), time.monotonic()
        if workers - self._checked:
            self._check_software()
            self._checked |= workers
        if workers:
            self._workers_seen = now
        elif now - self._workers_seen > _SECONDS_WITHOUT_WORKERS:
            raise PrmdslError(f"the Dask scheduler at {self._address} has no workers")
        is_stalled = not workers or now - self.last_report > _SECONDS_OF_SILENCE
        if is_stalled and not self._complained:
            yield Notice(
                f"no run has reported for {_SECONDS_OF_SILENCE} s; the cluster may be busy"
                if workers
                else f"the cluster has no workers; waiting {_SECONDS_WITHOUT_WORKERS} s for one"
            )
        self._complained = is_stalled
