"""Reading the MCAP container: fast, and past cuts and damage, which the mcap package refuses."""

import io
import os
import struct
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, Final, NamedTuple

import lz4.frame
import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC

from starloop.bus.errors import InputError

# Starloop writes chunks of 1 MiB. The limit keeps a false length from exhausting memory.
MAX_RECORD_BYTES: Final = 256 * 1024 * 1024

_PREFIX: Final = struct.Struct("<BQ")  # opcode, length
_MESSAGE: Final = struct.Struct("<BQH4xQ8x")  # the prefix, channel, log time
_CHUNK: Final = struct.Struct("<QQQII")  # first and last time, size, CRC, length of a name
_CHUNK_INDEX: Final = struct.Struct("<QQQ")  # first and last time, offset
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


@dataclass(frozen=True)
class Index:
    topics: dict[int, str]
    blocks: list[Block]


class Container:
    """An MCAP file. `report` hears of each cut or damaged place, with its offset."""

    def __init__(self, path: Path, report: Callable[[str, int], None]) -> None:
        self._path, self._report = path, report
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
        for offset, data in self._blocks(len(MCAP0_MAGIC)):
            if times := [time for _, time, _ in self._split(data, offset, index.topics, None)]:
                index.blocks.append(Block(min(times), max(times), offset))
        return index

    def messages(
        self, topics: Collection[str] | None, start_ns: int | None
    ) -> Iterator[list[tuple[str, int, bytes]]]:
        """Lists of (topic, log time, payload), from the first block that reaches `start_ns`."""
        known = self._summary.topics if self._summary else {}
        first: int | None = len(MCAP0_MAGIC)
        if start_ns is not None:
            known = self.index.topics
            offsets = (block.offset for block in self.index.blocks if block.last_ns >= start_ns)
            first = min(offsets, default=None)
        if first is not None:
            wanted = {id_: name for id_, name in known.items() if topics is None or name in topics}
            for offset, data in self._blocks(first):
                yield self._split(data, offset, wanted, topics)

    def _split(
        self, data: bytes, offset: int, wanted: dict[int, str], topics: Collection[str] | None
    ) -> list[tuple[str, int, bytes]]:
        """The wanted messages of one block. Channels that it defines are added to `wanted`."""
        found: list[tuple[str, int, bytes]] = []
        # Everything that a ground tool reads passes through this loop, hence the local names.
        unpack, topic_of, keep = _MESSAGE.unpack_from, wanted.get, found.append
        message, prefix, header = int(Opcode.MESSAGE), _PREFIX.size, _MESSAGE.size
        at, size = 0, len(data)
        try:
            while at < size:
                if data[at] == message:
                    _, length, channel, time_ns = unpack(data, at)
                    end = at + prefix + length
                    if (topic := topic_of(channel)) is not None:
                        keep((topic, time_ns, data[at + header : end]))
                else:
                    opcode, length = _PREFIX.unpack_from(data, at)
                    end = at + prefix + length
                    if opcode == Opcode.CHANNEL:
                        record = records.Channel.read(_stream(data[at + prefix : end]))
                        if topics is None or record.topic in topics:
                            wanted[record.id] = record.topic
                at = end
        except _UNREADABLE:
            self._report("damaged", offset)
        return found

    def _blocks(self, start: int) -> Iterator[tuple[int, bytes]]:
        """The records of each chunk, or a channel or message that stands outside any."""
        with self._open() as file:
            for opcode, offset, length in self._walk(file, start):
                if opcode in (Opcode.CHANNEL, Opcode.MESSAGE):
                    yield offset, _PREFIX.pack(opcode, length) + file.read(length)
                elif opcode == Opcode.CHUNK:
                    try:
                        data = self._expand(file.read(length))
                    except _UNREADABLE:
                        self._report("damaged", offset)
                    else:
                        yield offset, data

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
                index.blocks.append(Block(*_CHUNK_INDEX.unpack_from(data, at)))
            elif opcode == Opcode.CHANNEL:
                channel = records.Channel.read(_stream(data[at : at + length]))
                index.topics[channel.id] = channel.topic
            at += length
    except _UNREADABLE:
        return Index({}, [])
    return index


def _stream(data: bytes) -> ReadDataStream:
    return ReadDataStream(io.BytesIO(data))
