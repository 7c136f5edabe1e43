"""Evenly spaced sample times."""

import math
from dataclasses import dataclass

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.units import TIME_TOLERANCE_S


@dataclass
class Cadence:
    """The times phase + k / rate, and the number k of the next one to be taken."""

    rate_hz: float
    phase_s: float = 0.0
    index: int = 0

    @property
    def next_t(self) -> float:
        return self.time(self.index)

    def time(self, index: int) -> float:
        return index / self.rate_hz + self.phase_s

    def first_from(self, t: float) -> int:
        """The number of the first time at or after t."""
        return max(0, math.ceil((t - TIME_TOLERANCE_S - self.phase_s) * self.rate_hz))

    def take(self, t: float) -> Floats:
        """The next times up to and including t."""
        first = self.index
        last = math.floor((t + TIME_TOLERANCE_S - self.phase_s) * self.rate_hz)
        self.index = max(first, last + 1)
        if self.index == first + 1:
            return np.array([self.time(first)])
        return np.arange(first, self.index) / self.rate_hz + self.phase_s
