"""While the gyros are out: how much jerk to allow at each time, by the likelihood of the data.

The acceleration is a random walk, whose density is the jerk level. A filter runs at each of a
ladder of levels, and one that falls behind takes the state of the best, with a penalty. The best
path through the levels is then traced back (Viterbi's algorithm with a filter for each survivor).
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.filter.propagation import propagate
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.blocks import JERK
from starloop.fsw.estimator.model.layout import Layout
from starloop.fsw.estimator.model.measurements import degrees_of_freedom, linearise
from starloop.fsw.estimator.model.records import QUATERNION, Measurement, Model
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.block import new_block, under
from starloop.fsw.jit.records import Array, Record
from starloop.fsw.maths import linear as la
from starloop.tools.ground.passes.coverage import fix_period, fixed, tracked
from starloop.tools.ground.passes.forward import (
    Outage,
    Pass,
    Restart,
    Step,
    begin_coasting,
    log_likelihood,
    restart,
)
from starloop.tools.ground.passes.steps import Jerk, Steps
from starloop.tools.ground.samples import Aiding


class _Candidate(Record):
    score: float
    misses: int
    pending: float
    missed_variance: float


class _Bank(Record):
    filters: Array[states.Filter]
    candidates: Array[_Candidate]


_RATIO: Final = 20.0
# The lowest level averages over this many samples. The highest may turn this far (rad) in one.
_LONGEST_AVERAGE: Final = 1000
_LARGEST_TURN: Final = 0.01
# In log-likelihood: the penalty of a change of level, and how much further a filter may lag.
# Jerk takes some samples to show, so a filter that was replaced at once could never lead.
_SWITCH_PENALTY: Final = 8.0
_SWITCH_MARGIN: Final = 2.0
# If a filter fuses again after at most so many rejections, they count as only this NIS each. That
# costs less than a change of level and back, so outliers do not pass for a manoeuvre.
_OUTLIERS_IN_A_ROW: Final = 3
_OUTLIER_NIS: Final = 20.0
# A sample whose variance is this many times that of a rejected one cannot show it to be an outlier.
_COARSER: Final = 100.0
# A manoeuvre begins before it shows. So the time over which the smoother averages grows by no
# more than this for each second away from one.
_EASING: Final = 0.25
# After a gap of this many samples, as in eclipse, the search finds the attitude afresh.
_LOST_PERIODS: Final = 100
_VISIBLE_SHARE: Final = 0.1
# In a gap, the level is at least this quantile of the outage's.
_GAP_QUANTILE: Final = 0.95
# So many samples on each side of an outage show the sensors' periods.
_NEIGHBOURS: Final = 10


def choose_jerk(
    sweep: Pass,
    layout: Layout,
    line: Steps,
    outage: Outage,
    sensors: Sequence[Aiding],
    start_at: Callable[[int], Array[Restart]],
    acceleration: float,
) -> Jerk:
    """`sweep` is just before the outage, and `start_at` gives the Restart for a step's sample."""
    begin, end, span = outage.begin, outage.end, line.steps_in(outage)
    sensors = [_around(one, begin, end) for one in sensors]
    numbers, steps, measurements = line.sensed_alone(span)
    t, density = np.zeros(0), np.zeros(1)
    if len(steps):
        variances = measurements["cov"][:, ::4].mean(axis=1)
        sensed = variances[steps["measurement"]]
        noise = min(np.median(sensed[steps["sensor"] == k]) for k in np.unique(steps["sensor"]))
        # Beside a tracker a coarse direction adds little, and would have the filters replaced
        # before the tracker's next frame could compare them.
        idle = measurements["kind"] != QUATERNION
        idle &= variances > _COARSER * variances[~idle].min(initial=np.inf)
        idle = idle[steps["measurement"]] & tracked(sensors, steps["t"])
        idle[0] = False
        steps, numbers = steps[~idle], numbers[~idle]
        t, period = steps["t"], fix_period(sensors)
        steps["dt"] = np.diff(t, prepend=begin)
        afresh = steps["dt"] > _LOST_PERIODS * period
        afresh[0] |= not span.start
        steps["dt"][afresh] = 0.0

        levels = _ladder(noise, period, t[-1] - t[0])
        counts = dict.fromkeys(("filters", "candidates"), len(levels))
        bank = new_block(_Bank, {**under("filters", layout.filter_shapes()), **counts})
        filters = bank.filters
        filters["levels"], filters["levels"][:, JERK] = 1.0, levels
        origins, path = np.empty((len(t), len(levels)), np.uint8), np.empty(len(t), np.int64)
        _begin(sweep, outage)
        for a, b in pairwise([0, *np.flatnonzero(afresh[1:]) + 1, len(steps)]):
            bank.candidates.fill(0)
            starts = start_at(int(numbers[a])) if afresh[a] else Restart.zeros(0)
            _search(sweep, bank, steps[a:b], measurements, starts, origins[a:b], path[a:b])
        # The samples cannot show a level that would have them averaged over much of the outage.
        visible = noise * period / (_VISIBLE_SHARE * max(end - begin, period)) ** 6
        density = _eased(t, levels[path].clip(min(outage.least_jerk, visible)), noise * period)

    lengths = np.diff(t, prepend=begin, append=end)
    unfixed = ~fixed(sensors, np.append(begin, t) + lengths / 2) | (not len(t))
    runs = np.cumsum(np.diff(unfixed, prepend=False))
    unfixed_s, gaps = np.bincount(runs, lengths)[runs], unfixed & (lengths > 0)
    least = max(np.quantile(density, _GAP_QUANTILE), outage.least_jerk)
    density[gaps] = np.maximum(density[gaps], np.maximum(least, acceleration**2 / unfixed_s[gaps]))
    return Jerk(t, density)


def _around(samples: Aiding, begin: float, end: float) -> Aiding:
    first, last = samples.t.searchsorted([begin, end])
    rows = slice(max(first - _NEIGHBOURS, 0), last + _NEIGHBOURS)
    return samples if rows.stop - rows.start >= len(samples.t) else samples.take(rows)


def _ladder(noise: float, period: float, duration: float) -> Floats:
    lowest = noise * period / np.clip(duration, period, _LONGEST_AVERAGE * period) ** 6
    highest = 20 * max(_LARGEST_TURN**2, noise) / period**5
    return np.asarray(
        lowest * _RATIO ** np.arange(math.ceil(math.log(highest / lowest, _RATIO)) + 1)
    )


def _eased(t: Floats, levels: Floats, noise_density: float) -> Floats:
    averages = (noise_density / levels) ** (1 / 6)
    slope = _EASING * (t - t[0])
    after = np.minimum.accumulate(averages - slope) + slope
    before = np.minimum.accumulate((averages + slope)[::-1])[::-1] - slope
    density = noise_density / np.minimum(before, after) ** 6
    return np.append(density, density[-1])


@kernel
def _begin(sweep: Pass, outage: Outage) -> None:
    begin_coasting(sweep.model, sweep.filter, sweep.motion, outage)
    sweep.motion.coasting = True


@kernel
def _search(
    sweep: Pass,
    bank: _Bank,
    steps: Array[Step],
    measurements: Array[Measurement],
    starts: Array[Restart],
    origins: NDArray[np.uint8],
    path: NDArray[np.int64],
) -> None:
    model, motion, limits = sweep.model, sweep.motion, sweep.gate.limits
    filters, candidates = bank.filters, bank.candidates
    n, best = sweep.filter.n, 0
    for j in range(len(filters)):
        ekf.copy(sweep.filter, filters[j], n)
        for start in starts:
            restart(model, filters[j], start)
    for k in range(len(steps)):
        m, motion.dt = measurements[steps[k].measurement], steps[k].dt
        switched = candidates[best].score - _SWITCH_PENALTY
        for j in range(len(filters)):
            own, origins[k, j] = candidates[j], j
            if motion.dt > 0 and own.score + own.pending < switched - _SWITCH_MARGIN:
                ekf.copy(filters[best], filters[j], n)
                origins[k, j], own.score, own.misses, own.pending = best, switched, 0, 0.0
        best = 0
        for j in range(len(filters)):
            if motion.dt > 0:
                propagate(model, filters[j], motion)
            linear = linearise(model, filters[j], motion, model.sensors[steps[k].sensor], m)
            _update(model, filters[j], linear, m, limits[degrees_of_freedom(m)], candidates[j])
            if candidates[j].score > candidates[best].score:
                best = j
    for k in range(len(steps) - 1, -1, -1):
        path[k] = best
        best = int(origins[k, best])


@routine
def _update(
    model: Model,
    f: states.Filter,
    linear: states.Linearised,
    m: Measurement,
    limit: float,
    own: _Candidate,
) -> None:
    predicted, variance = ekf.predict(model, f, linear), la.trace(linear.cov)
    own.score += log_likelihood(predicted, m)
    if f.nis < limit:
        ekf.correct(model, f, m.kind != QUATERNION)
        if variance < _COARSER * own.missed_variance:
            own.score, own.misses, own.pending = own.score + own.pending, 0, 0.0
    else:
        own.missed_variance = min(own.missed_variance, variance) if own.misses else variance
        own.misses += 1
        as_outlier = log_likelihood(predicted + 0.5 * (f.nis - _OUTLIER_NIS), m)
        own.pending += as_outlier - log_likelihood(predicted, m)
        own.pending *= own.misses <= _OUTLIERS_IN_A_ROW
