"""Which columns of a table hold a sensor's values, and what to advise when that is not clear."""

from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np

from starloop.fsw.devices.gyro import MAX_CHANNELS
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.reading.columns.attitudes import (
    FORM_SIZES,
    Found,
    describe,
    find_attitudes,
)
from starloop.tools.files.reading.names import (
    Name,
    find_groups,
    listed,
    looks_like,
    word_set,
    words_of,
)
from starloop.tools.files.reading.numbers import is_number
from starloop.tools.files.reading.table import Table
from starloop.tools.files.report import Report
from starloop.tools.files.series import Stated
from starloop.tools.files.subject import Subject, all_sensors

REFERENCE_WORDS: Final = word_set("ref reference eci inertial j2000 icrf gcrf igrf model")


class Match(NamedTuple):
    """How well a set of columns suits a sensor. The earlier parts count for more."""

    # They have the sensor's name in theirs.
    own: bool = False
    # The format's own definition says what they are.
    rank: int = 0
    usual: bool = False
    form: int = 0
    # They have no word that is usual for another type of sensor.
    pure: bool = False
    # They have a unit that suits, or no name but the axis.
    plain: bool = False


class Values(NamedTuple):
    names: list[Name]
    stated: Stated
    fit: Match = Match()


class ValueFinder:
    def __init__(self, table: Table, subject: Subject, spec: DataFile, report: Report) -> None:
        self._table, self._subject, self._spec, self._report = table, subject, spec, report
        self._sensor = frozenset(words_of(report.name))
        self._is_attitude = subject.measures == "attitude"
        form = spec.attitude_form or ("euler" if spec.euler_sequence else None)
        self._form = form if self._is_attitude else None
        self.size = FORM_SIZES[self._form] if self._form else subject.size

    def given(self, names: list[Name]) -> Values:
        """Columns that the user has named, or all that a table without a header has."""
        for columns, stated in self._sets(names):
            whole = len(columns) == len(names) and self._form in (None, stated.form)
            # Names that tell the parts apart count for more than the order of the list.
            named = (
                stated.order or stated.form == "matrix" or (stated.cartesian and self._is_attitude)
            )
            if whole and (named or stated.form != "quaternion"):
                if stated.order:
                    stated.file_order = [columns.index(name) for name in names]
                stated.greek_order = None
                return Values(columns if named else names, stated)
        stated = Stated(words=frozenset.intersection(*(frozenset(name.words) for name in names)))
        if self._is_attitude:
            stated.form = self._form or ("matrix" if len(names) == 9 else "quaternion")
            describe(names, stated, self._table.notes)
            if len(names) == 3 and not self._form:
                raise self._report.error(
                    f"{listed(names)} are no quaternion; {self._form_advice()}"
                )
        size = FORM_SIZES[stated.form] if self._is_attitude else self.size
        if not size <= len(names) <= (MAX_CHANNELS if self._subject.has_channels else size):
            raise self._report.error(f"needs {size} columns of values, not {listed(names)}")
        return Values(names, stated)

    def candidates(self) -> list[Values]:
        """The sets of columns that are most like this sensor's."""
        subject, found = self._subject, []
        others = [other for other in all_sensors() if other.kind.name != subject.kind.name]
        foreign = frozenset().union(*(other.words for other in others)) - subject.words
        # The gyro of an IMU is not its `imu_mag`, but a tracker may give rates or a direction.
        types = {
            other.kind.name for other in others if other.measures != "attitude"
        } - subject.words
        for names, stated in self._sets(self._table.names):
            words, unit = stated.words, names[0].unit
            if self._other_thing(names, stated) or self._form not in (None, stated.form):
                continue
            other_form = stated.form != "quaternion"
            if unit and unit.quantity not in subject.quantities and not (unit.counts or other_form):
                continue
            usual = bool(words & subject.words) or other_form
            own = bool(self._sensor) and self._sensor <= words
            if self._is_attitude and not other_form:
                usual = usual or self._has_unit_length(names)
            pure = not {word for word in words & foreign if word[2:]}
            if words & types and not (own or self._is_attitude or subject.kind.name in words):
                continue
            if usual or own or not words & foreign:
                form = -list(FORM_SIZES).index(stated.form)
                fit = Match(own, names[0].rank, usual, form, pure, bool(unit or not words))
                found.append(Values(names, stated, fit))
        best = max((values.fit for values in found), default=None)
        return [values for values in found if values.fit == best]

    def choose(self, taken: Sequence[Name]) -> Values:
        """`taken` are the columns that have another role."""
        candidates = [c for c in self.candidates() if not {*c.names} & {*taken}]
        if not candidates:
            raise self._report.error(
                f"has no {self._subject.form.what} among its columns "
                f"({listed(self._table.names)}); {self._advice(taken)}"
            )
        if candidates[1:]:
            sets = "; ".join(listed(values.names) for values in candidates[:5])
            option = self._option(candidates[0].names)
            raise self._report.error(f"has several sets of values ({sets}); choose as in {option}")
        names, stated, fit = candidates[0]
        if stated.words and not (fit.own or stated.words & self._subject.words or fit.form):
            self._report.assumed.append(
                f"the values are in {listed(names)}, though no name says so"
            )
        return candidates[0]

    def _sets(self, names: Sequence[Name]) -> Iterator[Found]:
        """Every set of columns of the right shape, whatever it is called."""
        if self._is_attitude:
            yield from find_attitudes(self._table, names)
        elif self.size == 1:
            parts = {n for g in find_groups(names) if g.pick("xyz") for n in g.axes.values()}
            for name in self._numeric(names):
                if name not in parts and name.text and not name.is_time:
                    yield [name], Stated(words=frozenset(name.words))
        else:
            most = MAX_CHANNELS if self._subject.has_channels else self.size
            for group in find_groups(names):
                if picked := group.pick("xyz"):
                    yield picked[1], Stated(words=group.stem, cartesian=True)
                elif self.size <= len(numbered := group.numbered()) <= most:
                    yield numbered, Stated(words=group.stem)

    def _other_thing(self, names: list[Name], stated: Stated) -> str | None:
        own = self._sensor | self._subject.words | ({"sigma"} if stated.form == "mrp" else set())
        # A rate may well be called inertial.
        references = REFERENCE_WORDS if "ref" in self._subject.kind.fields else {"ref", "reference"}
        if not self._is_attitude and (stated.words - own) & references:
            return "a reference"
        return looks_like(names[0], own)

    def _numeric(self, names: Sequence[Name]) -> list[Name]:
        return [name for name in names if any(map(is_number, self._table.cells(name)))]

    def _has_unit_length(self, names: Sequence[Name]) -> bool:
        lengths = np.linalg.norm(np.clip(self._table.numbers(names), -9, 9), axis=1)
        lengths = lengths[lengths > 0]
        return bool(len(lengths)) and bool(np.median(abs(lengths - 1)) < 0.01)

    def unit_quaternion(self, names: Sequence[Name]) -> list[Name]:
        """The four adjacent columns, if any, that are nearest to unit length."""
        numeric = self._numeric(names)[:64]
        runs = [numeric[at : at + 4] for at in range(len(numeric) - 3)]
        return min(
            filter(self._has_unit_length, runs),
            key=lambda run: np.nansum(abs(np.linalg.norm(self._table.numbers(run), axis=1) - 1)),
            default=[],
        )

    def _advice(self, taken: Sequence[Name]) -> str:
        free = [name for name in self._table.names if name not in taken]
        for names, stated in self._sets(free):
            unit = names[0].unit
            suits = self._is_attitude or not unit or unit.quantity in self._subject.quantities
            if suits and (other := self._other_thing(names, stated)):
                return (
                    f"{listed(names)} are named as {other}; if they are the values after all, "
                    f"use {self._option(names)}"
                )
        numeric = self._numeric(free)
        if self._is_attitude and not self._form:
            if names := self.unit_quaternion(free):
                return (
                    f"{listed(names)} have unit length; if they are it, use {self._option(names)}"
                )
            if len(numeric) == 9:
                return f"if they are a matrix, use {self._option(numeric)}"
            if len(numeric) == 3 and not {"ra", "dec"} & {w for n in numeric for w in n.words}:
                return f"{self._form_advice()}, with {self._option(numeric)}"
            return (
                "no four of them have unit length, and none are named as Euler angles, MRPs or a "
                "matrix"
            )
        suitable = [n for n in numeric if not n.unit or n.unit.quantity in self._subject.quantities]
        if len(numeric := numeric if self._is_attitude else suitable) < self.size:
            return f"that takes {self.size} columns of numbers in a unit that suits"
        return f"name or number them, as in {self._option(numeric[: self.size])}"

    def _form_advice(self) -> str:
        option = self._report.option("attitude_form", "euler", "mrp", "gibbs", "rotation_vector")
        return f"for an attitude in three parts, use {option}"

    def _option(self, names: Sequence[Name]) -> str:
        numbers = ",".join(str(name.index + 1) for name in names)
        return self._report.option("columns.values", f"[{numbers}]")
