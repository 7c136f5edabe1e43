"""What one sensor shows by itself: its rates without jumps, its white noise, its values between."""

from dataclasses import replace
from math import comb, sqrt
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, percentile_filter, uniform_filter1d

from starloop.bus.batch import Floats
from starloop.tools.ground.samples import Attitudes, Rates, Samples, sample_period

Mask = NDArray[np.bool_]

MAD_TO_SIGMA: Final = 1.4826
_QUARTILE: Final = 0.32  # of the size of a normal error, in σ
_SPIKE_SIGMAS: Final = 8.0
# Samples further apart than this many periods have a gap between them.
_GAP_PERIODS: Final = 3.5
_ORDER: Final = 4
_STEADY_TIMES_S: Final = (30.0, 15.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.2, 0.1, 0.05, 0.02)
_LOST_MOTION: Final = 1e-3
_MOST_ROWS: Final = 500_000
_RUN: Final = 1000


def spread(values: Floats) -> Floats:
    """The 1σ of each column about zero, whatever its outliers."""
    sizes = np.abs(values)
    # One outlier spoils several differences, so most may be spoilt. Of rounded values most are 0.
    low, high = np.quantile(sizes, [0.25, 0.8], axis=0)
    kept = sizes <= np.where(low > 1e-6 * high, 16 * low, 5 * high)
    sigma: Floats = np.sqrt(np.sum(sizes**2 * kept, axis=0) / kept.sum(axis=0))
    return sigma


def between(a: Floats, b: Floats) -> Floats:
    """The quaternions of the turns from `a` to `b`, in the axes of `a`, with w ≥ 0."""
    vector = a[..., 3:] * b[..., :3] - b[..., 3:] * a[..., :3] - np.cross(a[..., :3], b[..., :3])
    scalar = np.sum(a * b, axis=-1, keepdims=True)
    turns: Floats = np.concatenate([vector, scalar], axis=-1) * np.where(scalar < 0, -1, 1)
    return turns


def angles(q: Floats) -> Floats:
    """Rotation vectors of quaternions with w ≥ 0."""
    sine = np.linalg.norm(q[..., :3], axis=-1, keepdims=True)
    vectors: Floats = q[..., :3] * 2 * np.arctan2(sine, q[..., 3:]) / np.maximum(sine, 1e-300)
    return vectors


def interpolated(t: Floats, values: Floats, at: Floats) -> tuple[Floats, Mask]:
    """Vectors, or with four columns quaternions, at other times; and where there is no gap."""
    after = np.clip(np.searchsorted(t, at), 1, len(t) - 1)
    step, a, b = t[after] - t[after - 1], values[after - 1], values[after]
    share = (at - t[after - 1]) / step
    # The usual step is that of the samples: most of the times may lie in one gap, as in eclipse.
    some = evenly(len(t) - 1, _RUN)
    usual = np.median(t[some + 1] - t[some]) if len(some) else 0.0
    known = (np.abs(share - 0.5) < 0.501) & (step < _GAP_PERIODS * usual)
    if values.shape[1] == 4:
        b = b * np.where(np.sum(a * b, axis=1, keepdims=True) < 0, -1, 1)
    found = a + np.clip(share, 0, 1)[:, None] * (b - a)
    if values.shape[1] == 4:
        found /= np.linalg.norm(found, axis=1, keepdims=True)
    return found, known


def despiked(rates: Floats) -> tuple[Floats, Mask]:
    """Rates with the median of their neighbours in place of each spike, and where those were."""
    columns = np.ascontiguousarray(rates.T)
    usual = np.array([median_filter(axis, 9, mode="mirror") for axis in columns])
    changes = np.abs(np.diff(columns, prepend=columns[:, :1]))
    local = np.array([percentile_filter(axis, 25, 21, mode="mirror") for axis in changes])
    scale = np.maximum(local / _QUARTILE, spread(changes.T)[:, None])
    spikes = (np.abs(columns - usual) > _SPIKE_SIGMAS * scale + 1e-12).any(axis=0)
    return np.where(spikes, usual, columns).T, spikes


def without_spikes(gyro: Rates) -> tuple[Rates, int]:
    rate, spikes = despiked(gyro.rate)
    return replace(gyro, rate=rate), int(spikes.sum())


def rates_of(tracker: Attitudes) -> Rates:
    """The rates between a tracker's samples, in its own axes, without its jumps and gaps."""
    dt, turns = np.diff(tracker.t), angles(between(tracker.q[:-1], tracker.q[1:]))
    near, zero = dt < _GAP_PERIODS * np.median(dt), np.zeros(3)
    rate = despiked(turns[near] / dt[near, None])[0]
    return Rates(tracker.t[1:][near], dt[near], rate, zero, zero, zero)


def roughness(values: Floats, order: int = _ORDER) -> Floats:
    """The white noise of each column, from differences of so high an order that motion is gone."""
    if len(values) <= order:
        return np.zeros(values.shape[1])
    runs = values[None]
    if len(values) > _MOST_ROWS:  # runs spread over all tell as much, in bounded memory
        runs = values[: len(values) // _RUN * _RUN].reshape(-1, _RUN, values.shape[1])
        runs = runs[evenly(len(runs), _MOST_ROWS // _RUN)]
    differences = np.diff(runs, order, axis=1).reshape(-1, values.shape[1])
    return spread(differences) / float(comb(2 * order, order) ** 0.5)


def white_noise(samples: Samples) -> Floats:
    """Of each axis of an attitude sensor. Fast motion makes it too large."""
    if not isinstance(samples, Attitudes):
        return np.full(3, np.sqrt(np.sum(roughness(samples.obs) ** 2) / samples.dof))
    rates = rates_of(samples)
    return roughness(np.cumsum(rates.rate, axis=0) * sample_period(samples.t))


def angle_random_walk(gyro: Rates, stride: int = 1) -> Floats:
    """Of each axis, from the means of `stride` samples. It holds if the rate's noise is white."""
    means = gyro.rate[: len(gyro.t) // stride * stride].reshape(-1, stride, 3).mean(axis=1)
    return roughness(means) * sqrt(stride * np.median(gyro.dt))


def steady_time(gyro: Rates) -> float:
    """The longest time over which the rate can be averaged with little loss of the motion."""
    dt, noise = float(np.median(gyro.dt)), float(np.sum(np.square(gyro.arw)))
    motion = float(np.sum(np.var(gyro.rate, axis=0)))
    for span in (span for span in _STEADY_TIMES_S if 3 * dt <= span < np.ptp(gyro.t) / 20):
        count = 2 * int(span / dt / 2) + 1
        lost = np.sum(np.var(gyro.rate - uniform_filter1d(gyro.rate, count, axis=0), axis=0))
        if lost < 1.2 * noise / dt + _LOST_MOTION * motion:
            return span
    return 0.0


class Angles:
    """The summed rates of a sensor, from which its mean rate over any window follows."""

    def __init__(self, rates: Rates) -> None:
        dt = np.broadcast_to(rates.dt, rates.t.shape)
        self.t = np.r_[rates.t[0] - dt[0], rates.t]
        steps = np.diff(self.t)
        self._sums = np.zeros((3, len(self.t)))
        for sums, rate in zip(self._sums, rates.rate.T, strict=True):
            np.cumsum(rate * steps, out=sums[1:])
        self._gaps = np.r_[0, np.cumsum(steps * (steps > _GAP_PERIODS * dt))]

    def mean_rates(self, start: Floats, length: float) -> tuple[Floats, Mask]:
        """And which windows the data covers."""
        ends = np.array([start, start + length])
        turns = np.column_stack(
            [np.diff(np.interp(ends, self.t, s), axis=0)[0] for s in self._sums]
        )
        whole = np.diff(np.interp(ends, self.t, self._gaps), axis=0)[0] == 0
        return turns / length, whole & (ends[0] >= self.t[0]) & (ends[1] <= self.t[-1])


def evenly(count: int, most: int) -> NDArray[np.int64]:
    """At most so many row numbers, spread over all."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(np.int64))
