"""JSON Lines as a table: nested keys are joined with dots, and lists are numbered."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, Final

from starloop.bus.messages import Field, Kind
from starloop.tools.files.layout import column_names
from starloop.tools.files.reading.names import parse_name
from starloop.tools.files.reading.table import MAX_COLUMNS, SAMPLE_ROWS, Table, chunked
from starloop.tools.files.reading.text import Text
from starloop.tools.files.report import Report

MAX_DEPTH: Final = 16
_HEAD_RECORDS: Final = 1000
# Numbers stay text, as in any table: a float cannot hold Unix time to the nanosecond.
_DECODER: Final = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def read_jsonl(text: Text, kind: Kind, report: Report) -> Table:
    records = _records(text.lines(), kind, report)
    head = list(islice(records, _HEAD_RECORDS))
    keys = dict.fromkeys(key for _, record in head for key in record)
    if not keys:
        raise report.refusal(
            "is not JSON Lines, with one whole object on each line; `jq -c '.[]'` converts an array"
        )
    if len(keys) > MAX_COLUMNS:
        raise report.error(f"has {len(keys)} keys; the limit is {MAX_COLUMNS}")
    if "t" in keys and "seq" in keys:  # a message's optional fields may first appear much later
        optional = (field for field in kind.fields.values() if field.optional)
        keys |= dict.fromkeys(name for field in optional for name in column_names(field))
    rows = ((line, [record.get(key, "") for key in keys]) for line, record in chain(head, records))
    sample = [[record.get(key, "") for key in keys] for _, record in head[:SAMPLE_ROWS]]
    report.read.append("JSON Lines")
    names = [parse_name(index, key) for index, key in enumerate(keys)]
    return Table(names, sample, chunked(rows, len(names)))


def _records(
    lines: Iterable[str], kind: Kind, report: Report
) -> Iterator[tuple[int, dict[str, str]]]:
    topic = None
    for number, line in enumerate(lines, 1):
        if not (line := line.strip()) or line.startswith(("#", "//", "```")):
            continue
        cells: dict[str, str] = {}
        try:
            record = _DECODER.decode(line.removesuffix(","))
            if isinstance(record, dict):
                fields = kind.fields if "t" in record and "seq" in record else {}
                for key, value in record.items():
                    _flatten(key, value, fields.get(key), cells, 1)
        except RecursionError:
            raise report.error(f"is nested more than {MAX_DEPTH} deep", number) from None
        except ValueError:
            record = None
        if not isinstance(record, dict):
            report.skip_line("not a JSON object", number)
        elif cells.get("topic") != (topic := topic or cells.get("topic")):
            raise report.error("begins a second topic; give each topic a file of its own", number)
        else:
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
