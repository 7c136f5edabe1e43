"""Bytes at many places of one buffer, read and written by numpy, which checks every bound."""

from typing import Any, Final

import numpy as np
from numpy.typing import DTypeLike, NDArray

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]

# Many stretches of one size are cut out together, if they are shorter than this.
_LONG: Final = 2048


def at_every_byte(buffer: bytes | Bytes, dtype: DTypeLike) -> NDArray[Any]:
    """A view whose element k is the value that starts at byte k."""
    count = max(len(buffer) - np.dtype(dtype).itemsize + 1, 0)
    return np.ndarray((count,), dtype, buffer, strides=(1,))


def gather(buffer: bytes | Bytes, places: Ints, dtype: DTypeLike) -> NDArray[Any]:
    # numpy copies raw bytes several times as fast as records with fields.
    raw: NDArray[Any] = at_every_byte(buffer, f"V{np.dtype(dtype).itemsize}")[places]
    return raw.view(dtype)


def scatter(buffer: Bytes, places: Ints, rows: Bytes) -> None:
    """Put each row of a matrix at its place."""
    raw = f"V{rows.shape[1]}"
    at_every_byte(buffer, raw)[places] = rows.view(raw)[:, 0]


def cut(buffer: bytes | Bytes, starts: Ints, ends: Ints) -> NDArray[np.object_]:
    """The stretches, each as a `bytes`."""
    pieces, sizes = np.empty(len(starts), object), np.minimum(ends - starts, _LONG)
    common = np.bincount(sizes, minlength=_LONG + 1) >= max(len(sizes) // 100, 32)
    common[[0, _LONG]] = False
    for size in np.flatnonzero(common).tolist():
        rows = np.flatnonzero(sizes == size)
        pieces[rows] = at_every_byte(buffer, f"V{size}")[starts[rows]].astype(object)
    rows, view = np.flatnonzero(~common[sizes]), np.frombuffer(buffer, np.uint8).data
    bounds = zip(starts[rows].tolist(), ends[rows].tolist(), strict=True)
    pieces[rows] = np.array([view[start:end].tobytes() for start, end in bounds], object)
    return pieces
