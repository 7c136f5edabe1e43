"""Which columns of a table give the time."""

import re
from collections.abc import Sequence
from typing import Final

import numpy as np

from starloop.tools.files.reading.dates import is_date, is_stamp
from starloop.tools.files.reading.names import TIME_WORDS, Name, word_set
from starloop.tools.files.reading.numbers import is_number
from starloop.tools.files.reading.table import Table

_DATE_PARTS: Final = (
    ("year", "month", "day", "hour", "minute", "second"),
    ("year", "doy", "hour", "minute", "second"),
    ("year", "month", "day", "time"),
    ("year", "doy", "time"),
    ("year", "month", "day", "sod"),
    ("year", "doy", "sod"),
    ("year", "doy", "second"),
    ("date", "sod"),
)
_PART_NAMES: Final = {
    "yr": "year", "mon": "month", "day_of_year": "doy", "hr": "hour", "min": "minute",
    "sec": "second", "seconds": "second", "seconds_of_day": "sod", "second_of_day": "sod",
    "sec_of_day": "sod",
}  # fmt: skip
_SECONDS: Final = re.compile(r"([0-9]{1,5})([.,][0-9]*|)")
# A ground system stamps each packet again when it arrives.
_RECEIVED_WORDS: Final = word_set("ert received reception receive receipt recv rx ground arrival")
_SAMPLED_WORDS: Final = word_set("scet obt onboard generation sample header")


def time_choices(table: Table) -> list[list[Name]]:
    """The columns that could give the time, alone or together, the likeliest first."""
    ranked = sorted(table.names, key=lambda name: not _SAMPLED_WORDS & {*name.words})
    first = {name: cells[:5] for name in ranked if (cells := table.cells(name))}
    choices = _choices({name: cells for name, cells in first.items() if not is_received(name)})
    choices = choices or _choices(first)
    if parts := _date_parts(table.names):
        rows = ([row[name.index].strip() for name in parts] for row in table.sample)
        if any(is_stamp(joined_stamp(row)) for row in rows):
            choices = [parts]
    if not choices:
        return [table.names[:1]] if _has_unnamed_time(table) else []
    taken = {name for choice in choices for name in choice}
    return choices + [[name] for name in first if name.is_time and name not in taken]


def is_received(name: Name) -> bool:
    return bool(_RECEIVED_WORDS & {*name.words})


def _has_unnamed_time(table: Table) -> bool:
    """Whether the first column has no name, runs one way, and does not just number the rows."""
    if table.names[0].text:
        return False
    values = table.numbers(table.names[:1])[:, 0]
    steps = np.diff(values[np.isfinite(values)])
    if any(name.text for name in table.names) and values[0] in (0, 1) and (steps == 1).all():
        return False
    return len(steps) < 10 or max((steps >= 0).mean(), (steps <= 0).mean()) > 0.75


def _date_parts(names: list[Name]) -> list[Name]:
    by_part = {_part(name): name for name in reversed(names)}
    complete = (parts for parts in _DATE_PARTS if all(part in by_part for part in parts))
    return [by_part[part] for part in next(complete, ())]


def _part(name: Name) -> str:
    text = "_".join(name.words)
    return _PART_NAMES.get(text, text)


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


def _choices(first: dict[Name, list[str]]) -> list[list[Name]]:
    """By the first cells of each column, the likeliest choice first."""
    timed = [name for name in first if name.is_time]
    timed.sort(key=lambda name: not TIME_WORDS & {*name.words})  # `time` before `uptime`
    if stamps := [name for name, cells in first.items() if any(map(is_stamp, cells))]:
        return [[name] for name in [name for name in timed if name in stamps] or stamps]
    dates = [name for name, cells in first.items() if any(map(is_date, cells))]
    clocks = [name for name, cells in first.items() if ":" in cells[0]]
    if dates and clocks:
        return [[dates[0], clocks[0]]]
    weeks = [n for n in first if n.words[-1:] in (("week",), ("wn",)) and "of" not in n.words]
    numeric = [name for name in timed if name not in weeks and any(map(is_number, first[name]))]
    if weeks and numeric:
        return [[weeks[0], numeric[0]]]
    fractions = [n for n in first if n.text.lower().endswith(("nsec", "nanosec", "usec"))]
    whole = [n for n in numeric if n not in fractions and n.text.lower().endswith("sec")]
    if whole and fractions:
        return [[whole[0], fractions[0]]]
    return [[name] for name in numeric or timed]
