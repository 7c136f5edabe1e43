"""The functions that are compiled straight to LLVM's instructions: `clear`, and those of `simd`."""

from collections.abc import Callable
from functools import cache
from typing import Any, Final

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from starloop.fsw.jit import simd
from starloop.fsw.jit.records import clear

_VECTOR: Final = ir.VectorType(ir.DoubleType(), simd.WIDTH)
_INDEX: Final = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES: Final = _LanesType()


@cache
def register() -> None:
    register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
    number, index = types.float64, types.intp
    _define(clear, _clear, lambda record: None if record.has_spans else types.void(record))
    _define(simd.load, _load, lambda matrix, i, j: _LANES(matrix, index, index))
    _define(simd.store, _store, lambda matrix, i, j, v: types.void(matrix, index, index, _LANES))
    _define(simd.splat, _splat, lambda k: _LANES(number))
    _define(simd.scaled, _scaled, lambda k, v: _LANES(number, _LANES))
    _define(simd.plus_scaled, _plus_scaled, lambda u, k, v: _LANES(_LANES, number, _LANES))


def _define(function: Any, emit: Callable[..., Any], signature: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: signature)
    lower_builtin(function, types.VarArg(types.Any))(emit)


def _clear(_: Any, builder: Any, signature: Any, arguments: Any) -> None:
    cgutils.memset(builder, arguments[0], cgutils.intp_t(signature.args[0].size), 0)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    first = cgutils.get_item_pointer(context, builder, signature.args[0], array, arguments[1:3])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)


def _splat(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, simd.WIDTH)(None))


def _scaled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fmul(_splat(context, builder, signature, arguments), arguments[1])


def _plus_scaled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fadd(arguments[0], _scaled(context, builder, signature, arguments[1:]))
