"""What follows the topic in a frame of the mesh: a bus payload, a list of them, or a Batch.

All three are msgpack. A payload is a map; the other two are arrays, and start with a mark.
"""

from typing import Any, Final

import msgpack
import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch

# msgpack never uses this byte.
_MARK: Final = b"\xc1"


def bundled(value: Any) -> bytes:
    return _MARK + bytes(msgpack.packb(value))


def unbundled(body: bytes) -> Any:
    return msgpack.unpackb(memoryview(body)[1:])


def batch_body(batch: Batch) -> bytes:
    columns, lengths = (
        {name: _flat(array) for name, array in arrays.items()}
        for arrays in (batch.columns, batch.lengths)
    )
    return bundled([batch.topic, columns, lengths])


def contents(body: bytes) -> Batch | list[bytes]:
    """The Batch or the payloads in a body."""
    if body[:1] != _MARK:
        return [body]
    items = unbundled(body)
    if not isinstance(items[0], str):
        return list(items)
    columns, lengths = ({name: _array(*flat) for name, flat in part.items()} for part in items[1:])
    return Batch(items[0], columns, lengths)


def _flat(array: NDArray[Any]) -> tuple[str, tuple[int, ...], Any]:
    return (
        array.dtype.str,
        array.shape,
        array.tolist() if array.dtype.hasobject else array.tobytes(),
    )


def _array(dtype: str, shape: list[int], data: Any) -> NDArray[Any]:
    if isinstance(data, list):
        return np.fromiter(data, object, len(data))
    # Copied, since numba would compile its kernels again for a read-only array.
    return np.frombuffer(data, dtype).reshape(shape).copy()
