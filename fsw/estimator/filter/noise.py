"""The inner MMAE that identifies the gyro's noise (Lam and Crassidis section IV).

One filter for each point of a grid of noise levels follows the entries that leave the timeline, so
it is never taken back. Unlike the paper's, the weights leak back to the prior: otherwise hours of
steady running would leave them too sure to follow a change.
"""

import math
from typing import Final

from starloop.fsw.estimator.filter import ekf, propagation
from starloop.fsw.estimator.filter.bank import apply_evidence, reference
from starloop.fsw.estimator.memory import FUSED, HYPOTHESES, NOISE_GRID
from starloop.fsw.estimator.model.blocks import RRW, SCALE_WALK
from starloop.fsw.estimator.model.measurements import linearise
from starloop.fsw.estimator.model.records import QUATERNION
from starloop.fsw.estimator.timeline import rewinding as timeline
from starloop.fsw.estimator.timeline.motion import next_stretch
from starloop.fsw.jit import Record, routine
from starloop.fsw.jit.block import view
from starloop.fsw.maths import linear as la
from starloop.fsw.units import TIME_TOLERANCE_S

_LEAK_S: Final = 3000.0
_LONGEST_STEP_S: Final = 0.25
_TAIL: Final = 0.00135  # beyond 3σ, on one side


@routine
def digest(memory: Record, first: int, settled: Record) -> None:
    """Take in the entries from `first` up to a checkpoint, which can no longer change."""
    inner, state, filters = memory.identifier, settled.state, view(memory.identifier.filters)
    if not state.started or settled.motion.coasting:
        inner.starts = -1
        return
    if state.starts != inner.starts:
        best = reference(settled.bank)
        for k in range(HYPOTHESES):
            ekf.copy_mean(best, filters[k], filters[k].n)
            ekf.unpack(view(memory.timeline.covariances), best.packed_at, filters[k])
            ekf.resize(inner.model, filters[k], filters[k].n)
        inner.starts, inner.t, inner.weighed_t = state.starts, state.t, state.t
        return
    for index in range(first, state.done):
        entry = timeline.entry_at(memory.timeline, index)
        if entry.sensor >= 0 and entry.innovation.reason == FUSED and inner.starts >= 0:
            _propagate(memory, entry.t)
            _update(memory, entry)
    if state.t - inner.t > _LONGEST_STEP_S:
        _propagate(memory, state.t)


@routine
def _update(memory: Record, entry: Record) -> None:
    inner, m = memory.identifier, entry.measurement
    model, weights, evidence = inner.model, view(inner.weights), view(inner.evidence)
    sensor, leak = (
        view(model.sensors)[entry.sensor],
        -math.expm1((inner.weighed_t - entry.t) / _LEAK_S),
    )
    inner.weighed_t = entry.t
    for k in range(HYPOTHESES):
        f = view(inner.filters)[k]
        evidence[k] = ekf.predict(model, f, linearise(model, f, inner.part, sensor, m))
        if not math.isfinite(evidence[k]):
            inner.starts = -1
            return
        ekf.correct(model, f, m.kind != QUATERNION)
        weights[k] += leak * (view(inner.prior)[k] - weights[k])
    apply_evidence(weights, evidence, HYPOTHESES, 1e-30)
    conclude(memory)


@routine
def conclude(memory: Record) -> None:
    """Sum up the weights as levels with bounds, and tune the main filters to them."""
    inner = memory.identifier
    weights, places = view(inner.weights), view(inner.places)
    for axis in range(3):
        size, mean = NOISE_GRID[axis], 0.0
        for level in range(size):
            inner.marginal[level] = 0.0
        for k in range(HYPOTHESES):
            inner.marginal[places[k, axis]] += weights[k]
            mean += weights[k] * places[k, axis]
        low, high, below = 0, 0, 0.0
        for level in range(size - 1):
            below += inner.marginal[level]
            low += below < _TAIL
            high += below < 1 - _TAIL
        lowest, ratio = inner.nominal[axis] * inner.lowest[axis], inner.ratio[axis]
        la.put(
            inner.estimate,
            (lowest * ratio**mean, lowest * ratio ** (low - 0.5), lowest * ratio ** (high + 0.5)),
            3 * axis,
        )
    _tune(memory)


@routine
def _tune(memory: Record) -> None:
    inner, model = memory.identifier, memory.model
    arw, rrw, scale_walk = (
        (inner.estimate[0] / inner.nominal[0]) ** 2,
        (inner.estimate[3] / inner.nominal[1]) ** 2,
        (inner.estimate[6] / inner.nominal[2]) ** 2,
    )
    for k in range(model.walks.rows):
        walk = view(inner.model.walks)[k]
        factor = rrw if walk.level == RRW else scale_walk if walk.level == SCALE_WALK else 1.0
        view(model.walks)[k].density = walk.density * factor
    for k in range(model.gyros.rows):
        number = view(model.gyros)[k]
        gyro, nominal = view(model.sensors)[number], view(inner.model.sensors)[number]
        la.put(gyro.white, la.scale(la.vec(nominal.white), arw))
        la.put(gyro.bias_walk, la.scale(la.vec(nominal.bias_walk), rrw))
        view(memory.tracks)[k].arw = math.sqrt(max(la.vec(gyro.white)))


@routine
def _propagate(memory: Record, end: float) -> None:
    """Take all the motion up to `end` as one stretch, with the coning term."""
    inner = memory.identifier
    motion, part, span = inner.motion, inner.part, end - inner.t
    if span <= TIME_TOLERANCE_S:
        return
    sums, motion.dt = view(motion.readings), span
    for k in range(len(sums)):
        sums[k].share = 0.0
        for values in (sums[k].rate, sums[k].steady, sums[k].slope, sums[k].steady_slope):
            la.put(values, la.ZERO)
    la.put(motion.straying, la.ZERO)
    while inner.t < end - TIME_TOLERANCE_S:
        inner.t = next_stretch(memory, part, inner.t, end)[0]
        for k in range(len(sums)):
            _gather(sums[k], view(part.readings)[k], part.dt)
        if la.norm(la.vec(motion.straying)) == 0:
            la.put(motion.strayed, la.vec(part.strayed))
        la.put(motion.straying, la.add(la.vec(motion.straying), la.vec(part.straying)))
    for k in range(len(sums)):
        for values in (sums[k].rate, sums[k].steady, sums[k].slope, sums[k].steady_slope):
            la.put(values, la.scale(la.vec(values), 1 / sums[k].share if sums[k].share else 0.0))
        sums[k].share /= span
    for k in range(HYPOTHESES):
        propagation.propagate(inner.model, view(inner.filters)[k], motion)


@routine
def _gather(total: Record, reading: Record, dt: float) -> None:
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
