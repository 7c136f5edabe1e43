"""What the gyros say of each step: their readings and shares, and the error of a guessed rate."""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from starloop.bus.batch import Floats
from starloop.fsw.estimator.dynamics import READING
from starloop.fsw.maths.jit import Records
from starloop.tools.analysis.measurements.gyro import denoised, rates_from_tracker
from starloop.tools.analysis.measurements.samples import Aiding, Attitudes, Rates, matrix

_LONG_GAP_S: Final = 0.5


class Doubt(NamedTuple):
    """From `start` to `end` the rate may be wrong by this variance per axis, beyond its noise."""

    start: float
    end: float
    variance: float


class Intervals:
    """A gyro's samples as stretches of time. In each the rate changes as its neighbours suggest."""

    def __init__(self, gyro: Rates) -> None:
        dt = np.broadcast_to(gyro.dt, gyro.t.shape)
        starts, before = gyro.t - dt, np.concatenate([[-np.inf], gyro.t[:-1]])
        # Jitter in the time tags is no gap.
        self.starts = np.where(starts - before < dt / 2, before, starts)
        self.gyro, self.centres = gyro, (self.starts + gyro.t) / 2
        self.period = float(np.median(dt))
        self.steady = denoised(gyro.rate, self.period, gyro.arw)
        if reach := int(gyro.steady_s / self.period / 2):
            self.steady = uniform_filter1d(self.steady, 2 * reach + 1, axis=0, mode="nearest")
        self.slopes = self.gradient(gyro.rate)
        self.weight = 1 / (float(np.max(gyro.arw)) ** 2 + gyro.quantum**2 + 1e-30)

    def gradient(self, rates: Floats) -> Floats:
        if len(rates) < 2:
            return np.zeros_like(rates)
        return np.asarray(np.gradient(rates, self.centres, axis=0))

    def interpolated(self, t: Floats, rates: Floats) -> Floats:
        return np.column_stack([np.interp(t, self.centres, axis) for axis in rates.T])

    def read(self, t: Floats, readings: Records) -> NDArray[np.bool_]:
        """Fill in the readings at these times, and return which lie in a gap."""
        following = np.searchsorted(self.gyro.t, t)
        sample = np.minimum(following, len(self.starts) - 1)
        in_gap: NDArray[np.bool_] = (t < self.starts[sample]) | (following > sample)
        slopes = self.slopes[sample]
        readings["rate"] = self.gyro.rate[sample] + slopes * (t - self.centres[sample])[:, None]
        readings["slope"], readings["steady"] = slopes, self.steady[sample]
        if self.gyro.steady_s:
            readings["steady"] = self.interpolated(t, self.steady)
        if self.gyro.clock_offset_sigma:
            readings["steady_slope"] = self.gradient(self.steady)[sample]
        if in_gap.any():
            guessed = self.interpolated(t[in_gap], self.gyro.rate)
            readings["rate"][in_gap] = readings["steady"][in_gap] = guessed
            readings["slope"][in_gap] = readings["steady_slope"][in_gap] = 0.0
        return in_gap


def to_body(gyro: Rates) -> Floats:
    """From a reading, less its bias, to the body rate."""
    return matrix(gyro.mount) @ np.linalg.inv(np.eye(3) + gyro.errors)


def read_gyros(
    steps: Records,
    gyros: Sequence[Intervals],
    sensors: Sequence[Aiding],
    acceleration: float,
    doubts: Sequence[Doubt],
) -> Records:
    """A READING for each step and gyro. It also sets each step's `guess`.

    The gyros that cover a step share it by their noise. If none does, the one whose gap is the
    least harmful is interpolated.
    """
    readings = np.zeros((len(steps), len(gyros)), READING)
    if not gyros:
        return readings
    # A step that takes no time has the readings of the last one that did.
    moving = np.flatnonzero(steps["dt"] > 0)
    last = np.zeros(len(steps), int)
    last[moving] = moving
    last = np.maximum(np.maximum.accumulate(last), moving[0])
    middles = (steps["t"] - steps["dt"] / 2)[last]
    in_gap = np.column_stack([one.read(middles, readings[:, k]) for k, one in enumerate(gyros)])
    weights = ~in_gap * np.array([one.weight for one in gyros])
    fixes = np.concatenate([[-np.inf], steps["t"][steps["sensor"] >= 0], [np.inf]])

    def unseen(t: Floats, begins: Floats | float, ends: Floats | float) -> Floats:
        """A wrong rate acts unseen from one measurement to the next."""
        after = np.searchsorted(fixes, t)
        return np.asarray(np.minimum(fixes[after], ends) - np.maximum(fixes[after - 1], begins))

    if len(rows := np.flatnonzero(in_gap.all(axis=1))):
        densities = np.empty((len(rows), len(gyros)))
        for k, one in enumerate(gyros):
            # Gap i comes before sample i.
            gaps = np.searchsorted(one.gyro.t, middles[rows])
            begins = np.append(steps["t"][0], one.gyro.t)
            ends = np.append(one.starts, steps["t"][-1])
            variances = _rate_variances(one, ends - begins, sensors, acceleration)
            densities[:, k] = variances[gaps] * unseen(middles[rows], begins[gaps], ends[gaps])
        weights[rows, densities.argmin(axis=1)] = 1.0
        steps["guess"][rows] = densities.min(axis=1) * steps["dt"][rows]
    for start, end, variance in doubts:
        span = slice(*np.searchsorted(middles, [start, end]))
        steps["guess"][span] += variance * unseen(middles[span], start, end) * steps["dt"][span]
    readings["share"] = weights / weights.sum(axis=1, keepdims=True)
    return readings


def _rate_variances(
    intervals: Intervals, lengths: Floats, sensors: Sequence[Aiding], acceleration: float
) -> Floats:
    """How far the rate may be from the interpolation in each gap, judged by the whole flight."""
    gyro, centres, period = intervals.gyro, intervals.centres, intervals.period
    stride = max(round(1 / period), 1)
    whole = len(centres) // stride * stride
    seconds = gyro.rate[:whole].reshape(-1, stride, 3).mean(axis=1)
    changes = np.abs(np.diff(seconds, axis=0)) / np.diff(centres[:whole:stride])[:, None]
    reach = np.minimum(changes.max(initial=0) * lengths / 2, np.ptp(gyro.rate, axis=0).max())
    jumps = np.abs(np.diff(gyro.rate, axis=0, prepend=gyro.rate[:1], append=gyro.rate[-1:]))
    spread = np.maximum.reduce([reach, acceleration * lengths / 2, jumps.max(axis=1) / 4])
    # A slew may lie wholly within a gap, where only a tracker sees it.
    is_long = lengths > max(_LONG_GAP_S, 2.5 * period)
    for samples in sensors if is_long.any() else ():
        if isinstance(samples, Attitudes) and (own := rates_from_tracker(samples)) is not None:
            middles = own.t - own.dt / 2
            rates = own.rate @ matrix(own.mount).T @ matrix(gyro.mount)
            misses = np.abs(rates + gyro.bias - intervals.interpolated(middles, gyro.rate))
            gaps = np.searchsorted(gyro.t, middles)
            np.maximum.at(spread, gaps[is_long[gaps]], misses[is_long[gaps]].max(axis=1))
    variances: Floats = spread**2 + np.max(gyro.arw) ** 2 / period / 2
    return variances
