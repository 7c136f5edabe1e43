"""STK attitude files (.a)."""

import re
from array import array
from collections.abc import Iterator
from typing import Final

import numpy as np

from starloop.fsw.scenario.data import DataFile
from starloop.tools.files import times
from starloop.tools.files.reading.columns.time_reader import choose_scale
from starloop.tools.files.reading.dates import TextTimes, parse_instant
from starloop.tools.files.reading.ephemeris.frames import CONVERTIBLE, Role, role_of
from starloop.tools.files.reading.ephemeris.stretches import (
    Stretch,
    attitude_series,
    euler_axes,
    from_euler,
    parse_numbers,
)
from starloop.tools.files.reading.input_file import Text
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Series, check_size
from starloop.tools.files.subject import Subject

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
# An attitude file is that of a body, unless an export of ours says otherwise in a comment.
_FRAME_COMMENT: Final = re.compile(r"^# REF_FRAME_B = (\w+)", re.MULTILINE)

Keywords = dict[str, tuple[str, int]]


def read_stk(text: Text, subject: Subject, spec: DataFile, report: Report) -> Series:
    comment = _FRAME_COMMENT.search(text.head[:8192])
    numbered = enumerate(text.lines(), 1)
    rows = ((n, words) for n, line in numbered if (words := line.partition("#")[0].split()))
    form, keys = _read_keywords(rows, report)
    reference = _reference(keys, report)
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
    q, rate = table[:, :4], np.full((len(lines), 3), np.nan)
    if "Euler" in form:
        sequence, line = keys.get("sequence", ("313", 0))
        q = from_euler(euler_axes(sequence, report, line), table[:, :3])
        if not line:
            report.assumed.append("the Euler sequence 313, which is STK's default")
    elif form.endswith("AngVels"):
        rate = table[:, 4:]
    dated = not elapsed or "scenarioepoch" in keys
    if dated:
        report.use("time_scale")
    elif role_of(reference) is Role.OF_DATE:
        raise report.error(f"the axes {reference} depend on the date; add a line ScenarioEpoch")
    start = 0
    if elapsed and "scenarioepoch" in keys:
        epoch, line = keys["scenarioepoch"]
        if (start := parse_instant(epoch, scale, report) or 0) == 0:
            raise report.error(f"ScenarioEpoch {quoted(epoch)} is not a date and time", line)
    t = np.frombuffer(seconds) if elapsed else np.zeros(0)
    ns = np.where(abs(t) < 2e9, start + times.nanoseconds(np.clip(t, -2e9, 2e9)), times.NO_TIME)
    report.read.append(f"an STK attitude file, {form} in {reference}")
    ns = ns if elapsed else stamps.instants(scale)
    points = Stretch(ns, np.array(lines), q, rate, reference, form.endswith("First"))
    series = attitude_series(subject, spec, report, [points], comment[1] if comment else "SC_BODY")
    series.absolute = dated
    return series


def _reference(keys: Keywords, report: Report) -> str:
    """The axes from which the attitudes lead."""
    centre = keys.get("centralbody", ("Earth", 0))[0]
    if "coordinateaxes" not in keys and report.path.suffix.lower() == ".sp":
        raise report.error("is an STK sensor pointing file, whose attitudes lead from the body")
    axes, line = keys.get("coordinateaxes", ("Inertial", 0))
    if axes.lower() == "inertial" and centre.lower() == "earth":
        return "ICRF"
    if role_of(axes, centre) not in (Role.INERTIAL, Role.OF_DATE):
        around = "" if centre.lower() == "earth" else f" of {quoted(centre)}"
        raise report.error(f"the axes {quoted(axes)}{around} are not {CONVERTIBLE}", line)
    return axes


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
