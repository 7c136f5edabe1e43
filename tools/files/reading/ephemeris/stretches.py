"""What the readers of CCSDS AEM and STK attitude files share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.fsw.scenario.data import DataFile
from starloop.fsw.units import DEG
from starloop.tools.files.reading.ephemeris.frames import Role, from_inertial, role_of
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Series, Stated
from starloop.tools.files.subject import Subject
from starloop.tools.files.times import NO_TIME, Ints


@dataclass
class Stretch:
    """A stretch of a file in one form. `q` is in the file's own order and direction.

    `reference` is inertial or of date. `rate` is the body's in deg/s, or NaN.
    """

    ns: Ints
    lines: Ints
    q: Floats
    rate: Floats
    reference: str
    scalar_first: bool = False
    to_reference: bool = False


def parse_numbers(cells: Sequence[str], count: int, report: Report, line: int) -> list[float]:
    if len(cells) != count:
        raise report.error(f"has {len(cells)} values after the time, not {count}", line)
    numbers = []
    for cell in cells:
        try:
            numbers.append(float(cell))
        except ValueError:
            numbers.append(math.nan)
        if not abs(numbers[-1]) < 1e30:
            raise report.error(f"{quoted(cell)} is not a number", line)
    return numbers


def euler_axes(sequence: str, report: Report, line: int) -> str:
    """312 or ZXY as scipy's name for rotations about the axes as they move."""
    axes = sequence.upper().translate(str.maketrans("123", "XYZ"))
    if len(axes) != 3 or {*axes} - {*"XYZ"} or axes[1] in (axes[0], axes[2]):
        raise report.error(f"{quoted(sequence)} is not an Euler sequence, such as 312 or ZXZ", line)
    return axes


def from_euler(axes: str, angles_deg: Floats) -> Floats:
    q: Floats = Rotation.from_euler(axes, angles_deg, degrees=True).as_quat()
    return q


def attitude_series(
    subject: Subject, spec: DataFile, report: Report, stretches: list[Stretch], frame: str
) -> Series:
    """Join the stretches, which give the attitude of `frame`, in the form of the first."""
    if subject.measures != "attitude":
        raise report.error(
            f"holds attitudes, which suit a tracker or truth, not a {subject.kind.name}"
        )
    ns, lines, rate = (
        np.concatenate([getattr(stretch, name) for stretch in stretches])
        for name in ("ns", "lines", "rate")
    )
    if (unreadable := ns == NO_TIME).any():
        cause = "has no readable time between 1970 and 2099"
        raise report.error(cause, int(lines[unreadable][0]))
    stated = Stated(
        order="scalar_first" if stretches[0].scalar_first else "scalar_last",
        direction="sensor_to_inertial" if stretches[0].to_reference else "inertial_to_sensor",
        segments=True,
    )
    q = np.concatenate([_attitude(stretch, spec) for stretch in stretches])
    scalar_first, to_reference = _form(stretches[0], spec)
    q[:, :3] *= -1 if to_reference else 1
    columns = {"values": np.roll(q, scalar_first, axis=1), "valid": np.ones(len(ns), dtype=bool)}
    if "rate" in subject.kind.fields and np.isfinite(rate).any():
        columns["rate"] = rate * DEG
    for key, said in (("order", stated.order), ("direction", stated.direction)):
        if (given := getattr(spec, f"quaternion_{key}")) not in (None, said):
            option = f"data.{report.name}.quaternion_{key}"
            report.warnings.append(f"it says {said}, but is read as {given}, as {option} asks")
    for reference in dict.fromkeys(stretch.reference for stretch in stretches):
        if role_of(reference) is Role.OF_DATE:
            report.read.append(f"converted from {reference} to ICRF, by precession and nutation")
    _check_frame(frame, subject, report)
    return Series(subject, spec, report, ns, lines, columns, stated)


def wanted_role(subject: Subject) -> Role:
    """A sensor's topic holds that sensor's attitude, and `truth` the body's."""
    return Role.TRACKER if subject.kind.named else Role.BODY


def _form(stretch: Stretch, spec: DataFile) -> tuple[bool, bool]:
    """Whether the scalar is first and whether q leads to the reference. The options come first."""
    order, direction = spec.quaternion_order, spec.quaternion_direction
    return (
        order == "scalar_first" if order else stretch.scalar_first,
        direction == "sensor_to_inertial" if direction else stretch.to_reference,
    )


def _attitude(stretch: Stretch, spec: DataFile) -> Floats:
    """The quaternions as messages have them."""
    scalar_first, to_reference = _form(stretch, spec)
    q = np.roll(stretch.q, -scalar_first, axis=1)
    q[:, :3] *= -1 if to_reference else 1
    if role_of(stretch.reference) is Role.OF_DATE:
        return from_inertial(stretch.reference, stretch.ns, q)
    return q


def _check_frame(frame: str, subject: Subject, report: Report) -> None:
    role, wanted = role_of(frame), wanted_role(subject)
    whose = "the body's" if wanted is Role.BODY else f"{report.name}'s own"
    if role is Role.UNKNOWN:
        report.assumed.append(f"the frame {quoted(frame)}, which is not a standard one, is {whose}")
    elif role is Role.BODY and wanted is not Role.BODY:
        report.warnings.append(
            f"it holds the body's attitude, but is read as the tracker's own; that is right only "
            f"if sensors.{report.name}.mount is [0, 0, 0, 1]"
        )
    elif role is not wanted:
        owner = "a tracker" if role is Role.TRACKER else "a piece of equipment"
        report.warnings.append(
            f"it holds the attitude of {owner} ({quoted(frame)}), but is read as {whose}; "
            "that is right only if their axes are the same"
        )
