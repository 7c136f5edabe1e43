"""What the gyros say of each step: their readings and shares, and the error of a guessed rate."""

from collections.abc import Sequence
from functools import cached_property
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model.dynamics import READING
from starloop.fsw.jit import Records
from starloop.tools.ground.samples import Aiding, Attitudes, Rates, matrix
from starloop.tools.ground.track import DENOISING_S, denoised, rates_from_tracker

_LONG_GAP_S: Final = 0.5
_NEIGHBOURS: Final = 8


class Doubt(NamedTuple):
    """From `start` to `end` the rate may be wrong by this variance per axis, beyond its noise."""

    start: float
    end: float
    variance: float


class Intervals:
    """A gyro's samples as stretches of time. In each the rate changes as its neighbours suggest."""

    def __init__(self, gyro: Rates, period: float | None = None) -> None:
        self.gyro, self.period = gyro, period or float(np.median(gyro.dt))
        self.weight = 1 / (float(np.max(gyro.arw)) ** 2 + gyro.quantum**2 + 1e-30)
        dt = np.broadcast_to(gyro.dt, gyro.t.shape)
        # Jitter in the time tags is no gap.
        self.gaps = np.flatnonzero(np.append(True, (gyro.t - dt)[1:] - gyro.t[:-1] >= dt[1:] / 2))
        """The samples that follow a gap. The first is one."""
        self.after_gaps = gyro.t[self.gaps] - dt[self.gaps]

    def near(self, begin: float, end: float) -> "Intervals":
        """Those that it takes to read the gyro between two times."""
        reach = int((DENOISING_S + self.gyro.steady_s) / self.period) + _NEIGHBOURS
        first, last = np.searchsorted(self.gyro.t, [begin, end])
        return Intervals(self.gyro.take(slice(max(first - reach, 0), last + reach)), self.period)

    @cached_property
    def starts(self) -> Floats:
        starts = np.roll(self.gyro.t, 1).astype(float, copy=False)
        starts[self.gaps] = self.after_gaps
        return starts

    @cached_property
    def centres(self) -> Floats:
        return (self.starts + self.gyro.t) / 2

    @cached_property
    def slopes(self) -> Floats:
        return self.gradient(self.gyro.rate)

    @cached_property
    def steady(self) -> Floats:
        steady = denoised(self.gyro.rate, self.period, self.gyro.arw)
        if reach := int(self.gyro.steady_s / self.period / 2):
            steady = uniform_filter1d(steady, 2 * reach + 1, axis=0, mode="nearest")
        return steady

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


class GyroReader:
    """The gyros that cover a step share it by their noise.

    If none does, the one whose gap is the least harmful is interpolated.
    """

    def __init__(
        self,
        gyros: Sequence[Rates],
        sensors: Sequence[Aiding],
        acceleration: float,
        doubts: Sequence[Doubt],
    ) -> None:
        self.intervals = [Intervals(gyro) for gyro in gyros]
        self._sensors, self._acceleration, self._doubts = sensors, acceleration, doubts

    def set_steps(self, t: Floats, sensed: Floats) -> None:
        """The ends of all the steps, and the times of the attitude sensors' samples."""
        self._t, self._fixes = t, np.concatenate([[-np.inf], sensed, [np.inf]])

    def read(self, steps: Records) -> Records:
        """A READING for each step and gyro. It also sets each step's `guess`."""
        readings = np.zeros((len(steps), len(self.intervals)), READING)
        if not self.intervals:
            return readings
        # A step that takes no time has the readings of the last one that did.
        t = self._t
        moved = np.maximum(t.searchsorted(steps["t"]), t.searchsorted(t[0], "right"))
        middles = t[moved] - (t[moved] - t[moved - 1]) / 2
        near = [one.near(middles[0], middles[-1]) for one in self.intervals]
        in_gap = np.column_stack([one.read(middles, readings[:, k]) for k, one in enumerate(near)])
        weights = ~in_gap * np.array([one.weight for one in near])
        if len(rows := np.flatnonzero(in_gap.all(axis=1))):
            densities = np.empty((len(rows), len(near)))
            for k, (begins, ends, variances) in enumerate(self._gaps):
                at = np.searchsorted(begins, middles[rows]).clip(1) - 1
                densities[:, k] = variances[at] * self._unseen(middles[rows], begins[at], ends[at])
            weights[rows, densities.argmin(axis=1)] = 1.0
            steps["guess"][rows] = densities.min(axis=1) * steps["dt"][rows]
        for start, end, variance in self._doubts:
            span = slice(*np.searchsorted(middles, [start, end]))
            unseen = self._unseen(middles[span], start, end)
            steps["guess"][span] += variance * unseen * steps["dt"][span]
        readings["share"] = weights / weights.sum(axis=1, keepdims=True)
        return readings

    def _unseen(self, t: Floats, begins: Floats | float, ends: Floats | float) -> Floats:
        """A wrong rate acts unseen from one measurement to the next."""
        after, fixes = np.searchsorted(self._fixes, t), self._fixes
        return np.asarray(np.minimum(fixes[after], ends) - np.maximum(fixes[after - 1], begins))

    @cached_property
    def _gaps(self) -> list[tuple[Floats, Floats, Floats]]:
        """Each gyro's gaps, with those at its two ends: from when, to when, and the variance."""
        found = []
        for one in self.intervals:
            begins = np.concatenate([self._t[:1], one.gyro.t[one.gaps[1:] - 1], one.gyro.t[-1:]])
            ends = np.append(one.after_gaps, self._t[-1])
            # A copy, so that its long arrays are not kept.
            whole = Intervals(one.gyro, one.period)
            found.append((begins, ends, self._rate_variances(whole, begins, ends)))
        return found

    def _rate_variances(self, intervals: Intervals, begins: Floats, ends: Floats) -> Floats:
        """How far the rate may be from the interpolation in each gap, by the whole flight."""
        gyro, period, lengths = intervals.gyro, intervals.period, ends - begins
        stride = max(round(1 / period), 1)
        whole = len(gyro.t) // stride * stride
        seconds = gyro.rate[:whole].reshape(-1, stride, 3).mean(axis=1)
        changes = np.abs(np.diff(seconds, axis=0)).max(axis=1)
        steepest = (changes / np.diff(gyro.t[:whole:stride])).max(initial=0)
        reach = np.minimum(steepest * lengths / 2, np.ptp(gyro.rate, axis=0).max())
        jumps = np.abs(gyro.rate[intervals.gaps] - gyro.rate[(intervals.gaps - 1).clip(0)])
        jumps = np.append(jumps.max(axis=1), 0.0)
        spread = np.maximum.reduce([reach, self._acceleration * lengths / 2, jumps / 4])
        # A slew may lie wholly within a gap, where only a tracker sees it.
        is_long = lengths > max(_LONG_GAP_S, 2.5 * period)
        for samples in self._sensors if is_long.any() else ():
            if isinstance(samples, Attitudes) and (own := rates_from_tracker(samples)) is not None:
                middles = own.t - own.dt / 2
                at = np.searchsorted(begins, middles).clip(1) - 1
                rows = is_long[at] & (middles <= ends[at] + period)
                rates = own.rate[rows] @ matrix(own.mount).T @ matrix(gyro.mount)
                misses = rates + gyro.bias - intervals.interpolated(middles[rows], gyro.rate)
                np.maximum.at(spread, at[rows], np.abs(misses).max(axis=1))
        variances: Floats = spread**2 + np.max(gyro.arw) ** 2 / period / 2
        return variances
