"""Files of named arrays in groups or structures: which arrays make a table."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.tools.files.reading.arrays import MAX_WIDTH, Variable, table_of
from starloop.tools.files.reading.input_file import Source
from starloop.tools.files.reading.names import parse_name, word_set, words_of
from starloop.tools.files.reading.table import Entry, Table
from starloop.tools.files.report import Report

MAX_DEPTH: Final = 16
_PART_SIZES: Final = (3, 4, 9)
_RATE_NAMES: Final = word_set(
    "fs sampling_rate sample_rate samplerate sampling_frequency sample_frequency rate_hz "
    "sampling_rate_hz sample_rate_hz"
)
_PERIOD_NAMES: Final = word_set("dt ts sample_time sample_period sampling_period period_s")

Place = tuple[str, ...]


class Tree:
    """The arrays of one group that have the same length make a table.

    If none of them is a time, the table takes the nearest time of that length.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._arrays: list[tuple[Place, Any, str, Sequence[str]]] = []
        self._variables: list[tuple[Place, Variable]] = []
        self._facts: dict[Place, dict[str, Any]] = {}

    def add_array(
        self, place: Place, array: Any, unit: str = "", labels: Sequence[str] = ()
    ) -> None:
        """An array whose samples may run along any axis. `labels` names its columns."""
        self._arrays.append((place, array, unit, labels))

    def add_variable(self, group: Place, variable: Variable) -> None:
        self._variables.append((group, variable))

    def add_facts(self, place: Place, facts: Mapping[str, Any]) -> None:
        """Attributes, or variables that hold one number or a text."""
        self._facts.setdefault(place, {}).update(facts)

    def entries(self) -> list[Entry]:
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
            entries.append(Entry(name, partial(self._table, group, members, times), paths))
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
    if len(table.names) >= 4 and len(table.sample) >= 3:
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


def _oriented(name: str, array: Any, lengths: set[int]) -> Variable:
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
