"""The attitude by the gyro alone, which carries a measurement from one instant to another."""

from functools import cached_property
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from starloop.bus.batch import Floats
from starloop.fsw.jit import kernel
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.ground.samples import (
    Attitudes,
    Rates,
    matrix,
    rotation_vector,
    turn,
)

# A gap is bridged if it is within either of these. A longer one starts a new segment.
_BRIDGED_S: Final = 0.5
_BRIDGED_SAMPLES: Final = 2.5
_LONGEST_INTERPOLATION_S: Final = 2.1
DENOISING_S: Final = 30.0


class Drift(NamedTuple):
    """How the track's error, in the track's axes, grows up to each time from the one before.

    `by_bias` is (N, 3, 3), `by_matrix` (N, 3, 9) and the covariance `walk` (N, 3, 3).
    """

    by_bias: Floats
    by_matrix: Floats
    walk: Floats


class _Motion(NamedTuple):
    """For each sample: the rate in the gyro's axes and the body's, its slope, the attitude at its
    start, and the noise that a gap before it adds."""

    own_rates: Floats
    rates: Floats
    slopes: Floats
    q: Floats
    gap_density: Floats


class GyroTrack:
    """The integral of a gyro's corrected rates (Shuster 1990, eq. 48), from the identity.

    It is many times the size of the samples, so it is made only when it is first needed.
    """

    def __init__(self, gyro: Rates) -> None:
        self.gyro = gyro
        self._undo = np.linalg.inv(np.eye(3) + gyro.errors)
        self._to_body = matrix(gyro.mount) @ self._undo

    @cached_property
    def _edges(self) -> Floats:
        return np.concatenate([self.gyro.t[:1] - np.ravel(self.gyro.dt)[:1], self.gyro.t])

    @cached_property
    def _spans(self) -> Floats:
        return np.diff(self._edges)

    @cached_property
    def _broken(self) -> NDArray[np.bool_]:
        """The samples that follow a gap too long to bridge."""
        gaps = self._spans - self.gyro.dt
        return (gaps > _BRIDGED_S) & (gaps > _BRIDGED_SAMPLES * self.gyro.dt)

    @cached_property
    def _motion(self) -> _Motion:
        gyro, spans = self.gyro, self._spans
        gaps, unbiased = np.maximum(spans - gyro.dt, 0), gyro.rate - gyro.bias
        change = np.diff(unbiased, axis=0, prepend=unbiased[:1])
        unbiased = unbiased - change * (gaps / spans / 2)[:, None]
        rates = unbiased @ self._to_body.T
        # What the rate did within a gap is unknown, and counts as more noise.
        gap_density = np.sum(change**2, axis=1) * (gaps / 4) ** 2 / spans
        slopes = np.zeros_like(rates)
        if len(spans) > 1:
            slopes = np.gradient(rates, gyro.t - spans / 2, axis=0)
        q = accumulated(rates * spans[:, None])
        return _Motion(unbiased @ self._undo.T, rates, slopes, q, gap_density)

    def segment(self, times: Floats) -> NDArray[np.int64]:
        """The number of the unbroken stretch of gyro data that holds each time, or -1."""
        pieces = self._pieces(times - TIME_TOLERANCE_S)
        inside = np.abs(times - np.clip(times, *self._edges[[0, -1]])) <= TIME_TOLERANCE_S
        segments = np.flatnonzero(self._broken).searchsorted(pieces, "right")
        return np.where(inside & ~self._broken[pieces], segments, -1)

    def links(self, start: Floats, end: Floats) -> NDArray[np.bool_]:
        segments = self.segment(start)
        linked: NDArray[np.bool_] = (segments >= 0) & (segments == self.segment(end))
        return linked

    def at(self, times: Floats) -> Floats:
        """Attitude matrices. Within a sample the rate changes as its neighbours suggest."""
        pieces, motion = self._pieces(times), self._motion
        since, spans = (times - self._edges[pieces])[:, None], self._spans[pieces, None]
        angles = since * (motion.rates[pieces] + motion.slopes[pieces] * (since - spans) / 2)
        return matrix(motion.q[pieces]) @ turn(angles)

    def turn(self, start: Floats, end: Floats) -> Floats:
        """The matrices that take the body's components at `end` to those at `start`."""
        return self.at(start).mT @ self.at(end)

    def walk_variance(self, start: Floats, end: Floats) -> Floats:
        """The variance per axis of that turn."""
        growth = (np.mean(self.gyro.arw**2) + self._motion.gap_density) * self._spans
        total = np.concatenate([[0], np.cumsum(growth)])
        grown: Floats = np.interp(end, self._edges, total) - np.interp(start, self._edges, total)
        return np.abs(grown)

    def drift(self, times: Floats) -> Drift:
        """For sorted times. The first row is zero."""
        by_bias, walk = np.zeros((2, len(times), 9))
        by_matrix = np.zeros((len(times), 3, 9))
        motion = self._motion
        steady = denoised(motion.own_rates, float(np.median(self._spans)), self.gyro.arw)
        _integrate(
            self._edges, motion.q, motion.rates, steady, motion.gap_density,
            self._to_body.ravel(), np.ones(3) * self.gyro.arw**2, times, by_bias, by_matrix, walk,
        )  # fmt: skip
        return Drift(by_bias.reshape(-1, 3, 3), by_matrix, walk.reshape(-1, 3, 3))

    def _pieces(self, times: Floats) -> NDArray[np.int64]:
        return np.clip(np.searchsorted(self._edges, times) - 1, 0, len(self._spans) - 1)


def accumulated(angles: Floats) -> Floats:
    """The identity, and the quaternion after each turn."""
    q = np.empty((len(angles) + 1, 4))
    _accumulate(angles, q)
    return q


def denoised(rates: Floats, period: float, arw: Floats | float) -> Floats:
    """A gyro's rates, averaged wherever they are steady.

    Otherwise the gyro's own noise would pass for motion that the other sensors fail to see, and
    would pull the scale factors up for as long as the spacecraft rests.
    """
    short, long = (2 * round(span / period / 2) + 1 for span in (1.0, DENOISING_S))
    rates = np.asarray(rates, float)
    mean = uniform_filter1d(rates, long, axis=0)
    excess = np.abs(uniform_filter1d(rates, short, axis=0) - mean)
    moving = excess > 5 * arw / (short * period) ** 0.5
    steady: Floats = np.where(maximum_filter1d(moving, short, axis=0), rates, mean)
    return steady


def rates_from_tracker(tracker: Attitudes) -> Rates | None:
    """A stand-in for a gyro. To move a sample by it is to interpolate the tracker."""
    dt, attitudes = np.diff(tracker.t), matrix(tracker.q)
    near = dt <= _LONGEST_INTERPOLATION_S
    if not near.any():
        return None
    rate = rotation_vector(attitudes[:-1].mT @ attitudes[1:]) / dt[:, None]
    zero = np.zeros(3)
    return Rates(tracker.t[1:][near], dt[near], rate[near], zero, zero, zero, mount=tracker.mount)


@kernel
def _accumulate(angles: Floats, q: Floats) -> None:
    rot.put_quat(q[0], rot.IDENTITY)
    for k in range(len(angles)):
        rot.put_quat(q[k + 1], rot.turned(rot.quat(q[k]), la.vec(angles[k])))


@kernel
def _integrate(
    edges: Floats,
    q: Floats,
    rates: Floats,
    own_rates: Floats,
    gap_density: Floats,
    to_body: Floats,
    density: Floats,
    times: Floats,
    by_bias: Floats,
    by_matrix: Floats,
    walk: Floats,
) -> None:
    """Shuster 1990, eqs. 53 and 120, in the track's axes, where the error does not rotate."""
    piece = 0
    for k in range(1, len(times)):
        start = times[k - 1]
        while start < times[k]:
            while piece < len(rates) - 1 and edges[piece + 1] <= start:
                piece += 1
            end = times[k] if piece == len(rates) - 1 else min(times[k], edges[piece + 1])
            dt, to_middle = end - start, (start + end) / 2 - edges[piece]
            middle = rot.turned(rot.quat(q[piece]), la.scale(la.vec(rates[piece]), to_middle))
            axes = la.product(la.transpose(rot.matrix(middle)), la.mat(to_body))
            for i in range(3):
                walk[k, 4 * i] += gap_density[piece] * dt
                for j in range(3):
                    by_bias[k, 3 * i + j] -= axes[i][j] * dt
                    walk[k, 3 * i + j] += la.dot(la.times(axes[i], axes[j]), la.vec(density)) * dt
                    for m in range(3):
                        by_matrix[k, i, 3 * j + m] -= axes[i][j] * own_rates[piece, m] * dt
            start = end
