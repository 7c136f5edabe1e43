"""Reading the MCAP container: fast, and past cuts and damage, which the mcap package refuses."""

import copy
import io
import os
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import BinaryIO, Final, NamedTuple

import lz4.frame
import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC
from numpy.typing import NDArray

from starloop.bus.errors import InputError
from starloop.bus.spans import Ints, cut, gather

# Starloop writes chunks of 1 MiB. The limit keeps a false length from exhausting memory.
MAX_RECORD_BYTES: Final = 256 * 1024 * 1024

_PREFIX: Final = struct.Struct("<BQ")  # opcode, length
MESSAGE_HEAD: Final = np.dtype([
    ("opcode", "u1"), ("length", "<u8"), ("channel", "<u2"), ("sequence", "<u4"),
    ("log_ns", "<u8"), ("publish_ns", "<u8"),
])  # fmt: skip
_MESSAGE_INDEX: Final = struct.Struct("<BQ6x")  # the prefix; then pairs of time and offset
# In a smaller chunk the records are found more quickly than their index is read.
_INDEXED_BYTES: Final = 64 * 1024
_CHUNK: Final = struct.Struct("<QQQII")  # first and last time, size, CRC, length of a name
_CHUNK_INDEX: Final = struct.Struct("<QQQ8xI")  # first and last time, offset, length of a map
_MAP_ENTRY_BYTES: Final = 10  # a channel, and the offset of its index
_FOOTER: Final = struct.Struct("<BQQQI8s")  # the prefix, two offsets, CRC, magic
_UNREADABLE: Final = (
    ValueError, OverflowError, MemoryError, struct.error, zstandard.ZstdError, McapError,
    RuntimeError,  # of lz4
)  # fmt: skip


class Block(NamedTuple):
    """A stretch of messages: its earliest and latest log time, and where it starts."""

    first_ns: int
    last_ns: int
    offset: int
    channel_marks: bytes
    """The low byte of each of its channels; empty if they are not known."""

    def may_hold(self, channels: Iterable[int]) -> bool:
        return not self.channel_marks or any(c % 256 in self.channel_marks for c in channels)


class Records(NamedTuple):
    """The messages of one block, whose payloads lie in `data`, and the channels that it defines."""

    data: bytes
    channels: Ints
    times_ns: NDArray[np.uint64]
    starts: Ints
    ends: Ints
    topics: dict[int, str]
    # The payloads that any reader has asked for so far, and which those are.
    pieces: NDArray[np.object_]
    known: NDArray[np.bool_]

    def payloads(self, rows: Ints) -> NDArray[np.object_]:
        if len(new := rows[~self.known[rows]]):
            self.pieces[new], self.known[new] = (
                cut(self.data, self.starts[new], self.ends[new]),
                True,
            )
        return self.pieces[rows]


@dataclass(frozen=True)
class Index:
    topics: dict[int, str]
    blocks: list[Block]


class Container:
    """An MCAP file. `report` hears of each cut or damaged place, with its offset.

    It keeps the last `kept_blocks` blocks that it read, for readers that follow each other.
    """

    def __init__(self, path: Path, report: Callable[[str, int], None]) -> None:
        self._path, self._report = path, report
        self.kept_blocks = 0
        self._kept: dict[int, Records] = {}
        with self._open() as file:
            if not MCAP0_MAGIC.startswith(file.read(len(MCAP0_MAGIC))):
                raise InputError(f"{path}: is not an MCAP file")
            self._summary = _read_summary(file)

    @property
    def finished(self) -> bool:
        """Whether its writer closed it."""
        return self._summary is not None

    def metadata(self, name: str) -> dict[str, str] | None:
        with self._open() as file:
            for opcode, offset, length in self._walk(file, len(MCAP0_MAGIC)):
                if opcode == Opcode.METADATA:
                    try:
                        record = records.Metadata.read(_stream(file.read(length)))
                    except _UNREADABLE:
                        self._report("damaged", offset)
                        continue
                    if record.name == name:
                        return dict(record.metadata)
        return None

    @cached_property
    def index(self) -> Index:
        """The file's own index, or else one made by reading it through."""
        if self._summary and self._summary.blocks and self._summary.topics:
            return self._summary
        index = Index({}, [])
        for offset, found in self._blocks(len(MCAP0_MAGIC)):
            index.topics.update(found.topics)
            if len(times := found.times_ns[np.isin(found.channels, [*index.topics])]):
                marks = np.unique(found.channels).astype(np.uint8).tobytes()
                index.blocks.append(Block(int(times.min()), int(times.max()), offset, marks))
        return index

    def messages(self, start_ns: int | None) -> Iterator[tuple[Records, dict[int, str]]]:
        """The blocks from the first that reaches `start_ns`, each with all topics known so far."""
        known = self._summary.topics if self._summary else {}
        first: int | None = len(MCAP0_MAGIC)
        if start_ns is not None:
            known = self.index.topics
            offsets = (block.offset for block in self.index.blocks if block.last_ns >= start_ns)
            first = min(offsets, default=None)
        if first is not None:
            for _, found in self._blocks(first):
                known = known | found.topics if found.topics else known
                yield found, known

    def read(self, blocks: Iterable[Block]) -> Iterator[tuple[Records, dict[int, str]]]:
        """The same as `messages`, of some blocks of the index."""
        for block in blocks:
            for offset, found in islice(self._blocks(block.offset), 1):
                if offset == block.offset:  # or else it is damaged, and this is the next one
                    yield found, self.index.topics

    def copy(self) -> "Container":
        """A reader that shares only the index with this one."""
        other = copy.copy(self)
        other._kept = {}
        return other

    def _blocks(self, start: int) -> Iterator[tuple[int, Records]]:
        """The records of each chunk, or of a run of channels and messages outside any."""
        loose, loose_at = bytearray(), start
        with self._open() as file:
            for opcode, offset, length in self._walk(file, start):
                if opcode in (Opcode.CHANNEL, Opcode.MESSAGE):
                    loose_at = loose_at if loose else offset
                    loose += _PREFIX.pack(opcode, length) + file.read(length)
                if loose and (opcode == Opcode.CHUNK or len(loose) > _INDEXED_BYTES):
                    yield loose_at, self._split(bytes(loose), loose_at)
                    loose.clear()
                if opcode == Opcode.CHUNK and (found := self._chunk(file, offset, length)):
                    yield offset, found
        if loose:
            yield loose_at, self._split(bytes(loose), loose_at)

    def _chunk(self, file: BinaryIO, offset: int, length: int) -> Records | None:
        if found := self._kept.get(offset):
            return found
        try:
            data = self._expand(file.read(length))
        except _UNREADABLE:
            self._report("damaged", offset)
            return None
        found = self._kept[offset] = _indexed(file, data) or self._split(data, offset)
        while len(self._kept) > self.kept_blocks:
            del self._kept[next(iter(self._kept))]
        return found

    def _split(self, data: bytes, offset: int) -> Records:
        """Find the records by walking from each to the next."""
        places, topics, at = list[int](), dict[int, str](), 0
        # A recording without an index passes through this loop whole, hence the local names.
        unpack, prefix, size = _PREFIX.unpack_from, _PREFIX.size, len(data)
        message, shortest = int(Opcode.MESSAGE), MESSAGE_HEAD.itemsize - prefix
        try:
            while at < size:
                opcode, length = unpack(data, at)
                if (end := at + prefix + length) > size or (
                    opcode == message and length < shortest
                ):
                    raise ValueError("a record has a false length")
                if opcode == message:
                    places.append(at)
                elif opcode == Opcode.CHANNEL:
                    record = records.Channel.read(_stream(data[at + prefix : end]))
                    topics[record.id] = record.topic
                at = end
        except _UNREADABLE:
            self._report("damaged", offset)
        starts = np.array(places, np.int64)
        return _records(data, starts, gather(data, starts, MESSAGE_HEAD), topics)

    def _expand(self, chunk: bytes) -> bytes:
        _, _, size, crc, name_length = _CHUNK.unpack_from(chunk)
        compression = chunk[_CHUNK.size : _CHUNK.size + name_length]
        data = chunk[_CHUNK.size + name_length + 8 :]
        if compression == b"lz4" and size <= MAX_RECORD_BYTES:
            data = lz4.frame.LZ4FrameDecompressor().decompress(data, max_length=size)
        elif compression and size <= MAX_RECORD_BYTES:
            data = zstandard.ZstdDecompressor().stream_reader(data).read(size)
        if len(data) != size or (crc and zlib.crc32(data) != crc):
            raise ValueError("the chunk fails its check")
        return data

    def _walk(self, file: BinaryIO, offset: int) -> Iterator[tuple[int, int, int]]:
        """(opcode, offset, length) of each whole record, with the file at its content."""
        size = os.fstat(file.fileno()).st_size
        while offset + _PREFIX.size <= size:
            file.seek(offset)
            opcode, length = _PREFIX.unpack(file.read(_PREFIX.size))
            end = offset + _PREFIX.size + length
            if opcode == Opcode.DATA_END and length == 4:
                return
            # After a power cut a file may end in zeros, and no record has opcode 0.
            if opcode and length <= MAX_RECORD_BYTES and end <= size:
                yield opcode, offset, length
                offset = end
            elif (resume := _next_chunk(file, offset)) is not None:
                self._report("damaged", offset)
                offset = resume
            else:
                break
        self._report("damaged" if self.finished else "cut", offset)

    def _open(self) -> BinaryIO:
        try:
            return self._path.open("rb")
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}") from error


def _records(data: bytes, places: Ints, heads: NDArray[np.void], topics: dict[int, str]) -> Records:
    channels, ends = heads["channel"], places + _PREFIX.size + heads["length"].astype(np.int64)
    starts = places + MESSAGE_HEAD.itemsize
    times, uncut = heads["log_ns"].copy(), (np.empty(len(ends), object), np.zeros(len(ends), bool))
    return Records(data, channels.astype(np.int64), times, starts, ends, topics, *uncut)


def _indexed(file: BinaryIO, data: bytes) -> Records | None:
    """A chunk's messages by the index that follows it in the file.

    No checksum covers that index, so it counts only if its messages fill the chunk.
    """
    if len(data) < _INDEXED_BYTES:
        return None
    pairs = b""
    while len(head := file.read(_MESSAGE_INDEX.size)) == _MESSAGE_INDEX.size:
        opcode, length = _MESSAGE_INDEX.unpack(head)
        if opcode != Opcode.MESSAGE_INDEX or not 6 <= length <= len(data) - len(pairs):
            break
        pairs += file.read(length - 6)
    places = np.sort(np.frombuffer(pairs, "<i8", len(pairs) // 8)[1::2])
    if not len(places) or places[0] != 0 or places[-1] > len(data) - MESSAGE_HEAD.itemsize:
        return None
    heads = gather(data, places, MESSAGE_HEAD)
    found = _records(data, places, heads, {})
    fills = np.array_equal(found.ends, np.append(places[1:], len(data)))
    messages = (heads["opcode"] == int(Opcode.MESSAGE)) & (found.starts <= found.ends)
    return found if fills and messages.all() else None


def _next_chunk(file: BinaryIO, after: int) -> int | None:
    """Where the next chunk starts, found by the name of its compression."""
    mark, step = b"\x04\0\0\0zstd", 1 << 20
    lead = _PREFIX.size + _CHUNK.size - 4
    position = file.seek(after + lead + 1)
    while len(data := file.read(step + len(mark))) >= len(mark):
        at = data.find(mark)
        while at >= 0:
            start = file.seek(position + at - lead)
            if file.read(1)[0] == Opcode.CHUNK:
                return start
            at = data.find(mark, at + 1)
        position = file.seek(position + step)
    return None


def _read_summary(file: BinaryIO) -> Index | None:
    """None if the file has no footer; an empty index if it has no summary that can be trusted."""
    footer_at = os.fstat(file.fileno()).st_size - _FOOTER.size
    if footer_at < len(MCAP0_MAGIC):
        return None
    file.seek(footer_at)
    footer = file.read(_FOOTER.size)
    opcode, _, start, _, crc, magic = _FOOTER.unpack(footer)
    if opcode != Opcode.FOOTER or magic != MCAP0_MAGIC:
        return None
    index = Index({}, [])
    if not 0 < start < footer_at or footer_at - start > MAX_RECORD_BYTES:
        return index
    file.seek(start)
    data, at = file.read(footer_at - start), 0
    if crc and zlib.crc32(footer[:-12], zlib.crc32(data)) != crc:
        return index
    try:
        while at < len(data):
            opcode, length = _PREFIX.unpack_from(data, at)
            at += _PREFIX.size
            if opcode == Opcode.CHUNK_INDEX:
                first_ns, last_ns, offset, size = _CHUNK_INDEX.unpack_from(data, at)
                entries = at + _CHUNK_INDEX.size
                marks = data[entries : entries + min(size, length) : _MAP_ENTRY_BYTES]
                index.blocks.append(Block(first_ns, last_ns, offset, marks))
            elif opcode == Opcode.CHANNEL:
                channel = records.Channel.read(_stream(data[at : at + length]))
                index.topics[channel.id] = channel.topic
            at += length
    except _UNREADABLE:
        return Index({}, [])
    return index


def _stream(data: bytes) -> ReadDataStream:
    return ReadDataStream(io.BytesIO(data))
