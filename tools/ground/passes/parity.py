"""The difference between gyros, as a measurement of their errors.

The attitude follows the gyros' weighted mean, which shows only the mean of their errors. Each gyro
is therefore compared with the weighted mean of itself and those before it. The noises of these
comparisons are independent of each other and of the noise of the mean.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.dynamics import Reading, add_gyro_terms, gyro_rate, on_time
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.ground.track import GyroTrack


class ComparedGyro(Record):
    """One gyro's means over a window, and their variances in its own axes."""

    reading: Reading
    variance: Floats3
    tested: bool


_WINDOW_S: Final = 1.0
_LEAST_VARIANCE: Final = 1e-11**2


class Comparisons(NamedTuple):
    """`parts` has a row for each window that ends at `t`, and a column for each gyro."""

    t: Floats
    window: float
    parts: Array[Array[ComparedGyro]]


def compare(gyros: Sequence[GyroTrack]) -> Comparisons:
    """The windows are whole samples of the slowest gyro."""
    if len(gyros) < 2:
        return Comparisons(np.zeros(0), _WINDOW_S, ComparedGyro.grid(0, len(gyros)))
    slowest = max(gyros, key=lambda one: one.period)
    window, origin = max(round(_WINDOW_S / slowest.period), 1) * slowest.period, slowest.starts[0]
    numbers = np.unique(np.concatenate([(one.centres - origin) // window for one in gyros]))
    begins, ends = origin + numbers * window, origin + (numbers + 1) * window
    parts = ComparedGyro.grid(len(numbers), len(gyros))
    weights = np.column_stack(
        [one.weight * _average(one, begins, ends, parts[:, k]) for k, one in enumerate(gyros)]
    )
    rows, tested = np.nonzero((weights > 0) & (np.cumsum(weights > 0, axis=1) > 1))
    parts, order = parts[rows], np.arange(len(gyros))
    weights = weights[rows] * (order <= tested[:, None])
    parts["reading"]["share"] = weights / weights.sum(axis=1, keepdims=True)
    parts["tested"] = order == tested[:, None]
    return Comparisons(ends[rows], window, parts)


def _average(
    one: GyroTrack, begins: Floats, ends: Floats, parts: Array[ComparedGyro]
) -> NDArray[np.bool_]:
    """Fill in a gyro's means over the windows, and return which of them it covers."""
    gyro, edges, length = one.gyro, np.concatenate([begins, ends]), (ends - begins)[:, None]
    sample = np.minimum(np.searchsorted(gyro.t, edges), len(gyro.t) - 1)
    spans = (gyro.t - one.starts)[:, None]
    left = np.clip((gyro.t[sample] - edges)[:, None], 0, spans[sample])
    bulge = left * (spans[sample] - left) / 2

    def mean_slope(at_edges: Floats) -> Floats:
        return np.asarray((at_edges[len(ends) :] - at_edges[: len(ends)]) / length)

    def integral(values: Floats) -> Floats:
        return np.asarray(np.cumsum(values * spans, axis=0)[sample] - values[sample] * left)

    reading = parts["reading"]
    reading["rate"] = mean_slope(integral(gyro.rate) - one.slopes[sample] * bulge)
    reading["steady"] = mean_slope(integral(one.steady))
    reading["slope"] = mean_slope(one.interpolated(edges, gyro.rate))
    reading["steady_slope"] = mean_slope(one.interpolated(edges, one.steady))
    # Where a window cuts a sample, the slope within that sample is only a guess.
    bends = one.gradient(one.slopes)[sample] * spans[sample] * bulge
    cut = bends[len(ends) :] ** 2 + bends[: len(ends)] ** 2 + gyro.quantum**2 / 6
    walks = np.square(gyro.arw) / length + gyro.bias_walk_bound * length / 3
    parts["variance"] = walks + cut / length**2 + _LEAST_VARIANCE
    return np.asarray(mean_slope(integral(np.ones_like(spans)))[:, 0] > 1 - 10 * TIME_TOLERANCE_S)


@routine
def linearise_comparison(
    model: Model, f: states.Filter, parts: Array[ComparedGyro]
) -> states.Linearised:
    """All the gyros share one regressor: their own noise would pass for a common scale error."""
    steady, slope, model.n_terms = la.ZERO, la.ZERO, 0
    for k in range(len(parts)):
        r, to_body = parts[k].reading, la.mat(f.gyros[k].to_body)
        steady = la.add_scaled(steady, gyro_rate(model, f, k, la.vec(r.steady)), r.share)
        slope = la.add_scaled(slope, la.apply(to_body, la.vec(r.steady_slope)), r.share)
    residual, cov = la.ZERO, la.NONE
    for k in range(len(parts)):
        r, to_body = parts[k].reading, la.mat(f.gyros[k].to_body)
        if r.share > 0:
            factor = r.share - parts[k].tested
            rate = gyro_rate(model, f, k, on_time(model, f, k, la.vec(r.rate), la.vec(r.slope)))
            residual = la.add_scaled(residual, rate, factor)
            g, from_body = la.mat_scale(to_body, factor), la.inverse(to_body)
            cov = la.mat_add_scaled(
                cov, la.congruent(g, la.diagonal(la.vec(parts[k].variance))), 1.0
            )
            own = la.apply(from_body, la.sub(steady, gyro_rate(model, f, k, la.ZERO)))
            add_gyro_terms(model, f, k, g, own, la.apply(from_body, slope))
    return states.Linearised(residual, cov, la.NONE)
