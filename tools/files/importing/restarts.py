"""A clock that starts again, as opposed to rows that are merely out of order."""

from typing import Final

import numpy as np

from starloop.tools.files.series import Series
from starloop.tools.files.times import Ints

_STEPS_TRIED: Final = 50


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
