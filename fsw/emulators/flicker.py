"""Bias instability: flicker noise, as a sum of first-order Gauss-Markov terms."""

from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.devices.gyro import Gyro
from starloop.fsw.jit import kernel
from starloop.fsw.maths.noise import Noise

_SKIP_ROWS: Final = 100_000


class Flicker:
    """`change` is what the terms have added to the bias since the start."""

    def __init__(self, gyro: Gyro, source: np.random.Generator) -> None:
        sigmas, taus = zip(*gyro.gauss_markov_terms(), strict=True)
        sigma, self._noise = np.concatenate(sigmas), Noise(source, 3 * len(taus))
        self._lost = -np.expm1(-1 / (gyro.rate_hz * np.repeat(taus, 3)))
        self._fresh = sigma * np.sqrt(self._lost * (2 - self._lost))
        self._terms, self.change = sigma * self._noise.take(1)[0], np.zeros(3)

    def take(self, count: int) -> Floats:
        """The change at each of the next samples."""
        changes = np.empty((count, 3))
        _step(self._lost, self._fresh, self._noise.take(count), self._terms, self.change, changes)
        return changes

    def skip(self, count: int) -> None:
        for done in range(0, count, _SKIP_ROWS):
            self.take(min(_SKIP_ROWS, count - done))


@kernel
def _step(
    lost: Floats, fresh: Floats, noise: Floats, terms: Floats, change: Floats, changes: Floats
) -> None:
    for i in range(len(noise)):
        for axis in range(3):
            changes[i, axis] = change[axis]
        for k in range(len(terms)):
            step = fresh[k] * noise[i, k] - lost[k] * terms[k]
            terms[k] += step
            change[k % 3] += step
