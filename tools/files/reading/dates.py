"""Dates and times as text."""

import calendar
import re
import unicodedata
from array import array
from collections.abc import Sequence
from datetime import date
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.tools.files import times
from starloop.tools.files.reading.numbers import MAX_CELL_CHARS
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.times import DAY, NO_TIME, SECOND, Ints

_ZONE: Final = r"\s*+(?:([ap]m)\s*+)?(z|utcg?|gmt|gpst?|tai|tt)?\s*+(?:([+-])(\d\d?):?(\d\d)?)?"
_STAMP: Final = re.compile(
    r"(\d{4}-\d\d-\d\d|.{6,}?)[t_ ,/:-]++(\d\d?):(\d\d)(?::(\d\d?)(?:[.,](\d*))?)?" + _ZONE, re.I
)
_COMPACT: Final = re.compile(r"(\d{7,8})[t_ -](\d\d)(\d\d)(\d\d)(?:[.,](\d*))?" + _ZONE, re.I)
# Whole chunks of the usual form go to numpy, which knows no leap second and no zone.
_ISO_LINES: Final = re.compile(
    r"(?:(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9}+)?+Z?+\n)++", re.A
)
_SECONDS: Final = re.compile(r"([0-9]{1,5})([.,][0-9]*|)")
_SCALES: Final = {"z": "utc", "utcg": "utc", "gmt": "utc", "gpst": "gps"}
_MONTHS: Final = [month.lower() for month in times.MONTHS]


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > MAX_CELL_CHARS:
        return None
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip()
    return _STAMP.fullmatch(cell) or _COMPACT.fullmatch(cell)


def is_date(text: str) -> bool:
    return len(text) <= MAX_CELL_CHARS and bool(_readings(text))


def is_stamp(cell: str) -> bool:
    match = _match(cell)
    return match is not None and is_date(match[1])


def is_clock(cell: str) -> bool:
    """Whether it is a time of day without a date."""
    return cell.count(":") >= 2 and not is_stamp(cell) and is_stamp(f"1970-01-01 {cell}")


def joined_stamp(parts: Sequence[str]) -> str:
    """A stamp from a date and a time of day. The date is one cell, or a year and a day of the year,
    or three; the time is three cells, or one with a clock time or the seconds of the day."""
    split = -3 if len(parts) > 4 else -1
    (date, *day), clock = parts[:split], parts[split:]
    date = "-".join([date, *(part.zfill(3 if len(day) == 1 else 2) for part in day)])
    if split == -3:
        return f"{date} {clock[0]}:{clock[1].zfill(2)}:{clock[2]}"
    if seconds := _SECONDS.fullmatch(clock[0]):
        minutes = min(int(seconds[1]) // 60, 24 * 60 - 1)  # a leap second is second 60
        second = int(seconds[1]) - 60 * minutes
        return f"{date} {minutes // 60}:{minutes % 60:02}:{second:02}{seconds[2]}"
    return f"{date} {clock[0]}"


def _readings(text: str) -> dict[str, int]:
    """Days since 1970 by each order of day and month in which the date exists."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1 and len(parts[0]) in (7, 8):
        digits = parts[0]
        parts = (
            [digits[:4], digits[4:]] if len(digits) == 7 else [digits[:4], digits[4:6], digits[6:]]
        )
    named = [i for i, part in enumerate(parts) if part[:3] in _MONTHS]
    if named:
        parts[named[0]] = str(_MONTHS.index(parts[named[0]][:3]) + 1)
    if not all(part.isdecimal() for part in parts):
        return {}
    match parts:
        case [year, day] if len(year) == 4 and len(day) == 3:
            dmy = mdy = _day_of_year(int(year), int(day))
        case [year, month, day] if len(year) == 4:
            dmy = mdy = _day(int(year), int(month), int(day))
        case [first, second, year] if len(year) == 4:
            dmy = _day(int(year), int(second), int(first))
            mdy = _day(int(year), int(first), int(second))
            if named or "." in text:
                dmy = mdy = mdy if named == [0] else dmy
        case _:
            return {}
    return {order: day for order, day in (("dmy", dmy), ("mdy", mdy)) if day is not None}


def _day(year: int, month: int, day: int) -> int | None:
    try:
        days = (date(year, month, day) - date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return None
    return days if times.FIRST_YEAR <= year <= times.LAST_YEAR else None


def _day_of_year(year: int, day: int) -> int | None:
    first = _day(year, 1, 1)
    return (
        first + day - 1 if first is not None and 1 <= day <= 365 + calendar.isleap(year) else None
    )


class TextTimes:
    """Collects time stamps. Dates are resolved last: only the whole file shows their order."""

    def __init__(self, report: Report) -> None:
        self.scales: set[str] = set()
        self._report = report
        self._dates: dict[str, int] = {}
        # For each row: its date's index or -1, the minute of the day, and nanoseconds after that.
        self._rows = array("q")

    def add(self, cells: Sequence[str]) -> None:
        if len(cells) > 1 and self._add_iso(cells):
            return
        dates, rows = self._dates, self._rows
        for cell in cells:
            if not (match := _match(cell)):
                rows.extend((-1, 0, 0))
                continue
            day, hh, mm, ss, fraction, half, scale, sign, zone_h, zone_m = match.groups()
            hour, minute, second = int(hh), int(mm), int(ss or 0)
            if minute > 59 or second > 60 or (hour > 23 and (hour, minute, second) != (24, 0, 0)):
                rows.extend((-1, 0, 0))
                continue
            if half:
                hour = hour % 12 + 12 * (half.lower() == "pm")
            if sign:
                minute -= int(f"{sign}1") * (int(zone_h) * 60 + int(zone_m or 0))
            if scale or sign:
                scale = (scale or "utc").lower()
                self.scales.add(_SCALES.get(scale, scale))
            ns = second * SECOND + (int(fraction[:9].ljust(9, "0")) if fraction else 0)
            rows.extend((dates.setdefault(day, len(dates)), hour * 60 + minute, ns))

    def _add_iso(self, cells: Sequence[str]) -> bool:
        text = "\n".join([*cells, ""]).replace(",", ".")
        if not _ISO_LINES.fullmatch(text) or text.count("\n") != len(cells):
            return False
        try:
            labels = np.array(text.replace("Z", "").splitlines(), "datetime64[ns]")
        except ValueError:
            return False
        self.add_labels(labels)
        if "Z" in text:
            self.scales.add("utc")
        return True

    def add_labels(self, labels: NDArray[np.datetime64]) -> None:
        """Stamps that are binary already."""
        days, ns = np.divmod(labels.astype("datetime64[ns]").astype(np.int64), DAY)
        days, index = np.unique(days, return_inverse=True)
        texts = np.datetime_as_string(days.astype("datetime64[D]")).tolist()
        # NaT falls in the year 1677, so it is as unreadable as any date out of range.
        known = np.array([self._dates.setdefault(text, len(self._dates)) for text in texts])
        self._rows.frombytes(np.column_stack([known[index], *np.divmod(ns, 60 * SECOND)]).tobytes())

    def instants(self, scale: str, order: str | None = None) -> Ints:
        """NO_TIME where a stamp was unreadable."""
        index, minutes, ns = np.frombuffer(self._rows, np.int64).reshape(-1, 3).T
        readings = [_readings(text) for text in self._dates]
        if any(reading.get("dmy") != reading.get("mdy") for reading in readings) and order:
            self._report.use("date_order")
        order = order or self._order(readings)
        days = np.array([*(reading.get(order, NO_TIME) for reading in readings), NO_TIME])[index]
        known = days != NO_TIME
        # The scale is applied to the minute, so that 23:59:60 follows 23:59:59.
        labels = np.where(known, days, 0) * DAY + minutes * 60 * SECOND
        return np.where(known, times.to_instants(labels, scale) + ns, NO_TIME)

    def _order(self, readings: list[dict[str, int]]) -> str:
        forced = {next(iter(reading)) for reading in readings if len(reading) == 1}
        if len(forced) == 1:
            return forced.pop()
        for text, reading in zip(self._dates, readings, strict=True):
            if reading.get("dmy") != reading.get("mdy"):
                option = self._report.option("date_order", "dmy", "mdy")
                raise self._report.error(
                    f"dates such as {quoted(text)} may be day or month first; use {option}"
                )
        return "dmy"


def parse_instant(text: str, scale: str, report: Report) -> int | None:
    """One stamp, on its own scale if it names one. A date alone is its midnight."""
    stamps = TextTimes(report)
    stamps.add([f"{text} 00:00" if is_date(text) else text])
    instant = int(stamps.instants(next(iter(stamps.scales - {"utc"}), scale))[0])
    return None if instant == NO_TIME else instant
