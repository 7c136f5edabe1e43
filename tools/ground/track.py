"""A gyro's samples as a function of time: its rate, its integral and its gaps.

There is one rule for gaps. A short one is bridged by interpolation. In a longer one the gyro is
out: it links no two instants, and a filter estimates the rate itself, as the flight filter does.
"""

from collections.abc import Iterable
from dataclasses import replace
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
from starloop.tools.ground.robust import despiked
from starloop.tools.ground.samples import (
    Attitudes,
    Mask,
    Rates,
    matrix,
    sample_period,
    turn,
    turns_between,
)

# A gap is bridged if it is within either of these.
_BRIDGED_S: Final = 0.5
_BRIDGED_SAMPLES: Final = 2.5
# Samples of an attitude sensor that are this many periods apart have such a gap between them.
GAP_PERIODS: Final = _BRIDGED_SAMPLES + 1
_DENOISING_S: Final = 30.0
_NEIGHBOURS: Final = 8
# The angular acceleration before a gap is that between two mean rates of this length.
_TREND_S: Final = 0.5


class Gaps(NamedTuple):
    """Where a gyro has no samples. The first is before its data, and the last after it."""

    begins: Floats
    ends: Floats
    is_outage: Mask
    """Whether it is too long to bridge."""


class GapMotion(NamedTuple):
    """For each gap, the variances of the motion at its start, about the worst axis."""

    rate: Floats
    """Of the last sample's rate, as the rate at its end."""
    acceleration: Floats
    later_acceleration: Floats
    """The square of that at its end."""
    change: Floats
    """The square of the change of the rate across it."""

    def bridged(self, lengths: Floats) -> Floats:
        """The variance of the interpolated rate."""
        return self.rate / 2 + self.acceleration * lengths**2 / 4 + self.change / 16

    def jerk(self, lengths: Floats) -> Floats:
        """The spectral density that it takes to join the motions at the two ends."""
        return (
            3 * self.change / lengths**3 + (self.acceleration + self.later_acceleration) / lengths
        )


class GyroTrack:
    """Within a sample the rate changes as its neighbours suggest.

    Its arrays are many times the size of the samples, so each is made when it is first needed.
    """

    def __init__(self, gyro: Rates, period: float | None = None) -> None:
        self.gyro, self.period = gyro, period or float(np.median(gyro.dt))
        self.weight = 1 / (float(np.max(gyro.arw)) ** 2 + gyro.quantum**2 + 1e-30)
        """Among several gyros."""
        self.to_body = matrix(gyro.mount) @ np.linalg.inv(np.eye(3) + gyro.errors)
        """From a reading, less its bias, to the body rate."""
        t, self._dt = gyro.t, np.broadcast_to(gyro.dt, gyro.t.shape)
        # Jitter in the time tags is no gap.
        after = np.flatnonzero(np.append(True, np.diff(t) >= 1.5 * self._dt[1:]))
        self.after_gaps = after
        """The samples that follow a gap."""
        begins = np.r_[-np.inf, t[after[1:] - 1], t[-1]]
        ends = np.append(t[after] - self._dt[after], np.inf)
        self.longest_bridge = max(_BRIDGED_S, _BRIDGED_SAMPLES * self.period) + TIME_TOLERANCE_S
        self.gaps = Gaps(begins, ends, ends - begins > self.longest_bridge)

    def near(self, begin: float, end: float) -> "GyroTrack":
        """The part that it takes to read the gyro between two times."""
        reach = int((_DENOISING_S + self.gyro.steady_s) / self.period) + _NEIGHBOURS
        first, last = np.searchsorted(self.gyro.t, [begin, end])
        return GyroTrack(self.gyro.take(slice(max(first - reach, 0), last + reach)), self.period)

    @cached_property
    def starts(self) -> Floats:
        starts = np.roll(self.gyro.t, 1).astype(float, copy=False)
        starts[self.after_gaps] = self.gaps.ends[:-1]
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

    def gap_motion(self, acceleration: float = 0.0) -> GapMotion:
        """`acceleration` is the 1σ of what may set in unseen, as in the flight filter."""
        gyro, after = self.gyro, self.after_gaps

        def noise(length: Floats | float) -> Floats:
            return np.asarray(np.max(gyro.arw) ** 2 / length + (gyro.quantum / length) ** 2 / 6)

        def trend(starts: Floats) -> Floats:
            """The square of the acceleration after some times, beyond 3σ of its noise."""
            span = max(_TREND_S, self.period)
            (a, whole), (b, also) = (self.mean_rates(starts + k * span, span) for k in (0, 1))
            squares = np.max((b - a) ** 2, axis=1) * (whole & also) - 18 * noise(span)
            return np.asarray(squares.clip(0) / span**2)

        begins, ends = np.clip(self.gaps[:2], *self._edges[[0, -1]])
        before = trend(begins - 2 * max(_TREND_S, self.period)) + acceleration**2
        change = np.max((gyro.rate[after] - gyro.rate[(after - 1).clip(0)]) ** 2, axis=1)
        dt = self._dt[np.r_[0, after[1:] - 1, -1]]
        return GapMotion(
            noise(dt) + before * dt**2 / 4, before, trend(ends), np.append(change, 0.0)
        )

    def covers(self, times: Floats) -> Mask:
        """Whether each time lies in a sample, and in no gap."""
        return np.asarray(times >= self.gaps.ends[self.gaps.begins.searchsorted(times) - 1])

    def segment(self, times: Floats) -> NDArray[np.int64]:
        """The number of the stretch between outages that holds each time, or -1."""
        begins, ends, is_outage = self.gaps
        numbers = ends[is_outage].searchsorted(times + TIME_TOLERANCE_S, "right")
        return np.where(times <= begins[is_outage][numbers] + TIME_TOLERANCE_S, numbers - 1, -1)

    def links(self, start: Floats, end: Floats) -> Mask:
        segments = self.segment(start)
        return np.asarray((segments >= 0) & (segments == self.segment(end)))

    def summed(self, start: Floats, end: Floats) -> Floats:
        """The integral of the readings as they are. For a small turn it is the rotation vector."""
        edges = self._edges
        return np.column_stack(
            [np.interp(end, edges, axis) - np.interp(start, edges, axis) for axis in self._sums]
        )

    def mean_rates(self, start: Floats, length: float) -> tuple[Floats, Mask]:
        """Of the readings over windows, and which windows have no outage."""
        return self.summed(start, start + length) / length, self.links(start, start + length)

    def at(self, times: Floats) -> Floats:
        """Attitude matrices by the corrected rates, from the identity (Shuster 1990, eq. 48)."""
        pieces = np.clip(np.searchsorted(self._edges, times) - 1, 0, len(self.gyro.t) - 1)
        rates, q = self._attitudes
        since = (times - self._edges[pieces])[:, None]
        until = (times - self._edges[pieces + 1])[:, None]
        angles = since * (rates[pieces] + self.slopes[pieces] @ self.to_body.T * until / 2)
        return matrix(q[pieces]) @ turn(angles)

    def turn(self, start: Floats, end: Floats) -> Floats:
        """The matrices that take the body's components at `end` to those at `start`."""
        return self.at(start).mT @ self.at(end)

    def walk_variance(self, start: Floats, end: Floats) -> Floats:
        """The variance per axis of that turn."""
        total = np.append(0, np.cumsum(self._walk_densities() * np.diff(self._edges)))
        grown: Floats = np.interp(end, self._edges, total) - np.interp(start, self._edges, total)
        return np.abs(grown)

    @cached_property
    def _edges(self) -> Floats:
        """Of the pieces that are integrated: each is a sample and any gap before it."""
        return np.append(self.gaps.ends[0], self.gyro.t)

    def _piece_rates(self) -> Floats:
        rates, after = self.gyro.rate.astype(float), self.after_gaps[1:]
        in_gap = 1 - self._dt[after] / (self.gyro.t[after] - self.gyro.t[after - 1])
        rates[after] -= (rates[after] - rates[after - 1]) * in_gap[:, None] / 2
        return rates

    @cached_property
    def _sums(self) -> Floats:
        sums = np.zeros((3, len(self._edges)))
        np.multiply(self._piece_rates().T, np.diff(self._edges), out=sums[:, 1:])
        return np.cumsum(sums, axis=1, out=sums)

    @cached_property
    def _attitudes(self) -> tuple[Floats, Floats]:
        """The body rate in each piece, and the attitude at its start."""
        rates = (self._piece_rates() - self.gyro.bias) @ self.to_body.T
        return rates, accumulated(rates * np.diff(self._edges)[:, None])

    def _walk_densities(self) -> Floats:
        densities, after = np.full(len(self.gyro.t), np.mean(self.gyro.arw**2)), self.after_gaps[1:]
        if len(after):
            lengths = self.gaps.ends - self.gaps.begins
            lengths[[0, -1]] = 0.0
            variances = self.gap_motion().bridged(lengths) * lengths**2
            densities[after] += variances[1:-1] / np.diff(self._edges)[after]
        return densities


def common_outages(gyros: Iterable[Gaps]) -> tuple[Floats, Floats]:
    """From when to when all of some gyros are out. With no gyro, that is always."""
    common = [(-np.inf, np.inf)]
    for begins, ends, is_outage in gyros:
        own = [*zip(begins[is_outage], ends[is_outage], strict=True)]
        common = [(max(a, c), min(b, d)) for a, b in common for c, d in own if a < d and c < b]
    begins, ends = np.reshape(common, (-1, 2)).T
    return begins, ends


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
    short, long = (2 * round(span / period / 2) + 1 for span in (1.0, _DENOISING_S))
    rates = np.asarray(rates, float)
    mean = uniform_filter1d(rates, long, axis=0)
    excess = np.abs(uniform_filter1d(rates, short, axis=0) - mean)
    moving = excess > 5 * arw / (short * period) ** 0.5
    steady: Floats = np.where(maximum_filter1d(moving, short, axis=0), rates, mean)
    return steady


def rates_from_tracker(tracker: Attitudes) -> Rates:
    """A stand-in for a gyro, but for its gaps. To move a sample by it is to interpolate."""
    dt, turns, zero = np.diff(tracker.t), turns_between(tracker.q[:-1], tracker.q[1:]), np.zeros(3)
    near = dt < GAP_PERIODS * sample_period(tracker.t)
    rates = turns[near] / dt[near, None]
    return Rates(tracker.t[1:][near], dt[near], rates, zero, zero, zero, mount=tracker.mount)


def without_spikes(gyro: Rates) -> tuple[Rates, int]:
    """And how many there were."""
    rate, spikes = despiked(gyro.rate)
    return replace(gyro, rate=rate), int(spikes.sum())


@kernel
def _accumulate(angles: Floats, q: Floats) -> None:
    rot.put_quat(q[0], rot.IDENTITY)
    for k in range(len(angles)):
        rot.put_quat(q[k + 1], rot.turned(rot.quat(q[k]), la.vec(angles[k])))
