"""Runs a kernel as plain Python, for as long as that is much quicker than compiling it.

A sweep takes seconds to compile, and on a few states all the sweeps of a run take a fraction of
that in Python. A call that runs out of time is undone, and made again in compiled code. So is one
that Python treats differently from machine code, such as one that takes the logarithm of 0.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from prmdsl.support.arrays import Array

# What each kernel may take in Python, for one set of argument types, in all its calls.
_SECONDS = 0.5
_MOST_BYTES = 2**24
_is_allowed = contextvars.ContextVar("is_allowed", default=False)
_deadline = contextvars.ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def interpreting(is_allowed: bool) -> Iterator[None]:
    """Within this, a `jit.lazy_kernel` that is not in the cache may run in Python."""
    token = _is_allowed.set(is_allowed)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def may_interpret() -> bool:
    return _is_allowed.get()


def check_time() -> None:
    """A lazy kernel calls this in its loops. `jit` compiles it to nothing."""
    if time.thread_time() > _deadline.get():
        raise TimeoutError


def kinds(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Tells apart the learners that share a kernel, far sooner than Numba could type them."""
    return tuple((type(x), *map(type, x)) if isinstance(x, tuple) else None for x in values)


def _arrays(values: tuple[Any, ...]) -> list[Array]:
    found = [value for value in values if isinstance(value, np.ndarray) and value.flags.writeable]
    for value in values:
        if isinstance(value, tuple):
            found += _arrays(value)
    return found


class Interpreter:
    """Runs `function` in Python, until it gives up for good and calls `compiled`."""

    def __init__(self, function: Callable[..., Any], compiled: Callable[..., Any]) -> None:
        self._function, self._compiled, self._seconds_left = function, compiled, _SECONDS

    def __call__(self, *arguments: Any) -> Any:
        if self._seconds_left > 0:
            # The lock stops the `stopwatch`, as compiled code would need a hundredth of this time.
            with (
                global_compiler_lock,
                contextlib.suppress(TimeoutError, ArithmeticError, ValueError),
            ):
                return self._attempt(arguments)
        return self._compiled(*arguments)

    def _attempt(self, arguments: tuple[Any, ...]) -> Any:
        """If this raises, no argument has changed."""
        deadline, self._seconds_left = time.thread_time() + self._seconds_left, 0.0
        arrays = _arrays(arguments)
        if sum(array.nbytes for array in arrays) > _MOST_BYTES:
            raise TimeoutError
        copies, token = [array.copy() for array in arrays], _deadline.set(deadline)
        try:
            with np.errstate(all="ignore", over="raise"):
                result = self._function(*arguments)
        except Exception:
            for array, copy in zip(arrays, copies, strict=True):
                array[...] = copy
            raise
        finally:
            _deadline.reset(token)
        self._seconds_left = deadline - time.thread_time()
        return result
