"""CCSDS Attitude Ephemeris Messages (504.0-B-1 and B-2), and their keyword = value notation."""

from array import array
from typing import Final

import numpy as np

from starloop.bus.errors import suggest
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files import times
from starloop.tools.files.reading.columns.time_reader import choose_scale
from starloop.tools.files.reading.dates import TextTimes
from starloop.tools.files.reading.ephemeris.frames import CONVERTIBLE, Role, role_of
from starloop.tools.files.reading.ephemeris.stretches import (
    Stretch,
    attitude_series,
    euler_axes,
    from_euler,
    parse_numbers,
    wanted_role,
)
from starloop.tools.files.reading.input_file import Text
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Series, check_size
from starloop.tools.files.subject import Subject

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
_REFERENCES: Final = (Role.INERTIAL, Role.OF_DATE)
_NO_NAME: Final = ("", "UNKNOWN", "N/A", "TBD")
_HEADER_KEYS: Final = ("CLASSIFICATION", "CREATION_DATE", "ORIGINATOR", "MESSAGE_ID")
_MARKERS: Final = ("META_START", "META_STOP", "DATA_START", "DATA_STOP")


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
        centre = self._optional("CENTER_NAME") or "EARTH"
        self._roles = [role_of(frame, centre) for frame in self.frames]
        self._to_reference = self._roles[0] not in _REFERENCES
        self.reference, self.body = self.frames[:: -1 if self._to_reference else 1]
        self.name = self._optional("OBJECT_NAME")
        self.spacecraft = self._optional("OBJECT_ID") or self.name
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

    def _optional(self, key: str) -> str:
        text = " ".join(self._keys.get(key, ("", 0))[0].split())
        return "" if text in _NO_NAME else text

    def why_unusable(self) -> str | None:
        """Why it cannot be imported."""
        if self.type.startswith("SPIN"):
            return f"a segment of type {self.type}"
        segment = f"a segment from {' to '.join(map(quoted, self.frames))}"
        references = sum(role in _REFERENCES for role in self._roles)
        if Role.OTHER_REFERENCE in self._roles:
            other = self.frames[self._roles.index(Role.OTHER_REFERENCE)]
            return f"{segment}, as {quoted(other)} is no body and cannot be converted to ICRF"
        if references != 1:
            return f"{segment}, which is not between {CONVERTIBLE} and a body"
        if self.scale not in times.SCALES:
            return f"a segment in the time system {quoted(self.scale.upper())}"
        return None

    def form(self) -> str:
        """For the report."""
        detail = self._axes or ("scalar first" if self._scalar_first else "scalar last")
        return f"{self.type} ({detail}) from {' to '.join(map(quoted, self.frames))}"

    def attitudes(self, scale: str) -> Stretch:
        values = np.frombuffer(self._values).reshape(len(self.lines), -1)
        q = from_euler(self._axes, values[:, :3]) if self._axes else values[:, :4]
        rate = np.full((len(values), 3), np.nan)
        in_body = self._optional("ANGVEL_FRAME") in (self.body, "REF_FRAME_B")
        if self.type.endswith("ANGVEL") and in_body and not self._to_reference:
            rate = values[:, -3:]
        ns, lines = self.stamps.instants(scale), np.array(self.lines)
        return Stretch(ns, lines, q, rate, self.reference, self._scalar_first, self._to_reference)


def parse_version(text: str, report: Report, line: int) -> int:
    if text.strip() not in ("1.0", "2.0"):
        raise report.error(f"AEM version {quoted(text)} is not 1.0 or 2.0", line)
    return int(float(text))


def join_segments(
    segments: list[Segment], subject: Subject, spec: DataFile, report: Report
) -> Series:
    usable: list[Segment] = []
    for segment in segments:
        if why_unusable := segment.why_unusable():
            report.skip(why_unusable, segment.lines or [segment.line])
        elif segment.lines:
            usable.append(segment)
    if not usable:
        raise report.refusal("has no quaternion or Euler segment in an inertial frame")
    kept = _choose(usable, subject, spec, report)
    check_size(sum(len(segment.lines) for segment in kept), report)
    report.use("time_scale")
    scales = {said: choose_scale(said, spec, report) for said in {s.scale for s in kept}}
    report.read += dict.fromkeys(f"{s.form()}, in {scales[s.scale].upper()}" for s in kept)
    stretches = [segment.attitudes(scales[segment.scale]) for segment in kept]
    return attitude_series(subject, spec, report, stretches, kept[0].body)


def _choose(
    segments: list[Segment], subject: Subject, spec: DataFile, report: Report
) -> list[Segment]:
    """The segments of one frame of one spacecraft. `table` names either, or both as ID/FRAME."""

    def names(segment: Segment) -> list[str]:
        owners = [owner for owner in (segment.spacecraft, segment.name) if owner]
        return [*owners, segment.body, *(f"{owner}/{segment.body}" for owner in owners)]

    report.use("table")
    chosen = [s for s in segments if not spec.table or spec.table.upper() in names(s)]
    if not chosen:
        known = list(dict.fromkeys(name for segment in segments for name in names(segment)))
        hint = f"choose from {', '.join(map(quoted, known[:12]))}"
        raise report.error(f"has no spacecraft or frame {quoted(spec.table or '')}; {hint}")
    # A segment that gives only the name belongs to the spacecraft that has this name.
    ids = {s.name: s.spacecraft for s in chosen if s.name and s.spacecraft != s.name}
    owners = list(
        dict.fromkeys(ids.get(s.spacecraft, s.spacecraft) for s in chosen if s.spacecraft)
    )
    if owners[1:]:
        raise report.error(
            f"holds {len(owners)} spacecraft; choose one with {report.option('table', *owners[:8])}"
        )
    first = next((s for s in chosen if role_of(s.body) is wanted_role(subject)), chosen[0])
    kept = [segment for segment in chosen if segment.body == first.body]
    taken = set(kept)
    for other in (segment for segment in segments if segment not in taken):
        owner = f" of {quoted(other.spacecraft)}" if other.spacecraft else ""
        which = f"{other.spacecraft}/{other.body}".removeprefix("/")
        reason = f"a segment for {quoted(other.body)}{owner}"
        report.skip(reason, other.lines, f"to read it, {report.option('table', which)}")
    if len(called := sorted({segment.name for segment in kept} - {""})) > 1:
        report.warnings.append(
            f"its segments have one OBJECT_ID, so {' and '.join(map(quoted, called[:8]))} are read "
            f"as one spacecraft; to read one of them, {report.option('table', called[0])}"
        )
    return kept


def read_kvn(text: Text, report: Report) -> list[Segment]:
    segments: list[Segment] = []
    version, markers, number = 0, 0, 0
    for number, line in enumerate(text.lines(), 1):
        line = line.strip()
        if not line or line[:7].upper() == "COMMENT":
            continue
        expected = _MARKERS[markers % 4]
        key, equals, value = line.partition("=")
        key = key.strip().upper()
        if expected == "DATA_STOP" and line[0].isdigit() and not equals:
            stamp, *cells = line.split()
            segments[-1].add(stamp, cells, number)
        elif not version:
            if key != "CCSDS_AEM_VERS":
                raise report.error(f"an AEM begins with CCSDS_AEM_VERS, not {quoted(line)}", number)
            version = parse_version(value, report, number)
        elif key == expected:
            markers += 1
            if key == "META_START":
                segments.append(Segment(version, number, report))
            elif key == "META_STOP":
                segments[-1].end_metadata(number)
        elif expected == "META_STOP" and equals:
            segments[-1].set(key, value, number)
        elif markers or key not in _HEADER_KEYS:
            wanted = "a line of data or DATA_STOP" if expected == "DATA_STOP" else expected
            raise report.error(f"expected {wanted}, not {quoted(line)}", number)
    if markers % 4 or not markers:
        raise report.error(f"the file ends before {_MARKERS[markers % 4]}", number)
    report.read.append(f"CCSDS AEM {version}.0 in KVN")
    return segments
