"""A sensor's errors that are correlated in time."""

import math

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.devices.kinds import Correlated
from starloop.fsw.maths.noise import Noise
from starloop.fsw.units import ARCSEC


class GaussMarkov:
    """One first-order term about three axes, in its steady state from the first sample."""

    def __init__(self, term: Correlated, period_s: float, source: np.random.Generator) -> None:
        self._sigma = np.array(term.sigma_arcsec) * ARCSEC
        self._kept = math.exp(-period_s / term.tau_s)
        self._noise = Noise(source, 3)
        self._carried = self._kept * self._noise.take(1)

    def take(self, count: int) -> Floats:
        from scipy.signal import lfilter  # slow to import, and few scenarios need it

        fresh, kept = math.sqrt(1 - self._kept**2), self._kept
        values, self._carried = lfilter(
            [fresh], [1, -kept], self._noise.take(count), 0, self._carried
        )
        turns: Floats = values * self._sigma
        return turns
