"""From a table to a series: its times, values and flags, as the file states them."""

import json
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Final
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from starloop.bus.messages import Field
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.layout import UTC_COLUMN
from starloop.tools.files.reading.columns.flags import read_flags
from starloop.tools.files.reading.columns.roles import Roles
from starloop.tools.files.reading.columns.time_reader import TimeReader
from starloop.tools.files.reading.dates import is_stamp, parse_instant
from starloop.tools.files.reading.names import Name, listed
from starloop.tools.files.reading.numbers import NumberColumn, decimal_mark
from starloop.tools.files.reading.table import Chunk, Table
from starloop.tools.files.reading.units import Unit, parse_unit, same_spelling
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Series, check_size
from starloop.tools.files.subject import Subject
from starloop.tools.files.times import NO_TIME, SECOND

_UNIT_NOTE: Final = re.compile(r"(?:\bunits?\W{1,4}|\bin |[\[(])([^\s,;\])\"]{2,20})", re.I)
_UNIT_NAMES: Final = (("unit",), ("units",))


def export_epoch(table: Table, roles: Roles, report: Report) -> int | None:
    """The instant of t = 0, if the table is an export with its column of UTC."""
    utc = next((name for name in table.names if name.words == (UTC_COLUMN,)), None)
    first = table.sample.take(slice(1))
    if utc is None or not is_stamp(stamp := first.texts(utc)[0]):
        return None
    mark = decimal_mark(first.texts(roles.time[0])) or table.decimal
    t = first.numbers(roles.time[0], NumberColumn("t", None, mark, report))[0]
    instant = parse_instant(stamp, "utc", report)
    if instant is None or not abs(t) < 4e9:
        return None
    return round(instant - round(float(t) * SECOND), -3)  # an epoch is whole microseconds


def read_table(
    table: Table,
    roles: Roles,
    subject: Subject,
    spec: DataFile,
    report: Report,
    epoch: int | None,
) -> Series:
    clock = TimeReader(table, roles.time, spec, report, epoch)
    values = _ValueReader(table, roles, subject, spec, report)
    parts: dict[str, list[NDArray[Any]]] = {}
    count = 0
    report.use("lines")
    for chunk in _within(table.chunks, spec.lines):
        check_size(count := count + len(chunk.lines), report)
        clock.add(chunk)
        for name, column in values.read(chunk).items():
            parts.setdefault(name, []).append(column)
    if not count:
        raise report.refusal("has no usable rows")
    ns, absolute = clock.finish()
    columns = {name: np.concatenate(parts.pop(name)) for name in parts.keys() - values.unfilled}
    lines = columns.pop("lines")
    series = Series(subject, spec, report, ns, lines, columns, roles.stated, absolute)
    series.messages = roles.messages
    series.stated.time_unit = not clock.unit_assumed or absolute
    series.stated.uptime = clock.format == "elapsed"
    values.settle_units(series)

    used = roles.used()
    report.read.append(f"values from {listed(roles.values)}")
    if others := [name for name in used if name not in roles.time + roles.values]:
        report.read.append(f"also {listed(others)}")
    spread = {name.array for name in used}
    unused = [
        n for n in table.names if n not in used and n.text not in spread - {""} and table.cells(n)
    ]
    if unused and not roles.messages:
        report.read.append(f"not used: {listed(unused)}")
    series.skip(series.ns == NO_TIME, "no readable time")
    finite = np.isfinite(series["values"]).sum(axis=1)
    missing = series["valid"] & (finite < series.values_needed)
    series.skip(missing, "a value is missing", values.example)
    return series


def _within(chunks: Iterable[Chunk], lines: list[int] | None) -> Iterator[Chunk]:
    for chunk in chunks:
        if lines:
            part = slice(bisect_left(chunk.lines, lines[0]), bisect_right(chunk.lines, lines[1]))
            chunk = chunk.take(part)
        if chunk.lines:
            yield chunk


class _ValueReader:
    """Turns each chunk into the arrays of a series, all but the times."""

    def __init__(
        self, table: Table, roles: Roles, subject: Subject, spec: DataFile, report: Report
    ) -> None:
        self._roles, self._subject, self._spec, self._report = roles, subject, spec, report
        self._notes = table.notes
        self._unit_column = next((n for n in table.names if n.words in _UNIT_NAMES), None)
        self._unit_cells: set[str] = set()
        self.example = ""
        self.unfilled = set(roles.extras)
        self._numbers: dict[Name, NumberColumn] = {}
        values = (cell for name in roles.values for cell in table.cells(name))
        usual = decimal_mark(values) or table.decimal
        for names in (roles.values, *roles.extras.values()):
            for name in names:
                mark = spec.decimal or decimal_mark(table.cells(name)) or usual
                self._numbers[name] = NumberColumn(name.text, name.unit, mark, report)

    def read(self, chunk: Chunk) -> dict[str, NDArray[Any]]:
        roles = self._roles
        values = self._floats(roles.values, chunk)
        valid = np.ones(len(values), dtype=bool)
        if roles.valid:
            valid = read_flags(chunk, roles.valid, self._spec, self._report)
        if not self.example and (missing := ~np.isfinite(values) & valid[:, None]).any():
            bad = np.argwhere(missing)
            row, name = bad[0][0], roles.values[bad[0][1]]
            cell = quoted(chunk.take(slice(row, row + 1)).texts(name)[0])
            self.example = f"{self._report.place} {chunk.lines[row]} has {cell} in {listed([name])}"
        columns = {"lines": np.array(chunk.lines), "values": values, "valid": valid}
        if self._unit_column and len(self._unit_cells) < 100:
            self._unit_cells.update(chunk.labels(self._unit_column)[0])
        if roles.channel:
            labels, which = chunk.labels(roles.channel)
            labels = [normalize("NFKC", label.strip()[:40]).removesuffix(".0") for label in labels]
            columns["channel"] = np.array(labels)[which]
        for key, names in roles.extras.items():
            field = self._subject.kind.fields[key]
            objects = field.variable or field.type == "text"
            if field.optional and chunk.is_empty(names[0]):
                # A view, so that an export's empty columns take no memory.
                shape = (len(values), len(names)) if field.parts else (len(values),)
                columns[key] = np.broadcast_to(np.array(None if objects else np.nan), shape)
                continue
            self.unfilled.discard(key)
            if objects:
                columns[key] = self._objects(field, chunk.texts(names[0]), chunk.lines)
            else:
                column = self._floats(names, chunk)
                columns[key] = column if field.parts else column[:, 0]
        return columns

    def settle_units(self, series: Series) -> None:
        """Bring the columns of a vector to one unit, and note it."""
        roles, units_of_files = self._roles, self._subject.form.units
        for name in roles.values:
            odd = name.odd_unit and not any(same_spelling(name.odd_unit, u) for u in units_of_files)
            if name.odd_unit and odd and units_of_files:
                if self._spec.unit:
                    self._report.use("unit")
                    continue
                option = self._report.option("unit", *units_of_files)
                if not name.odd_unit.isascii():
                    option += f", or its code page, as in {self._report.option('encoding', 'gbk')}"
                raise self._report.error(
                    f"the unit {quoted(name.odd_unit)} of column {quoted(name.text)} is not known; "
                    f"give one, as in {option}"
                )
        vectors = {"values": roles.values}
        if "ref" in series.columns:
            vectors["ref"] = roles.extras["ref"]
        units = [self._numbers[name].unit for names in vectors.values() for name in names]
        common = next(filter(None, units), None)
        for key, names in vectors.items():
            for at, name in enumerate(names):
                own = self._numbers[name].unit
                if own and common and own != common:
                    if (own.quantity, own.counts) != (common.quantity, common.counts):
                        raise self._report.error(f"its values mix {common.name} and {own.name}")
                    series[key][:, at] *= own.si / common.si
        series.stated.unit = common or self._noted_unit()

    def _noted_unit(self) -> Unit | None:
        """The unit that the lines above the table name, or a column of units."""
        if cells := sorted({unit for cell in self._unit_cells if (unit := parse_unit(cell))}):
            if cells[1:]:
                raise self._report.error(f"its values mix {cells[0].name} and {cells[1].name}")
            return cells[0]
        wanted = next(iter(self._subject.quantities), "angle")
        if self._spec.unit or not (self._subject.quantities or self._roles.stated.form == "euler"):
            return None
        units = {parse_unit(word) for word in _UNIT_NOTE.findall(self._notes)}
        found = [unit for unit in units if unit and unit.quantity == wanted]
        if len(found) != 1:
            return None
        option = self._report.option("unit", "...")
        self._report.assumed.append(f"{found[0].name}, which its notes name; if not, {option}")
        return found[0]

    def _floats(self, names: list[Name], chunk: Chunk) -> NDArray[np.float64]:
        columns = [chunk.numbers(name, self._numbers[name]) for name in names]
        return np.stack(columns, axis=1)

    def _objects(self, field: Field, cells: list[str], lines: Sequence[int]) -> NDArray[Any]:
        """Text, or lists as compact arrays; None for an empty cell."""
        column = np.full(len(cells), None, dtype=object)
        for row, cell in enumerate(cells):
            if not (cell := cell.strip()):
                continue
            try:
                code = "q" if field.type == "int" else "d"
                column[row] = array(code, json.loads(cell)) if field.variable else cell
            except (ValueError, TypeError, OverflowError, RecursionError):
                cause = f"{field.name} must be a list of numbers in brackets, not {quoted(cell)}"
                raise self._report.error(cause, lines[row]) from None
        return column
