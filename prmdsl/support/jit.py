"""Marks the inner loops for Numba. docs/code.md says how to write and debug them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload, register_jitable

from prmdsl.support.interpreting import Interpreter, check_time, kinds, may_interpret
from prmdsl.support.kernel_cache import compile_once, is_cached
from prmdsl.support.numba_pipeline import HelperCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
# A named tuple as a plain one, whose type Numba works out in half the time. That counts in a
# kernel that every episode calls.
Fields: TypeAlias = tuple[Any, ...]


# `_nrt` turns off reference counts, which kernels do not need since they allocate nothing.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED = _OPTIONS | {"forceinline": True, "pipeline_class": HelperCompiler}
_CALLED = _OPTIONS | {"nogil": True, "pipeline_class": KernelCompiler}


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


# Never use `inline="always"`: Numba then drops stores to the arrays in a tuple, as dead code.
@overload(check_time, jit_options=_INLINED)  # type: ignore[untyped-decorator]
def _no_time_limit() -> Callable[[], None]:
    return lambda: None


@helper
def natural(index: int) -> int:
    """Shows the compiler that an index is not negative, so that it drops Numba's test for that."""
    return int(index) & (2**48 - 1)


def _signature(function: Callable[..., Any], given: tuple[Any, ...]) -> tuple[Any, ...]:
    parameters = inspect.signature(function).parameters.values()
    return tuple(
        numba.float64 if parameter.annotation is float else argument
        for argument, parameter in zip(given, parameters, strict=True)
    )


def kernel(function: Function) -> Function:
    """Compiles, or loads from the cache, on the first call with each set of argument types.

    Nothing is cast, except that a parameter annotated `float` takes any number as a float.
    """
    if numba.config.DISABLE_JIT:
        return function
    # A dispatcher that may still compile demands an exact match, and calls `compile` without one.
    dispatcher = numba.njit(function)

    def compile_for(given: tuple[Any, ...]) -> Any:
        with global_compiler_lock:
            if given not in dispatcher.overloads:
                result = compile_once(function, _signature(function, given), _CALLED)
                # Filed under the given types, so that the next such call finds it at once.
                filed = result._replace(signature=result.signature.replace(args=given))
                dispatcher.add_overload(filed)
        return dispatcher.overloads[given].entry_point

    dispatcher.compile = compile_for

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:  # A plain function, which pickles by its name.
        return dispatcher(*arguments)

    return cast(Function, call)


def lazy_kernel(function: Function) -> Function:
    """A kernel that is so slow to compile that a short run is better off `interpreting` it.

    It must call `check_time` in its loops, and compute the same in Python to the last bit.
    """
    compiled = kernel(function)
    if numba.config.DISABLE_JIT or numba.config.BOUNDSCHECK:
        return compiled
    runners: dict[tuple[Any, ...], Callable[..., Any]] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not may_interpret():
            return compiled(*arguments)
        if (key := kinds(arguments)) not in runners:
            with global_compiler_lock:
                signature = _signature(function, tuple(map(numba.typeof, arguments)))
                is_ready = is_cached(function, signature, _CALLED)
            runners[key] = compiled if is_ready else Interpreter(function, compiled)
        return runners[key](*arguments)

    return cast(Function, call)
