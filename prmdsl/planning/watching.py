"""Lets a caller watch a long solve, and stop it with Ctrl-C.

Python hears Ctrl-C only between calls into C, and one LU can take a minute. So the solve gets a
thread of its own, while the caller's thread only waits.
"""

import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")


class _Watcher(NamedTuple):
    gaps: queue.SimpleQueue[float | None]
    gone: threading.Event


_WATCHER: contextvars.ContextVar[_Watcher | None] = contextvars.ContextVar("watcher", default=None)

# Makes the display for one solve, which is a function to tell each gap. The commands set a bar.
DISPLAY: contextvars.ContextVar[Callable[[], AbstractContextManager[Callable[[float], None]]]] = (
    contextvars.ContextVar("display", default=lambda: contextlib.nullcontext(lambda _: None))
)


def heartbeat() -> None:
    """Ends a solve that nobody waits for any more."""
    if (watcher := _WATCHER.get()) and watcher.gone.is_set():
        raise CancelledError


def report_gap(gap: float) -> None:
    heartbeat()
    if watcher := _WATCHER.get():
        watcher.gaps.put(gap)


def watched(work: Callable[[], Result]) -> Result:
    watcher = _Watcher(queue.SimpleQueue(), threading.Event())
    outcome: Future[Result] = Future()

    def run() -> None:
        _WATCHER.set(watcher)
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)
        watcher.gaps.put(None)

    try:
        threading.Thread(target=run, daemon=True).start()
        with DISPLAY.get()() as show:
            while (gap := _next(watcher.gaps)) is not None:
                show(gap)
        return outcome.result()
    finally:
        watcher.gone.set()


def _next(gaps: queue.SimpleQueue[float | None]) -> float | None:
    while True:
        with contextlib.suppress(queue.Empty):
            return gaps.get(timeout=0.2)  # Without a timeout, Windows would not hear Ctrl-C.
