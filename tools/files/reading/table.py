"""A table of typed columns that is read a chunk at a time, whatever file it comes from."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.tools.files.reading.names import Name
from starloop.tools.files.reading.numbers import NumberColumn, decimal_mark
from starloop.tools.files.report import Report
from starloop.tools.files.times import Ints

MAX_COLUMNS: Final = 4096
SAMPLE_ROWS: Final = 100
_CHUNK_CELLS: Final = 50_000

# A value as the file holds it. A missing one is the empty text.
Cell = str | float | int
# Text; or an array of numbers, booleans or dates, which is masked where a value is missing; or an
# array of objects, where numbers and text are mixed.
Column = list[str] | NDArray[Any]


class Chunk(NamedTuple):
    """Some rows. `column` gives one column by its index.

    If they are text, and every cell is a plain number, `parsed` may hold all those numbers.
    """

    lines: Sequence[int]
    column: Callable[[int], Column]
    parsed: Floats | None = None

    def take(self, rows: slice) -> "Chunk":
        parsed = None if self.parsed is None else self.parsed[rows]
        return Chunk(self.lines[rows], lambda index: self.column(index)[rows], parsed)

    def texts(self, name: Name) -> list[str]:
        return texts_of(self.column(name.index))

    def numbers(self, name: Name, reader: NumberColumn) -> Floats:
        """NaN where a cell holds no number. `reader` reads the cells that are text."""
        if self.parsed is not None and reader.mark != ",":
            reader.report.use("decimal")
            return self.parsed[:, name.index]
        column = self.column(name.index)
        if holds_numbers(column):
            return as_floats(column)
        reader.report.use("decimal")
        if isinstance(column, list):
            return reader.parse(column, self.lines)
        values = np.array([cell if _is_number(cell) else np.nan for cell in column.tolist()], float)
        if len(rows := np.flatnonzero(np.isnan(values))):
            values[rows] = reader.parse(texts_of(column[rows]), np.take(self.lines, rows).tolist())
        return values

    def labels(self, name: Name) -> tuple[list[str], Ints]:
        """For a column with few different values: those as text, and which of them each row has."""
        column = self.column(name.index)
        if isinstance(column, list) or column.dtype == object or np.ma.is_masked(column):
            cells = texts_of(column)
            places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
            return [*places], np.fromiter(map(places.__getitem__, cells), np.int64, len(cells))
        values, firsts, which = np.unique(column, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return texts_of(values[order]), np.argsort(order)[which]

    def is_empty(self, name: Name) -> bool:
        column = self.column(name.index)
        if isinstance(column, list):
            return not any(column)
        return bool(np.ma.getmaskarray(column).all())


@dataclass
class Table:
    """`sample` is its first rows, `notes` the text above them, `decimal` its likely mark."""

    names: list[Name]
    sample: Chunk
    chunks: Iterator[Chunk]
    notes: str = ""
    decimal: str | None = None
    # The frame that its attitudes are counted from, where the format states one.
    frame: str = ""
    # Where the rows have no times: what opens a file of them, or a period and what states it.
    times: "Callable[[], tuple[Table, Report]] | None" = None
    period: tuple[float, str] | None = None
    # The lines so far that were a sample but gave no row. Times without a column count them too.
    lost_lines: list[int] = field(default_factory=list)
    _cells: dict[int, list[str]] = field(default_factory=dict, init=False)

    def cells(self, name: Name) -> list[str]:
        """The column's cells in the sample that are not empty, as text, to tell what it holds."""
        if name.index not in self._cells:
            self._cells[name.index] = [*filter(None, map(str.strip, self.sample.texts(name)))]
        return self._cells[name.index]

    def numbers(self, names: Sequence[Name]) -> Floats:
        """These columns of the sample; NaN where a cell holds no number."""
        columns = []
        for name in names:
            mark = decimal_mark(self.cells(name)) or self.decimal or "."
            reader = NumberColumn(name.text, name.unit, mark, Report("", Path()))
            try:
                columns.append(self.sample.numbers(name, reader))
            except InputError:  # it is reported if the column is read
                columns.append(np.full(len(self.sample.lines), np.nan))
        return np.stack(columns, axis=1)


class TableEntry(NamedTuple):
    """One of the tables of a file, not yet opened. `aliases` are other names that select it."""

    name: str
    open: Callable[[Report], Table]
    aliases: Collection[str] = ()


def holds_numbers(column: Column) -> bool:
    return isinstance(column, np.ndarray) and column.dtype.kind in "fiu"


def as_floats(column: Column) -> Floats:
    """A column that holds numbers, with NaN where one is missing."""
    values: Floats = np.ma.filled(np.asanyarray(column, float), np.nan)
    return values


def texts_of(column: Column) -> list[str]:
    if isinstance(column, list):
        return column
    if column.dtype.kind == "M":
        texts: list[str] = np.datetime_as_string(column.astype("datetime64[ns]")).tolist()
        return texts
    return list(map(text_of, column.tolist()))


def text_of(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def _is_number(cell: object) -> bool:
    return type(cell) in (float, int)


def _column_of(cells: list[Any]) -> Column:
    if (types := set(map(type, cells))) == {str}:
        return cells
    if types <= {float, int}:
        return np.array(cells)
    if all(cell == "" or _is_number(cell) for cell in cells):
        values = [0 if cell == "" else cell for cell in cells]
        return np.ma.MaskedArray(values, [cell == "" for cell in cells])
    return np.array(cells, object)


def chunk_of(lines: Sequence[int], rows: Sequence[Sequence[Cell]]) -> Chunk:
    return Chunk(lines, lambda index: _column_of([row[index] for row in rows]))


def sample_of(rows: Sequence[Sequence[Cell]]) -> Chunk:
    return chunk_of(range(1, len(rows) + 1), rows)


def chunked(rows: Iterable[tuple[int, Sequence[Cell]]], width: int) -> Iterator[Chunk]:
    rows = iter(rows)
    while some := list(islice(rows, _CHUNK_CELLS // max(width, 5))):
        yield chunk_of(*zip(*some, strict=True))


def table_of_rows(names: list[Name], rows: Iterable[tuple[int, Sequence[Cell]]]) -> Table:
    """`rows` come with their line numbers."""
    rows = iter(rows)
    head = list(islice(rows, SAMPLE_ROWS))
    return Table(names, sample_of([row for _, row in head]), chunked(chain(head, rows), len(names)))
