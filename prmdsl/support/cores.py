"""How many cores this process may use, and running work in other threads."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")

# Handing work to a thread costs about as much as this many entries of a matrix.
_ENTRIES_PER_THREAD = 150_000


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork leaves the threads behind."""
    return ThreadPoolExecutor(usable_cores())


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """In a thread that, unlike those of a pool, does not keep the process from ending."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def in_blocks(kernel: Callable[..., None], count: int, entries: int, *arguments: Any) -> None:
    """Calls `kernel(first, stop, *arguments)` on blocks that cover `range(count)`, side by side.

    The kernel must treat each index on its own, so that the blocks cannot change the result.
    """
    if entries < 2 * _ENTRIES_PER_THREAD:
        kernel(0, count, *arguments)
        return
    blocks = min(usable_cores(), entries // _ENTRIES_PER_THREAD)
    ends = [count * block // blocks for block in range(blocks + 1)]
    others = [
        _pool(os.getpid()).submit(kernel, ends[block], ends[block + 1], *arguments)
        for block in range(1, blocks)
    ]
    kernel(0, ends[1], *arguments)
    for other in others:
        other.result()
