"""The topics of a ROS bag as tables. The types of their fields say what these hold (REP 103)."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, Final

import numpy as np
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from starloop.bus.messages import kind_of
from starloop.tools.files.reading.arrays import NO_MEANING, Meaning, field_columns
from starloop.tools.files.reading.binary.bags import Topic, messages
from starloop.tools.files.reading.binary.px4 import FRAME, px4_meaning
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.names import Name, words_of
from starloop.tools.files.reading.table import MAX_COLUMNS, Cell, Table, TableEntry, table_of_rows
from starloop.tools.files.reading.text.json_tables import parse_json, record_table
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import check_size
from starloop.tools.files.times import SECOND

# A larger message is an image or a point cloud, and a longer array a scan or a covariance.
_MAX_MESSAGE_BYTES: Final = 4096
_MAX_ARRAY: Final = 16
# A clock that counts from 1970 is past this; a simulation's is not.
_DATED_NS: Final = 10**8 * SECOND
# Hamilton's quaternion from the child frame to its parent has the numbers of a message.
_ATTITUDE: Final = "q inertial to body"
_VECTORS: Final = {
    ("Imu", "angular_velocity"): Meaning("angular rate [rad/s]", "xyz", 2),
    ("Twist", "angular"): Meaning("angular rate [rad/s]", "xyz", 1),
    ("Accel", "angular"): Meaning("acceleration", "xyz"),
    ("MagneticField", "magnetic_field"): Meaning("magnetic field [T]", "xyz", 2),
}

Logged = list[tuple[int, bytes]]
Fields = dict[str, tuple[Meaning, list[Cell]]]


def tables(source: InputFile) -> list[TableEntry]:
    topics: dict[Topic, Logged] = {}
    held = 0
    for count, (topic, logged, data) in enumerate(messages(source)):
        if len(data) <= _MAX_MESSAGE_BYTES:
            topics.setdefault(topic, []).append((logged, data))
            source.check_expansion(held := held + len(data) + 32)
        if count % 10_000 == 0:
            source.done(0)
    entries = []
    for topic, rows in topics.items():
        if topic.encoding == "json":
            entries.append(TableEntry(topic.name, partial(_json_table, topic, rows)))
        elif topic.type.endswith("/TFMessage"):
            entries += _transforms(topic, rows, source) or [
                TableEntry(topic.name, partial(_no_frame, topic))
            ]
        else:
            entries.append(TableEntry(topic.name, partial(_topic_table, topic, rows, source)))
    return entries


def _json_table(topic: Topic, rows: Logged, report: Report) -> Table:
    records = ((logged, parse_json(data.decode(errors="replace"))) for logged, data in rows)
    timed = (
        {**record, "arrival_time_ns": str(logged)} if isinstance(record, dict) else None
        for logged, record in records
    )
    kind = kind_of(topic.name)  # it may be an export
    return record_table(enumerate(timed, 1), kind.fields if kind else {}, "", report)


@cache
def _decoder(topic: Topic) -> Callable[[bytes], Any] | None:
    name = topic.type if "/msg/" in topic.type else topic.type.replace("/", "/msg/", 1)
    store = get_typestore(Stores.EMPTY if topic.definition else Stores.LATEST)
    if topic.encoding not in ("cdr", "ros1"):
        return None
    if "\nIDL: " in topic.definition:
        for part in topic.definition.split("=" * 80 + "\nIDL: ")[1:]:
            store.register(get_types_from_idl(part.partition("\n")[2]))
    elif topic.definition:
        store.register(get_types_from_msg(topic.definition, name))
    if name not in store.types:
        return None
    decode = store.deserialize_cdr if topic.encoding == "cdr" else store.deserialize_ros1
    return partial(decode, typename=name)


def _topic_table(topic: Topic, rows: Logged, source: InputFile, report: Report) -> Table:
    if not (decode := _decoder(topic)):
        raise report.error(
            f"its topic {quoted(topic.name)} is encoded as {quoted(topic.encoding)}"
            + (", and its type is not defined" if topic.encoding in ("cdr", "ros1") else "")
            + "; Starloop reads ROS messages with their definitions, and JSON"
        )
    return _table(rows, decode, source, report)


def _no_frame(topic: Topic, report: Report) -> Table:
    option = report.option("table", f"{topic.name}/base_link")
    raise report.error(
        f"its topic {quoted(topic.name)} holds many frames; name one, as in {option}"
    )


def _transforms(topic: Topic, rows: Logged, source: InputFile) -> list[TableEntry]:
    """A table for each child frame, if one is asked for: no frame is the body's by itself."""
    frames: dict[str, list[tuple[int, Any]]] = {}
    if topic.name in (source.spec.table or "") and (decode := _decoder(topic)):
        for count, (logged, data) in enumerate(rows):
            for transform in decode(data).transforms:
                frames.setdefault(transform.child_frame_id, []).append((logged, transform))
            if count % 1000 == 0:
                source.done(0)
    return [
        TableEntry(f"{topic.name}/{frame.lstrip('/')}", partial(_table, some, lambda m: m, source))
        for frame, some in frames.items()
    ]


def _table(
    rows: list[tuple[int, Any]], decode: Callable[[Any], Any], source: InputFile, report: Report
) -> Table:
    check_size(len(rows), report)
    first, last = decode(rows[0][1]), decode(rows[-1][1])
    # The last message shows best whether a stamp is set, and what it counts from.
    layout = _fields(last, rows[-1][0])
    names: list[Name] = []
    for name, (meaning, cells) in layout.items():
        names += field_columns(len(names), name, len(cells), "", meaning)
    if len(names) > MAX_COLUMNS:
        raise report.error(f"has {len(names)} columns; the limit is {MAX_COLUMNS}")

    def decoded() -> Iterator[tuple[int, list[Cell]]]:
        for number, (logged, data) in enumerate(rows, 1):
            if number % 2000 == 0:
                source.done(number / len(rows))
            fields, row = _fields(decode(data), logged), list[Cell]()
            for name, (_, like) in layout.items():
                cells = fields.get(name, (NO_MEANING, []))[1]
                row += cells if len(cells) == len(like) else [""] * len(like)
            yield number, row

    table = table_of_rows(names, decoded())
    table.decimal = "."
    if first.__msgtype__.startswith("px4_msgs"):
        table.frame = FRAME
    else:
        parent = getattr(getattr(first, "header", None), "frame_id", "")
        is_imu = first.__msgtype__.endswith("/Imu")  # whose frame_id is the sensor's own
        table.frame = f"the frame {quoted(parent)}" if parent and not is_imu else "the world frame"
    return table


def _fields(message: Any, logged: int) -> Fields:
    fields: Fields = {}
    _flatten("", message, fields)
    fields["log time"] = _time("arrival", logged), [logged]
    return fields


def _time(what: str, ns: int) -> Meaning:
    return Meaning(f"{what} {'unix' if ns > _DATED_NS else 'elapsed'} [ns]" if ns else "unset")


def _flatten(prefix: str, message: Any, fields: Fields) -> None:
    package, _, owner = message.__msgtype__.partition("/msg/")
    for name in _field_names(message):
        value, path = getattr(message, name), prefix + name
        kind = getattr(value, "__msgtype__", "").rpartition("/")[2]
        if kind == "Time":
            ns = value.sec * SECOND + value.nanosec
            fields[path] = _time("sample", ns), [ns or ""]
        elif kind == "Quaternion":
            # An Imu says so when it has no orientation.
            if getattr(message, "orientation_covariance", [0])[0] != -1:
                fields[path] = Meaning(_ATTITUDE, "xyzw", 1), _parts(value, "xyzw")
        elif (owner, name) in _VECTORS:
            if getattr(message, f"{name}_covariance", [0])[0] != -1:
                fields[path] = _VECTORS[owner, name], _parts(value, "xyz")
        elif kind:
            _flatten(f"{path}.", value, fields)
        elif isinstance(value, np.ndarray):
            if 0 < len(value) <= _MAX_ARRAY:
                fields[path] = _px4(package, owner, name, 0), value.tolist()
        elif not isinstance(value, list):
            fields[path] = _px4(package, owner, name, value), [value]


def _field_names(message: Any) -> list[str]:
    """Without the constants, which have defaults."""
    fields = dataclasses.fields(message)
    return [field.name for field in fields if field.default is dataclasses.MISSING]


def _parts(vector: Any, axes: str) -> list[Cell]:
    return [float(getattr(vector, axis)) for axis in axes]


def _px4(package: str, message: str, field: str, value: Any) -> Meaning:
    return (
        px4_meaning("_".join(words_of(message)), field, value)
        if package == "px4_msgs"
        else NO_MEANING
    )
