"""The two decorators of compiled code.

Code is compiled without numba's runtime, so it cannot allocate, and with no fast-math but fused
multiply-add, so NaN checks survive. Small vectors are tuples; everything larger is passed in.
With STARLOOP_INTERPRET=1 nothing is compiled, and Python runs the same source.
"""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, Final, TypeVar, cast

from starloop.fsw.jit import interpreter, machine_code
from starloop.fsw.jit.compiler import ROUTINES

Function = TypeVar("Function", bound=Callable[..., Any])
INTERPRETED: Final = os.environ.get("STARLOOP_INTERPRET", "") not in ("", "0")


def routine(function: Function) -> Function:
    """Compile a function into the kernels that call it. From Python it runs uncompiled."""
    called = interpreter.checked(function) if INTERPRETED else function
    ROUTINES.add(called)
    return cast(Function, called)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, once for each set of argument types.

    It takes arrays, records and numbers, by position, and returns numbers or tuples of them.
    """
    compiled: list[Callable[..., Any]] = [interpreter.entry(function)] if INTERPRETED else []

    @wraps(function)
    def call(*arguments: Any) -> Any:
        for code in compiled:
            if (result := code(*arguments)) is not NotImplemented:
                return result
        compiled.append(machine_code.load(call, arguments))
        return compiled[-1](*arguments)

    ROUTINES.add(call)
    return cast(Function, call)
