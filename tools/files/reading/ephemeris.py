"""What the readers of CCSDS AEM and STK attitude files share."""

import math
from collections.abc import Sequence
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.bus.messages import Kind
from starloop.fsw.scenario.data import DataFile
from starloop.fsw.units import DEG
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Series, Stated
from starloop.tools.files.times import NO_TIME, Ints

# These differ by 0.023 arcsec at most, and are one frame here.
INERTIAL_FRAMES: Final = ("ICRF", "ICRF1", "ICRF2", "ICRF3", "GCRF", "EME2000", "J2000")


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
    kind: Kind, spec: DataFile, report: Report, ns: Ints, lines: Ints, states: Floats
) -> Series:
    """`states` has a row of q, inertial to body, and the body rate in deg/s or NaN."""
    if "q" not in kind.fields:
        raise report.error(f"holds attitudes, which suit a tracker or truth, not a {kind.name}")
    if (unreadable := ns == NO_TIME).any():
        cause = "has no readable time between 1970 and 2099"
        raise report.error(cause, int(lines[unreadable][0]))
    columns = {"values": states[:, :4], "valid": np.ones(len(ns), dtype=bool)}
    if "rate" in kind.fields and np.isfinite(states[:, 4:]).any():
        columns["rate"] = states[:, 4:] * DEG
    stated = Stated(order="scalar_last", direction="inertial_to_sensor", segments=True)
    return Series(kind, spec, report, ns, lines, columns, stated)
