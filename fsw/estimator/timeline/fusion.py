"""The two things that happen to the estimate: time passes, and a measurement is offered."""

import math
from typing import Final

from starloop.fsw.estimator.fdir import cross_calibration, modes, monitoring, redundancy, rejections
from starloop.fsw.estimator.fdir.explanations import steady_rate
from starloop.fsw.estimator.fdir.records import JUMP
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.filter.acquisition import acquire, curvature, lost_variance, wander
from starloop.fsw.estimator.memory import (
    COMMAND,
    CONTRADICTED,
    DIVERGED,
    FUSED,
    GYRO_GAP,
    NO_SAMPLES,
    ORDERED,
    OUTLIER,
    STARTED,
    UNCERTAIN,
    WAITING,
)
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.measurements import degrees_of_freedom
from starloop.fsw.estimator.model.records import QUATERNION
from starloop.fsw.estimator.timeline.motion import gyros_are_out, next_stretch
from starloop.fsw.jit import Record, routine
from starloop.fsw.jit.block import view
from starloop.fsw.maths import linear as la
from starloop.fsw.units import TIME_TOLERANCE_S

# A change of the rate by more than this share is never jitter.
_JITTER: Final = 0.05


@routine
def advance(memory: Record, end: float) -> None:
    estimate = memory.estimate
    state, bank, motion = estimate.state, estimate.bank, estimate.motion
    while state.t < end - TIME_TOLERANCE_S:
        state.t, covered = next_stretch(memory, motion, state.t, end)
        if covered and motion.coasting:
            modes.end_coasting(memory)
        if estimate.units.rows > 1 and not motion.coasting:
            redundancy.compare(memory)
        banks.propagate(memory.model, bank, motion)
        if memory.tracks.rows > 1:
            cross_calibration.gather(memory)
        state.guessed = state.guessed or (not motion.coasting and motion.strayed[0] == math.inf)
        if not state.started:
            state.wander += wander(memory, banks.largest(bank), motion)
    if state.t >= estimate.integrity.jump_until:
        estimate.integrity.named &= ~(1 << JUMP)


@routine
def fuse(memory: Record, entry: Record) -> None:
    """Act on an entry of the timeline, and note the outcome in its `innovation`."""
    estimate, report, number = memory.estimate, entry.innovation, entry.sensor
    state, bank = estimate.state, estimate.bank
    variance = la.trace(states.block_cov(banks.leader(bank), 0))
    if number == COMMAND or not math.isfinite(variance + bank.weights[0]):
        modes.forget(memory)
        _lose(state, ORDERED if number == COMMAND else DIVERGED)
        if number == COMMAND:
            return
    elif state.started and variance > lost_variance(memory):
        _lose(state, UNCERTAIN)
    if state.started and not estimate.motion.coasting and gyros_are_out(memory):
        modes.begin_coasting(memory)

    monitoring.note_rate(memory, number)
    m = _as_trusted(memory, entry)
    _note_jitter(memory, number, m)
    la.put(report.residual, la.ZERO)
    la.put(report.variance, la.ZERO)
    report.nis, report.dof, report.reason = 0.0, 0.0, WAITING
    if state.started and not _passes(memory, entry, m):
        h = la.mat(bank.h)
        if not (report.dof and rejections.note_rejected(memory, number, m, h)):
            return
        _lose(state, GYRO_GAP if estimate.motion.coasting else CONTRADICTED)
    if not state.started:
        if not acquire(memory, number, m):
            return
        _begin(memory)
        report.reason, m = STARTED, _as_trusted(memory, entry)
        if not math.isfinite(_weigh(memory, number, m)):
            return
    _update(memory, number, m, report.reason == STARTED)


@routine
def _as_trusted(memory: Record, entry: Record) -> Record:
    """A copy of the measurement, with the noise that it has turned out to have."""
    watch, memory.offered = view(memory.estimate.watches)[entry.sensor], entry.measurement
    m, axes = memory.offered, la.mat(view(memory.model.sensors)[entry.sensor].axes)
    cov = la.mat(m.cov)
    la.put_mat(watch.cov, la.congruent(la.transpose(axes), cov))
    if watch.noise:
        cov = la.mat_scale(cov, math.exp(watch.noise))
    if memory.estimate.state.rough and m.kind != QUATERNION:
        cov = la.mat_add_scaled(cov, la.EYE, curvature(memory, m))
    la.put_mat(m.cov, cov)
    return m


@routine
def _note_jitter(memory: Record, number: int, m: Record) -> None:
    """A clock offset is not learnt from changes of the rate too small to show in one sample.

    The gyro's errors between its samples follow such jitter and would pass for an offset, which
    the whole rate then turns into an error of the attitude.
    """
    model, state, jitter = memory.model, memory.estimate.state, la.ZERO
    at = view(model.sensors)[number].at.clock_offset
    if at and not memory.estimate.motion.coasting:
        rate, noise = steady_rate(memory), min(m.cov[0], m.cov[4], m.cov[8])
        unseen = 0.5 * math.sqrt(noise / (view(model.prior_variance)[at] + 1e-300))
        most, jitter = min(unseen, _JITTER * la.norm(rate)), la.sub(rate, la.vec(state.clock_rate))
        jitter = la.scale(jitter, min(most / (la.norm(jitter) + 1e-300), 1.0))
        jitter = jitter if state.started and math.isfinite(la.norm(jitter)) else la.ZERO
        la.put(state.clock_rate, la.sub(rate, jitter))
    la.put(model.rate_jitter, jitter)


@routine
def _weigh(memory: Record, number: int, m: Record) -> float:
    model, estimate = memory.model, memory.estimate
    return banks.weigh(model, estimate.bank, estimate.motion, view(model.sensors)[number], m)


@routine
def _passes(memory: Record, entry: Record, m: Record) -> bool:
    """The gate. A measurement passes if any filter finds it plausible."""
    bank, report, dof = memory.estimate.bank, entry.innovation, degrees_of_freedom(m)
    least_nis = _weigh(memory, entry.sensor, m)
    disputed = memory.estimate.integrity.disputed and math.isfinite(least_nis)
    if disputed and redundancy.vote(memory, la.mat(bank.h)):
        least_nis = _weigh(memory, entry.sensor, m)
    f = banks.largest(bank) if bank.running > bank.count else banks.leader(bank)
    if math.isfinite(least_nis):
        la.put(report.residual, la.vec(f.residual))
        la.put(report.variance, la.vec(f.variance))
        report.nis, report.dof = f.nis, dof
    report.reason = FUSED if least_nis < view(memory.settings.limits)[dof] else OUTLIER
    return bool(report.reason == FUSED)


@routine
def _update(memory: Record, number: int, m: Record, first: bool) -> None:
    estimate = memory.estimate
    state, bank, h = estimate.state, estimate.bank, la.mat(estimate.bank.h)
    judge = monitoring.judge(bank, estimate.motion.coasting)
    rejections.note_fused(memory, number, m)
    misled = banks.leader(bank).nis > view(memory.settings.limits)[degrees_of_freedom(m)]
    banks.correct(memory.model, bank, m.kind != QUATERNION)
    estimate.integrity.steered += la.norm(ekf.last_correction(judge))
    if estimate.integrity.disputed:
        redundancy.follow(memory, judge, h)
    if state.t - state.fused_t > TIME_TOLERANCE_S and bank.count > 1:
        modes.switch(memory, state.t - state.fused_t)
    if misled and bank.running > bank.count:
        modes.rescue(memory)
    if not first:
        monitoring.watch_fused(memory, number, m, judge, h)
    state.fused_t, state.guessed = state.t, False


@routine
def _lose(state: Record, cause: int) -> None:
    state.started, state.cause, state.sighted = False, cause, 0
    state.lost_t, state.obstacle = state.t, NO_SAMPLES


@routine
def _begin(memory: Record) -> None:
    estimate = memory.estimate
    state = estimate.state
    state.started, state.started_t, state.fused_t = True, state.t, state.t
    state.starts += 1
    estimate.integrity.confirmations = 0
    for watch in view(estimate.watches):
        watch.rejections, watch.confirmations, watch.tests = 0, 0, memory.blank.watch.tests
    for unit in view(estimate.units):
        la.put(unit.offset, la.ZERO)
    if estimate.motion.coasting:
        rate, sigma = la.ZERO, memory.settings.unknown_rate
        if state.cause == GYRO_GAP:
            rate = states.value(banks.leader(estimate.bank), memory.model.at.rate)
        modes.set_motion(memory, rate, sigma, 0.1 * sigma**2)
