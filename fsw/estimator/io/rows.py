"""Records that hold only floats, seen as the rows of a plain matrix."""

from typing import Any

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.jit import Records


def as_matrix(records: Records) -> Floats:
    return records.view(np.float64).reshape(len(records), -1)


def columns_of(dtype: np.dtype[Any]) -> dict[str, Any]:
    """For each field, its index in a row, or its slice if it is a list."""
    places: dict[str, Any] = {}
    for name, (kind, offset, *_) in (dtype.fields or {}).items():
        first = offset // 8
        places[name] = slice(first, first + kind.shape[0]) if kind.shape else first
    return places
