"""STK attitude files (.a)."""

from array import array
from collections.abc import Iterator
from typing import Final

import numpy as np

from starloop.bus.messages import Kind
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files import times
from starloop.tools.files.reading.clock import choose_scale
from starloop.tools.files.reading.dates import TextTimes, parse_instant
from starloop.tools.files.reading.ephemeris import (
    INERTIAL_FRAMES,
    attitude_series,
    euler_axes,
    from_euler,
    parse_numbers,
)
from starloop.tools.files.reading.text import Text
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Series, check_size

# The number of values after the time.
_FORMS: Final = {
    "AttitudeTimeQuaternions": 4,
    "AttitudeTimeQuatScalarFirst": 4,
    "AttitudeTimeQuatAngVels": 7,
    "AttitudeTimeEulerAngles": 3,
    "AttitudeTimeEulerAnglesAndRates": 6,
}
# The scale of each way of writing times, and the number of words that it takes.
_TIME_FORMATS: Final = {
    "EPSEC": ("utc", 1), "ISO-YMD": ("utc", 1),
    "UTCG": ("utc", 4), "TAIG": ("tai", 4), "GPSG": ("gps", 4), "TDTG": ("tt", 4),
}  # fmt: skip

Keywords = dict[str, tuple[str, int]]


def read_stk(text: Text, kind: Kind, spec: DataFile, report: Report) -> Series:
    numbered = enumerate(text.lines(), 1)
    rows = ((n, words) for n, line in numbered if (words := line.partition("#")[0].split()))
    form, keys = _read_keywords(rows, report)
    frame, line = keys.get("coordinateaxes", ("Inertial", 0))
    earth = keys.get("centralbody", ("Earth", 0))[0].lower() == "earth"
    if frame.upper() not in INERTIAL_FRAMES and not (frame.lower() == "inertial" and earth):
        raise report.error(f"the axes {quoted(frame)} are not ICRF or J2000", line)
    time_format, line = keys.get("timeformat", ("EpSec", 0))
    if time_format.upper() not in _TIME_FORMATS:
        known = ", ".join(_TIME_FORMATS)
        raise report.error(f"TimeFormat {quoted(time_format)} is not one of {known}", line)
    said, width = _TIME_FORMATS[time_format.upper()]
    scale, elapsed = choose_scale(said, spec, report), time_format.upper() == "EPSEC"

    lines, values, seconds, stamps = array("q"), array("d"), array("d"), TextTimes(report)
    for line, cells in rows:
        if cells[0].lower() == "end":
            break
        values.extend(parse_numbers(cells[width:], _FORMS[form], report, line))
        if elapsed:
            seconds.extend(parse_numbers(cells[:1], 1, report, line))
        else:
            stamps.add((" ".join(cells[:width]),))
        lines.append(line)
        check_size(len(lines), report)
    if not lines:
        raise report.error(f"has no points after {form}")
    promised, line = keys.get("numberofattitudepoints", (str(len(lines)), 0))
    if parse_numbers([promised], 1, report, line) != [len(lines)]:
        report.warnings.append(f"line {line}: it promises {promised} points, and has {len(lines)}")

    table = np.frombuffer(values).reshape(len(lines), -1)
    states = np.full((len(lines), 7), np.nan)
    if "Euler" in form:
        sequence, line = keys.get("sequence", ("", lines[0]))
        states[:, :4] = from_euler(euler_axes(sequence, report, line), table[:, :3])
    else:
        states[:, : table.shape[1]] = np.roll(table, -form.endswith("First"), axis=1)
    start = 0
    if elapsed and "scenarioepoch" in keys:
        epoch, line = keys["scenarioepoch"]
        if (start := parse_instant(epoch, scale, report) or 0) == 0:
            raise report.error(f"ScenarioEpoch {quoted(epoch)} is not a date and time", line)
    t = np.frombuffer(seconds) if elapsed else np.zeros(0)
    ns = np.where(abs(t) < 2e9, start + times.nanoseconds(np.clip(t, -2e9, 2e9)), times.NO_TIME)
    report.read.append(f"an STK attitude file, {form} in {frame}")
    series = attitude_series(
        kind, spec, report, ns if elapsed else stamps.instants(scale), np.array(lines), states
    )
    series.absolute = not elapsed or "scenarioepoch" in keys
    return series


def _read_keywords(rows: Iterator[tuple[int, list[str]]], report: Report) -> tuple[str, Keywords]:
    """The keywords with their lines, up to the one that names the form of the points."""
    keys: Keywords = {}
    for line, (word, *rest) in rows:
        if word.lower().startswith("attitudetime"):
            for form in _FORMS:
                if form.lower() == word.lower():
                    return form, keys
            raise report.error(f"{quoted(word)} is not one of {', '.join(_FORMS)}", line)
        if word.lower() == "begin" and " ".join(rest).lower() == "ephemeris":
            raise report.error("is an STK ephemeris, not an attitude file", line)
        keys[word.lower()] = (" ".join(rest), line)
        if len(keys) > 10_000:
            break
    raise report.error("has no attitude points: no line such as AttitudeTimeQuaternions")
