"""Eight floats as one SIMD value, for the row operations of the filters.

A filter's size is known only at run time, and there LLVM's own vectoriser costs more than it
saves on rows this short. Rows are padded to a multiple of WIDTH. These work only in kernels.
"""

from collections.abc import Callable
from typing import Any, Final

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

WIDTH: Final = 8
Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, arguments: Any) -> Any:
    array = context.make_array(kind)(context, builder, arguments[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, arguments[1:3])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, matrix, arguments), align=8)

    return _LANES(matrix, types.intp, types.intp), emit


def _store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, matrix, arguments), align=8)

    return types.void(matrix, types.intp, types.intp, _LANES), emit


def _scaled(_: Any, factor: Any, value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.fmul(_broadcast(builder, arguments[0]), arguments[1])

    return _LANES(types.float64, _LANES), emit


def _plus_scaled(_: Any, total: Any, factor: Any, value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        term = builder.fmul(_broadcast(builder, arguments[1]), arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], term, flags=["contract"])

    return _LANES(_LANES, types.float64, _LANES), emit


# load(matrix, row, column) and store(matrix, row, column, lanes) cover WIDTH columns from there.
load: Callable[[Any, int, int], Lanes] = intrinsic(_load)
store: Callable[[Any, int, int, Lanes], None] = intrinsic(_store)
scaled: Callable[[float, Lanes], Lanes] = intrinsic(_scaled)
plus_scaled: Callable[[Lanes, float, Lanes], Lanes] = intrinsic(_plus_scaled)
