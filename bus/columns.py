"""Payloads to columns, without making a Python object of every number.

All messages are read side by side, a field at a time in the table's order. One that is packed in
any other way, as with another order or a key of its own, is left to msgpack.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from msgpack import packb
from numpy.typing import NDArray

from starloop.bus import codec
from starloop.bus.batch import ABSENT, Batch, fields_of
from starloop.bus.codec import MalformedError, unpack, unpack_untrusted, validate
from starloop.bus.messages import Field, kind_of
from starloop.bus.packing import FEWEST_ROWS, FLOAT, INTEGERS
from starloop.bus.spans import Ints, gather

Mask = NDArray[np.bool_]

# Longer lists and further texts are left to msgpack, which bounds the work and the memory here.
_MOST_ITEMS: Final = 1024
_MOST_TEXTS: Final = 16
_MAP, _LIST, _TEXT, _FALSE, _LIST_16 = 0x80, 0x90, 0xA0, 0xC2, 0xDC


def decode_columns(topic: str, payloads: Sequence[bytes]) -> Batch:
    """The same batch as `Batch.from_messages` gives for the unpacked payloads."""
    batch, read = _read_usual(topic, payloads)
    others = np.flatnonzero(~read)
    return _with(batch, read, others, [unpack(payloads[row]) for row in others.tolist()])


def decode_valid(topic: str, payloads: Sequence[bytes]) -> tuple[Batch, Mask]:
    """The batch of the payloads that pass `validate`, and which those are."""
    kind, (batch, read) = kind_of(topic), _read_usual(topic, payloads, checked=True)
    assert kind
    others = {}
    for row in np.flatnonzero(~read).tolist():
        with contextlib.suppress(MalformedError):
            validate(kind, message := unpack_untrusted(payloads[row]))
            others[row] = message
    batch = _with(batch, read, np.array([*others], np.int64), [*others.values()])
    read[[*others]] = True
    return batch, read


def _with(batch: Batch, read: Mask, rows: Ints, messages: list[Any]) -> Batch:
    if not messages and read.any():
        return batch
    others = Batch.from_messages(batch.topic, messages)
    if not read.any():
        return others
    whole = Batch.join([batch, others]).take(np.argsort(np.r_[np.flatnonzero(read), rows]))
    whole.columns = {name: whole[name] for name in fields_of(batch.topic) if name in whole.columns}
    return whole


def _read_usual(topic: str, payloads: Sequence[bytes], checked: bool = False) -> tuple[Batch, Mask]:
    """The batch of the payloads that are packed as we would pack them, and which those are."""
    rows, read = np.arange(len(payloads)), np.zeros(len(payloads), bool)
    while len(rows) >= FEWEST_ROWS:
        reader = _Reader(payloads)
        batch = reader.read(topic)
        good = reader.good & _surely_valid(batch, reader.sizes) if checked else reader.good
        if good.all():
            read[rows] = True
            return batch, read
        # Once more without the others, which must not add a column or widen one.
        rows, payloads = rows[good], [payloads[row] for row in np.flatnonzero(good).tolist()]
    return Batch(topic, {}), read


def _surely_valid(batch: Batch, sizes: Ints) -> Mask:
    """The rows that are clear of each limit on values. `validate` judges the others."""
    good: Mask = (sizes <= codec.MAX_PAYLOAD_BYTES) & (abs(batch["t"]) <= codec.MAX_TIME_S)
    for name, column in batch.columns.items():
        if column.dtype.kind in "fi" and column.size:
            values = column.reshape(len(column), -1)
            if column.dtype.kind == "i":
                wrong = (values < -1) | (values >= codec.MAX_WHOLE)
            else:
                wrong = abs(values) >= codec.MAX_MAGNITUDE
            if wrong.any():
                good &= ~wrong.any(axis=1)
            if name in codec.NORMS:
                least, most, _ = codec.NORMS[name]
                with np.errstate(all="ignore"):
                    squares = np.einsum("ij,ij->i", values, values)
                    norm = np.sqrt(squares) if column.ndim > 1 else column
                    good &= ~((norm < least * (1 + 1e-9)) | (norm > most * (1 - 1e-9)))
    if stars := [batch.lengths[name] for name in codec.STAR_LISTS if name in batch.lengths]:
        good &= (stars[0] == stars[-1]) & (stars[0] % 3 == 0)
    return good


class _Reader:
    """A cursor in each payload. One that meets a surprise, or passes its end, is not `good`."""

    def __init__(self, payloads: Sequence[bytes]) -> None:
        self.sizes = np.fromiter(map(len, payloads), np.int64, len(payloads))
        # A cursor stops at its payload's end, and no single read is longer than this padding.
        self._data = np.frombuffer(b"".join([*payloads, bytes(9 * _MOST_ITEMS)]), np.uint8)
        self._ends = np.cumsum(self.sizes)
        self._at = self._ends - self.sizes
        self.good = np.ones(len(payloads), bool)

    def read(self, topic: str) -> Batch:
        batch, unread = Batch(topic, {}), self._data[self._at].astype(np.int64) - _MAP
        self.good &= unread < 16
        self._advance(self.good, 1)
        for name, spec in fields_of(topic).items():
            here = self._skip(packb(name), unread > 0)
            unread -= here
            if not spec.optional:
                self.good &= here
            if not spec.optional or here.any():
                self._read_field(batch, spec, here)
        self.good &= (unread == 0) & (self._at == self._ends)
        return batch

    def _read_field(self, batch: Batch, spec: Field, here: Mask) -> None:
        column: NDArray[Any]
        if spec.type in ("float", "int"):
            lengths = self._lengths(here) if spec.size else here.astype(np.int64)
            if spec.variable:
                batch.lengths[spec.name] = lengths
            elif spec.size:
                self._expect(here, lengths == spec.size)
            width = int(lengths.max()) if spec.variable else spec.size or 1
            read = self._floats if spec.type == "float" else self._integers
            column = read(np.minimum(lengths, width), width)
            column = column if spec.size else column[:, 0]
        elif spec.type == "bool" and not spec.size:
            marker = self._data[self._at]
            self._expect(here, marker | 1 == _FALSE + 1)
            self._advance(here, 1)
            column = here & (marker != _FALSE)
        else:
            column = self._texts(here)
        batch.columns[spec.name] = column

    def _expect(self, rows: Mask, condition: Mask) -> None:
        self.good &= condition | ~rows

    def _advance(self, rows: Mask, count: Ints | int) -> None:
        self._at += rows * count
        self.good &= self._at <= self._ends
        np.minimum(self._at, self._ends, out=self._at)

    def _skip(self, word: bytes, rows: Mask) -> Mask:
        """Pass a word in those of the rows that have it next, and return them."""
        found: Mask = rows & (gather(self._data, self._at, f"S{len(word)}") == word)
        self._advance(found, len(word))
        return found

    def _lengths(self, here: Mask) -> Ints:
        marker = self._data[self._at].astype(np.int64)
        lengths, long = marker - _LIST, here & (marker == _LIST_16)
        if long.any():
            lengths[long] = gather(self._data, self._at[long] + 1, ">u2")
        self._expect(here, (lengths >= 0) & (lengths < np.where(long, _MOST_ITEMS, 16)))
        self._advance(here, 1 + 2 * long)
        self._expect(here, self._at + lengths <= self._ends)
        return np.where(here & self.good, lengths, 0)

    def _floats(self, lengths: Ints, width: int) -> NDArray[np.float64]:
        if not width:
            return np.empty((len(lengths), 0))
        raw, shape = gather(self._data, self._at, f"V{9 * width}"), (len(lengths), width)
        wrong = raw.view(np.uint8)[::9].reshape(shape) != FLOAT
        column = np.ndarray(shape, ">f8", raw, 1, (9 * width, 9)).astype(np.float64)
        wrong |= np.isnan(column)  # in a column it would pass for an absent value
        if lengths.min() < width:
            beyond = np.arange(width) >= lengths[:, None]
            column[beyond], wrong[beyond] = np.nan, False
        if wrong.any():
            self.good &= ~wrong.any(axis=1)
        self._advance(self.good, 9 * lengths)
        return column

    def _integers(self, lengths: Ints, width: int) -> Ints:
        column = np.full((len(lengths), width), ABSENT["int"], np.int64)
        for place in range(width):
            rows = np.flatnonzero(lengths > place)
            at = self._at[rows]
            marker, sizes = self._data[at], np.zeros(len(lengths), np.int64)
            values = marker.view(np.int8).astype(np.int64)
            small, seen = values >= -32, np.bincount(marker, minlength=256)
            sizes[rows] = small
            for least, mark, code in INTEGERS:
                if mark and seen[mark[0]]:
                    some = np.flatnonzero(marker == mark[0])
                    values[some] = gather(self._data, at[some] + 1, code)
                    fits = values[some] >= min(least, 0)  # or it is over 2⁶³
                    sizes[rows[some]] = fits * (1 + np.dtype(code).itemsize)
            column[rows, place] = values
            self._expect(lengths > place, sizes > 0)
            self._advance(self.good, sizes)
        return column

    def _texts(self, here: Mask) -> NDArray[np.object_]:
        """Short texts of a few kinds, as are the reasons for something."""
        column, left = np.full(len(here), None, object), here & self.good
        for _ in range(_MOST_TEXTS):
            left &= self._data[self._at] & 0xE0 == _TEXT
            if not left.any():
                break
            start = self._at[np.argmax(left)]
            word = self._data[start : start + 1 + int(self._data[start]) - _TEXT].tobytes()
            found = self._skip(word, left)
            left &= ~found
            with contextlib.suppress(UnicodeDecodeError):
                column[found] = np.array(word[1:].decode(), object)
                here = here & ~found
        self.good &= ~here
        return column
