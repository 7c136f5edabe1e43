"""The two decorators of compiled code, and the records that it works on.

Code is compiled without numba's runtime, so it cannot allocate, and with no fast-math but fused
multiply-add, so NaN checks survive. Small vectors are tuples; everything larger is passed in.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, Final, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from starloop.fsw.jit import machine_code

Function = TypeVar("Function", bound=Callable[..., Any])
# One element of a structured array; compiled code reads its fields as attributes.
Record = Any
Records = NDArray[Any]

ROUTINES: Final[set[Callable[..., Any]]] = set()


def routine(function: Function) -> Function:
    """Compile a function into the kernels that call it. From Python it runs uncompiled."""
    ROUTINES.add(function)
    return function


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, once for each set of argument types.

    It takes arrays, records and numbers, by position, and returns numbers or tuples of them.
    """
    compiled: list[Callable[..., Any]] = []

    @wraps(function)
    def call(*arguments: Any) -> Any:
        for code in compiled:
            if (result := code(*arguments)) is not NotImplemented:
                return result
        compiled.append(machine_code.load(call, arguments))
        return compiled[-1](*arguments)

    return cast(Function, routine(call))


def aligned_zeros(count: int, dtype: np.dtype[Any]) -> Records:
    """Zeroed records that start on a cache line."""
    raw = np.zeros(count * dtype.itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + count * dtype.itemsize].view(dtype)


def record_type(**fields: Any) -> np.dtype[Any]:
    """A structured dtype from `name=type` or `name=(type, shape)`."""
    return np.dtype(list(fields.items()), align=True)


def padded_record_type(**fields: Any) -> np.dtype[Any]:
    """A `record_type` that fills whole cache lines, so that what follows it starts on one."""
    spare = -record_type(**fields).itemsize % 64
    return record_type(**fields, padding=(np.uint8, spare or 64))
