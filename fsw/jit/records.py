"""The records of compiled code, each declared once as a class from which its dtype follows.

    class Track(Record):
        end: int
        mount: Annotated[Floats, 4]  # an array of a fixed size
        samples: Array[Sample]  # a span

A span is an array that is sized at run time, by `block.new_block`. Its size is no part of the
record's type, so a new scenario compiles nothing. It is found by its distance from its field, so a
block holds no pointer and can be moved.
"""

import inspect
from collections.abc import Iterator
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Generic,
    Self,
    TypeVar,
    cast,
    get_args,
    get_origin,
    overload,
)

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats

T = TypeVar("T")

if TYPE_CHECKING:
    # To mypy a record has its fields, and none of the attributes of a numpy scalar.
    _Element = object

    class Array(np.ndarray[Any, Any], Generic[T]):
        """A numpy array whose elements mypy knows. With the name of a field it gives a column."""

        @overload  # type: ignore[override]
        def __getitem__(self, index: int | np.integer[Any], /) -> T: ...
        @overload
        def __getitem__(self, index: slice | NDArray[Any], /) -> "Array[T]": ...
        @overload
        def __getitem__(self, index: str | list[str] | tuple[Any, ...], /) -> Any: ...
        def __getitem__(self, index: Any, /) -> Any: ...
        def __iter__(self) -> Iterator[T]: ...  # type: ignore[override]

else:
    _Element = np.void

    class Array(Generic[T]):
        """Only for annotations: the arrays themselves are numpy's."""


Floats3 = Annotated[Floats, 3]
Floats4 = Annotated[Floats, 4]
Floats9 = Annotated[Floats, 9]
Matrix = Annotated[Floats, None, None]  # a span with rows and columns
Int32 = Annotated[int, np.int32]
Integers = NDArray[np.int64]
Bools = NDArray[np.bool_]


class Record(_Element):
    """An element of a structured array, laid out as a C struct. It is a view, and not a copy."""

    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = {name: dtype_of(hint) for name, hint in inspect.get_annotations(cls).items()}
        if taken := fields.keys() & {"base", "dtype", "grid", "new", "zeros"}:
            raise TypeError(f"{cls.__name__} cannot have a field called {taken.pop()}")
        cls.dtype = np.dtype((cls, _struct(fields)))
        for name, kind in fields.items():
            setattr(cls, name, _field(name, kind))

    @classmethod
    def zeros(cls, count: int) -> Array[Self]:
        return cast(Array[Self], np.zeros(count, cls.dtype))

    @classmethod
    def grid(cls, rows: int, columns: int) -> Array[Array[Self]]:
        return cast(Array[Array[Self]], np.zeros((rows, columns), cls.dtype))

    @classmethod
    def new(cls) -> Self:
        """One record of zeros. One with spans comes from `block.new_block` instead."""
        return cls.zeros(1)[0]

    if not TYPE_CHECKING:

        def __setattr__(self, name, value):
            self[name] = value


def is_span(kind: np.dtype[Any]) -> bool:
    return kind.names == ("place", "element")


def bytes_around(array: NDArray[Any]) -> tuple[NDArray[np.uint8], int]:
    """All the memory that an array is a view of, and where in it the array starts."""
    owner: Any = array
    while isinstance(owner.base, np.ndarray | np.void):
        owner = owner.base
    if not isinstance(owner, np.ndarray) or owner.dtype != np.uint8:
        raise TypeError("a record with spans must come from `new_block`, and cannot be copied")
    return owner, array.ctypes.data - owner.ctypes.data


def dtype_of(hint: Any) -> np.dtype[Any]:
    """Of a field with this annotation."""
    hint, *sizes = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    if hint != Floats and get_origin(hint) is not Array:
        plain: np.dtype[Any] = hint.dtype if issubclass(hint, Record) else np.dtype(hint)
        return np.dtype(sizes[0]) if sizes else plain
    element = dtype_of(float if hint == Floats else get_args(hint)[0])
    if sizes and None not in sizes:
        return np.dtype((element, tuple(sizes)))
    # A span's place is its distance, its rows and its columns. `element` takes no room.
    return np.dtype([("place", np.int64, 3), ("element", element, (0,) * max(len(sizes), 1))])


def _struct(fields: dict[str, np.dtype[Any]]) -> np.dtype[Any]:
    """numpy's own `align` forgets the alignment of a dtype that has a class."""
    offsets, end = [], 0
    for kind in fields.values():
        offsets.append(end + -end % _alignment(kind))
        end = offsets[-1] + kind.itemsize
    end += -end % max(map(_alignment, fields.values()))
    names, formats = list(fields), list(fields.values())
    return np.dtype(
        {"names": names, "formats": formats, "offsets": offsets, "itemsize": end}, align=True
    )


def _alignment(kind: np.dtype[Any]) -> int:
    inner = [_alignment(kind.base[name]) for name in kind.base.names or ()]
    return max(inner, default=kind.base.alignment)


def _field(name: str, kind: np.dtype[Any]) -> property:
    if is_span(kind):
        return property(lambda record: _spanned(record[name]))
    if kind.names or kind.shape:
        return property(lambda record: record[name])
    return property(lambda record: record[name].item())


def _spanned(span: Any) -> NDArray[Any]:
    place, element = span["place"], span.dtype["element"]
    (distance, *shape), (block, at) = place.tolist(), bytes_around(place)
    return np.ndarray(shape[: element.ndim], element.base, block, at + distance)


def clear(record: Record) -> None:
    """Set a record that has no spans to zeros. Compiled code may call this."""
    np.asarray(record)[()] = np.zeros((), record.dtype)


def joined(*parts: Array[T]) -> Array[T]:
    return cast(Array[T], np.concatenate(parts, dtype=parts[0].dtype))


def as_matrix(records: Array[Any]) -> Floats:
    """Records that hold only floats, as the rows of a plain matrix."""
    return records.view(np.float64).reshape(len(records), -1)


def columns_of(kind: type[Record]) -> dict[str, Any]:
    """For each field of such a record, its index in a row, or its slice if it is an array."""
    places: dict[str, Any] = {}
    for name, (field, offset, *_) in (kind.dtype.fields or {}).items():
        first = offset // 8
        places[name] = slice(first, first + field.shape[0]) if field.shape else first
    return places
