"""One block of memory for a record and all its spans."""

from collections.abc import Mapping
from functools import cache
from typing import Any, Final, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from starloop.fsw.jit.records import Integers, Record, bytes_around, is_span

R = TypeVar("R", bound=Record)
Shapes = Mapping[str, int | tuple[int, int]]
_CACHE_LINE: Final = 64


def new_block(kind: type[R], shapes: Shapes) -> R:
    """A record of zeros, followed by the arrays of its spans.

    `shapes` has each span's shape by its dotted path, such as `bank.filters.cov`.
    """
    places: list[tuple[int, int, int, int]] = []
    end = _place(kind.dtype, 0, "", shapes, places, kind.dtype.itemsize)
    block = aligned_zeros(-(-end // 8), np.dtype(np.int64))
    for at, *fields in places:
        block[at // 8 : at // 8 + 3] = fields
    return cast(R, block[: kind.dtype.itemsize // 8].view(kind.dtype)[0])


def under(path: str, shapes: Shapes) -> Shapes:
    """The shapes of a record's spans, for when that record is the field `path` of another."""
    return {f"{path}.{name}": shape for name, shape in shapes.items()}


def words_of(record: Record) -> Integers:
    """The whole block that starts with this record, as 64-bit words."""
    block, start = bytes_around(np.asarray(record))
    return block[start : start + len(block) - _CACHE_LINE].view(np.int64)


def aligned_zeros(count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros that start on a cache line."""
    raw = np.zeros(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + count * dtype.itemsize].view(dtype)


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
        if is_span(kind):
            found.append((path + name, kind["element"].base, offset))
        else:
            found += [
                (n, element, offset + at) for n, element, at in _spans(kind, f"{path}{name}.")
            ]
    return found
