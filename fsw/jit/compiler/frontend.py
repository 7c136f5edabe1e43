"""A kernel and all that it calls, as one module of LLVM IR, by numba's type inference and lowering.

Left to itself, numba runs thirty passes on each routine, and then makes machine code of it
together with all that it calls. Here a routine gets only the passes that plain loops need, and is
optimised only as a part of its kernel, which takes a fraction of the time.

Compiled code has no exceptions. Where numba would raise one, as for a tuple's index, it traps.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Final, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir
from numba import typeof
from numba.core import bytecode, callconv, cgutils, compiler, fastmathpass, funcdesc, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.interpreter import Interpreter
from numba.core.ir import SetAttr, SetItem, StaticSetItem
from numba.core.ir_utils import build_definitions
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.rewrites.static_binop import DetectStaticBinops
from numba.core.rewrites.static_getitem import RewriteConstGetitems, RewriteConstSetitems
from numba.core.ssa import reconstruct_ssa
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import PreLowerStripPhis, type_inference_stage
from numba.core.typing import templates
from numba.extending import lower_builtin

from starloop.fsw.jit.compiler import ROUTINES, intrinsics
from starloop.fsw.jit.compiler.record_types import type_of

_FLAGS: Final = compiler.Flags()
_FLAGS.nrt, _FLAGS.error_model, _FLAGS.fastmath = False, "numpy", {"contract"}
_SUCCESS: Final = callconv.RETCODE_OK, callconv.RETCODE_NONE
_STORES: Final = SetAttr, SetItem, StaticSetItem
_declared: Final[set[Callable[..., Any]]] = set()


class Routine(NamedTuple):
    """A function in numba's IR, typed for one set of arguments."""

    code: Any
    description: Any
    signature: Any


class Program:
    """The LLVM IR of some routines. To numba's lowering it is the library of code being built."""

    def __init__(self) -> None:
        self.module = context().create_module("kernel")
        self._called: list[Routine] = []
        self._builtins: dict[Any, None] = {}

    def call(self, builder: Any, routine: Routine, arguments: Sequence[Any]) -> Any:
        if routine.description.mangled_name not in self.module.globals:
            self._called.append(routine)
        function = context().declare_function(self.module, routine.description)
        result = cgutils.alloca_once(builder, function.args[0].type.pointee)
        packer = context().get_arg_packer(routine.signature.args)
        no_exception = function.args[1].type(ir.Undefined)
        builder.call(function, [result, no_exception, *packer.as_arguments(builder, arguments)])
        kind = routine.signature.return_type
        return context().get_returned_value(builder, kind, builder.load(result))

    def link(self) -> Any:
        """Lower every routine that has been called, and hand the whole to LLVM."""
        with global_compiler_lock, ConfigStack().enter(_FLAGS), context().push_code_library(self):
            for routine in self._called:  # it grows meanwhile
                lowering = _Lowering(context(), self, routine.description, routine.code)
                lowering.lower_normal_function(routine.description)
                _trap_on_errors(lowering.function)
            fastmathpass.rewrite_module(self.module, _FLAGS.fastmath)
            linked = llvm.parse_assembly(str(self.module))
            for library in self._builtins:
                linked.link_in(library._get_module_for_linking(), preserve=True)
        return linked

    def create_ir_module(self, _: str) -> Any:
        return self.module

    def add_linking_library(self, library: Any) -> None:
        self._builtins[library] = None


@cache
def context() -> Any:
    errors = callconv.create_error_model("numpy", cpu_target.target_context)
    return cpu_target.target_context.subtarget(
        error_model=errors, enable_nrt=False, fastmath=_FLAGS.fastmath
    )


def typed(function: Callable[..., Any], *examples: Any) -> Routine:
    """A kernel or routine, for arguments like these."""
    with global_compiler_lock, ConfigStack().enter(_FLAGS):
        intrinsics.register()
        for routine in ROUTINES - _declared:
            _declare(routine)
        cpu_target.typing_context.refresh()
        cpu_target.target_context.refresh()
        return _infer(function, tuple(map(type_of, examples)))


def _declare(function: Callable[..., Any]) -> None:
    """Let compiled code call a function."""
    declared = inspect.signature(function)

    def generic(_: Any, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        bound = declared.bind(*arguments, **keywords)
        bound.apply_defaults()
        kinds = (a if isinstance(a, types.Type) else typeof(a) for a in bound.args)
        routine = _infer(function, tuple(map(types.unliteral, kinds)))
        return routine.signature.replace(pysig=declared)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        routine = _infer(function, signature.args)
        return context.active_code_library.call(builder, routine, arguments)

    members = {"key": staticmethod(function), "generic": generic}
    template = type(function.__name__, (templates.AbstractTemplate,), members)
    templates.infer_global(function, types.Function(template))
    lower_builtin(function, types.VarArg(types.Any))(emit)
    _declared.add(function)


@cache
def _infer(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Routine:
    identity = bytecode.FunctionIdentity.from_function(inspect.unwrap(function))
    code = Interpreter(identity).interpret(bytecode.ByteCode(identity))
    for rewrite in (RewriteConstGetitems, RewriteConstSetitems, DetectStaticBinops):
        for label, block in code.blocks.items():
            if (rewriter := rewrite()).match(code, block, None, None):
                code.blocks[label] = rewriter.apply()
    code = reconstruct_ssa(code)
    code._definitions = build_definitions(code.blocks)
    typing = cpu_target.typing_context
    kinds, result, calls, _ = type_inference_stage(typing, context(), code, arguments, None)
    code = PreLowerStripPhis()._strip_phi_nodes(code)
    code._definitions = build_definitions(code.blocks)
    description = funcdesc.PythonFunctionDescriptor.from_specialized_function(
        code, kinds, result, calls, _symbol, inline=False, noalias=False, abi_tags=()
    )
    return Routine(code, description, templates.signature(result, *arguments))


def _symbol(name: str, _: Any, *, uid: int, **__: Any) -> str:
    return f"{name}.{uid}"


def _trap_on_errors(function: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [])
    trap = cgutils.get_or_insert_function(function.module, kind, "llvm.trap")
    for block in function.blocks:
        if isinstance(block.terminator, ir.Ret) and block.terminator.return_value not in _SUCCESS:
            builder = ir.IRBuilder(block)
            builder.remove(block.terminator)
            builder.call(trap, [])
            builder.unreachable()


class _Lowering(Lower):  # type: ignore[misc]
    """numba copies a record as one huge value, byte by byte. This moves its memory instead."""

    def lower_inst(self, instruction: Any) -> None:
        if isinstance(instruction, _STORES):
            kind = self.typeof(instruction.value.name)
            if isinstance(kind, types.Record):
                return self._move(kind, instruction)
            if isinstance(kind, types.Array) and isinstance(instruction, SetAttr):
                raise TypeError(f"the array {instruction.attr} must be set element by element")
        super().lower_inst(instruction)

    def _move(self, kind: Any, instruction: Any) -> None:
        if kind.has_spans:
            raise TypeError(f"a {kind} has spans, so it must be copied field by field")
        whole, owner = self.loadvar(instruction.target.name), self.typeof(instruction.target.name)
        if isinstance(instruction, SetAttr):
            offset = owner.offset(instruction.attr)
            target = cgutils.get_record_member(self.builder, whole, offset, cgutils.int8_t)
        else:
            index = getattr(instruction, "index_var", instruction.index)
            signature = kind(owner, self.typeof(index.name))
            getitem = self.context.get_function(operator.getitem, signature)
            target = getitem(self.builder, [whole, self.loadvar(index.name)])
        size = cgutils.intp_t(kind.size)
        cgutils.raw_memmove(self.builder, target, self.loadvar(instruction.value.name), size, 1)
