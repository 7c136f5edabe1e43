"""Routines as C functions, and a block of memory as a C function that writes it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Final

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.np.arrayobj import populate_array

from starloop.fsw.jit.compiler import frontend
from starloop.fsw.jit.records import Integers, dtype_of

_INT, _WORD = ir.IntType(32), ir.IntType(64)
_C_TYPES: Final = {types.int64: _INT, types.float64: ir.DoubleType(), types.none: ir.VoidType()}


def examples(function: Callable[..., Any]) -> list[Any]:
    """Arguments for a function whose parameters are annotated as `int`, `float` or arrays."""
    hints = (p.annotation for p in inspect.signature(function).parameters.values())
    return [h() if h in (int, float) else np.empty(0, dtype_of(h)["element"].base) for h in hints]


def typed(function: Callable[..., Any]) -> frontend.Routine:
    return frontend.typed(function, *examples(function))


def module_of(routines: Mapping[str, frontend.Routine]) -> Any:
    """A pointer becomes an array of length 1, or 0 if it is NULL."""
    program = frontend.Program()
    for name, routine in routines.items():
        returns, kinds = types.unliteral(routine.signature.return_type), routine.signature.args
        parameters = [_C_TYPES.get(kind, cgutils.voidptr_t) for kind in kinds]
        entry = ir.Function(program.module, ir.FunctionType(_C_TYPES[returns], parameters), name)
        builder = ir.IRBuilder(entry.append_basic_block())
        arguments = [_from_c(builder, *pair) for pair in zip(kinds, entry.args, strict=True)]
        result = program.call(builder, routine, arguments)
        if returns == types.none:
            builder.ret_void()
        else:
            builder.ret(builder.trunc(result, _INT))
    return program.link()


def initialiser(name: str, words: Integers, then: str) -> Any:
    """`name(pointer)` writes the words there, most of which are 0, and calls `then(pointer)`."""
    module, places = ir.Module(), np.flatnonzero(words)
    kind = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer()])
    entry = ir.Function(module, kind, name)
    builder, (memory,) = ir.IRBuilder(entry.append_basic_block()), entry.args
    with cgutils.for_range(builder, _INT(len(words))) as loop:
        builder.store(_WORD(0), builder.gep(memory, [loop.index]))
    tables = [
        cgutils.global_constant(module, label, ir.ArrayType(element, len(values))(values.tolist()))
        for label, element, values in (("places", _INT, places), ("words", _WORD, words[places]))
    ]
    with cgutils.for_range(builder, _INT(len(places))) as loop:
        place, word = (builder.load(builder.gep(t, [_INT(0), loop.index])) for t in tables)
        builder.store(word, builder.gep(memory, [place]))
    builder.call(ir.Function(module, kind, then), [memory])
    builder.ret_void()
    return llvm.parse_assembly(str(module))


def _from_c(builder: Any, kind: Any, value: Any) -> Any:
    if not isinstance(kind, types.Array):
        return builder.sext(value, _WORD) if kind == types.int64 else value
    context = frontend.context()
    array = context.make_array(kind)(context, builder)
    length = builder.zext(cgutils.is_not_null(builder, value), _WORD)
    size = _WORD(context.get_abi_sizeof(array.data.type.pointee))
    populate_array(array, builder.bitcast(value, array.data.type), [length], [size], size, None)
    return array._getvalue()
