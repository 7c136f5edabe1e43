"""Named arrays as tables. An array of shape (N, 3) gives the columns `name[0]` to `name[2]`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.tools.files.reading.input_file import Source
from starloop.tools.files.reading.names import Name, parse_name, words_of
from starloop.tools.files.reading.table import MAX_COLUMNS, SAMPLE_ROWS, Chunk, Table
from starloop.tools.files.series import check_size

# A wider array is a spectrum or an image.
MAX_WIDTH: Final = 256
_CHUNK_ROWS: Final = 10_000


class Meaning(NamedTuple):
    """What a format's own definition says of a field, written as a column name would say it.

    `axes` names the parts of an array. Of several fields that fit, the highest `rank` is taken.
    """

    text: str = ""
    axes: Sequence[str] = ()
    rank: int = 0


NO_MEANING: Final = Meaning()


@dataclass
class Variable:
    """`read` gives some of its rows. `shape` is that of one row."""

    name: str
    rows: int
    shape: tuple[int, ...]
    read: Callable[[slice], NDArray[Any]]
    unit: str = ""
    meaning: Meaning = NO_MEANING

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    @property
    def is_time(self) -> bool:
        return self.width == 1 and column_names(0, self.name, 1, self.unit, self.meaning)[0].is_time


def variable_of(name: str, array: Any, unit: str = "", meaning: Meaning = NO_MEANING) -> Variable:
    """From anything that is sliced like a numpy array, with a row for each sample."""
    return Variable(name, len(array), array.shape[1:], array.__getitem__, unit, meaning)


def column_names(first: int, name: str, width: int, unit: str, meaning: Meaning) -> list[Name]:
    """The columns of one field, numbered from `first`."""
    if " since " in unit:  # the CF convention for times
        unit, meaning = "", Meaning(f"time {unit}")
    if width == 1:
        return [replace(parse_name(first, name, unit, meaning.text), rank=meaning.rank)]
    whole = parse_name(first, name, unit, meaning.text)
    axes = meaning.axes if len(meaning.axes) == width else range(width)
    return [
        replace(
            whole,
            index=first + i,
            text=f"{name}[{i}]",
            words=whole.words + words_of(str(axis)),
            array=name,
            rank=meaning.rank,
        )
        for i, axis in enumerate(axes)
    ]


def table_of(variables: Sequence[Variable], source: Source, notes: str = "") -> Table:
    """From variables of one length. Only those that are asked for are read past the sample."""
    variables = [variable for variable in variables if 0 < variable.width <= MAX_WIDTH]
    rows = variables[0].rows if variables else 0
    check_size(rows, source.report)
    if (width := sum(variable.width for variable in variables)) > MAX_COLUMNS:
        raise source.report.error(f"has {width} columns; the limit is {MAX_COLUMNS}")
    names: list[Name] = []
    places: list[tuple[int, int]] = []
    for at, v in enumerate(variables):
        names += column_names(len(names), v.name, v.width, v.unit, v.meaning)
        places += [(at, part) for part in range(v.width)]
    in_use: dict[int, int] = {}

    def chunk(start: int, stop: int, sample: bool = False) -> Chunk:
        @cache
        def block(at: int) -> NDArray[Any]:
            if not sample:
                in_use[at] = 8 * rows * variables[at].width
                source.check_expansion(sum(in_use.values()))
            return variables[at].read(slice(start, stop)).reshape(stop - start, -1)

        def column(index: int) -> list[str]:
            at, part = places[index]
            return cells_of(block(at)[:, part])

        return Chunk(range(start + 1, stop + 1), column)

    def chunks() -> Iterator[Chunk]:
        for start in range(0, rows, _CHUNK_ROWS):
            source.done(start / rows)
            yield chunk(start, min(start + _CHUNK_ROWS, rows))

    first = chunk(0, min(rows, SAMPLE_ROWS), sample=True)
    sample = [list(row) for row in zip(*map(first.cells, names), strict=True)] if rows else []
    return Table(names, sample, chunks(), notes, decimal=".")


def cells_of(values: NDArray[Any]) -> list[str]:
    """As text that gives the same numbers again, to the last bit."""
    cells: list[str]
    if values.dtype.kind == "M":
        cells = np.datetime_as_string(values.astype("datetime64[ns]")).tolist()
    elif values.dtype.kind == "f":
        cells = list(map(repr, values.astype(float).tolist()))
    else:
        cells = list(map(cell_of, values.tolist()))
    return cells


def cell_of(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)
