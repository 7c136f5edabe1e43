"""The output of NASA's simulator 42: its files without a header, and its socket messages."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Final

from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.reading.arrays import Meaning, field_columns
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.names import Name, parse_name
from starloop.tools.files.reading.table import MAX_COLUMNS, Table, TableEntry, table_of_rows
from starloop.tools.files.reading.text.delimited import read_delimited
from starloop.tools.files.reading.text.layout import Row
from starloop.tools.files.report import Report

_ATTITUDE: Final = "q inertial to body"
_RATE: Final = Meaning("angular rate [rad/s]", "xyz", 1)
_SUN: Final = Meaning("sun", "xyz", 1)
_FIELD: Final = Meaning("magnetic field [T]", "xyz", 1)
# A file's name is all that says what it holds.
_FILES: Final = {"qbn": Meaning(_ATTITUDE, "xyzw", 1), "wbn": _RATE, "svb": _SUN, "bvb": _FIELD}
_FILE_NAME: Final = re.compile(r"([a-z]+?)\d*\.42(?:\.\w+)?", re.I)
_TIME_FILES: Final = {"UTC.42": "utc", "time.42": "elapsed [s]"}
_KEYS: Final = {"qn": _FILES["qbn"], "wn": _RATE, "svb": _SUN, "bvb": _FIELD}
_MESSAGE: Final = re.compile(r"^TIME +\d{4}-\d{1,3}-\d\d:.*\n\s*[A-Za-z]+\[\d+\]\.\S+ *=", re.M)


def tables(source: InputFile) -> list[TableEntry]:
    """None unless the text is 42's."""
    if _MESSAGE.search(source.text.head[:8192]):
        return [TableEntry("", partial(_socket_table, source))]
    return [entry] if (entry := _entry(source.report.path, source)) else []


def folder_tables(source: InputFile) -> list[TableEntry]:
    paths = sorted(source.path.iterdir())
    entries = [entry for path in paths if (entry := _entry(path, source))]
    if not entries:
        raise source.report.error("is a folder, and holds neither a ROS 2 bag nor the output of 42")
    return entries


def _entry(path: Path, source: InputFile) -> TableEntry | None:
    match = _FILE_NAME.fullmatch(path.name)
    if not match or (stem := match[1].lower()) not in _FILES:
        return None
    return TableEntry(
        path.name if source.is_folder else "", partial(_file_table, source, path, stem), [stem]
    )


def _file_table(source: InputFile, path: Path, stem: str, report: Report) -> Table:
    text = source.other(path).text if source.is_folder else source.text
    table, meaning = read_delimited(text, source.spec, report), _FILES[stem]
    if len(table.names) == len(meaning.axes) and not any(name.text for name in table.names):
        report.read.append(f"the {stem} file of NASA's 42")
        table.names = field_columns(0, stem, len(meaning.axes), "", meaning)
        beside = (path.with_name(name) for name in _TIME_FILES)
        if times := next((other for other in beside if other.is_file()), None):
            table.times = partial(_times, source, times)
    return table


def _times(source: InputFile, path: Path) -> tuple[Table, Report]:
    other = source.other(path)
    table = read_delimited(other.text, DataFile(), other.report)
    if len(table.names) == 1:
        table.names = [parse_name(0, "time", meaning=f"time {_TIME_FILES[path.name]}")]
    return table, other.report


def _socket_table(source: InputFile, report: Report) -> Table:
    report.read.append("the socket messages of NASA's 42")
    report.use("partial")
    messages = _messages(source.text.lines(), source)
    head = list(islice(messages, 10))
    # The first body of a spacecraft repeats the spacecraft's own attitude and rate.
    sizes = {
        key: len(cells) for _, some in head for key, cells in some.items() if ".B[0]." not in key
    }
    if sum(sizes.values()) > MAX_COLUMNS:
        raise report.error(
            f"has {sum(sizes.values())} values a message; the limit is {MAX_COLUMNS}"
        )
    names: list[Name] = []
    for key, size in sizes.items():
        owner, _, field = key.rpartition(".")
        meaning = Meaning("time utc") if key == "TIME" else _KEYS.get(field, Meaning())
        if owner:
            meaning = meaning._replace(
                rank=meaning.rank + ("." not in owner and bool(meaning.text))
            )
        names += field_columns(len(names), key, size, "", meaning)

    def row(message: dict[str, Row]) -> Row:
        parts = ((message.get(key, []), size) for key, size in sizes.items())
        return [
            cell for cells, size in parts for cell in (cells if len(cells) == size else [""] * size)
        ]

    return table_of_rows(names, ((line, row(some)) for line, some in chain(head, messages)))


def _messages(lines: Iterable[str], source: InputFile) -> Iterator[tuple[int, dict[str, Row]]]:
    start, message = 0, dict[str, Row]()
    for number, line in enumerate(map(str.strip, lines), 1):
        key, equals, value = line.partition("=")
        if line.startswith("TIME"):
            if start:
                source.report.skip_line("a message without its end", start)
            start, message = number, {"TIME": [line[4:].strip()]}
        elif line in ("[ENDMSG]", "[EOF]") and start:
            yield start, message
            start = 0
        elif equals and start and len(message) < MAX_COLUMNS:
            message[key.strip()] = value.strip(" []").split()
    if start:
        source.damaged("is a log of 42's messages that is cut short")
