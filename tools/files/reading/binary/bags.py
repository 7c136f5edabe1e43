"""The containers of ROS messages: ROS 1 bags, and ROS 2 bags in SQLite or MCAP."""

from collections.abc import Iterator
from typing import NamedTuple

from mcap import records
from mcap.exceptions import EndOfFile
from mcap.stream_reader import StreamReader, breakup_chunk
from rosbags.rosbag1 import Reader
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

from starloop.bus.output import note_input
from starloop.tools.files.reading.binary.formats import is_bag_part
from starloop.tools.files.reading.input_file import InputFile


class Topic(NamedTuple):
    """`definition` is the text of its type, or empty if the bag has none."""

    name: str
    type: str
    encoding: str
    definition: str


# Its topic, when it was logged, and its bytes.
Message = tuple[Topic, int, bytes]


def messages(source: InputFile) -> Iterator[Message]:
    if source.is_folder:
        note_input(source.path / "metadata.yaml")
        for path in sorted(source.path.iterdir(), key=lambda path: (len(path.name), path.name)):
            if is_bag_part(path.name):
                part = source.other(path)
                part.report = source.report
                yield from messages(part)
    elif source.head.startswith(b"\x89MCAP"):
        yield from _mcap(source)
    elif source.head.startswith(b"#ROSBAG"):
        yield from _rosbags(Reader(source.path), "ros1")
    elif source.head.startswith(b"SQLite"):
        page, pages = (int.from_bytes(source.head[a:b]) for a, b in ((16, 18), (28, 32)))
        if source.size < page * pages:
            raise EOFError("it is shorter than its header says")
        yield from _rosbags(Sqlite3Reader(source.path), "cdr")
    elif source.head.startswith(b"rosbag2"):
        raise source.report.error("is the metadata of a ROS 2 bag; give the folder that holds it")
    else:
        raise ValueError("a part of it is neither MCAP nor SQLite")


def _rosbags(reader: Reader | Sqlite3Reader, encoding: str) -> Iterator[Message]:
    reader.open()
    try:
        topics = {
            connection.id: Topic(
                connection.topic, connection.msgtype, encoding, connection.msgdef.data
            )
            for connection in reader.connections
        }
        for connection, logged, data in reader.messages(reader.connections):
            yield topics[connection.id], logged, bytes(data)
    finally:
        reader.close()


def _mcap(source: InputFile) -> Iterator[Message]:
    schemas: dict[int, records.Schema] = {}
    topics: dict[int, Topic] = {}
    for record in _mcap_records(source):
        if isinstance(record, records.Message):
            yield topics[record.channel_id], record.log_time, record.data
        elif isinstance(record, records.Schema):
            schemas[record.id] = record
        elif isinstance(record, records.Channel):
            schema = schemas.get(record.schema_id)
            name, text = (schema.name, schema.data.decode(errors="replace")) if schema else ("", "")
            topics[record.id] = Topic(record.topic, name, record.message_encoding, text)


def _mcap_records(source: InputFile) -> Iterator[records.McapRecord]:
    total = 0
    source.report.use("partial")
    with source.path.open("rb") as file:
        try:
            for record in StreamReader(file, emit_chunks=True, record_size_limit=None).records:
                if not isinstance(record, records.Chunk):
                    yield record
                    continue
                source.check_expansion(total := total + record.uncompressed_size)
                source.done(file.tell() / source.size)
                yield from breakup_chunk(record, validate_crc=True)
        except Exception as error:
            if not isinstance(error, EndOfFile) and file.tell() < source.size:
                raise
            source.damaged("is an MCAP file that is cut short")
