"""Rows that cannot be used, and the order of those that can."""

from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.files.importing.attitude_forms import to_quaternions
from starloop.tools.files.reading.names import find_groups, parse_name
from starloop.tools.files.series import Mask, Series
from starloop.tools.files.times import DAY, SECOND, Ints
from starloop.tools.ground.samples import norms

_NORM_TOLERANCE: Final = 0.02
_MAX_VALUE: Final = 1e29
_FILL_VALUES: Final = (999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_STEPS_TRIED: Final = 50


def clean(series: Series) -> None:
    """Leave the rows in order of time, each time once, with values that can be used."""
    values = series["values"]
    values[~(abs(values) < _MAX_VALUE)] = np.nan
    if not series.messages:
        _blank_fill_values(values)
    if series.subject.measures == "attitude":
        to_quaternions(series)
    if "valid" not in series.kind.fields:
        series.skip(~series["valid"], "flagged invalid")
        if series.report.skipped:
            series.columns.pop("seq", None)
    if not (series.messages or series.stated.segments):
        channel = series.columns.get("channel", np.zeros(len(series)))
        check_restarts(series, np.flatnonzero(channel == channel[0]))
    if "channel" in series.columns:
        _gather_channels(series)
    _sort(series)
    _skip_unusable(series)
    if not series.messages:  # a recording may hold a message twice, and its export keeps both
        _skip_strays(series)
        _skip_repeats(series)
    _check_losses(series)
    if invalid := np.count_nonzero(~series["valid"]):
        series.report.read.append(f"rows flagged invalid, kept as invalid messages: {invalid}")
        if invalid == len(series):
            option = series.report.option("columns.valid", "")
            series.report.warnings.append(f"every row is flagged invalid; to ignore that, {option}")


def _blank_fill_values(values: Floats) -> None:
    """Ground systems write -999 and the like for a missing value. A real one has neighbours."""
    nines = np.isin(abs(values), _FILL_VALUES)
    if nines.any() and len(others := abs(values[~nines & np.isfinite(values)])):
        values[nines & (abs(values) > 3 * others.max())] = np.nan


def _gather_channels(series: Series) -> None:
    """From a row for each channel and time, to a row for each time."""
    numbered = np.strings.isdecimal(series["channel"])
    unnamed = ~numbered if numbered.mean() > 0.8 else series["channel"] == ""
    series.skip(unnamed, "no readable channel")
    labels, channel = np.unique(series.columns.pop("channel"), return_inverse=True)
    if not 3 <= len(labels) <= 16:
        raise series.report.error(f"has {len(labels)} gyro channels, not 3 to 16")
    order, series.stated.cartesian = _channel_order(labels.tolist())
    channel = np.argsort(order)[channel]
    ns, first, row = np.unique(series.ns, return_index=True, return_inverse=True)
    values = np.full((len(ns), len(labels)), np.nan)
    usable = np.flatnonzero(series["valid"] & np.isfinite(series["values"][:, 0]))
    _, once = np.unique(row[usable] * len(labels) + channel[usable], return_index=True)
    series.report.skip("flagged invalid", series.lines[~series["valid"]])
    series.report.skip("a repeated time stamp", np.delete(series.lines[usable], once))
    usable = usable[once]
    values[row[usable], channel[usable]] = series["values"][usable, 0]
    names = [str(labels[i]) for i in order]
    series.report.read.append(f"one row for each of the channels {', '.join(names)}")
    series.ns, series.lines = ns, series.lines[first]
    series.columns = {"values": values, "valid": np.ones(len(ns), dtype=bool)}
    series.skip(np.isfinite(values).sum(axis=1) < 3, "fewer than three channels at one time")


def _channel_order(labels: list[str]) -> tuple[list[int], bool]:
    """The labels' indices by axis or else by number, and whether they name axes."""
    for group in find_groups([parse_name(*pair) for pair in enumerate(labels)]):
        if len(labels) == 3 and (picked := group.pick("xyz")):
            return [name.index for name in picked[1]], True
    return sorted(range(len(labels)), key=lambda i: (len(labels[i]), labels[i].lower())), False


def _sort(series: Series) -> None:
    back = np.flatnonzero(np.diff(series.ns) < 0)
    if not len(back):
        return
    line = series.lines[back[0] + 1]
    series.report.read.append(
        f"sorted by time, which steps back {len(back)} times, from {series.report.place} {line}"
    )
    series.take(np.argsort(series.ns, kind="stable"))


def _skip_unusable(series: Series) -> None:
    finite = np.isfinite(series["values"]).sum(axis=1)
    series.skip(
        series["valid"] & (finite < series.values_needed), "a fill value, or one out of range"
    )
    zero = series["valid"] & ~np.nan_to_num(series["values"]).any(axis=1)
    if series.subject.measures == "rate":
        zero = _filler(series["values"], zero) & (not series.messages)
    series.skip(zero & (series.subject.size > 1), "all zeros")
    if series.subject.measures == "attitude":
        lengths = norms(series["values"])
        wrong = series["valid"] & (abs(lengths - 1) > _NORM_TOLERANCE)
        example = f"of length {lengths[wrong][0]:.4g}" if wrong.any() else ""
        series.skip(wrong, "not a unit quaternion", example)


def _filler(values: Floats, zero: Mask) -> Mask:
    """Which zero rows of a gyro stand for missing data: a real reading passes through zero."""
    others = np.flatnonzero(~zero & np.isfinite(values).all(axis=1))
    if not zero.any() or len(others) < max(3, len(zero) / 2):
        return np.zeros_like(zero)
    step = np.median(norms(np.diff(values[others], axis=0)))
    place = np.searchsorted(others, np.arange(len(zero)))
    before, after = (values[others[np.clip(i, 0, len(others) - 1)]] for i in (place - 1, place))
    smaller = np.minimum(norms(before), norms(after))
    # Noise-free data may step to zero and stay there, so there only a lone row is a dropout.
    lone = ~np.r_[True, zero[:-1]] & ~np.r_[zero[1:], True]
    filler: Mask = (
        zero & (smaller > 8 * step) & (norms(after - before) < smaller) & (lone | (step > 0))
    )
    return filler


def _skip_strays(series: Series) -> None:
    """A clock that has not been set yet would otherwise put the epoch decades early."""
    if len(series) >= 10 and not series.stated.segments:
        low, high = series.ns[len(series) // 10], series.ns[-1 - len(series) // 10]
        margin = min(max(300 * DAY, 100 * int(high - low)), 2**62)
        far = (series.ns < low - margin) | (series.ns > high + margin)
        series.skip(far, "a time far from all others")


def _skip_repeats(series: Series) -> None:
    if not (np.diff(series.ns) == 0).any():
        return
    series.take(np.lexsort((~series["valid"], series.ns)))
    repeated = np.r_[False, np.diff(series.ns) == 0]
    values = series["values"]
    change = norms(np.diff(values, axis=0))
    if series.subject.measures == "attitude":
        # Segments give one attitude with either sign and other digits.
        change = np.minimum(change, norms(values[1:] + values[:-1])) - 1e-5 * series.stated.segments
    differing = repeated & series["valid"] & np.r_[False, change > 0]
    if differing.any():
        line, share = int(series.lines[differing][0]), np.mean(differing)
        cause = f"{share:.0%} of the rows repeat a time stamp with other values"
        if share > 0.6 and not series.stated.segments:
            raise series.report.error(f"{cause}; save the times with all their digits", line)
        if share > 0.1:
            series.report.warnings.append(
                f"{series.report.place} {line}: {cause}; the first of each is kept"
            )
    series.skip(repeated, "a repeated time stamp")


def _check_losses(series: Series) -> None:
    """Refuse a file that is mostly unreadable: what is left of it cannot be trusted either."""
    suspect = (
        "no readable time",
        "not a unit",
        "not a rotation",
        "not a JSON object",
        "without the",
    )
    skipped = series.report.skipped.values()
    if sum(entry.count for entry in skipped if entry.reason.startswith(suspect)) > len(series):
        raise series.report.refusal("has more unreadable rows than good ones")


def describe_times(series: Series, rate_hz: float | None) -> None:
    """Note the rate and the gaps, and compare the rate with the scenario's."""
    report, steps = series.report, np.diff(series.ns) / SECOND
    if not steps.any():
        return
    step = float(np.median(steps[steps > 0]))
    note = f"{steps.sum():.6g} s at {1 / step:.4g} Hz"
    if gaps := int(np.count_nonzero(steps > 2.5 * step)):
        line = series.lines[np.argmax(steps) + 1]
        note += f", {gaps} gap{'s' * (gaps > 1)}, the longest {steps.max():.6g} s"
        note += f" before {report.place} {line}"
    report.read.append(note)
    if rate_hz is None or series.stated.segments or series.messages:
        return
    cause = f"its rows come at {1 / step:.4g} Hz, but sensors.{report.name}.rate_hz is {rate_hz:g}"
    if not series.stated.time_unit and not 1 / 300 < step * rate_hz < 300:
        option = report.option("time_unit", "ms", "us", "ns", "s", "d")
        raise report.error(f"{cause}, and its times have no unit; use {option}")
    if not 1 / 1.5 < step * rate_hz < 1.5:
        report.warnings.append(cause)


def check_restarts(series: Series, rows: Ints) -> None:
    """Refuse or warn if sorting these rows, which are in the file's order, would mix stretches.

    A late row fills a gap, and a row that was sent again repeats its values. After a restart,
    new values fall among those that are there already.
    """
    ns, values = series.ns[rows], series["values"][rows]
    back = np.flatnonzero(np.diff(ns) < 0) + 1
    # A file that is shuffled, or has its newest row first, has no stretches.
    if not len(back) or len(back) > max(len(ns) / 3, 1) or len(ns) < 4:
        return
    ends = np.r_[back[1:], len(ns)]
    longest = np.sort(np.argsort(ns[back] - ns[back - 1], kind="stable")[:_STEPS_TRIED])
    for start, end in zip(back[longest], ends[longest], strict=True):
        order = np.argsort(ns[:start], kind="stable")
        earlier, later = ns[order], ns[start:end]
        if start < 2 or len(later) < 2:
            continue
        after = np.clip(np.searchsorted(earlier, later), 0, start - 1)
        gaps = earlier[after] - earlier[np.maximum(after - 1, 0)]
        inside = (later >= earlier[0]) & (later <= earlier[-1])
        changed = (np.nan_to_num(values[order[after]]) != np.nan_to_num(values[start:end])).any(
            axis=1
        )
        among = inside & np.where(
            earlier[after] == later, changed, gaps < 1.5 * np.median(np.diff(earlier))
        )
        # An uptime clock may also restart below all that came before.
        from_zero = (
            series.stated.uptime and later[0] <= earlier[0] + (earlier[-1] - earlier[0]) / 10
        )
        if among.sum() >= 2 or (from_zero and later[-1] < earlier[0]):
            _report(series, int(series.lines[rows[start]]), bool(among.sum() >= 2 and from_zero))
            return


def _report(series: Series, line: int, certain: bool) -> None:
    report = series.report
    before = report.option("lines", f"[{series.lines.min()},{line - 1}]")
    advice = f"read one stretch at a time, as with {before}"
    if certain:
        raise report.error(f"the clock restarts, and its times come again; {advice}", line)
    report.warnings.append(
        f"{report.place} {line}: the time steps back, and the rows are sorted by it; if the clock "
        f"restarts or was set there, {advice}"
    )
