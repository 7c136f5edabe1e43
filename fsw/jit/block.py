"""Records whose arrays are sized at run time, yet lie with them in one block of memory.

An array's size is not part of its type, so a new scenario compiles nothing. It is found by its
distance from the field that stands for it, so the block holds no pointer and can be moved.
"""

import ctypes
import math
from collections.abc import Mapping
from functools import cache
from typing import Any, Final

import numpy as np

from starloop.fsw.jit import Record, Records, aligned_zeros, record_type

Shapes = Mapping[str, int | tuple[int, int]]
_CACHE_LINE: Final = 64


def span(element: Any, dimensions: int = 1) -> np.dtype[Any]:
    """The type of a field that stands for an array. `view` gives the array."""
    return record_type(offset=int, rows=int, columns=int, element=(element, (0,) * dimensions))


def view(field: Record) -> Any:
    """The array of a span. In Python it is good only for as long as its block is kept."""
    element = field.dtype["element"]
    shape = (int(field["rows"]), int(field["columns"]))[: element.ndim]
    size = math.prod(shape) * element.base.itemsize
    memory = (ctypes.c_char * size).from_address(_address(field) + int(field["offset"]))
    return np.ndarray(shape, element.base, memoryview(memory))


def allocate(dtype: np.dtype[Any], shapes: Shapes) -> Records:
    """An array of one zeroed record, followed by the arrays of its spans.

    `shapes` has each span's shape by its dotted path, such as `bank.filters.cov`.
    """
    places: list[tuple[int, int, int, int]] = []
    end = _place(dtype, 0, "", shapes, places, dtype.itemsize)
    block = aligned_zeros(-(-end // 8), np.dtype(np.int64))
    for at, *fields in places:
        block[at // 8 : at // 8 + 3] = fields
    return block[: dtype.itemsize // 8].view(dtype)


def under(path: str, shapes: Shapes) -> Shapes:
    """The shapes of a record's spans, for when that record is the field `path` of another."""
    return {f"{path}.{name}": shape for name, shape in shapes.items()}


def words_of(records: Records) -> Records:
    """All that `allocate` took, as 64-bit words."""
    assert records.base is not None
    start = records.ctypes.data - records.base.ctypes.data
    words: Records = records.base[start : start + records.base.nbytes - _CACHE_LINE]
    return words.view(np.int64)


def _place(
    dtype: np.dtype[Any], at: int, path: str, shapes: Shapes, places: list[Any], end: int
) -> int:
    """Put the spans of the record at `at` after `end`, and return the new end."""
    for name, element, offset in _spans(dtype, path):
        shape = shapes[name]
        rows, columns = shape if isinstance(shape, tuple) else (shape, 1)
        start = end + (-end % _CACHE_LINE if rows * columns else 0)
        places.append((at + offset, start - at - offset, rows, columns))
        end = start + rows * columns * element.itemsize
        for row in range(rows if _spans(element, "") else 0):
            end = _place(element, start + row * element.itemsize, f"{name}.", shapes, places, end)
    return end


@cache
def _spans(dtype: np.dtype[Any], path: str) -> list[tuple[str, np.dtype[Any], int]]:
    """The path, the element and the offset of each."""
    found = []
    for name, (kind, offset, *_) in (dtype.fields or {}).items():
        if kind.names and "element" in kind.names:
            found.append((path + name, kind["element"].base, offset))
        else:
            found += [
                (n, element, offset + at) for n, element, at in _spans(kind, f"{path}{name}.")
            ]
    return found


def _address(record: Record) -> int:
    return int(np.frombuffer(record.data, np.uint8).ctypes.data)
