"""A kernel as a built-in function of Python, which needs nothing of numba when it runs."""

from typing import Any, Final

from llvmlite import ir
from numba.core import cgutils, types

from starloop.fsw.maths.compiler import frontend

_OBJECT: Final = cgutils.voidptr_t
_WORD: Final = cgutils.intp_t
# Places in numpy's objects, counted in words after Python's header. They are part of numpy's ABI.
_HEADER_WORDS: Final = object.__basicsize__ // (_WORD.width // 8)
_ARRAY_DATA, _ARRAY_SHAPE, _ARRAY_STRIDES, _RECORD_DATA = 0, 2, 3, 1


def module_of(routine: frontend.Routine, name: str) -> Any:
    """IR with the function `name`, by Python's convention METH_FASTCALL."""
    program = frontend.Program()
    kind = ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT.as_pointer(), _WORD])
    entry = ir.Function(program.module, kind, name)
    builder, context = ir.IRBuilder(entry.append_basic_block()), frontend.context()
    python = context.get_python_api(builder)
    arguments = [
        _unboxed(builder, python, kind, builder.load(builder.gep(entry.args[1], [_WORD(k)])))
        for k, kind in enumerate(routine.signature.args)
    ]
    with builder.if_then(python.c_api_error(), likely=False):
        builder.ret(_OBJECT(None))
    result = program.call(builder, routine, arguments)
    builder.ret(_boxed(builder, python, routine.signature.return_type, result))
    return program.link()


def _unboxed(builder: Any, python: Any, kind: Any, value: Any) -> Any:
    context = frontend.context()

    def field(place: int, pointee: Any) -> Any:
        words = builder.bitcast(value, pointee.as_pointer().as_pointer())
        return builder.load(builder.gep(words, [_WORD(_HEADER_WORDS + place)]))

    if isinstance(kind, types.Record):
        return field(_RECORD_DATA, context.get_data_type(kind))
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        array.data = field(_ARRAY_DATA, array.data.type.pointee)
        array.itemsize = _WORD(context.get_abi_sizeof(array.data.type.pointee))
        array.shape = builder.load(field(_ARRAY_SHAPE, array.shape.type))
        array.strides = builder.load(field(_ARRAY_STRIDES, array.strides.type))
        array.nitems = _WORD(1)
        for size in cgutils.unpack_tuple(builder, array.shape, kind.ndim):
            array.nitems = builder.mul(array.nitems, size)
        return array._getvalue()
    if isinstance(kind, types.Float):
        return context.cast(builder, python.float_as_double(value), types.float64, kind)
    if isinstance(kind, types.Integer):
        return context.cast(builder, python.long_as_longlong(value), types.int64, kind)
    if isinstance(kind, types.Boolean):
        return cgutils.is_true(builder, python.object_istrue(value))
    raise TypeError(f"a kernel takes arrays, records and numbers, not {kind}")


def _boxed(builder: Any, python: Any, kind: Any, value: Any) -> Any:
    cast = frontend.context().cast
    if isinstance(kind, types.BaseTuple):
        whole = python.tuple_new(len(kind))
        for k, part in enumerate(kind):
            item = _boxed(builder, python, part, builder.extract_value(value, k))
            python.tuple_setitem(whole, k, item)
        return whole
    if isinstance(kind, types.Float):
        return python.float_from_double(cast(builder, value, kind, types.float64))
    if isinstance(kind, types.Integer):
        return python.long_from_longlong(cast(builder, value, kind, types.int64))
    if isinstance(kind, types.Boolean):
        return python.bool_from_bool(value)
    if kind == types.none:
        return python.make_none()
    raise TypeError(f"a kernel returns numbers or tuples of them, not {kind}")
