"""What one sensor shows by itself: its white noise, and its values between samples."""

from dataclasses import replace
from itertools import pairwise
from math import comb, sqrt
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from starloop.bus.batch import Floats
from starloop.tools.ground.robust import spread
from starloop.tools.ground.samples import Attitudes, Mask, Rates, Samples, sample_period
from starloop.tools.ground.track import GAP_PERIODS, GyroTrack, rates_from_tracker, without_spikes

_ORDER: Final = 4
_STEADY_TIMES_S: Final = (30.0, 15.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.2, 0.1, 0.05, 0.02)
_LOST_MOTION: Final = 1e-3
_MERGED_PERIODS_S: Final = (1.0, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)
_NEGLIGIBLE: Final = 0.1
_ROWS_AT_ONCE: Final = 10_000
_MOST_ROWS: Final = 500_000
_RUN: Final = 1000


def interpolated(t: Floats, values: Floats, at: Floats) -> tuple[Floats, Mask]:
    """Vectors, or with four columns quaternions, at other times; and where there is no gap."""
    after = np.clip(np.searchsorted(t, at), 1, len(t) - 1)
    step, a, b = t[after] - t[after - 1], values[after - 1], values[after]
    share = (at - t[after - 1]) / step
    # The usual step is that of the samples: most of the times may lie in one gap, as in eclipse.
    some = evenly(len(t) - 1, _RUN)
    usual = np.median(t[some + 1] - t[some]) if len(some) else 0.0
    known = (np.abs(share - 0.5) < 0.501) & (step < GAP_PERIODS * usual)
    if values.shape[1] == 4:
        b = b * np.where(np.sum(a * b, axis=1, keepdims=True) < 0, -1, 1)
    found = a + np.clip(share, 0, 1)[:, None] * (b - a)
    if values.shape[1] == 4:
        found /= np.linalg.norm(found, axis=1, keepdims=True)
    return found, known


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
    rates = without_spikes(rates_from_tracker(samples))[0]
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


def merged(gyro: Rates, noise: float) -> Rates:
    """The means of as many samples as lose nothing beside an attitude sensor's `noise`, in rad."""
    track, dt = GyroTrack(gyro), np.broadcast_to(gyro.dt, gyro.t.shape)
    period, steps = track.period, gyro.t - track.starts
    stretches = list(pairwise([*track.after_gaps.tolist(), len(dt)]))
    del track
    for longer in (s for s in _MERGED_PERIODS_S if 1.9 * period < s < np.ptp(gyro.t) / 50):
        starts = np.concatenate([np.arange(a, b, round(longer / period)) for a, b in stretches])
        counts, spans = np.diff(starts, append=len(dt)), np.add.reduceat(steps, starts)
        t, rate = gyro.t[starts + counts - 1], np.empty((len(starts), 3))
        for axis in range(3):
            rate[:, axis] = np.add.reduceat(gyro.rate[:, axis] * steps, starts) / spans
        squares, coning = 0.0, 0.0
        for some in np.array_split(np.arange(len(t)), min(len(dt) // _ROWS_AT_ONCE + 1, len(t))):
            # The filter takes the rate within a sample to change as its neighbours suggest.
            near = slice(first := max(some[0] - 1, 0), some[-1] + 2)
            slope = np.gradient(rate[near], t[near] - spans[near] / 2, axis=0)
            coning += np.sum(np.abs(np.cross(rate[some], slope[some - first])).max(axis=1) ** 2)
            own = np.repeat(some, counts[some])
            rows = slice(starts[some[0]], starts[some[0]] + len(own))
            since = gyro.t[rows] - steps[rows] / 2 - (t[own] - spans[own] / 2)
            missed = gyro.rate[rows] - rate[own] - slope[own - first] * since[:, None]
            errors = np.cumsum(missed * steps[rows, None], axis=0)
            errors -= errors[starts[own] + counts[own] - 1 - rows.start]
            squares += np.sum(errors**2)
        if (
            np.sqrt(squares / 3 / len(dt)) < 2 * _NEGLIGIBLE * noise
            and np.sqrt(coning / len(t)) * longer**2 / 12 < _NEGLIGIBLE * np.min(gyro.arw) / 30**0.5
        ):
            return replace(gyro, t=t, dt=spans, rate=rate)
    return gyro


def evenly(count: int, most: int) -> NDArray[np.int64]:
    """At most so many row numbers, spread over all."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)
