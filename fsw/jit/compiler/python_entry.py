"""A kernel as a built-in function of Python, which needs nothing of numba when it runs."""

from functools import partial
from typing import Any, Final

from llvmlite import ir
from numba.core import cgutils, types

from starloop.fsw.jit.compiler import frontend

_OBJECT: Final = cgutils.voidptr_t
_WORD: Final = cgutils.intp_t
_INT: Final = cgutils.int32_t
# Places in numpy's objects, counted in words after Python's header. They are part of numpy's ABI.
_HEADER_WORDS: Final = object.__basicsize__ // (_WORD.width // 8)
_TYPE, _RECORD_DATA, _RECORD_DTYPE = -1, 1, 2
_DATA, _NDIM, _SHAPE, _STRIDES, _, _DTYPE, _FLAGS = range(7)
_ROW_ORDER, _COLUMN_ORDER, _WRITEABLE = 0x1, 0x2, 0x400


def module_of(routine: frontend.Routine, name: str) -> Any:
    """IR with the function `name`, by Python's convention METH_FASTCALL.

    Its `self` is a tuple of the class and the dtype of each argument, and then what it returns if
    the arguments are of other kinds.
    """
    program, kinds = frontend.Program(), routine.signature.args
    prototype = ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT.as_pointer(), _WORD])
    entry = ir.Function(program.module, prototype, name)
    builder, (expected, given, count) = ir.IRBuilder(entry.append_basic_block()), entry.args
    python, arguments = frontend.context().get_python_api(builder), []

    def require(found: Any, wanted: Any) -> None:
        with builder.if_then(builder.icmp_unsigned("!=", found, wanted), likely=False):
            python.incref(refusal := python.tuple_getitem(expected, 2 * len(kinds)))
            builder.ret(refusal)

    require(count, _WORD(len(kinds)))
    for k, kind in enumerate(kinds):
        value = builder.load(builder.gep(given, [_WORD(k)]))
        field = partial(_field, builder, value)
        require(field(_TYPE, _OBJECT), python.tuple_getitem(expected, 2 * k))
        if isinstance(kind, types.Array):
            require(field(_NDIM, _INT), _INT(kind.ndim))
            mask, flags = _layout(kind)
            require(builder.and_(field(_FLAGS, _INT), _INT(mask)), _INT(flags))
        if isinstance(kind, types.Array | types.Record):
            dtype = field(_DTYPE if isinstance(kind, types.Array) else _RECORD_DTYPE, _OBJECT)
            require(_equal(builder, dtype, python.tuple_getitem(expected, 2 * k + 1)), _INT(1))
        arguments.append(_unboxed(builder, python, kind, value))
    with builder.if_then(python.c_api_error(), likely=False):
        builder.ret(_OBJECT(None))
    result = program.call(builder, routine, arguments)
    builder.ret(_boxed(builder, python, routine.signature.return_type, result))
    return program.link()


def _field(builder: Any, value: Any, place: int, kind: Any) -> Any:
    word = builder.gep(builder.bitcast(value, _WORD.as_pointer()), [_WORD(_HEADER_WORDS + place)])
    return builder.load(builder.bitcast(word, kind.as_pointer()))


def _layout(kind: Any) -> tuple[int, int]:
    """The flags that matter, and their values. A single row is in both orders."""
    mask = _ROW_ORDER | _WRITEABLE | _COLUMN_ORDER * (kind.layout != "C")
    order = {"C": _ROW_ORDER, "F": _COLUMN_ORDER, "A": 0}[kind.layout]
    return mask, order | _WRITEABLE * kind.mutable


def _equal(builder: Any, first: Any, second: Any) -> Any:
    prototype = ir.FunctionType(_INT, [_OBJECT, _OBJECT, _INT])
    compare = cgutils.get_or_insert_function(builder.module, prototype, "PyObject_RichCompareBool")
    return builder.call(compare, [first, second, _INT(2)])  # Py_EQ


def _unboxed(builder: Any, python: Any, kind: Any, value: Any) -> Any:
    context, field = frontend.context(), partial(_field, builder, value)
    if isinstance(kind, types.Record):
        return field(_RECORD_DATA, context.get_value_type(kind))
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        array.data = field(_DATA, array.data.type)
        array.itemsize = _WORD(context.get_abi_sizeof(array.data.type.pointee))
        array.shape = builder.load(field(_SHAPE, array.shape.type.as_pointer()))
        array.strides = builder.load(field(_STRIDES, array.strides.type.as_pointer()))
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
