"""Fewer points for a plot, without losing a peak."""

import numpy as np

from starloop.bus.batch import Floats


def envelope(t: Floats, values: Floats, groups: int) -> tuple[Floats, Floats, Floats]:
    """The last time, lowest and highest values in each of at most `groups` equal spans of time.

    `t` is sorted and not empty. A span without samples gives no row, and NaNs are passed over.
    """
    edges = np.linspace(t[0], t[-1], groups, endpoint=False)
    starts = np.arange(len(t)) if len(t) <= groups else np.unique(np.searchsorted(t, edges))
    ends = np.append(starts[1:], len(t)) - 1
    return t[ends], np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
