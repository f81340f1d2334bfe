"""Marks the inner loops for Numba. docs/code.md says how to write and debug them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from prmdsl.support.kernel_cache import compile_once

Function = TypeVar("Function", bound=Callable[..., Any])
# A named tuple as a plain one, whose type Numba works out in half the time. That counts in a
# kernel that every episode calls.
Fields: TypeAlias = tuple[Any, ...]

# `_nrt` is our one use of a private option, and why Numba's version has an upper bound. It turns
# off reference counts, which kernels do not need since they allocate nothing.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_INLINED = _OPTIONS | {"forceinline": True}


def helper(function: Function) -> Function:
    """A function that kernels may call. From Python it runs uncompiled."""
    return cast(Function, register_jitable(**_INLINED)(function))


def by_class(function: Function) -> Function:
    """A helper that stands for the method of that name on its first argument, a named tuple.

    Numba cannot call such a method itself. A kernel is compiled anew for each class.
    """

    @overload(function, jit_options=_INLINED, strict=False)  # type: ignore[untyped-decorator]
    def _method(first: Any, *_: Any) -> Any:
        return getattr(first.instance_class, function.__name__)

    return function


@helper
def natural(index: int) -> int:
    """Shows the compiler that an index is not negative, so that it drops Numba's test for that."""
    return int(index) & (2**48 - 1)


def _nothing_compiled(*_: Any) -> Any:
    raise TypeError


def kernel(function: Function) -> Function:
    """Compiles, or loads from the cache, on the first call with each set of argument types."""
    if numba.config.DISABLE_JIT:
        return function
    wants_float = [p.annotation is float for p in inspect.signature(function).parameters.values()]
    compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}
    latest = _nothing_compiled

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal latest
        try:
            return latest(*arguments)
        except TypeError:  # Numba's way to say that the arguments have other types.
            pass
        signature = tuple(
            numba.float64 if is_float else numba.typeof(argument)
            for argument, is_float in zip(arguments, wants_float, strict=True)
        )
        if signature not in compiled:
            compiled[signature] = compile_once(function, signature, _OPTIONS | {"nogil": True})
        latest = compiled[signature]
        return compiled[signature](*arguments)

    return cast(Function, call)
