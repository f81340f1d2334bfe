"""Times work that calls kernels, without the time that Numba takes to compile or load them."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event


class _Clock(event.Listener):  # type: ignore[misc]
    """Stands still while this thread holds Numba's compiler lock, which it may take many times."""

    def __init__(self, on_compile: Callable[[], None] | None) -> None:
        self._on_compile = on_compile
        self._thread = threading.get_ident()
        self._started = time.perf_counter()
        self._entered: list[float] = []

    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def on_start(self, notice: Any) -> None:
        if threading.get_ident() == self._thread:
            self._entered.append(time.perf_counter())
            if self._on_compile and notice.kind == "numba:compile":
                self._on_compile()

    def on_end(self, notice: Any) -> None:
        if threading.get_ident() == self._thread:
            entered = self._entered.pop()
            if not self._entered:
                self._started += time.perf_counter() - entered


@contextlib.contextmanager
def stopwatch(on_compile: Callable[[], None] | None = None) -> Iterator[Callable[[], float]]:
    """Gives the seconds so far, less those spent compiling or loading kernels.

    `on_compile` is called when a kernel turns out not to be in the cache.
    """
    clock = _Clock(on_compile)
    with (
        event.install_listener("numba:compile", clock),
        event.install_listener("numba:compiler_lock", clock),
    ):
        yield clock.seconds
