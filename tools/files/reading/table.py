"""A table of text cells that is read a chunk at a time, whatever file it comes from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Final, NamedTuple

from starloop.tools.files.reading.names import Name

MAX_COLUMNS: Final = 4096
SAMPLE_ROWS: Final = 100
_CHUNK_CELLS: Final = 50_000

Row = list[str]


class Chunk(NamedTuple):
    lines: tuple[int, ...]
    rows: tuple[Row, ...]

    def cells(self, name: Name) -> list[str]:
        index = name.index
        return [row[index] for row in self.rows]


@dataclass
class Table:
    """`sample` is its first rows, `notes` the text above them, `decimal` its likely mark."""

    names: list[Name]
    sample: list[Row]
    chunks: Iterator[Chunk]
    notes: str = ""
    decimal: str | None = None

    def cells(self, name: Name) -> list[str]:
        """The column's cells in the sample that are not empty."""
        return [cell for row in self.sample if (cell := row[name.index].strip())]


def chunked(rows: Iterable[tuple[int, Row]], width: int) -> Iterator[Chunk]:
    rows = iter(rows)
    while some := list(islice(rows, _CHUNK_CELLS // max(width, 5))):
        yield Chunk(*zip(*some, strict=True))
