"""The values of a topic's recent messages, each held until the next."""

import bisect
from collections.abc import Sequence
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.units import TIME_TOLERANCE_S

_KEPT: Final = 20_000


class Held:
    """Nothing is interpolated, so no result depends on whether a later message has come."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._rows: list[Sequence[float]] = []

    def __bool__(self) -> bool:
        return bool(self._times)

    def push(self, t: float, row: Sequence[float]) -> None:
        place = bisect.bisect(self._times, t)
        self._times.insert(place, t)
        self._rows.insert(place, row)
        if len(self._times) > 2 * _KEPT:
            del self._times[:_KEPT], self._rows[:_KEPT]

    def at(self, times: Floats) -> Floats:
        """A row for each time. Before the first message, that one stands in."""
        places = (bisect.bisect(self._times, t + TIME_TOLERANCE_S) for t in times.tolist())
        return np.array([self._rows[max(place - 1, 0)] for place in places], dtype=float)
