"""Named arrays as tables. An array of shape (N, 3) gives the columns `name[0]` to `name[2]`."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Final, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.names import Name, parse_name, word_set, words_of
from starloop.tools.files.reading.table import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Chunk,
    Column,
    Table,
    TableEntry,
    sample_of,
    texts_of,
)
from starloop.tools.files.report import Report
from starloop.tools.files.series import check_size

# A wider array is a spectrum or an image.
MAX_WIDTH: Final = 256
_CHUNK_ROWS: Final = 10_000
MAX_DEPTH: Final = 16
_PART_SIZES: Final = (3, 4, 9)
_RATE_NAMES: Final = word_set(
    "fs sampling_rate sample_rate samplerate sampling_frequency sample_frequency rate_hz "
    "sampling_rate_hz sample_rate_hz"
)
_PERIOD_NAMES: Final = word_set("dt ts sample_time sample_period sampling_period period_s")

Place = tuple[str, ...]
Fact = str | float | list[str] | None


class Array(Protocol):
    """Anything that is sliced like a numpy array."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __getitem__(self, key: Any, /) -> NDArray[Any]: ...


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
        return (
            self.width == 1 and field_columns(0, self.name, 1, self.unit, self.meaning)[0].is_time
        )


def variable_of(name: str, array: Array, unit: str = "", meaning: Meaning = NO_MEANING) -> Variable:
    """From an array with a row for each sample."""
    return Variable(name, array.shape[0], array.shape[1:], array.__getitem__, unit, meaning)


def field_columns(first: int, name: str, width: int, unit: str, meaning: Meaning) -> list[Name]:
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


def table_of(variables: Sequence[Variable], source: InputFile, notes: str = "") -> Table:
    """From variables of one length. Only those that are asked for are read past the sample."""
    variables = [variable for variable in variables if 0 < variable.width <= MAX_WIDTH]
    rows = variables[0].rows if variables else 0
    check_size(rows, source.report)
    if (width := sum(variable.width for variable in variables)) > MAX_COLUMNS:
        raise source.report.error(f"has {width} columns; the limit is {MAX_COLUMNS}")
    names: list[Name] = []
    places: list[tuple[int, int]] = []
    for at, v in enumerate(variables):
        names += field_columns(len(names), v.name, v.width, v.unit, v.meaning)
        places += [(at, part) for part in range(v.width)]
    in_use: dict[int, int] = {}

    def chunk(start: int, stop: int, sample: bool = False) -> Chunk:
        @cache
        def block(at: int) -> NDArray[Any]:
            if not sample:
                in_use[at] = 8 * rows * variables[at].width
                source.check_expansion(sum(in_use.values()))
            return variables[at].read(slice(start, stop)).reshape(stop - start, -1)

        def column(index: int) -> Column:
            at, part = places[index]
            values = block(at)[:, part]
            return values if values.dtype.kind in "fiubM" else texts_of(values)

        return Chunk(range(start + 1, stop + 1), column)

    def chunks() -> Iterator[Chunk]:
        for start in range(0, rows, _CHUNK_ROWS):
            source.done(start / rows)
            yield chunk(start, min(start + _CHUNK_ROWS, rows))

    sample = chunk(0, min(rows, SAMPLE_ROWS), sample=True) if rows else sample_of([])
    return Table(names, sample, chunks(), notes, decimal=".")


class Tree:
    """The arrays of one group that have the same length make a table.

    If none of them is a time, the table takes the nearest time of that length.
    """

    def __init__(self, source: InputFile) -> None:
        self._source = source
        self._arrays: list[tuple[Place, Array, str, Sequence[str]]] = []
        self._variables: list[tuple[Place, Variable]] = []
        self._facts: dict[Place, dict[str, Fact]] = {}

    def add_array(
        self, place: Place, array: Array, unit: str = "", labels: Sequence[str] = ()
    ) -> None:
        """An array whose samples may run along any axis. `labels` names its columns."""
        self._arrays.append((place, array, unit, labels))

    def add_variable(self, group: Place, variable: Variable) -> None:
        self._variables.append((group, variable))

    def add_facts(self, place: Place, facts: Mapping[str, Fact]) -> None:
        """Attributes, or variables that hold one number or a text."""
        self._facts.setdefault(place, {}).update(facts)

    def entries(self) -> list[TableEntry]:
        shapes = [array.shape for _, array, _, _ in self._arrays]
        lengths = {max(shape) for shape in shapes if max(shape) == math.prod(shape)}
        found = list(self._variables)
        for place, array, unit, labels in self._arrays:
            whole = replace(_oriented(place[-1], array, lengths), unit=unit)
            if len(labels) == whole.width > 1:
                found += [(place, part) for part in split_columns(whole, labels)]
            else:
                found.append((place[:-1], whole))
        groups: dict[tuple[Place, int], list[Variable]] = {}
        for group, variable in found:
            groups.setdefault((group, variable.rows), []).append(variable)
        times = [(group, variable) for group, variable in found if variable.is_time]
        tables = Counter(group for group, _ in groups)
        entries = []
        for (group, _), members in groups.items():
            paths = ["/".join((*group, variable.name)) for variable in members]
            name = "/".join(group) or "/"
            if tables[group] > 1:  # then it is named after its first array of vectors
                name = paths[max(range(len(members)), key=lambda i: members[i].width > 1)]
            entries.append(TableEntry(name, partial(self._table, group, members, times), paths))
        return entries

    def _table(
        self, group: Place, members: list[Variable], times: list[tuple[Place, Variable]], _: Report
    ) -> Table:
        above = [group[:depth] for depth in range(len(group) + 1)]
        places = above + [(*group, variable.name) for variable in members]
        if not any(variable.is_time for variable in members):
            times = [(place, time) for place, time in times if time.rows == members[0].rows]
            nearest = ([pair for pair in times if pair[0] == place] for place in above[::-1])
            times = next(filter(None, nearest), times if len(times) == 1 else [])
            members = [time for _, time in times] + members
        facts = [pair for place in places for pair in self._facts.get(place, {}).items()]
        notes = "\n".join(f"{key}: {text}" for key, text in facts if isinstance(text, str))
        table = table_of(members, self._source, notes)
        for key, value in facts:
            if isinstance(value, float) and 1e-6 < value < 1e6:
                if (name := "_".join(words_of(key))) in _RATE_NAMES:
                    table.period = (1 / value, f"its {name} of {value:.9g} is in Hz")
                elif name in _PERIOD_NAMES:
                    table.period = (value, f"its {name} of {value:.9g} is the period in s")
        if len(members) == 1 and not (table.period or self._source.spec.period_s):
            _forget_names_if_timed(table)
        return table


def _forget_names_if_timed(table: Table) -> None:
    """A lone matrix whose first column rises past 1 is a table without a header."""
    if len(table.names) >= 4 and len(table.sample.lines) >= 3:
        first = table.numbers(table.names[:1])[:, 0]
        if (np.diff(first) > 0).all() and (first[-1] > 1 or first[0] == 0):
            table.names = [parse_name(name.index, "") for name in table.names]


def split_columns(whole: Variable, labels: Sequence[str]) -> list[Variable]:
    def column(index: int, rows: slice) -> NDArray[Any]:
        return whole.read(rows).reshape(-1, whole.width)[:, index]

    return [
        Variable(label, whole.rows, (), partial(column, index), whole.unit)
        for index, label in enumerate(labels)
    ]


def _oriented(name: str, array: Array, lengths: set[int]) -> Variable:
    """The samples run along the axis that is as long as a vector of the file, such as its times."""
    shape = array.shape

    def likelihood(axis: int) -> tuple[int, ...]:
        size = shape[axis]
        narrow = math.prod(shape) <= MAX_WIDTH * size
        return size > 1, narrow, size in lengths, size not in _PART_SIZES, size

    axis = max(range(len(shape)), key=likelihood)

    def read(rows: slice) -> NDArray[Any]:
        return np.moveaxis(np.asarray(array[(slice(None),) * axis + (rows,)]), axis, 0)

    return Variable(name, shape[axis], shape[:axis] + shape[axis + 1 :], read)
