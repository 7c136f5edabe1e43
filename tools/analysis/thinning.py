"""Long series: a block of rows at a time, and fewer points for a plot without losing a peak."""

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.spans import Ints

BLOCK_ROWS = 10_000
MOST_ROWS = 100_000


def blocks_of(count: int) -> list[slice]:
    """Work on a long topic goes a block of rows at a time, to bound its temporary arrays."""
    return [slice(start, min(start + BLOCK_ROWS, count)) for start in range(0, count, BLOCK_ROWS)]


class Envelope:
    """The `low` and `high` of each column up to each of `t`, for rows that are added in order.

    It keeps every row until they are too many, and then one for each ever longer span of time.
    """

    def __init__(self, columns: int) -> None:
        self.t, self._span = np.zeros(0), 0.0
        self.low = self.high = np.zeros((0, columns))

    def add(self, t: Floats, values: Floats) -> None:
        if self._span:
            t, low, high = self._merged(t, values, values)
        else:
            low = high = values
        self.t = np.append(self.t, t)
        self.low, self.high = np.vstack([self.low, low]), np.vstack([self.high, high])
        if len(self.t) > MOST_ROWS:
            # A power of two, so that the spans of before lie wholly within the new ones.
            self._span = 2 ** np.ceil(np.log2(max(np.ptp(self.t), 1e-6) * 5 / MOST_ROWS))
            self.t, self.low, self.high = self._merged(self.t, self.low, self.high)

    def _merged(self, t: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        return _extremes(t, low, high, np.flatnonzero(np.diff(t // self._span, prepend=np.nan)))


def envelope(t: Floats, values: Floats, groups: int) -> tuple[Floats, Floats, Floats]:
    """The last time, lowest and highest values in each of at most `groups` equal spans of time.

    `t` is sorted and not empty. A span without samples gives no row, and NaNs are passed over.
    """
    edges = np.linspace(t[0], t[-1], groups, endpoint=False)
    starts = np.arange(len(t)) if len(t) <= groups else np.unique(np.searchsorted(t, edges))
    return _extremes(t, values, values, starts)


def _extremes(t: Floats, low: Floats, high: Floats, starts: Ints) -> tuple[Floats, Floats, Floats]:
    ends = np.append(starts[1:], len(t)) - 1
    return t[ends], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
