"""Records as numba's types, where the field of a span has the type of its array."""

from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, typeof
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array, record_getattr

from starloop.fsw.jit.records import is_span


class RecordType(types.Record):  # type: ignore[misc]
    """It has the name of its class, where numba's own would spell out every field."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        fields = [
            (name, {"type": _of_dtype(kind), "offset": offset})
            for name, (kind, offset, *_) in (dtype.fields or {}).items()
        ]
        self.fields, self._dtype = dict(self._normalize_fields(fields)), dtype
        self.size, self.bitwidth, self.aligned = dtype.itemsize, 8 * dtype.itemsize, True
        self.has_spans = any(
            type(field.type) is types.Array or getattr(field.type, "has_spans", False)
            for field in self.fields.values()
        )
        types.Type.__init__(self, dtype.type.__name__)

    @property
    def key(self) -> np.dtype[Any]:
        return self._dtype

    dtype = key

    def can_convert_to(self, *_: Any) -> None:
        """numba would let a record stand for any other with the same first fields."""

    def __repr__(self) -> str:
        return str(self.name)


def type_of(example: Any) -> Any:
    if isinstance(example, np.void):
        return _of_dtype(example.dtype)
    if isinstance(example, np.ndarray) and example.dtype.names:
        flags = example.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return types.Array(_of_dtype(example.dtype), example.ndim, layout, not flags.writeable)
    return typeof(example)


@cache
def _of_dtype(dtype: np.dtype[Any]) -> Any:
    if is_span(dtype):
        return types.Array(_of_dtype(dtype["element"].base), dtype["element"].ndim, "C")
    if dtype.shape:
        return types.NestedArray(_of_dtype(dtype.base), dtype.shape)
    return RecordType(dtype) if dtype.names else from_dtype(dtype)


register_model(RecordType)(models.RecordModel)


@lower_getattr_generic(RecordType)  # type: ignore[untyped-decorator]
def _get_field(context: Any, builder: Any, owner: Any, record: Any, name: str) -> Any:
    kind, word = owner.typeof(name), cgutils.intp_t
    if type(kind) is not types.Array:
        return record_getattr(context, builder, owner, record, name)
    place = cgutils.get_record_member(builder, record, owner.offset(name), word)
    distance, *shape = (builder.load(cgutils.gep(builder, place, k)) for k in range(1 + kind.ndim))
    for constant in (distance, *shape):  # so that no store to an array makes LLVM read them again
        constant.set_metadata("invariant.load", builder.module.add_metadata([]))
    array = context.make_array(kind)(context, builder)
    first = builder.gep(builder.bitcast(place, cgutils.voidptr_t), [distance])
    size = word(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [*(builder.mul(size, columns) for columns in shape[1:]), size]
    populate_array(array, builder.bitcast(first, array.data.type), shape, strides, size, None)
    return array._getvalue()
