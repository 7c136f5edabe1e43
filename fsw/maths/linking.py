"""Pipelines under which a routine is optimised only as a part of each kernel that calls it.

Left to itself, numba optimises every routine and makes machine code of it, together with all that
it calls. The work on a deep call tree is then done over and over, and takes twice as long.
"""

from collections.abc import Callable
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _RoutineLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Only holds the routine's IR, and the list of what it calls."""

    def _optimize_functions(self, _: Any) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def finalize(self) -> None:
        callees_first: dict[Any, None] = {}

        def visit(library: Any) -> None:
            for callee in library._linking_libraries:
                if callee not in callees_first:
                    if isinstance(callee, _RoutineLibrary):
                        visit(callee)
                    callees_first[callee] = None

        visit(self)
        # The linker takes only what is already called for, so callers must come first.
        self._linking_libraries = list(reversed(callees_first))
        super().finalize()

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        # Or else another kernel's copy of a routine may be called, which rounds differently.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"


class RoutineCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _RoutineLibrary(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # numba files a function under its entry point: any built-in of its own, never called.
        result, entry_point = super().compile_extra(function), object().__sizeof__
        context.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)


class KernelCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
