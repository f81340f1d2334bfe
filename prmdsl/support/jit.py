"""Compiles kernels with Numba, and caches them on disk.

Numba's cache notices changes to a kernel's own file only, not to the helpers that it calls.
So the cache folder is named after a hash of the whole package. Each kernel has one signature
and a cache entry of its own, which lets several processes fill the cache at once.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
# A named tuple as a plain one, whose type Numba works out in half the time. That counts in a
# kernel that every episode calls.
Fields: TypeAlias = tuple[Any, ...]

# Kernels fill arrays and allocate none, so they can do without reference counts (`_nrt`),
# which would otherwise cost more than the arithmetic.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_SETTINGS_LOCK = threading.Lock()


@functools.cache
def _cache_folder() -> str | None:
    digest = hashlib.sha256(numba.__version__.encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
    folder = Path(root, "prmdsl", digest.hexdigest()[:16])
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return str(folder)
    return None


def helper(function: Function) -> Function:
    """A function that kernels may call. From Python it runs uncompiled."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


@helper
def natural(index: int) -> int:
    """Shows the compiler that an index is not negative, so that it drops Numba's test for that."""
    return index & (2**48 - 1)


def kernel(function: Function, variant: str = "") -> Function:
    """Compiles on the first call. Closures over different helpers need different variants."""
    function.__qualname__ = function.__name__ + variant
    folder = _cache_folder()
    with _SETTINGS_LOCK:  # Numba reads the folder now; other users of it keep their own.
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
        try:
            return cast(Function, numba.njit(cache=bool(folder), nogil=True, **_OPTIONS)(function))
        finally:
            numba.config.CACHE_DIR = previous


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
