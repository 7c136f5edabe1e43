"""The two decorators of compiled code.

Both compile without numba's runtime, so a kernel cannot allocate, and with no fast-math but fused
multiply-add, so NaN checks survive. Small vectors are tuples; everything larger is passed in.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

from starloop.bus.log import log
from starloop.fsw.cache import cache_folder
from starloop.fsw.maths.linking import KernelCompiler, RoutineCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
# One element of a structured array; numba reads its fields as attributes.
Record = Any
Records = NDArray[Any]

_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_IMPORT = re.compile(r"^from (starloop[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    # numba misses changes to callees in other files, so the folder names all of the sources.
    digest = hashlib.sha256(b"".join(sorted(_sources(function.__module__)))).hexdigest()[:16]
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder() / digest)
    try:
        return cast(
            Function, numba.njit(cache=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
        )
    finally:
        numba.config.CACHE_DIR = previous


def routine(function: Function) -> Function:
    """Compile a function into the kernels that call it. From Python it runs uncompiled."""
    return cast(Function, register_jitable(pipeline_class=RoutineCompiler, **_OPTIONS)(function))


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


@cache
def _sources(module: str) -> frozenset[bytes]:
    """The text of a module and of the compiled code and constants that it imports."""
    path = getattr(sys.modules.get(module), "__file__", None)
    if path is None or module.startswith(("starloop.bus", "starloop.fsw.scenario")):
        return frozenset()
    text = Path(path).read_text(encoding="utf-8")
    found = {text.encode()}
    for package, names in _IMPORT.findall(text):
        for name in re.findall(r"\w+", names):
            found |= _sources(f"{package}.{name}") or _sources(package)
    return frozenset(found)


class _Announcer(event.Listener):  # type: ignore[misc]
    announced = False

    def on_start(self, _: object) -> None:
        if not self.announced:
            self.announced = True
            log.info("compiling the kernels; this happens once and takes up to a minute")

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Announcer())
