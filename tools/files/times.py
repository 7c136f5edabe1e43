"""Time scales. An instant is an integer: TAI nanoseconds since 1970-01-01T00:00:00 TAI.

A *label* is what a clock of some scale reads, as nanoseconds since 1970 in days of 86,400 s.
"""

from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Final

import erfa
import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]

SECOND: Final = 1_000_000_000
DAY: Final = 86_400 * SECOND
NO_TIME: Final = -(2**63)
FIRST_YEAR: Final = 1970
LAST_YEAR: Final = 2099
# The calendar module's names follow the locale.
MONTHS: Final = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
SCALES: Final = ("utc", "tai", "gps", "tt")

_TAI_MINUS: Final = {"tai": 0, "gps": 19 * SECOND, "tt": -32_184_000_000}
_UNIX_EPOCH: Final = datetime.fromtimestamp(0, UTC)


def label_of(text: str) -> int:
    return int(np.datetime64(text, "ns").astype(np.int64))


@cache
def _leap_seconds() -> tuple[Ints, Ints]:
    """The UTC labels from which each value of TAI − UTC holds. It is held at 10 s before 1972."""
    table = [row for row in erfa.leap_seconds.get().tolist() if row[0] >= 1972]
    labels = [label_of(f"{year}-{month:02}-01") for year, month, _ in table]
    return np.array(labels), np.array([round(row[2]) * SECOND for row in table])


def to_instants(labels: Ints, scale: str) -> Ints:
    if scale != "utc":
        return labels + _TAI_MINUS[scale]
    starts, offsets = _leap_seconds()
    return labels + offsets[np.searchsorted(starts[1:], labels, side="right")]


def to_instant(label: int, scale: str) -> int:
    return int(to_instants(np.array([label]), scale)[0])


def utc_labels(instants: Ints) -> tuple[Ints, NDArray[np.bool_]]:
    """UTC labels, and which are in a leap second: those read as the second before it."""
    starts, offsets = _leap_seconds()
    index = np.searchsorted((starts + offsets - SECOND)[1:], instants, side="right")
    labels = instants - offsets[index]
    return labels, (labels < starts[index]) & (index > 0)


def leap_seconds_between(first: int, last: int) -> int:
    labels, _ = utc_labels(np.array([first, last]))
    return (last - first - int(labels[1] - labels[0])) // SECOND


def utc_texts(instants: Ints) -> list[str]:
    """ISO 8601 to the nanosecond, without a zone."""
    labels, leap = utc_labels(instants)
    texts: list[str] = np.datetime_as_string(labels.astype("datetime64[ns]")).tolist()
    for row in np.flatnonzero(leap):
        texts[row] = f"{texts[row][:17]}60{texts[row][19:]}"
    return texts


def nanoseconds(seconds: NDArray[np.float64]) -> Ints:
    whole = np.floor(seconds)
    return whole.astype(np.int64) * SECOND + np.rint((seconds - whole) * SECOND).astype(np.int64)


def utc_texts_at(epoch_ns: int, t: NDArray[np.float64]) -> list[str]:
    """The UTC of a recording's times. Its header gives the epoch as a UTC label."""
    return utc_texts(to_instant(epoch_ns, "utc") + nanoseconds(t))


def instant_of(moment: datetime) -> int:
    return to_instant((moment - _UNIX_EPOCH) // timedelta(microseconds=1) * 1000, "utc")


def datetime_of(instant: int) -> datetime:
    """To the microsecond below. A leap second has no datetime, and gives the second before."""
    labels, _ = utc_labels(np.array([instant]))
    return _UNIX_EPOCH + timedelta(microseconds=int(labels[0]) // 1000)
