"""Fewer samples with the same meaning, since a fit runs the filter some hundred times."""

from dataclasses import replace
from itertools import pairwise
from typing import Final

import numpy as np

from starloop.tools.analysis.fit.model import Model
from starloop.tools.analysis.thinning import blocks_of
from starloop.tools.ground.samples import Rates, Samples, sample_period
from starloop.tools.ground.track import GyroTrack

_MERGED_PERIODS_S: Final = (1.0, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)
_NEGLIGIBLE: Final = 0.1
_BURSTS: Final = 40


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
        for some in np.array_split(np.arange(len(t)), min(len(blocks_of(len(dt))), len(t))):
            # The filter takes the rate within a sample to change as its neighbours suggest.
            near = slice(first := max(some[0] - 1, 0), some[-1] + 2)
            slope = np.gradient(rate[near], t[near] - spans[near] / 2, axis=0)
            coning += np.sum(np.abs(np.cross(rate[some], slope[some - first])).max(axis=1) ** 2)
            own = np.repeat(some, counts[some])
            rows = slice(starts[some[0]], starts[some[0]] + len(own))
            since = gyro.t[rows] - steps[rows] / 2 - (t[own] - spans[own] / 2)
            missed = gyro.rate[rows] - rate[own] - slope[own - first] * since[:, None]
            strayed = np.cumsum(missed * steps[rows, None], axis=0)
            strayed -= strayed[starts[own] + counts[own] - 1 - rows.start]
            squares += np.sum(strayed**2)
        if (
            np.sqrt(squares / 3 / len(dt)) < 2 * _NEGLIGIBLE * noise
            and np.sqrt(coning / len(t)) * longer**2 / 12 < _NEGLIGIBLE * np.min(gyro.arw) / 30**0.5
        ):
            return replace(gyro, t=t, dt=spans, rate=rate)
    return gyro


def in_bursts(model: Model, most: int) -> Model:
    """About so many samples, in runs that are spread over all, to show fast and slow errors."""
    aiding = model.aiding
    if (total := sum(len(one.t) for one in aiding.values())) <= most:
        return model
    start, end = min(s.t[0] for s in aiding.values()), max(s.t[-1] for s in aiding.values())
    # Without a gyro each run starts with no knowledge of the motion, so they are few and long.
    cycle = (end - start) / (_BURSTS if model.gyro else 4)
    kept = {}
    for name, one in aiding.items():
        share = max(most / total, min(most / 4 / len(aiding) / len(one.t), 1))
        rows = (one.t - model.offsets[name] - start) / cycle % 1 < share
        kept[name] = one.take(rows) if rows.sum() > 10 else one
    return model.having(kept)


def at_most(one: Samples, rate_hz: float) -> Samples:
    return one.take(slice(None, None, max(int(1 / sample_period(one.t) / rate_hz + 1e-3), 1)))
