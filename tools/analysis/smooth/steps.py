"""The data as one sequence of steps, each with a stretch of motion and at most one measurement."""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model import KINDS, MEASUREMENT
from starloop.fsw.maths.jit import Records, record_type
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.analysis.measurements.extract import unit
from starloop.tools.analysis.measurements.samples import Aiding, Attitudes, Cosines, Rates
from starloop.tools.analysis.smooth.parity import Comparisons, compare
from starloop.tools.analysis.smooth.readings import Doubt, Intervals, read_gyros

# In order: the motion that ends at `t`, a restart, the measurement, the output.
STEP: Final = record_type(
    t=float,
    dt=float,
    guess=float,  # in a gap of the gyros: the variance per axis that the guessed rate adds
    jerk=float,  # without a gyro: the jerk level
    restart=int,  # an index into the restarts, or -1; likewise the next three
    sensor=int,
    measurement=int,  # the comparisons of gyros are numbered on from these, and have no sensor
    output=int,
)

_LEAST_VARIANCE: Final = 1e-9**2


class Timeline(NamedTuple):
    """`places` holds the step of each sample, by sensor."""

    steps: Records
    readings: Records
    measurements: Records
    comparisons: Comparisons
    places: list[NDArray[np.int64]]


def timeline(
    sensors: Sequence[Aiding],
    gyros: Sequence[Rates],
    outputs: Floats,
    acceleration: float,
    doubts: Sequence[Doubt] = (),
) -> Timeline:
    """Steps end wherever a gyro sample starts or ends, and at each measurement and output."""
    intervals = [Intervals(gyro) for gyro in gyros]
    comparisons = compare(intervals)
    edges = [edge for one in intervals for edge in (one.starts, one.gyro.t)]
    seen = np.concatenate([*(samples.t for samples in sensors), comparisons.t])
    times = np.sort(np.concatenate([*edges, seen, outputs]), kind="stable")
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
    steps["sensor"][places[: sum(sizes)]] = np.repeat(np.arange(len(sensors)), sizes)
    steps["measurement"][places] = np.arange(len(seen))
    steps["output"][(firsts + counts - 1)[node(outputs)]] = np.arange(len(outputs))
    return Timeline(
        steps,
        read_gyros(steps, intervals, sensors, acceleration, doubts),
        np.concatenate([np.zeros(0, MEASUREMENT), *map(_measurements, sensors)], dtype=MEASUREMENT),
        comparisons,
        np.split(places, np.cumsum(sizes, dtype=int))[:-1],
    )


def _measurements(samples: Aiding) -> Records:
    rows = np.zeros(len(samples.t), MEASUREMENT)
    rows["kind"] = KINDS.index(samples.measures)
    if isinstance(samples, Attitudes):
        rows["value"], cov = unit(samples.q), samples.cov
    elif isinstance(samples, Cosines):
        rows["value"][:, 0], rows["ref"] = samples.cosine, samples.ref
        cov = np.multiply.outer(np.square(samples.sigma), np.eye(3))
    else:
        rows["value"][:, :3], rows["ref"] = samples.obs, samples.ref
        cov = np.multiply.outer(samples.sigma**2 / np.sum(samples.ref**2, axis=1), np.eye(3))
    rows["cov"] = np.reshape(cov + _LEAST_VARIANCE * np.eye(3), (-1, 9))
    return rows
