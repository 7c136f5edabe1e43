"""A kernel's machine code: compiled once, kept as an object file, and loaded without numba."""

import contextlib
import ctypes
import gc
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, Final

import numpy as np

from starloop.bus.log import log
from starloop.fsw.jit import simd
from starloop.fsw.jit.cache import cached_bytes, writable_folder
from starloop.fsw.jit.fingerprint import Fingerprint, fingerprint

_METH_FASTCALL: Final = 0x80
_STEPS: Final = ("inferring types", "writing LLVM IR", "optimising")
_MANY_ROUTINES: Final = 150
_may_compile = True
# Python holds only a pointer to the definition of a built-in function.
_definitions: Final[list[Any]] = []


class NotCompiledError(Exception):
    pass


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@contextlib.contextmanager
def only_cached() -> Iterator[None]:
    """In this block, a kernel that is not yet compiled raises NotCompiledError."""
    global _may_compile
    _may_compile = False
    try:
        yield
    finally:
        _may_compile = True


def load(kernel: Callable[..., Any], examples: Sequence[Any]) -> Callable[..., Any]:
    """The kernel as a built-in function for such arguments. Others get NotImplemented."""
    import llvmlite.binding as llvm

    found = fingerprint([kernel], host(), *map(_kind, examples))
    name = f"{kernel.__name__}_{found.digest}"
    code = cached_bytes(f"kernels/{name}.o", lambda: _compile(found, examples, name))
    engine = _engine()
    if not engine.get_function_address(name):
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    address = engine.get_function_address(name)
    _definitions.append(_MethodDefinition(kernel.__name__.encode(), address, _METH_FASTCALL))
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    expected = [kind for a in examples for kind in (type(a), getattr(a, "dtype", None))]
    function: Callable[..., Any] = new(("PyCFunction_NewEx", ctypes.pythonapi))(
        ctypes.addressof(_definitions[-1]), (*expected, NotImplemented), None
    )
    return function


def _compile(found: Fingerprint, examples: Sequence[Any], name: str) -> bytes:
    if not _may_compile:
        raise NotCompiledError
    from starloop.fsw.jit.compiler import backend, frontend, python_entry

    machine = _machine()
    has_simd = any(function.__module__ == simd.__name__ for function in found.functions)
    with compiling(found) as step:
        step("inferring types")
        routine = frontend.typed(found.functions[0], *examples)
        step("writing LLVM IR")
        module = python_entry.module_of(routine, name)
        step("optimising")
        backend.optimise(module, machine, [name], widen_loops=not has_simd)
        return bytes(machine.emit_object(module))


@contextlib.contextmanager
def compiling(found: Fingerprint) -> Iterator[Callable[[str], None]]:
    """Gives a function to call before each of `_STEPS`, to show a large job's progress."""

    def step(text: str) -> None:
        _announce()
        if len(found.functions) >= _MANY_ROUTINES:
            package = found.functions[0].__module__.split(".")[2]
            log.info(f"compiling {package}, step {_STEPS.index(text) + 1} of {len(_STEPS)}: {text}")

    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and keeps most
    try:
        yield step
    finally:
        if collecting:
            gc.enable()


@cache
def _announce() -> None:
    with contextlib.suppress(OSError):  # with nowhere to write, they are not kept
        log.info(f"compiling kernels, which are then kept in {writable_folder('kernels').parent}")


def _kind(argument: Any) -> object:
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        return argument.dtype, argument.ndim, flags.c_contiguous, flags.fnc, flags.writeable
    return np.asarray(argument).dtype


@cache
def host() -> tuple[str, str, str]:
    """The triple, the processor and its features."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "")
    if not os.environ.keys() & {"NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"}:
        with contextlib.suppress(RuntimeError):  # on some systems, the name tells all
            features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), cpu, features


def _machine() -> Any:
    import llvmlite.binding as llvm

    triple, cpu, features = host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)


@cache
def _engine() -> Any:
    import llvmlite.binding as llvm

    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
