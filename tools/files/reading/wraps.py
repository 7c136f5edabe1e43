"""A counter of time that wraps."""

from typing import Final

import numpy as np

from starloop.tools.files.report import Report
from starloop.tools.files.times import DAY, Ints

_BITS: Final = (16, 24, 31, 32)
_MAX_MISSING_ROWS: Final = 100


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
