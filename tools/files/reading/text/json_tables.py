"""JSON and JSON Lines as tables: nested keys are joined with dots, and lists are numbered."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, Final

import numpy as np

from starloop.bus.messages import Field
from starloop.tools.files.layout import column_names
from starloop.tools.files.reading.arrays import MAX_DEPTH, Place, Tree
from starloop.tools.files.reading.dates import is_stamp
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.names import parse_name
from starloop.tools.files.reading.numbers import is_number
from starloop.tools.files.reading.table import MAX_COLUMNS, Table, TableEntry, table_of_rows
from starloop.tools.files.report import Report

MAX_DOCUMENT_CHARS: Final = 128 * 1024**2
# Each value of a document is an object in memory.
MAX_DOCUMENT_VALUES: Final = 8_000_000
_HEAD_RECORDS: Final = 1000
# Numbers stay text, as in any table: a float cannot hold Unix time to the nanosecond.
_DECODER: Final = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_COMMENT: Final = re.compile(r"^[ \t]*+(?:#|//|```).*", re.M)
_BETWEEN: Final = re.compile(r"[\s,]*+")
_TOO_DEEP: Final = f"is nested more than {MAX_DEPTH} deep"

Fields = Mapping[str, Field]
Records = Iterable[tuple[int, Any]]


def json_tables(source: InputFile, fields: Fields) -> list[TableEntry]:
    """`fields` are those of Starloop's own messages, which an export may hold."""
    report = source.report
    lines = filter(None, map(str.strip, _COMMENT.sub("", source.text.head).split("\n")))
    first, second = next(lines, "").removesuffix(","), next(lines, "")
    one_a_line = first[:1] == "{" and first[-1] not in "[{" and second[:1] == "{"
    one_a_line |= first[:1] == "{" and first[-1] == "}" and second[:1] not in ("", "}", '"', ",")
    if one_a_line or source.spec.partial:
        report.use("partial")
        report.read.append("JSON Lines")
        return [
            TableEntry("", partial(record_table, _lines(source.text.lines(), report), fields, ""))
        ]
    report.read.append("JSON")
    document = _document(source)
    report.place = "row"
    tree, entries = Tree(source), list[TableEntry]()
    _walk(document, (), "", tree, entries, fields, report)
    if isinstance(document, dict) and not entries and _is_one_sample(document):
        return [TableEntry("", partial(record_table, [(1, document)], fields, ""))]
    return entries + tree.entries()


def _is_one_sample(record: dict[str, Any]) -> bool:
    """Whether it has one time, and no list but those of a message."""
    timed = any(isinstance(v, str) and parse_name(0, key).is_time for key, v in record.items())
    short = all(len(value) <= 9 for value in record.values() if isinstance(value, list))
    return timed and (short or "seq" in record)


def _lines(lines: Iterable[str], report: Report) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(lines, 1):
        if (line := line.strip()) and not _COMMENT.match(line):
            try:
                yield number, parse_json(line.removesuffix(","))
            except RecursionError:
                raise report.error(_TOO_DEEP, number) from None


def parse_json(text: str) -> Any:
    """None if it is not JSON."""
    try:
        return _DECODER.decode(text)
    except ValueError:
        return None


def _document(source: InputFile) -> Any:
    """Several values in a row, as jq prints them, make a list."""
    blocks, size, values = [], 0, 0
    for block in source.text.blocks():
        blocks.append(block)
        size, values = size + len(block), values + sum(map(block.count, ",[{"))
        if size > MAX_DOCUMENT_CHARS or values > MAX_DOCUMENT_VALUES:
            raise source.report.error(
                "is past the limit of 128 MiB or 8 million values for one JSON document; write "
                "one record a line, as `jq -c '.[]'` does"
            )
    text, found, at = _COMMENT.sub("", "".join(blocks)), [], 0
    try:
        while (gap := _BETWEEN.match(text, at)) and gap.end() < len(text):
            value, at = _DECODER.raw_decode(text, gap.end())
            found.append(value)
    except RecursionError:
        raise source.report.error(_TOO_DEEP, text.count("\n", 0, at) + 1) from None
    except json.JSONDecodeError as error:
        cause = f"is JSON, but cut short or damaged at column {error.colno}: {error.msg}"
        raise source.report.error(cause, error.lineno) from None
    return found[0] if len(found) == 1 else found


def _walk(
    value: Any,
    place: Place,
    notes: str,
    tree: Tree,
    entries: list[TableEntry],
    fields: Fields,
    report: Report,
) -> None:
    """Find the lists of records, and the arrays."""
    if len(place) >= MAX_DEPTH and isinstance(value, dict | list):
        raise report.error(f"line 1: {_TOO_DEEP}")
    name = "/".join(place) or "/"
    if isinstance(value, dict):
        value = _from_pandas(value)
    if isinstance(value, dict):
        texts = {key: item for key, item in value.items() if isinstance(item, str)}
        tree.add_facts(place, {key: _fact(text) for key, text in texts.items()})
        notes += "".join(f"{key}: {text}\n" for key, text in texts.items())
        for key, item in value.items():
            _walk(item, (*place, key), notes, tree, entries, fields, report)
    elif not isinstance(value, list) or not value:
        return
    elif any(isinstance(item, dict) for item in value[:10]):
        entries.append(
            TableEntry(name, partial(record_table, list(enumerate(value, 1)), fields, notes))
        )
    elif isinstance(value[0], list) and (not place or _is_header(value[0])):
        entries.append(TableEntry(name, partial(_row_table, value, notes)))
    elif (array := _array(value)).ndim <= 3:
        tree.add_array(place or ("",), array)


def _fact(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _array(value: list[Any]) -> np.ndarray:
    """A row that is null stands for missing values."""
    first = next((item for item in value if item is not None), None)
    if isinstance(first, list):
        empty = np.full(np.array(first, object).shape, None).tolist()
        value = [
            item if isinstance(item, list) and len(item) == len(first) else empty for item in value
        ]
    return np.array(value, object)


def _is_header(row: list[Any]) -> bool:
    return all(isinstance(cell, str) and not (is_number(cell) or is_stamp(cell)) for cell in row)


def _from_pandas(value: dict[str, Any]) -> Any:
    """The layouts `split`, `index` and `columns` of pandas, as lists of rows or of records."""

    def is_index(labels: Any) -> bool:
        keys = list(islice(labels, 5)) if isinstance(labels, dict) else []
        return bool(keys) and all(is_number(key) or is_stamp(key) for key in keys)

    columns, rows = value.get("columns"), value.get("data", value.get("values"))
    if isinstance(columns, list) and _is_header(columns) and isinstance(rows, list):
        index = value.get("index")
        if isinstance(index, list) and len(index) == len(rows):
            return [["", *columns], *map(list, zip(index, rows, strict=True))]
        return [columns, *rows]
    if is_index(value) and all(isinstance(item, dict) for item in value.values()):
        return [{"": label, **record} for label, record in value.items()]
    if value and all(map(is_index, value.values())):
        labels = next(iter(value.values()))
        return [{"": at, **{key: column.get(at) for key, column in value.items()}} for at in labels]
    return value


def _row_table(rows: list[Any], notes: str, report: Report) -> Table:
    """A list of lists, whose first may be the header."""
    header = rows[0] if _is_header(rows[0]) else None

    def record(row: Any) -> dict[str, Any] | None:
        if not isinstance(row, list):
            return None
        if header and len(row) == 2 != len(header) and isinstance(row[1], list):
            row = [row[0], *row[1]]
        return dict(zip(header or map(str, range(len(row))), row, strict=False))

    table = record_table(enumerate(map(record, rows[bool(header) :]), 1), {}, notes, report)
    if not header:
        table.names = [parse_name(name.index, "") for name in table.names]
    return table


def record_table(records: Records, fields: Fields, notes: str, report: Report) -> Table:
    lost: list[int] = []
    flat = _flattened(records, fields, lost, report)
    head = list(islice(flat, _HEAD_RECORDS))
    keys = dict.fromkeys(key for _, record in head for key in record)
    if not keys:
        raise report.refusal("has no JSON object with values")
    if len(keys) > MAX_COLUMNS:
        raise report.error(f"has {len(keys)} keys; the limit is {MAX_COLUMNS}")
    if "t" in keys and "seq" in keys:  # a message's optional fields may first appear much later
        optional = (field for field in fields.values() if field.optional)
        keys |= dict.fromkeys(name for field in optional for name in column_names(field))
    names = [parse_name(index, key) for index, key in enumerate(keys)]
    names = [replace(name, array=re.sub(r"(\.\d+)+$", "", name.text)) for name in names]
    rows = ((line, [record.get(key, "") for key in keys]) for line, record in chain(head, flat))
    return replace(table_of_rows(names, rows), notes=notes, lost_lines=lost)


def _flattened(
    records: Records, fields: Fields, lost: list[int], report: Report
) -> Iterator[tuple[int, dict[str, str]]]:
    topic = None
    for number, record in records:
        if not isinstance(record, dict):
            report.skip_line("not a JSON object", number)
            lost.append(number)
            continue
        cells: dict[str, str] = {}
        known = fields if "t" in record and "seq" in record else {}
        try:
            for key, value in record.items():
                _flatten(key, value, known.get(key), cells, 1)
        except RecursionError:
            raise report.error(_TOO_DEEP, number) from None
        if cells.get("topic") != (topic := topic or cells.get("topic")):
            raise report.error("begins a second topic; give each topic a file of its own", number)
        yield number, cells


def _flatten(key: str, value: Any, field: Field | None, cells: dict[str, str], depth: int) -> None:
    if depth > MAX_DEPTH:
        raise RecursionError
    if type(value) is str:
        cells[key] = value
    elif isinstance(value, dict):
        for inner, item in value.items():
            _flatten(f"{key}.{inner}", item, None, cells, depth + 1)
    elif not isinstance(value, list):
        cells[key] = "" if value is None else str(value)
    elif field and field.variable:
        cells[key] = f"[{','.join(map(str, value))}]"
    else:
        whole = field and field.parts and len(value) == field.size
        keys = column_names(field) if field and whole else [f"{key}.{i}" for i in range(len(value))]
        for inner, item in zip(keys, value, strict=True):
            _flatten(inner, item, None, cells, depth + 1)
