"""The noise identifier follows the entries that leave the timeline, so it is never rewound."""

from typing import Final

from starloop.fsw.estimator.codes import FUSED
from starloop.fsw.estimator.fdir.estimate import Core, Estimate
from starloop.fsw.estimator.fdir.records import Unit
from starloop.fsw.estimator.filter import ekf, noise, propagation
from starloop.fsw.estimator.filter.bank import reference
from starloop.fsw.estimator.filter.noise import HYPOTHESES, Identifier
from starloop.fsw.estimator.model.dynamics import Reading
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.timeline import rewinding
from starloop.fsw.estimator.timeline.motion import next_step
from starloop.fsw.estimator.timeline.rewinding import Timeline
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array
from starloop.fsw.maths import linear as la
from starloop.fsw.units import TIME_TOLERANCE_S

_LONGEST_STEP_S: Final = 0.25


@routine
def follow(
    inner: Identifier, core: Core, timeline: Timeline, first: int, settled: Estimate
) -> None:
    """Run the entries from `first` up to a checkpoint, which can no longer change."""
    state, tracks, units = settled.state, core.tracks, core.estimate.units
    if not state.started or settled.motion.coasting:
        inner.starts = -1
        return
    if state.starts != inner.starts:
        best = reference(settled.bank)
        for f in inner.filters:
            ekf.copy_mean(best, f, f.n)
            ekf.unpack(timeline.covariances, best.packed_at, f)
            ekf.resize(inner.model, f, f.n)
        inner.starts, inner.t, inner.updated_t = state.starts, state.t, state.t
        return
    for index in range(first, state.done):
        entry = rewinding.entry_at(timeline, index)
        if entry.sensor >= 0 and entry.innovation.reason == FUSED and inner.starts >= 0:
            _propagate(inner, tracks, units, entry.t)
            if noise.update(inner, entry.t, entry.sensor, entry.measurement):
                noise.tune(inner, core.model, tracks)
            else:
                inner.starts = -1
    if state.t - inner.t > _LONGEST_STEP_S:
        _propagate(inner, tracks, units, state.t)


@routine
def _propagate(inner: Identifier, tracks: Array[Track], units: Array[Unit], end: float) -> None:
    """Take all the motion up to `end` as one step, with the coning term."""
    motion, part, span = inner.motion, inner.part, end - inner.t
    if span <= TIME_TOLERANCE_S:
        return
    sums, motion.dt = motion.readings, span
    for k in range(len(sums)):
        sums[k].share = 0.0
        for values in (sums[k].rate, sums[k].steady, sums[k].slope, sums[k].steady_slope):
            la.put(values, la.ZERO)
    la.put(motion.gap_error_step, la.ZERO)
    while inner.t < end - TIME_TOLERANCE_S:
        inner.t = next_step(tracks, units, part, inner.t, end)[0]
        for k in range(len(sums)):
            _gather(sums[k], part.readings[k], part.dt)
        if la.norm(la.vec(motion.gap_error_step)) == 0:
            la.put(motion.gap_error, la.vec(part.gap_error))
        la.put(
            motion.gap_error_step,
            la.add(la.vec(motion.gap_error_step), la.vec(part.gap_error_step)),
        )
    for k in range(len(sums)):
        for values in (sums[k].rate, sums[k].steady, sums[k].slope, sums[k].steady_slope):
            la.put(values, la.scale(la.vec(values), 1 / sums[k].share if sums[k].share else 0.0))
        sums[k].share /= span
    for k in range(HYPOTHESES):
        propagation.propagate(inner.model, inner.filters[k], motion)


@routine
def _gather(total: Reading, reading: Reading, dt: float) -> None:
    weight, angle = reading.share * dt, la.vec(total.rate)
    if weight == 0:
        return
    step = la.scale(la.vec(reading.rate), weight)
    total.share += weight
    la.put(
        total.rate, la.add(angle, la.add_scaled(step, la.cross(angle, step), 0.5 / reading.share))
    )
    la.put(total.steady, la.add_scaled(la.vec(total.steady), la.vec(reading.steady), weight))
    la.put(total.slope, la.add_scaled(la.vec(total.slope), la.vec(reading.slope), weight))
    slope = la.add_scaled(la.vec(total.steady_slope), la.vec(reading.steady_slope), weight)
    la.put(total.steady_slope, slope)
