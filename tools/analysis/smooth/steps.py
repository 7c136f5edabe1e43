"""The data as one sequence of steps, each with a stretch of motion and at most one measurement."""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model import DIRECTION, MEASUREMENT, QUATERNION, VECTOR
from starloop.fsw.maths.jit import Records, record_type
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.analysis.measurements.extract import unit
from starloop.tools.analysis.measurements.gyro import denoised, rates_from_tracker
from starloop.tools.analysis.measurements.samples import Attitudes, Fields, Rates, Samples, matrix

# In order: the motion that ends at `t`, a restart, the measurement, the output.
STEP: Final = record_type(
    t=float,
    dt=float,
    rate=(float, 3),
    steady=(float, 3),
    guess=float,  # in a gap of the gyro: the variance per axis that the guessed rate adds
    restart=int,  # an index into the restarts, or -1; likewise the next three
    sensor=int,
    measurement=int,
    output=int,
)

_LONG_GAP_S: Final = 0.5
_LEAST_VARIANCE: Final = 1e-9**2


class Timeline(NamedTuple):
    """`places` holds the step of each sample, by sensor."""

    steps: Records
    measurements: Records
    places: list[NDArray[np.int64]]


def timeline(
    sensors: Sequence[Samples], gyro: Rates, outputs: Floats, acceleration: float
) -> Timeline:
    """Steps end wherever a gyro sample starts or ends, and at each measurement and output."""
    dt = np.broadcast_to(gyro.dt, gyro.t.shape)
    starts, before = gyro.t - dt, np.concatenate([[-np.inf], gyro.t[:-1]])
    # Jitter in the time tags is no gap.
    starts = np.where(starts - before < dt / 2, before, starts)
    seen = np.concatenate([samples.t for samples in sensors])
    times = np.sort(np.concatenate([starts, gyro.t, seen, outputs]), kind="stable")
    times = times[np.diff(times, prepend=-np.inf) > TIME_TOLERANCE_S]

    def node(t: Floats) -> NDArray[np.int64]:
        return np.searchsorted(times, t, "right") - 1

    order = np.argsort(node(seen), kind="stable")
    nodes = node(seen)[order]
    counts = np.maximum(np.bincount(nodes, minlength=len(times)), 1)
    firsts = np.cumsum(counts) - counts
    places = np.empty(len(seen), np.int64)
    places[order] = firsts[nodes] + np.arange(len(nodes)) - np.searchsorted(nodes, nodes)

    steps = np.zeros(counts.sum(), STEP)
    steps["t"] = np.repeat(times, counts)
    steps["dt"][1:] = np.diff(steps["t"])
    steps["restart"] = steps["sensor"] = steps["measurement"] = steps["output"] = -1
    sizes = [len(samples.t) for samples in sensors]
    steps["sensor"][places] = np.repeat(np.arange(len(sensors)), sizes)
    steps["measurement"][places] = np.arange(len(seen))
    steps["output"][(firsts + counts - 1)[node(outputs)]] = np.arange(len(outputs))
    _add_motion(steps, gyro, starts, sensors, acceleration)
    measurements = np.concatenate(
        [_measurements(samples) for samples in sensors], dtype=MEASUREMENT
    )
    return Timeline(steps, measurements, np.split(places, np.cumsum(sizes)[:-1]))


def _measurements(samples: Samples) -> Records:
    rows = np.zeros(len(samples.t), MEASUREMENT)
    if isinstance(samples, Attitudes):
        rows["kind"], rows["value"], cov = QUATERNION, unit(samples.q), samples.cov
    else:
        rows["kind"] = VECTOR if isinstance(samples, Fields) else DIRECTION
        rows["value"][:, :3], rows["ref"] = samples.obs, samples.ref
        cov = np.multiply.outer(samples.sigma**2 / np.sum(samples.ref**2, axis=1), np.eye(3))
    rows["cov"] = np.reshape(cov + _LEAST_VARIANCE * np.eye(3), (-1, 9))
    return rows


def _add_motion(
    steps: Records, gyro: Rates, starts: Floats, sensors: Sequence[Samples], acceleration: float
) -> None:
    """Within a sample the rate changes as its neighbours suggest. A gap is interpolated."""
    middles, centres = steps["t"] - steps["dt"] / 2, (starts + gyro.t) / 2
    following = np.searchsorted(gyro.t, middles)
    sample = np.minimum(following, len(starts) - 1)
    in_gap = ((middles < starts[sample]) | (following > sample)) & (steps["dt"] > 0)
    steps["rate"] = gyro.rate[sample]
    if len(starts) > 1:
        slopes = np.gradient(gyro.rate, centres, axis=0)
        steps["rate"] += slopes[sample] * (middles - centres[sample])[:, None]
    steps["steady"] = denoised(gyro.rate, float(np.median(gyro.dt)), gyro.arw)[sample]
    if not in_gap.any():
        return
    steps["rate"][in_gap] = _interpolated(middles[in_gap], centres, gyro.rate)
    steps["steady"][in_gap] = steps["rate"][in_gap]
    # Gap k comes before sample k. A wrong rate acts unseen from one measurement to the next.
    gaps = following[in_gap]
    begins, ends = np.append(steps["t"][0], gyro.t), np.append(starts, steps["t"][-1])
    variances = _rate_variances(gyro, centres, ends - begins, sensors, acceleration)
    fixes = np.concatenate([[-np.inf], steps["t"][steps["sensor"] >= 0], [np.inf]])
    after = np.searchsorted(fixes, middles[in_gap])
    unseen = np.minimum(fixes[after], ends[gaps]) - np.maximum(fixes[after - 1], begins[gaps])
    steps["guess"][in_gap] = variances[gaps] * unseen * steps["dt"][in_gap]


def _rate_variances(
    gyro: Rates, centres: Floats, lengths: Floats, sensors: Sequence[Samples], acceleration: float
) -> Floats:
    """How far the rate may be from the interpolation in each gap, judged by the whole flight."""
    period = float(np.median(gyro.dt))
    stride = max(round(1 / period), 1)
    whole = len(centres) // stride * stride
    seconds = gyro.rate[:whole].reshape(-1, stride, 3).mean(axis=1)
    changes = np.abs(np.diff(seconds, axis=0)) / np.diff(centres[:whole:stride])[:, None]
    reach = np.minimum(changes.max(initial=0) * lengths / 2, np.ptp(gyro.rate, axis=0).max())
    jumps = np.abs(np.diff(gyro.rate, axis=0, prepend=gyro.rate[:1], append=gyro.rate[-1:]))
    spread = np.maximum.reduce([reach, acceleration * lengths / 2, jumps.max(axis=1) / 4])
    # A slew may lie wholly within a gap, where only a tracker sees it.
    for samples in sensors:
        if isinstance(samples, Attitudes) and (own := rates_from_tracker(samples)) is not None:
            middles = own.t - own.dt / 2
            rates = own.rate @ matrix(own.mount).T @ matrix(gyro.mount)
            misses = np.abs(rates + gyro.bias - _interpolated(middles, centres, gyro.rate))
            gaps = np.searchsorted(gyro.t, middles)
            long = lengths[gaps] > max(_LONG_GAP_S, 2.5 * period)
            np.maximum.at(spread, gaps[long], misses[long].max(axis=1))
    variances: Floats = spread**2 + np.max(gyro.arw) ** 2 / period / 2
    return variances


def _interpolated(t: Floats, centres: Floats, rates: Floats) -> Floats:
    return np.column_stack([np.interp(t, centres, axis) for axis in rates.T])
