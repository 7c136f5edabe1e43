"""One topic as CSV, TSV or Parquet, with the columns of the message table."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

from starloop.bus.errors import InputError
from starloop.bus.messages import Field
from starloop.tools.files.exporting.json_files import to_json
from starloop.tools.files.exporting.selection import Selection
from starloop.tools.files.layout import UTC_COLUMN, column_names

_FORMULA_STARTS: Final = ("=", "+", "-", "@", "\t", "\r")
_UTC: Final = Field(UTC_COLUMN, "text", "", "The time in UTC")


def _header(selection: Selection) -> dict[str, Field]:
    fields = (*selection.kind.fields.values(), _UTC)
    return {name: field for field in fields for name in column_names(field)}


def _columns(selection: Selection) -> Iterator[list[list[Any]]]:
    """For each chunk its columns, with None where a message lacks the field."""
    for chunk in selection.dated_chunks():
        columns: list[list[Any]] = []
        for name, field in selection.kind.fields.items():
            values = [message.get(name) for message, _ in chunk]
            if field.parts:
                columns += [[v[i] if v else None for v in values] for i in range(field.size)]
            elif field.type in ("map", "text"):
                columns.append([v if isinstance(v, str | None) else to_json(v) for v in values])
            else:
                columns.append(values)
        yield [*columns, [utc for _, utc in chunk]]


def write_csv(selection: Selection, path: Path, separator: str = ",") -> int:
    header, count = _header(selection), 0
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow(header)
        for columns in _columns(selection):
            writer.writerows(zip(*map(_as_cells, header.values(), columns), strict=True))
            count += len(columns[0])
    return count


def _as_cells(field: Field, values: list[Any]) -> list[Any]:
    if field.variable:
        return [None if value is None else to_json(value) for value in values]
    if field.type == "bool":
        return [None if value is None else str(value).lower() for value in values]
    if field.type == "text":
        return [value and as_spreadsheet_text(value) for value in values]
    return values


def as_spreadsheet_text(text: str) -> str:
    """A spreadsheet must not run a user's text as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def write_parquet(selection: Selection, path: Path) -> int:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError("Parquet needs an extra: pip install 'starloop[parquet]'") from None

    types = {"float": pa.float64(), "int": pa.int64(), "bool": pa.bool_()}
    header, fields = _header(selection), []
    for name, field in header.items():
        scalar = types.get(field.type, pa.string())
        notes = {"unit": field.unit, "meaning": field.meaning}
        fields.append(
            pa.field(name, pa.list_(scalar) if field.variable else scalar, metadata=notes)
        )
    notes = {"topic": selection.topics[0], "scenario": selection.recording.header.scenario}
    schema, count = pa.schema(fields, metadata=notes), 0
    with pq.ParquetWriter(path, schema) as writer:
        for columns in _columns(selection):
            typed = [*map(_as_declared, header.values(), columns)]
            writer.write_table(pa.table(typed, schema=schema))
            count += len(columns[0])
    return count


def _as_declared(field: Field, values: list[Any]) -> list[Any]:
    """The bus takes any integer in a float field, and Arrow only those below 2**53."""
    if field.type != "float":
        return values
    if field.variable:
        return [None if value is None else [*map(float, value)] for value in values]
    return [None if value is None else float(value) for value in values]
