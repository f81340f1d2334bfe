"""Lets a caller watch a long solve, and stop it with Ctrl-C.

Python hears Ctrl-C only between calls into C, and one LU can take a minute. So the solve gets a
thread of its own, while the caller's thread only waits.
"""

import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeAlias, TypeVar

from prmdsl.support.cores import in_background

Result = TypeVar("Result")


class Progress(NamedTuple):
    """The gap between the bounds; or where there is none, the share of the work that is done."""

    gap: float | None
    share: float = 0.0


class _Watcher(NamedTuple):
    reports: queue.SimpleQueue[Progress | None]
    gone: threading.Event


_WATCHER: contextvars.ContextVar[_Watcher | None] = contextvars.ContextVar("watcher", default=None)
_Display: TypeAlias = Callable[[], AbstractContextManager[Callable[[Progress], None]]]
# Makes the display for one solve. The commands set a bar.
DISPLAY: contextvars.ContextVar[_Display] = contextvars.ContextVar(
    "display", default=lambda: contextlib.nullcontext(lambda _: None)
)
_FEW_STEPS, _REPORTS = 20, 500


def heartbeat() -> None:
    """Ends a solve that nobody waits for any more."""
    if (watcher := _WATCHER.get()) and watcher.gone.is_set():
        raise CancelledError


def report_gap(gap: float) -> None:
    heartbeat()
    if watcher := _WATCHER.get():
        watcher.reports.put(Progress(gap))


def report_steps(done: int, total: int) -> None:
    heartbeat()
    if (watcher := _WATCHER.get()) and done >= _FEW_STEPS and not done % (1 + total // _REPORTS):
        watcher.reports.put(Progress(None, done / total))


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """Hides the progress of a solve that is one step of a longer one. It can still be stopped."""
    watcher = _WATCHER.get()
    token = _WATCHER.set(watcher and watcher._replace(reports=queue.SimpleQueue()))
    try:
        yield
    finally:
        _WATCHER.reset(token)


def watched(work: Callable[[], Result]) -> Result:
    watcher = _Watcher(queue.SimpleQueue(), threading.Event())

    def run() -> Result:
        _WATCHER.set(watcher)
        try:
            return work()
        finally:
            watcher.reports.put(None)

    try:
        outcome = in_background(run)
        with DISPLAY.get()() as show:
            while (progress := _next(watcher.reports)) is not None:
                show(progress)
        return outcome.result()
    finally:
        watcher.gone.set()


def _next(reports: queue.SimpleQueue[Progress | None]) -> Progress | None:
    while True:
        with contextlib.suppress(queue.Empty):
            return reports.get(timeout=0.2)  # Without a timeout, Windows would not hear Ctrl-C.
