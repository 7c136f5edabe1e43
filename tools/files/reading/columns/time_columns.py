"""Where a table's times come from: its own columns, a period, or another file."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Final

import numpy as np

from starloop.bus.errors import InputError
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.reading.columns.time_reader import TimeReader
from starloop.tools.files.reading.dates import is_date, is_stamp, joined_stamp
from starloop.tools.files.reading.names import TIME_WORDS, Name, listed, parse_name, word_set
from starloop.tools.files.reading.numbers import is_number
from starloop.tools.files.reading.table import Chunk, Column, Table
from starloop.tools.files.report import Report
from starloop.tools.files.series import check_size
from starloop.tools.files.times import NO_TIME, SECOND, Ints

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
# A ground system stamps each packet again when it arrives.
_RECEIVED_WORDS: Final = word_set("ert received reception receive receipt recv rx ground arrival")
_SAMPLED_WORDS: Final = word_set("scet obt onboard generation sample header")
# One of two clocks may be in whole seconds.
_AGREEMENT_S: Final = 1.5
_ZONE_STEP_S: Final = 900


def time_choices(table: Table) -> list[list[Name]]:
    """The columns that could give the time, alone or together, the likeliest first."""
    ranked = sorted(table.names, key=lambda name: not _SAMPLED_WORDS & {*name.words})
    first = {name: cells[:5] for name in ranked if (cells := table.cells(name))}
    choices = _choices({name: cells for name, cells in first.items() if not is_received(name)})
    choices = choices or _choices(first)
    if parts := _date_parts(table.names):
        rows = zip(*(map(str.strip, table.sample.texts(name)) for name in parts), strict=True)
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


def choose_time(table: Table, spec: DataFile, report: Report, epoch: int | None) -> list[Name]:
    """One column, or the several that make one time; none if there is no time."""
    if not (choices := time_choices(table)):
        return []
    chosen, *others = choices
    if not any(name.text for name in chosen) and not others:
        report.assumed.append(f"the time is in {listed(chosen)}, which has no name")
    for other in [other for other in others if not is_received(other[0])][:4]:
        apart = _apart(table, chosen, other, spec, report, epoch)
        if apart is None:
            continue
        offset, drift, zoneless = apart
        zones = offset / _ZONE_STEP_S
        if (
            zoneless
            and drift < 2e-3
            and 0 < abs(round(zones)) <= 56
            and abs(zones - round(zones)) < 2e-6
        ):
            report.warnings.append(
                f"{listed(chosen)} is {abs(offset) / 3600:g} h from {listed(other)}, so it is "
                "taken for a local time, and not used"
            )
            chosen, others = other, [chosen]
            break
        if max(abs(offset), drift) > _AGREEMENT_S:
            size = f"{abs(offset) / 3600:.4g} h" if abs(offset) > 1800 else f"{abs(offset):.4g} s"
            how = f"are {size} apart" if abs(offset) > drift else f"drift apart by {drift:.4g} s"
            report.warnings.append(
                f"the times in {listed(chosen)} and {listed(other)} {how}; the first is used, and "
                f"for the second, {_option(other, report)}"
            )
            break
    if others:
        report.assumed.append(
            f"the time is in {listed(chosen)}; or use {_option(others[0], report)}"
        )
    return chosen


def _option(names: list[Name], report: Report) -> str:
    numbers = f"[{','.join(str(name.index + 1) for name in names)}]"
    plain = len(names) == 1 and names[0].text[:1].isalpha() and names[0].text.isprintable()
    return report.option("columns.time", names[0].text if plain else numbers)


def _apart(
    table: Table,
    one: list[Name],
    other: list[Name],
    spec: DataFile,
    report: Report,
    epoch: int | None,
) -> tuple[float, float, bool] | None:
    """The offset and the drift between two clocks in the sample, and if the first has no zone."""
    with contextlib.suppress(InputError):
        readings = []
        for names, options in ((one, spec), (other, DataFile(date_order=spec.date_order))):
            clock = TimeReader(table, names, options, report.scratch(), epoch)
            clock.add(table.sample)
            readings.append((clock, *clock.finish()))
        (first, ns, dated), (second, other_ns, other_dated) = readings
        known = (ns != NO_TIME) & (other_ns != NO_TIME)
        guessed = (first.unit_assumed and not dated) or (second.unit_assumed and not other_dated)
        if (known.any() and not guessed and np.ptp(other_ns[known]) > 0) or known.sum() == 1:
            gaps = (ns[known] - other_ns[known]) / SECOND
            offset = float(np.median(gaps)) if dated and other_dated else 0.0
            drift = float(np.ptp(np.percentile(gaps, [10, 90])))
            return offset, drift, first.is_zoneless and not second.is_zoneless
    return None


def add_times(table: Table, spec: DataFile, report: Report, epoch: int | None) -> list[Name]:
    """Give a table without times the columns that hold them."""
    if table.times and not spec.period_s:
        times, origin = table.times()
        report.use("time_file", "partial")
        return _add_file(table, times, origin, spec, report, epoch)
    if not (period := spec.period_s or (table.period and table.period[0])):
        raise report.error(
            f"has no time among its columns ({listed(table.names)}); give the period of its rows, "
            f"as in {report.option('period_s', 0.1)}, or else data.{report.name}.time_file or "
            f"data.{report.name}.columns.time"
        )
    if table.period and not spec.period_s:
        report.assumed.append(f"{table.period[1]}; if not, {report.option('period_s', 0.1)}")
    elif table.period and abs(table.period[0] / period - 1) > 1e-3:
        report.warnings.append(
            f"it is read with a period of {period:g} s, though {table.period[1]}"
        )
    report.use("period_s")
    name = parse_name(0, f"a period of {period:.9g} s", meaning="elapsed [s]")
    return _extend(table, [name], lambda _, rows: np.round(rows * period, 9))


def _add_file(
    table: Table, times: Table, origin: Report, spec: DataFile, report: Report, epoch: int | None
) -> list[Name]:
    if not (names := choose_time(times, spec, origin, epoch)):
        raise origin.error(f"has no time among its columns ({listed(times.names)})")
    report.warnings += origin.warnings
    lines: list[int] = []
    columns: list[list[str]] = [[] for _ in names]
    for chunk in times.chunks:
        lines += chunk.lines
        check_size(len(lines), origin)
        for column, name in zip(columns, names, strict=True):
            column += chunk.texts(name)
    # A line that was unreadable still stands for a row.
    rows = dict(zip(_places(times, lines, 0).tolist(), range(len(lines)), strict=True))

    def cells(column: int, places: Ints) -> list[str]:
        return [columns[column][rows[at]] if at in rows else "" for at in places.tolist()]

    def check(count: int) -> None:
        if count != (expected := len(lines) + len(times.lost_lines)):
            cause = f"has {count} rows, but {origin.path} has {expected} times"
            if not spec.partial:
                option = report.option("partial", "true")
                raise report.error(f"{cause}; if one is only cut short at its end, {option}")
            report.warnings.append(f"it {cause}; they are paired from the first")

    labelled = [
        replace(name, text=f"{name.text} in {origin.path.name}".removeprefix(" in "))
        for name in names
    ]
    table.notes += f"\n{times.notes}"
    return _extend(table, labelled, cells, check)


def _places(table: Table, lines: Sequence[int], before: int) -> Ints:
    """Which samples these lines are, counting those that were lost. `before` rows came earlier."""
    places: Ints = before + np.arange(len(lines)) + np.searchsorted(table.lost_lines, lines)
    return places


def _extend(
    table: Table,
    names: list[Name],
    cells: Callable[[int, Ints], Column],
    check: Callable[[int], None] = lambda count: None,
) -> list[Name]:
    """Add columns whose cells follow from each row's place. `check` is told the count of rows."""
    width, chunks = len(table.names), table.chunks
    names = [replace(name, index=width + at) for at, name in enumerate(names)]

    def widened(chunk: Chunk, places: Ints) -> Chunk:
        return Chunk(
            chunk.lines, lambda i: chunk.column(i) if i < width else cells(i - width, places)
        )

    def extended() -> Iterator[Chunk]:
        count = 0
        for chunk in chunks:
            yield widened(chunk, _places(table, chunk.lines, count))
            count += len(chunk.lines)
        check(count + len(table.lost_lines))

    table.sample = widened(table.sample, np.arange(len(table.sample.lines)))
    table.names, table.chunks = table.names + names, extended()
    return names
