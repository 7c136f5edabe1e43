"""The two decorators of compiled code.

Code is compiled without numba's runtime, so it cannot allocate, and with no fast-math but fused
multiply-add, so NaN checks survive. Small vectors are tuples; everything larger is passed in.
With STARLOOP_INTERPRET=1 nothing is compiled, and Python runs the same source.
"""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, Final, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from starloop.fsw.jit import interpreter, machine_code, records
from starloop.fsw.jit.block import aligned_zeros as aligned_zeros
from starloop.fsw.jit.compiler import ROUTINES
from starloop.fsw.jit.records import _struct

Function = TypeVar("Function", bound=Callable[..., Any])
INTERPRETED: Final = os.environ.get("STARLOOP_INTERPRET", "") not in ("", "0")
# Outdated, like `record_type`: see `records`.
Record = Any
Records = NDArray[Any]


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


def record_type(**fields: Any) -> np.dtype[Any]:
    kinds = {name: np.dtype(kind) for name, kind in fields.items()}
    return _legacy(kinds)


def _legacy(kinds: dict[str, np.dtype[Any]]) -> np.dtype[Any]:
    members = {name: records._field(name, kind) for name, kind in kinds.items()}
    cls = type("Untyped", (np.void,), {**members, "__setattr__": np.void.__setitem__})
    return np.dtype((cls, _struct(kinds)))
