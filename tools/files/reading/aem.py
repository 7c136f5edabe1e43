"""CCSDS Attitude Ephemeris Messages (504.0-B-1 and B-2): their meaning, in either notation."""

from array import array
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import suggest
from starloop.bus.messages import Kind
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files import times
from starloop.tools.files.reading.clock import choose_scale
from starloop.tools.files.reading.dates import TextTimes
from starloop.tools.files.reading.ephemeris import (
    INERTIAL_FRAMES,
    attitude_series,
    euler_axes,
    from_euler,
    parse_numbers,
)
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Series, check_size

_SHARED_KEYS: Final = (
    "OBJECT_NAME", "OBJECT_ID", "CENTER_NAME", "REF_FRAME_A", "REF_FRAME_B", "TIME_SYSTEM",
    "START_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME", "STOP_TIME", "ATTITUDE_TYPE",
    "EULER_ROT_SEQ", "INTERPOLATION_METHOD", "INTERPOLATION_DEGREE",
)  # fmt: skip
_KEYS: Final = {
    1: (*_SHARED_KEYS, "ATTITUDE_DIR", "QUATERNION_TYPE", "RATE_FRAME"),
    2: (*_SHARED_KEYS, "ANGVEL_FRAME"),
}
# The number of values after the time.
_TYPES: Final = {
    "QUATERNION": 4, "QUATERNION/DERIVATIVE": 8, "QUATERNION/RATE": 7, "QUATERNION/ANGVEL": 7,
    "EULER_ANGLE": 3, "EULER_ANGLE/RATE": 6, "EULER_ANGLE/DERIVATIVE": 6, "EULER_ANGLE/ANGVEL": 6,
    "SPIN": 4, "SPIN/NUTATION": 7, "SPIN/NUTATION_MOM": 7,
}  # fmt: skip


class Segment:
    """One block of metadata and its states."""

    def __init__(self, version: int, line: int, report: Report) -> None:
        self.line, self.lines = line, array("q")
        self.stamps = TextTimes(report)
        self._version, self._report = version, report
        self._keys: dict[str, tuple[str, int]] = {}
        self._values = array("d")

    def set(self, key: str, value: str, line: int) -> None:
        if key not in _KEYS[self._version]:
            other = any(key in keys for keys in _KEYS.values())
            hint = (
                f"version {self._version} lacks it" if other else suggest(key, _KEYS[self._version])
            )
            raise self._report.error(f"{quoted(key)} is not a metadata keyword; {hint}", line)
        if key in self._keys:
            raise self._report.error(f"{key} is given twice", line)
        self._keys[key] = (value.strip().upper(), line)

    def end_metadata(self, line: int, named_parts: bool = False) -> None:
        """Check the keywords. With `named_parts` the states name the scalar, and put it last."""

        def value(key: str, *choices: str) -> str:
            if key not in self._keys:
                raise self._report.error(f"the metadata lacks {key}", line)
            text, where = self._keys[key]
            if choices and text not in choices:
                cause = f"{key} is {quoted(text)}, not one of {', '.join(choices)}"
                raise self._report.error(cause, where)
            return text

        self.type = value("ATTITUDE_TYPE", *_TYPES)
        self.scale = value("TIME_SYSTEM").lower()
        self.frames = (value("REF_FRAME_A"), value("REF_FRAME_B"))
        if self._version == 1 and value("ATTITUDE_DIR", "A2B", "B2A") == "B2A":
            self.frames = (self.frames[1], self.frames[0])
        self._axes, self._scalar_first = "", False
        if self.type.startswith("EULER"):
            sequence = value("EULER_ROT_SEQ")
            self._axes = euler_axes(sequence, self._report, self._keys["EULER_ROT_SEQ"][1])
        elif self.type.startswith("QUATERNION") and self._version == 1 and not named_parts:
            self._scalar_first = value("QUATERNION_TYPE", "FIRST", "LAST") == "FIRST"

    def add(self, stamp: str, cells: list[str], line: int) -> None:
        self._values.extend(parse_numbers(cells, _TYPES[self.type], self._report, line))
        self.stamps.add((stamp,))
        self.lines.append(line)
        check_size(len(self.lines), self._report)

    @property
    def body(self) -> str:
        return self.frames[self.frames[0] in INERTIAL_FRAMES]

    def objection(self) -> str | None:
        """Why it cannot be imported."""
        if self.type.startswith("SPIN"):
            return f"a segment of type {self.type}"
        if sum(frame in INERTIAL_FRAMES for frame in self.frames) != 1:
            frames = " to ".join(map(quoted, self.frames))
            return f"a segment from {frames}, which is not between ICRF or EME2000 and a body"
        if self.scale not in times.SCALES:
            return f"a segment in the time system {quoted(self.scale.upper())}"
        return None

    def states(self) -> Floats:
        values = np.frombuffer(self._values).reshape(len(self.lines), -1)
        states = np.full((len(values), 7), np.nan)
        if self._axes:
            states[:, :4] = from_euler(self._axes, values[:, :3])
        else:
            states[:, :4] = np.roll(values[:, :4], -self._scalar_first, axis=1)
        rate_frame = self._keys.get("ANGVEL_FRAME", ("", 0))[0]
        if self.frames[0] not in INERTIAL_FRAMES:
            states[:, :3] *= -1
        elif self.type.endswith("ANGVEL") and rate_frame in (self.body, "REF_FRAME_B"):
            states[:, 4:] = values[:, -3:]
        return states


def parse_version(text: str, report: Report, line: int) -> int:
    if text.strip() not in ("1.0", "2.0"):
        raise report.error(f"AEM version {quoted(text)} is not 1.0 or 2.0", line)
    return int(float(text))


def join_segments(segments: list[Segment], kind: Kind, spec: DataFile, report: Report) -> Series:
    kept: list[Segment] = []
    for segment in segments:
        objection = segment.objection()
        if not objection and kept and segment.body != kept[0].body:
            objection = f"a segment for {quoted(segment.body)}, not {quoted(kept[0].body)}"
        if objection:
            report.skip(objection, segment.lines or [segment.line])
        elif segment.lines:
            kept.append(segment)
    if not kept:
        raise report.refusal("has no quaternion or Euler segment in an inertial frame")
    check_size(sum(len(segment.lines) for segment in kept), report)
    scales = {said: choose_scale(said, spec, report) for said in {s.scale for s in kept}}
    for form in dict.fromkeys((s.type, *s.frames, scales[s.scale].upper()) for s in kept):
        report.read.append("{} from {} to {}, in {}".format(*form))
    series = attitude_series(
        kind,
        spec,
        report,
        np.concatenate([segment.stamps.instants(scales[segment.scale]) for segment in kept]),
        np.concatenate([segment.lines for segment in kept]),
        np.concatenate([segment.states() for segment in kept]),
    )
    series.stated.body = kept[0].body.startswith("SC_BODY")
    return series
