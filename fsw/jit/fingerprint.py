"""A hash of all that decides what a kernel compiles to, which names it in the cache.

The compiler reads bytecode, and freezes the value of each global name in it. The hash is of the
same things, so it does not matter how a routine or a constant was imported, nor from where.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from starloop.fsw.jit.compiler import ROUTINES

Function = Callable[..., Any]


class Fingerprint(NamedTuple):
    digest: str
    functions: list[Function]
    """The routines that the code reaches, and the functions that the compiler supplies."""


def fingerprint(entries: Iterable[Function], *facts: object) -> Fingerprint:
    """Of some kernels or routines. `facts` are what else matters, such as the target."""
    functions = list(entries)
    numbers = {function: number for number, function in enumerate(functions)}

    def describe(value: Any) -> object:
        if inspect.isfunction(value):
            if value not in numbers:
                numbers[value] = len(functions)
                functions.append(value)
            return "function", numbers[value]
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, describe(value.co_consts)
        if isinstance(value, tuple):
            return getattr(value, "_fields", None), [describe(part) for part in value]
        return _describe_constant(value)

    whole = hashlib.sha256(_compiler() + repr(facts).encode())
    for function in functions:  # it grows meanwhile
        whole.update(f"{function.__module__}.{function.__name__}".encode())
        if function in ROUTINES:
            plain = inspect.unwrap(function)
            parts = plain.__code__, plain.__defaults__, *_named_values(plain)
            whole.update(repr(describe(parts)).encode())
    return Fingerprint(whole.hexdigest()[:20], functions)


def _named_values(function: Function) -> Iterator[tuple[str, Any]]:
    """What each name of a function's code means as a global, or in a module that it names."""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    names = dict.fromkeys([*codes[0].co_freevars, *(n for code in codes for n in code.co_names)])
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    scopes = [function.__globals__, dict(zip(codes[0].co_freevars, cells, strict=True))]
    for scope in scopes:
        for name in filter(scope.__contains__, names):
            if not isinstance(value := scope[name], ModuleType):
                yield name, value
            elif not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))


def _describe_constant(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.strides, value.tobytes()
    if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | Enum | None):
        return type(value), value
    if isinstance(value, type) and issubclass(value, Enum):
        return value, list(value)
    if isinstance(value, type):  # a named tuple, or a type of number
        return value, getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
    # The rest can only be what numba implements, such as the functions of `math`.
    return getattr(value, "__name__", type(value))


@cache
def _compiler() -> bytes:
    """This package, and the versions of what it uses. numba is not imported for its version."""
    versions = sys.version, version("numba"), version("llvmlite"), np.__version__
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    return hashlib.sha256(b"".join([repr(versions).encode(), *sources])).digest()
