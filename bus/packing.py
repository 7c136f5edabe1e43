"""Columns to payloads, without making a Python object of every number.

Each field is packed for all messages at once, as matrices of bytes, which are then put in place.
"""

from collections.abc import Mapping
from typing import Any, Final

import numpy as np
from msgpack import Packer, packb
from numpy.typing import NDArray

from starloop.bus.batch import Batch, fields_of, is_absent
from starloop.bus.codec import pack
from starloop.bus.spans import Bytes, Ints, at_every_byte, cut, scatter

# Below this, msgpack itself is quicker.
FEWEST_ROWS: Final = 64
FLOAT: Final = 0xCB
# msgpack's forms of a whole number: the least that takes each, its marker, and what follows that.
INTEGERS: Final = (
    (-(2**63), b"\xd3", ">i8"), (-(2**31), b"\xd2", ">i4"), (-(2**15), b"\xd1", ">i2"),
    (-(2**7), b"\xd0", ">i1"), (-32, b"", ">i1"), (2**7, b"\xcc", ">u1"), (2**8, b"\xcd", ">u2"),
    (2**16, b"\xce", ">u4"), (2**32, b"\xcf", ">u8"),
)  # fmt: skip
_LEAST: Final = np.array([least for least, _, _ in INTEGERS])
_INTEGER_BYTES: Final = np.array([len(m) + np.dtype(code).itemsize for _, m, code in INTEGERS])
_ALL: Final = slice(None)

_Rows = Ints | slice


def pack_columns(
    batch: Batch, absent: Mapping[str, NDArray[np.bool_]] | None = None
) -> NDArray[np.object_]:
    """The bytes that `pack` gives for each of the batch's messages.

    `absent` names further rows that lack a field, even a required one.
    """
    if not absent and (batch.originals is not None or len(batch) < FEWEST_ROWS):
        return np.fromiter(map(pack, batch.messages()), object, len(batch))
    columns, counts = [], np.zeros(len(batch), np.int64)
    for name, spec in fields_of(batch.topic).items():
        if name in batch.columns:
            lacking = (absent or {}).get(name, np.zeros(len(batch), bool))
            if spec.optional:
                lacking = lacking | _lacks(batch[name], batch.lengths.get(name))
            counts += ~lacking
            if not lacking.all():
                columns.append((spec, np.flatnonzero(~lacking) if lacking.any() else _ALL))
    draft = _Draft(len(batch))
    draft.add_words(_ALL, b"", counts, [*map(Packer().pack_map_header, range(len(columns) + 1))])
    for spec, rows in columns:
        key, column, lengths = (
            packb(spec.name),
            batch[spec.name][rows],
            batch.lengths.get(spec.name),
        )
        if spec.choices and column.dtype.kind == "i":
            draft.add_words(rows, key, column, [*map(packb, spec.choices)])
        else:
            draft.add_field(rows, key, column, None if lengths is None else lengths[rows])
    return draft.payloads()


def _lacks(column: NDArray[Any], lengths: Ints | None) -> NDArray[np.bool_]:
    """`is_absent` of each row."""
    lacking = np.zeros(len(column), bool)
    if column.dtype == object:
        lacking[:] = [is_absent(value) for value in column.tolist()]
    elif column.ndim == 1:
        lacking = column == -1 if column.dtype.kind == "i" else column != column
    elif column.shape[1]:
        lacking = (column[:, 0] != column[:, 0]) & (True if lengths is None else lengths > 0)
    return lacking


class _Draft:
    """Messages that grow at their ends. A piece is its rows, its offset in each, and its bytes."""

    def __init__(self, count: int) -> None:
        self._sizes, self._numbers = np.zeros(count, np.int64), np.arange(count)
        self._pieces: list[tuple[_Rows, Ints, Bytes]] = []

    def add_field(
        self, rows: _Rows, key: bytes, column: NDArray[Any], lengths: Ints | None
    ) -> None:
        kind, width = column.dtype.kind, column.shape[-1]
        if kind == "b" and column.ndim == 1:
            self._append(rows, _marked(key, column.astype(np.uint8) + 0xC2))
        elif kind == "f" and column.ndim == 1:
            self._append(rows, _floats(key, column[:, None]))
        elif kind == "i" and column.ndim == 1:
            forms = _forms(column)
            self._put_integers(self._numbers[rows], self._sizes[rows], key, column, forms)
            self._sizes[rows] += len(key) + _INTEGER_BYTES[forms]
        elif kind == "f" and column.ndim == 2:
            for length, some in [(width, _ALL)] if lengths is None else _groups(lengths):
                lead = key + Packer().pack_array_header(length)
                self._append(self._among(rows, some), _floats(lead, column[some, :length]))
        elif kind == "i" and column.ndim == 2:
            lengths = np.full(len(column), width) if lengths is None else lengths
            self.add_words(rows, key, lengths, [*map(Packer().pack_array_header, range(width + 1))])
            self._add_integer_lists(rows, column, lengths)
        else:
            values = column.tolist()
            if lengths is not None:
                values = [row[:length] for row, length in zip(values, lengths, strict=True)]
            packed = np.fromiter(map(Packer().pack, values), object, len(values))
            for size, some in _groups(np.fromiter(map(len, packed), np.int64, len(packed))):
                joined = np.frombuffer(b"".join(packed[some].tolist()), f"V{size}")
                self._append(self._among(rows, some), _marked(key, joined))

    def add_words(self, rows: _Rows, key: bytes, choices: Ints, words: list[bytes]) -> None:
        """Give each row the word that it chooses."""
        for size, some in _groups(np.array([*map(len, words)])[choices]):
            table = np.array([key + word for word in words], f"S{len(key) + size}")
            chosen = table[choices[some]]
            self._append(self._among(rows, some), chosen.view(np.uint8).reshape(len(chosen), -1))

    def payloads(self) -> NDArray[np.object_]:
        ends = np.cumsum(self._sizes)
        starts, buffer = ends - self._sizes, np.empty(self._sizes.sum(), np.uint8)
        for rows, offsets, piece in self._pieces:
            scatter(buffer, starts[rows] + offsets, piece)
        if len(ends) and (self._sizes == ends[0]).all():
            return buffer.view(f"V{ends[0]}").astype(object)
        return cut(buffer, starts, ends)

    def _among(self, rows: _Rows, some: _Rows) -> _Rows:
        return rows if some is _ALL else self._numbers[rows][some]

    def _append(self, rows: _Rows, piece: Bytes) -> None:
        self._pieces.append((rows, self._sizes[rows].copy(), piece))
        self._sizes[rows] += piece.shape[1]

    def _add_integer_lists(self, rows: _Rows, column: Ints, lengths: Ints) -> None:
        values = column[np.arange(column.shape[1]) < lengths[:, None]]
        forms, ends = _forms(values), np.cumsum(lengths)
        before = np.concatenate([[0], np.cumsum(_INTEGER_BYTES[forms])])
        firsts = before[ends - lengths]
        offsets = np.repeat(self._sizes[rows] - firsts, lengths) + before[:-1]
        self._put_integers(np.repeat(self._numbers[rows], lengths), offsets, b"", values, forms)
        self._sizes[rows] += before[ends] - firsts

    def _put_integers(self, rows: Ints, at: Ints, key: bytes, values: Ints, forms: Ints) -> None:
        for form, some in _groups(forms):
            _, marker, code = INTEGERS[form]
            piece = _marked(key + marker, values[some].astype(code))
            self._pieces.append((rows[some], at[some].copy(), piece))


def _forms(values: Ints) -> Ints:
    return _LEAST.searchsorted(values, "right") - 1


def _groups(labels: Ints) -> list[tuple[int, _Rows]]:
    if len(labels) and (labels == labels[0]).all():
        return [(int(labels[0]), _ALL)]
    used = np.bincount(labels).nonzero()[0].tolist()
    return [(label, (labels == label).nonzero()[0]) for label in used]


def _repeated(template: bytes, count: int) -> Bytes:
    return np.frombuffer(bytearray(template) * count, np.uint8).reshape(count, len(template))


def _marked(lead: bytes, values: NDArray[Any]) -> Bytes:
    piece = _repeated(lead + bytes(values.itemsize), len(values))
    at_every_byte(piece.ravel(), values.dtype)[len(lead) :: piece.shape[1]] = values
    return piece


def _floats(lead: bytes, values: NDArray[Any]) -> Bytes:
    piece = _repeated(lead + bytes([FLOAT, *[0] * 8]) * values.shape[1], len(values))
    if values.size:
        np.ndarray(values.shape, ">f8", piece, len(lead) + 1, (piece.shape[1], 9))[:] = values
    return piece
