"""The time columns of a table: their format, unit and scale, and the instants that they give."""

import contextlib
import re
from decimal import Decimal, DecimalException
from fractions import Fraction
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files import times
from starloop.tools.files.reading.dates import (
    TextTimes,
    is_clock,
    is_date,
    is_stamp,
    joined_stamp,
    parse_instant,
)
from starloop.tools.files.reading.names import Name, listed, word_set
from starloop.tools.files.reading.numbers import NumberColumn, decimal_mark, is_number
from starloop.tools.files.reading.table import (
    Chunk,
    Column,
    Table,
    as_floats,
    holds_numbers,
    texts_of,
)
from starloop.tools.files.reading.units import parse_unit, unit
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.times import DAY, NO_TIME, SECOND, Ints

# The label of zero, and the scale that the format implies.
_ORIGINS: Final = {
    "unix": (0, "utc"),
    "gps": (times.label_of("1980-01-06"), "gps"),
    "j2000": (times.label_of("2000-01-01T12:00"), "tt"),
    "mjd": (-40_587 * DAY, None),
    "jd": (-2_440_587 * DAY - DAY // 2, None),
    "excel": (-25_569 * DAY, None),
    "datenum": (-719_529 * DAY, None),
}
# The counts of days, and the span of each in which the dates of spaceflight lie.
_DAYS: Final = {
    "excel": (30_000, 70_000),
    "mjd": (30_000, 70_000),
    "datenum": (719_529, 760_000),
    "jd": (2_440_587, 2_480_000),
}
_KNOWN_STARTS: Final = {"1970-01-01": "unix", "1980-01-06": "gps", "1858-11-17": "mjd"}
_FORMAT_WORDS: Final = {
    "j2000": "j2000", "mjd": "mjd", "jd": "jd", "unix": "unix", "posix": "unix", "unixtime": "unix",
    "datenum": "datenum", "elapsed": "elapsed", "met": "elapsed", "start": "elapsed",
}  # fmt: skip
_SCALE_WORDS: Final = {
    **{scale: scale for scale in times.SCALES},
    "utcg": "utc", "utctime": "utc", "gmt": "utc", "gpst": "gps", "gpstime": "gps", "tdt": "tt",
}  # fmt: skip
_SCALE_NOTE: Final = re.compile(
    r"\btime[ _-]?(?:scale|system|s? (?:are |is )?in)\W{1,9}(utc|tai|gps|tt)\b|\b(tai|gps) time",
    re.I,
)
_START_NOTE: Final = re.compile(
    r"\b(?:since|start(?:ed|[ _]?time)?|epoch(?:[ _]time)?|t0)\W{1,9}"
    r"(?:(?:utc|tai|gps|tt|at)\W{1,9})?"
    r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]+ ?(?:z|utc|tai|gps|tt)?(?:[+-][\d:]+)?)?)",
    re.I,
)
_ZONE_NAME: Final = re.compile(r"(?:utc|gmt) ?([+-]\d\d?(?::?\d\d)?)", re.I)
_ZONED: Final = re.compile(r"(?:z|utc|tai|gps|tt|:\d\d[\d.]* ?[+-][\d:]+)$", re.I)
_LOCAL_WORDS: Final = word_set("local cet cest eet eest bst msk ist jst kst edt cst cdt pst pdt")
# Data is taken to be older than this, about a year after this release. It is fixed, and not today's
# date, so that a file is always read in the same way.
_LATEST_LIKELY: Final = times.label_of("2028-01-01")
_NO_DATE_BELOW_S: Final = 1e8
_BARE_LINES: Final = re.compile(r"(?:-?+\d{1,20}+(?:\.\d{1,30}+)?+\n)++")
_MAX_NS: Final = 4e18
_BITS: Final = (16, 24, 31, 32)
_MAX_MISSING_ROWS: Final = 100


def choose_scale(said: str | None, spec: DataFile, report: Report) -> str:
    """The scenario's scale, or the file's, or UTC."""
    if spec.time_scale and said and spec.time_scale != said:
        report.warnings.append(
            f"its times are marked {said.upper()}, but are read as {spec.time_scale.upper()}, "
            f"which data.{report.name}.time_scale says"
        )
    if not spec.time_scale and not said:
        option = report.option("time_scale", "gps", "tai", "tt")
        report.assumed.append(f"UTC, as no time scale is stated; for another, {option}")
    return spec.time_scale or said or "utc"


class TimeReader:
    """Reads the time of each row. `epoch` is the scenario's, which can tell formats apart."""

    def __init__(
        self, table: Table, names: list[Name], spec: DataFile, report: Report, epoch: int | None
    ) -> None:
        self._names, self._spec, self._report = names, spec, report
        words = [word for name in names for word in name.words]
        # Without a header, the notes may list the columns by their names.
        note = _SCALE_NOTE.search(table.notes if names[0].text else table.notes.replace("_", " "))
        said = [*(_SCALE_WORDS.get(word) for word in words), note and (note[1] or note[2]).lower()]
        self._scale = next(filter(None, said), None)
        self._texts = TextTimes(report)
        self._counts: list[Ints] = []
        self.unit_assumed = False
        # Two columns are a date and a time of day, or else weeks or seconds and what remains.
        dated = any(map(is_date, table.cells(names[0])))
        self._in_parts = len(names) > 2 or (len(names) == 2 and dated)
        sample = self._cells(table.sample)
        self.format: str = "text"
        header = " ".join(name.meaning or name.text for name in names)
        noted = _START_NOTE.search(header) or _START_NOTE.search(table.notes)
        self._start = spec.start or (noted[1] if noted else None)
        self._since = bool(spec.start or _START_NOTE.search(header))
        self._day = self._day_of_clock() if any(map(is_clock, sample)) else ""
        zone = _ZONE_NAME.search(header)
        self._zone = zone[1] if zone else ""
        if not self._day and spec.time_format != "text" and not any(map(is_stamp, sample)):
            mark = spec.decimal or decimal_mark(table.cells(names[-1])) or table.decimal
            self._numbers = NumberColumn(names[-1].text, None, mark, report)
            self._choose_format(table, words, epoch)

    @property
    def is_zoneless(self) -> bool:
        """Whether it has dates as text, with nothing to say that they are not local."""
        stated = self._scale or self._zone or self._texts.scales or self._spec.time_scale
        return self.format == "text" and not (stated or self._spec.time_offset_s)

    def add(self, chunk: Chunk) -> None:
        if self.format == "text":
            return self._add_dates(chunk)
        ns = self._last_column(chunk)
        if self._names[1:]:  # weeks, or whole seconds, come first
            size = 7 * DAY if self._weeks else SECOND
            wholes = _whole_numbers(chunk.column(self._names[0].index))
            known = (ns != NO_TIME) & (wholes >= 0) & (abs(wholes * float(size) + ns) < _MAX_NS)
            ns = np.where(known, np.where(known, wholes, 0) * size + ns, NO_TIME)
        self._counts.append(np.where(ns < 0, NO_TIME, ns) if self.format in _ORIGINS else ns)

    def finish(self) -> tuple[Ints, bool]:
        """The time of each row or NO_TIME, and whether these are instants."""
        spec, report, source = self._spec, self._report, listed(self._names)
        if self.format == spec.time_format:
            report.use("time_format")
        if self.format == "text" or self.format in _ORIGINS or self._start:
            report.use("time_scale")
        if self._day or self.format in ("elapsed", self._format_of_start()):
            report.use("start")
        if self.format == "text":
            return self._dated(), True
        report.use("time_unit")
        ns = np.concatenate(self._counts)
        known = ns != NO_TIME
        if self.format in _ORIGINS:
            implied = _ORIGINS[self.format][1]
            if self.format == "j2000" and not (self._scale or spec.time_scale):
                option = report.option("time_scale", "utc", "tai", "gps")
                report.assumed.append(f"J2000 is noon TT, as it is defined; for another, {option}")
            scale = spec.time_scale or self._scale or implied or choose_scale(None, spec, report)
            count = (
                self.format.title()
                if self.format in ("unix", "excel", "datenum")
                else self.format.upper()
            )
            what = f"{count} time in {self._unit.name}"
            report.read.append(f"time from {source}: {what}, {scale.upper()}")
            return np.where(known, times.to_instants(ns, scale), NO_TIME), True
        origin = self._start or "the epoch"
        report.read.append(f"time from {source}: {self._unit.name} from {origin}")
        if not self._names[1:]:
            ns[known] = unwrapped(ns[known], round(self._unit.si * SECOND), report)
        if self._start is None:
            return ns, False
        if not self._since:
            option = report.option("start", "...")
            report.assumed.append(
                f"its times count from the {self._start} in its notes; or {option}"
            )
        zoned = "utc" if _ZONED.search(self._start) else None
        scale = spec.time_scale or self._scale or zoned or choose_scale(None, spec, report)
        start = parse_instant(self._start, scale, report)
        if start is None:
            raise report.error(f"data.{report.name}.start: {quoted(self._start)} is not a time")
        last = start + int(ns.max())
        if scale == "utc" and (leaps := times.leap_seconds_between(start, last)):
            option = report.option("time_offset_s", leaps)
            report.assumed.append(f"its count includes {leaps} leap seconds; if not, {option}")
        return np.where(known, ns + start, NO_TIME), True

    def _dated(self) -> Ints:
        spec, report, scales = self._spec, self._report, self._texts.scales
        if len(scales) > 1:
            raise report.error(f"mixes the time scales {' and '.join(sorted(scales))}")
        local = any(_LOCAL_WORDS & {*name.words} for name in self._names)
        if local and not (scales or spec.time_scale or spec.time_offset_s):
            option = report.option("time_offset_s", -3600)
            raise report.error(
                f"{listed(self._names)} is a local time; give what makes it UTC, as in {option}"
            )
        # Many tools end any time in Z, so a header that names a scale counts for more.
        scale = choose_scale(self._scale or next(iter(scales), None), spec, report)
        zone = f", from the zone {self._zone}" if self._zone else ""
        report.read.append(f"time from {listed(self._names)}: dates in {scale.upper()}{zone}")
        ns = self._texts.instants(scale, spec.date_order)
        if self._day:
            known = np.flatnonzero(ns != NO_TIME)
            ns[known[1:]] += DAY * np.cumsum(np.diff(ns[known]) < -DAY // 2)  # past midnight
        return ns

    def _format_of_start(self) -> str | None:
        return _KNOWN_STARTS.get(str(self._start).rstrip("TZUC0: ."))

    def _day_of_clock(self) -> str:
        if not self._start:
            option = self._report.option("start", "2020-10-31")
            raise self._report.error(
                f"{listed(self._names)} has times of day without a date; give it, as in {option}"
            )
        return re.split(r"[T ]\d\d?:", self._start)[0]

    def _completed(self, cell: str) -> str:
        """With the date or the zone that is given once for all rows."""
        cell = f"{self._day} {cell}"
        return cell + self._zone if is_stamp(cell + self._zone) else cell

    def _cells(self, chunk: Chunk) -> list[str]:
        columns = [chunk.texts(name) for name in self._names]
        if not self._in_parts:
            return columns[-1]
        return [joined_stamp([cell.strip() for cell in row]) for row in zip(*columns, strict=True)]

    def _add_dates(self, chunk: Chunk) -> None:
        if self._day or self._zone:
            self._texts.add([*map(self._completed, self._cells(chunk))])
        elif self._in_parts:
            self._texts.add(self._cells(chunk))
        elif isinstance(column := chunk.column(self._names[-1].index), list):
            self._texts.add(column)
        elif column.dtype.kind == "M":
            self._texts.add_labels(column)
        else:
            self._texts.add(texts_of(column))

    def _last_column(self, chunk: Chunk) -> Ints:
        """Its counts in nanoseconds, plus the origin of the format."""
        name, size = self._names[-1], round(self._unit.si * SECOND)
        origin = _ORIGINS[self.format][0] if self.format in _ORIGINS else 0
        if not origin and (exact := self._exact_counts(chunk, size)) is not None:
            return exact
        if holds_numbers(column := chunk.column(name.index)):
            return nanoseconds(np.asanyarray(column), size, origin)
        self._report.use("decimal")
        cells = texts_of(column)
        counts = self._plain_counts(cells) or map(self._count, cells, chunk.lines)
        labels = [
            NO_TIME if n is None or abs(n + origin) >= _MAX_NS else n + origin for n in counts
        ]
        return np.array(labels, dtype=np.int64)

    def _exact_counts(self, chunk: Chunk, size: int) -> Ints | None:
        """Text as numpy has parsed it, if those floats leave no doubt about the nanosecond."""
        if chunk.parsed is None or self._numbers.mark == "," or self._numbers.unit != self._unit:
            return None
        counts = chunk.numbers(self._names[-1], self._numbers)
        if not abs(counts).max() < 2**49 / max(size, 1):  # up to there a float is within 1/8 ns
            return None
        whole = np.rint(counts * size)
        return whole.astype(np.int64) if abs(counts * size - whole).max() < 0.37 else None

    def _plain_counts(self, cells: list[str]) -> list[int | None]:
        """The same as `_count` gives, but quicker; empty unless every cell is a bare number."""
        with contextlib.suppress(DecimalException, ValueError):
            bare = self._numbers.bare(cells)
            if _BARE_LINES.fullmatch("\n".join([*bare, ""])):
                size = round(self._unit.si * SECOND)
                return [round(Decimal(cell) * size) for cell in bare]
        return []

    def _count(self, cell: str, line: int) -> int | None:
        """Nanoseconds, exactly: a float would round Unix time to a quarter of a microsecond."""
        text, factor = self._numbers.plain(cell, line)
        try:
            return round(Decimal(text) * round(self._unit.si * factor * SECOND))
        except (DecimalException, ValueError):
            return None

    def _choose_format(self, table: Table, words: list[str], epoch: int | None) -> None:
        spec, report, name = self._spec, self._report, self._names[-1]
        sample = table.cells(self._names[0])
        values = self._numbers.parse(sample, [0] * len(sample))
        if not any(map(is_number, sample)) or not np.isfinite(values).any():
            cell = next(filter(None, sample), "")
            lack = "has no time of day" if is_date(cell) else "is not a number, or a date and time"
            raise report.error(
                f"the time {quoted(cell)} in {listed(self._names)} {lack}; write times such as "
                "2020-10-31T00:47:00.25, with a year of four digits and any zone as +01:00"
            )
        value = float(np.median(values[np.isfinite(values)]))
        self._weeks = bool(self._names[1:]) and not self._names[0].text.lower().endswith("sec")
        named = next(filter(None, map(_FORMAT_WORDS.get, words)), None)
        if self._since:
            named = self._format_of_start() or named or "elapsed"
        chosen = spec.time_format or ("gps" if self._weeks else named)
        units = [parse_unit(spec.time_unit or ""), self._numbers.unit, name.unit]
        units += [parse_unit(word) for word in name.words]
        stated = next((found for found in units if found and found.quantity == "time"), None)
        if stated or chosen in _DAYS or self._weeks:
            self._unit = stated or unit("s" if self._weeks else "d")
        else:
            # Dates are around 1e9 s from any of the origins, so their size shows the unit.
            thousands = int(np.clip(np.log10(max(abs(value), 1)) - 8, 0, 9) // 3)
            self._unit = unit(("s", "ms", "us", "ns")[thousands if chosen != "elapsed" else 0])
            self.unit_assumed = True
        if not chosen and not stated:
            self._check_not_days(values[np.isfinite(values)])
        self._numbers.unit = self._numbers.unit or self._unit
        seconds = value if self._names[1:] else value * self._unit.si
        self.format = chosen or self._guess_format(seconds, epoch)
        if self.unit_assumed and (self.format == "elapsed" or self._unit.name != "s"):
            option = report.option("time_unit", "ms", "us", "ns")
            report.assumed.append(f"{listed([name])} is in {self._unit.name}; if not, {option}")

    def _check_not_days(self, values: Floats) -> None:
        """MATLAB counts days, and so does a spreadsheet if a cell loses its format."""
        steps = abs(np.diff(np.unique(values)))
        counts = [name for name, (low, high) in _DAYS.items() if low < values[0] < high]
        if len(steps) and counts and np.median(steps) < 9e-4:
            option = self._report.option("time_format", *counts, "elapsed")
            raise self._report.error(
                f"times such as {values[0]} in {listed(self._names)} may be days; use {option}"
            )

    def _guess_format(self, seconds: float, epoch: int | None) -> str:
        if abs(seconds) < _NO_DATE_BELOW_S:
            return "elapsed"
        if self._start and self._start.rstrip("ZUTC0:. ") == "2000-01-01T12":
            self._report.assumed.append(f"its times count from the {self._start} in its notes")
            return "j2000"
        labels = {name: _ORIGINS[name][0] + seconds * SECOND for name in ("unix", "gps", "j2000")}
        near = [name for name, ns in labels.items() if epoch and abs(ns - epoch) < 366 * DAY]
        past = [name for name, ns in labels.items() if 0 < ns < _LATEST_LIKELY]
        option = self._report.option("time_format", "unix", "gps", "j2000", "elapsed")
        if self._scale == "gps":
            if near == ["j2000"]:
                self._report.assumed.append(f"seconds from 2000, near the epoch; if not, {option}")
                return "j2000"
            self._report.assumed.append(
                "its GPS seconds count from 1980-01-06; if from 2000-01-01T12:00, as GRACE's do, "
                f"use {self._report.option('time_format', 'j2000')}"
            )
            if "gps" not in near + past:
                self._report.warnings.append(
                    f"as GPS seconds, its times are years in the future; if they are not, {option}"
                )
            return "gps"
        if len(near or past) != 1:
            raise self._report.error(
                f"times such as {seconds:.0f} s in {listed(self._names)} may count from 1970, "
                f"1980, 2000 or a start; use {option}"
            )
        why = "near the epoch" if near else "not far in the future"
        chosen = (near or past)[0]
        self._report.assumed.append(f"{chosen} time, the one reading {why}; if not, {option}")
        return chosen


def nanoseconds(counts: NDArray[Any], size: int, origin: int = 0) -> Ints:
    """`origin` plus binary counts of a unit of `size` ns; NO_TIME if missing or out of range.

    A float stands for the shortest decimal that rounds to it, as it would in a file of text. So
    Unix time 1707818400.1 is 100 ms past the second, where its bits give 99.9999 ms.
    """
    known = abs(as_floats(counts) + origin / size) < _MAX_NS / size
    counts = np.where(known, np.ma.filled(counts, 0), 0)
    whole, fraction = (
        _decimal(counts.astype(float), size) if counts.dtype.kind == "f" else (counts, 0)
    )
    units, rest = divmod(origin, size)  # a Julian date in nanoseconds would overflow
    return np.where(known, (whole.astype(np.int64) + units) * size + rest + fraction, NO_TIME)


def _decimal(counts: Floats, size: int) -> tuple[Ints, Ints]:
    """The whole units and the nanoseconds of the shortest decimals (Steele and White's method)."""
    nearest = np.rint(counts)
    whole, rest, slack = nearest.astype(np.int64), counts - nearest, np.spacing(abs(counts)) / 2
    if (slack >= 1).any():  # past 2**53, the last whole digits are lost too
        exact = whole
        reach = slack - 0.5 * (counts / (2 * np.maximum(slack, 1)) % 2)  # a tie rounds to even
        for step in 10, 100, 1000:
            rounder = (exact + step // 2) // step * step
            whole = np.where(abs(rounder - exact) <= reach, rounder, whole)
    places, digits = len(str(size)), np.zeros(len(counts))
    for _ in range(places):
        rest, slack = np.where(abs(rest) < slack, 0, rest) * 10, slack * 10
        digit = np.rint(rest)
        rest, digits = rest - digit, digits * 10 + digit
    digits += np.where(abs(rest) < slack, 0, rest)
    share = Fraction(size, 10**places)
    return whole, np.rint(digits * share.numerator / share.denominator).astype(np.int64)


def _whole_numbers(column: Column) -> Ints:
    """-1 where a cell holds anything but a count of up to ten digits."""
    if holds_numbers(column):
        values = np.nan_to_num(as_floats(column), nan=-1)
        return np.where((values % 1 == 0) & (abs(values) < 1e10), values, -1).astype(np.int64)
    cells = map(str.strip, texts_of(column))
    return np.array([int(c) if len(c) <= 10 and c.isdecimal() else -1 for c in cells], np.int64)


def unwrapped(ns: Ints, tick_ns: int, report: Report) -> Ints:
    """Add the counter's span wherever that makes a step back into a step like the others."""
    steps = np.diff(ns)
    if not (steps < 0).any() or not (steps > 0).any():
        return ns
    usual, extent = float(np.median(steps[steps > 0])), int(ns.max()) - int(ns.min())
    spans = {f"{bits} bits": tick_ns << bits for bits in _BITS}
    for name, span in (spans | {"midnight": DAY, "the end of the week": 7 * DAY}).items():
        if not extent < span < 2**60 or ns.max() >= span:
            continue
        near = min(_MAX_MISSING_ROWS * usual, max(span / 100, 1.5 * usual))
        # A row that is late across the wrap steps forward by the span.
        wraps = (steps + span <= near).astype(np.int64) - (span - steps <= near)
        if wraps.sum() > 0 and int(wraps.sum()) * span < 2**61:
            report.assumed.append(
                f"its clock wraps at {name}, which {wraps.sum()} of its steps show"
            )
            return ns + span * np.cumsum(np.r_[0, wraps], dtype=np.int64)
    return ns
