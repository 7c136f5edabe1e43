"""The rows of one file on their way to being messages."""

from dataclasses import dataclass, field
from typing import Any, Final, Literal

import numpy as np
from numpy.typing import NDArray

from starloop.bus.messages import Kind
from starloop.fsw.scenario.data import AttitudeForm, DataFile, QuaternionDirection
from starloop.tools.files.reading.units import Unit
from starloop.tools.files.report import Report
from starloop.tools.files.subject import Subject
from starloop.tools.files.times import Ints

MAX_ROWS: Final = 20_000_000

Mask = NDArray[np.bool_]


@dataclass
class Stated:
    """What a file says of its values; None where it is silent."""

    unit: Unit | None = None
    words: frozenset[str] = frozenset()
    # Named axes x, y and z, as opposed to numbered channels.
    cartesian: bool = False
    order: Literal["scalar_last", "scalar_first"] | None = None
    # For each column of the file, in turn, its place among the values.
    file_order: list[int] = field(default_factory=lambda: [0, 1, 2, 3])
    direction: QuaternionDirection | None = None
    # What a name such as q_body2eci says, which the two conventions for quaternions read apart.
    named_direction: QuaternionDirection | None = None
    # What the attitudes count from, where the format says that it is not inertial.
    frame: str = ""
    form: AttitudeForm = "quaternion"
    sequence: str | None = None
    # For Euler angles that are called φ, θ and ψ: which of the three each column is.
    greek_order: list[int] | None = None
    # The table and the columns that the values are from.
    place: tuple[str | int, ...] = ()
    # The times count from some start, such as that of the computer.
    uptime: bool = False
    time_unit: bool = True
    # Segments of an ephemeris may cover the same times.
    segments: bool = False


@dataclass(eq=False)
class Series:
    """`ns` holds instants, or if not `absolute` the time since a start that is not known.

    `columns` has `values` as the file gives them, `valid`, and other fields by their names in
    messages. A file of Starloop's own `messages` keeps its `t`, which counts from `epoch`.
    """

    subject: Subject
    spec: DataFile
    report: Report
    ns: Ints
    lines: Ints
    columns: dict[str, NDArray[Any]]
    stated: Stated = field(default_factory=Stated)
    absolute: bool = True
    messages: bool = False
    epoch: int | None = None
    # The axes of the field `channels`, where the file gave raw channels.
    channel_axes: list[list[float]] | None = None

    @property
    def kind(self) -> Kind:
        return self.subject.kind

    def __len__(self) -> int:
        return len(self.ns)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    @property
    def values_needed(self) -> int:
        """How many values make a row. Any three of several redundant channels will do."""
        width: int = self["values"].shape[1]
        return min(width, self.subject.size) if self.subject.has_channels else width

    def take(self, rows: NDArray[Any]) -> None:
        self.ns, self.lines = self.ns[rows], self.lines[rows]
        for name, column in self.columns.items():
            self.columns[name] = column[rows]

    def skip(self, rows: Mask, reason: str, example: str = "") -> None:
        """Leave rows out and say so. A file with nothing left is refused."""
        if rows.any():
            self.report.skip(reason, self.lines[rows], example)
            self.take(~rows)
        if not len(self):
            raise self.report.refusal("has no usable rows")

    def warn_of_unused_keys(self) -> None:
        """Call this last, when the values have become the fields of messages."""
        report, in_force = self.report, self.spec.given()
        advice = "; an export of a recording takes only what --set gives"
        for key, value in report.given.items():
            if key not in report.used or in_force.get(key) != value:
                text = f"data.{report.name}.{key} has no effect on this file"
                is_export = self.epoch is not None and key not in in_force
                report.warnings.append(text + advice if is_export else text)


def check_size(rows: int, report: Report) -> None:
    if rows > MAX_ROWS:
        raise report.error(f"has more than the limit of {MAX_ROWS:,} rows; split it")
