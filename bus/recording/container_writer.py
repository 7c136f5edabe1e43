"""Writing the MCAP container: the bytes that the mcap package writes, in a fraction of its time.

Only message records and their index are packed here. The package packs all the others.
"""

import struct
import zlib
from array import array
from collections.abc import Iterable
from typing import BinaryIO, Final

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC
from numpy.typing import NDArray

from starloop.bus.recording.container import MESSAGE_HEAD
from starloop.bus.spans import Ints

# Against zstd's usual level 3, files are 3% larger and are compressed in less than half the time.
ZSTD_LEVEL = 1
_CHUNK_BYTES: Final = 1024 * 1024
_MESSAGE: Final = struct.Struct("<BQH4xQQ")  # opcode, length, channel, log and publish time
_INDEX: Final = struct.Struct("<BQHI")  # opcode, length, channel, length of the entries
_FOOTER: Final = struct.Struct("<BQQQ")  # opcode, length, two offsets; the CRC follows
_PREFIX_BYTES: Final = 9
_MESSAGE_OPCODE: Final = int(Opcode.MESSAGE)


def _packed(some: Iterable[records.McapRecord]) -> bytes:
    builder = RecordBuilder()
    for record in some:
        record.write(builder)
    return bytes(builder.end())  # type: ignore[no-untyped-call]


def _in_order_of_appearance(channels: Ints) -> list[int]:
    used: list[int] = np.flatnonzero(np.bincount(channels)).tolist()
    return sorted(used, key=lambda channel: int(np.argmax(channels == channel)))


class ContainerWriter:
    """An indexed file of zstd chunks, with one metadata record."""

    def __init__(self, file: BinaryIO, library: str, name: str, metadata: dict[str, str]) -> None:
        self._file, self.size = file, 0
        self._compressor = zstandard.ZstdCompressor(ZSTD_LEVEL)
        self._schemas: list[records.Schema] = []
        self._channels: list[records.Channel] = []
        # Packed at once: a long run has many chunks.
        self._chunk_indexes, self._chunk_count = bytearray(), 0
        self._span: tuple[int, ...] = ()
        self._counts: dict[int, int] = {}
        self._chunk = bytearray()
        # By channel, the log time and the offset of each message in the chunk.
        self._entries: dict[int, array[int]] = {}
        self._write(MCAP0_MAGIC + _packed([records.Header(profile="", library=library)]))
        record = _packed([records.Metadata(name=name, metadata=metadata)])
        self._metadata = records.MetadataIndex(offset=self.size, length=len(record), name=name)
        self._write(record)

    def add_channel(self, topic: str, encoding: str, schema_name: str, json_schema: bytes) -> int:
        number = len(self._channels) + 1
        schema = records.Schema(
            id=number, name=schema_name, encoding="jsonschema", data=json_schema
        )
        channel = records.Channel(
            id=number, topic=topic, message_encoding=encoding, metadata={}, schema_id=number
        )
        self._schemas.append(schema)
        self._channels.append(channel)
        self._chunk += _packed([schema, channel])
        return number

    def add_message(self, channel: int, time_ns: int, payload: bytes) -> None:
        length = _MESSAGE.size - _PREFIX_BYTES + len(payload)
        record = _MESSAGE.pack(_MESSAGE_OPCODE, length, channel, time_ns, time_ns) + payload
        if (entries := self._entries.get(channel)) is None:
            entries = self._entries[channel] = array("Q")
        entries.append(time_ns)
        entries.append(len(self._chunk))
        self._chunk += record
        if len(self._chunk) > _CHUNK_BYTES:
            self._end_chunk()

    def add_messages(self, channels: Ints, times_ns: Ints, payloads: NDArray[np.object_]) -> None:
        """The same as `add_message` for each."""
        sizes = np.fromiter(map(len, payloads.tolist()), np.int64, len(payloads)) + _MESSAGE.size
        heads = np.zeros(len(sizes), MESSAGE_HEAD)
        heads["opcode"], heads["length"] = _MESSAGE_OPCODE, sizes - _PREFIX_BYTES
        heads["channel"], heads["log_ns"], heads["publish_ns"] = channels, times_ns, times_ns
        pieces = [b""] * (2 * len(sizes))
        pieces[::2], pieces[1::2] = heads.view(f"V{_MESSAGE.size}").tolist(), payloads.tolist()
        places, first = np.concatenate([[0], np.cumsum(sizes)]), 0
        while first < len(sizes):
            shift = len(self._chunk) - places[first]
            full = int(places.searchsorted(_CHUNK_BYTES - shift, "right"))
            rows = slice(first, min(max(full, first + 1), len(sizes)))
            pairs = np.column_stack([times_ns[rows], places[rows] + shift])
            for channel in _in_order_of_appearance(channels[rows]):
                entries = self._entries.setdefault(channel, array("Q"))
                entries.frombytes(pairs.compress(channels[rows] == channel, axis=0).tobytes())
            self._chunk += b"".join(pieces[2 * first : 2 * rows.stop])
            if len(self._chunk) > _CHUNK_BYTES:
                self._end_chunk()
            first = rows.stop

    def flush(self) -> None:
        self._end_chunk()
        self._file.flush()

    def finish(self) -> None:
        """Write the summary. The file stays open."""
        self._end_chunk()
        # What is left declares channels without messages. The summary may only repeat records.
        self._write(bytes(self._chunk))
        self._write(_packed([records.DataEnd(data_section_crc=0)]))
        groups = {
            Opcode.SCHEMA: _packed(self._schemas),
            Opcode.CHANNEL: _packed(self._channels),
            Opcode.STATISTICS: _packed([self._statistics()]),
            Opcode.CHUNK_INDEX: bytes(self._chunk_indexes),
            Opcode.ATTACHMENT_INDEX: b"",
            Opcode.METADATA_INDEX: _packed([self._metadata]),
        }
        summary, offsets = b"", []
        for opcode, packed in groups.items():
            offsets.append(records.SummaryOffset(opcode, self.size + len(summary), len(packed)))
            summary += packed
        footer = _FOOTER.pack(Opcode.FOOTER, 20, self.size, self.size + len(summary))
        summary += _packed(offsets) + footer
        self._write(summary + struct.pack("<I", zlib.crc32(summary)) + MCAP0_MAGIC)

    def _end_chunk(self) -> None:
        if not self._entries:
            return
        pairs = {channel: np.array(e, "<u8") for channel, e in self._entries.items()}
        times = np.concatenate([both[::2] for both in pairs.values()])
        chunk = records.Chunk(
            compression="zstd",
            data=self._compressor.compress(self._chunk),
            message_start_time=int(times.min()),
            message_end_time=int(times.max()),
            uncompressed_crc=zlib.crc32(self._chunk),
            uncompressed_size=len(self._chunk),
        )
        packed, indexes, offsets = _packed([chunk]), b"", {}
        for channel, both in pairs.items():
            offsets[channel] = self.size + len(packed) + len(indexes)
            length = _INDEX.size - _PREFIX_BYTES + both.nbytes
            indexes += _INDEX.pack(Opcode.MESSAGE_INDEX, length, channel, both.nbytes)
            indexes += both.tobytes()
            self._counts[channel] = self._counts.get(channel, 0) + len(both) // 2
        index = records.ChunkIndex(
            chunk_length=len(packed),
            chunk_start_offset=self.size,
            compression=chunk.compression,
            compressed_size=len(chunk.data),
            message_end_time=chunk.message_end_time,
            message_index_length=len(indexes),
            message_index_offsets=offsets,
            message_start_time=chunk.message_start_time,
            uncompressed_size=chunk.uncompressed_size,
        )
        self._chunk_indexes += _packed([index])
        self._chunk_count += 1
        ends = *self._span, chunk.message_start_time, chunk.message_end_time
        self._span = min(ends), max(ends)
        self._chunk, self._entries = bytearray(), {}
        self._write(packed + indexes)

    def _statistics(self) -> records.Statistics:
        return records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=self._counts,
            chunk_count=self._chunk_count,
            message_count=sum(self._counts.values()),
            message_end_time=max(self._span, default=0),
            message_start_time=min(self._span, default=0),
            metadata_count=1,
            schema_count=len(self._schemas),
        )

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self.size += len(data)
