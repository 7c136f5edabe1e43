"""A table of text cells that is read a chunk at a time, whatever file it comes from."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.tools.files.reading.names import Name
from starloop.tools.files.reading.numbers import NumberColumn, decimal_mark
from starloop.tools.files.report import Report

MAX_COLUMNS: Final = 4096
SAMPLE_ROWS: Final = 100
_CHUNK_CELLS: Final = 50_000

Row = list[str]


class Chunk(NamedTuple):
    """Some rows. `column` gives the cells of one column by its index.

    If every cell is a plain number with a decimal point or none, `numbers` may hold them all.
    """

    lines: Sequence[int]
    column: Callable[[int], list[str]]
    numbers: Floats | None = None

    def cells(self, name: Name) -> list[str]:
        return self.column(name.index)

    def parsed(self, name: Name, reader: NumberColumn) -> Floats:
        if self.numbers is None or reader.mark == ",":
            return reader.parse(self.cells(name), self.lines)
        return self.numbers[:, name.index]


@dataclass
class Table:
    """`sample` is its first rows, `notes` the text above them, `decimal` its likely mark."""

    names: list[Name]
    sample: list[Row]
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

    def cells(self, name: Name) -> list[str]:
        """The column's cells in the sample that are not empty."""
        return [cell for row in self.sample if (cell := row[name.index].strip())]

    def sample_chunk(self) -> Chunk:
        return chunk_of(range(1, len(self.sample) + 1), self.sample)

    def numbers(self, names: Sequence[Name]) -> Floats:
        """These columns of the sample; NaN where a cell holds no number."""
        chunk, columns = self.sample_chunk(), []
        for name in names:
            mark = decimal_mark(self.cells(name)) or self.decimal or "."
            column = NumberColumn(name.text, name.unit, mark, Report("", Path()))
            try:
                columns.append(column.parse(chunk.cells(name), chunk.lines))
            except InputError:  # it is reported if the column is read
                columns.append(np.full(len(self.sample), np.nan))
        return np.stack(columns, axis=1)


class TableEntry(NamedTuple):
    """One of the tables of a file, not yet opened. `aliases` are other names that select it."""

    name: str
    open: Callable[[Report], Table]
    aliases: Collection[str] = ()


def chunk_of(lines: Sequence[int], rows: Sequence[Row]) -> Chunk:
    return Chunk(lines, lambda index: [row[index] for row in rows])


def chunked(rows: Iterable[tuple[int, Row]], width: int) -> Iterator[Chunk]:
    rows = iter(rows)
    while some := list(islice(rows, _CHUNK_CELLS // max(width, 5))):
        yield chunk_of(*zip(*some, strict=True))


def table_of_rows(names: list[Name], rows: Iterable[tuple[int, Row]]) -> Table:
    """`rows` come with their line numbers."""
    rows = iter(rows)
    head = list(islice(rows, SAMPLE_ROWS))
    return Table(names, [row for _, row in head], chunked(chain(head, rows), len(names)))
