"""The two things that happen to the estimate: time passes, and a measurement arrives."""

import math
from typing import Final

from starloop.fsw.estimator.codes import (
    COMMAND,
    COMMANDED,
    CONTRADICTED,
    DIVERGED,
    FUSED,
    GYRO_GAP,
    NO_SAMPLES,
    OUTLIER,
    STARTED,
    UNCERTAIN,
    WAITING,
)
from starloop.fsw.estimator.fdir import cross_calibration, modes, monitoring, redundancy, rejections
from starloop.fsw.estimator.fdir.alarms import Innovation
from starloop.fsw.estimator.fdir.estimate import Core, Estimate, RunState, Workspace
from starloop.fsw.estimator.fdir.explanations import steady_rate
from starloop.fsw.estimator.fdir.records import JUMP
from starloop.fsw.estimator.filter import acquisition, ekf
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.measurements import degrees_of_freedom
from starloop.fsw.estimator.model.records import QUATERNION, Measurement, Model
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.estimator.timeline.motion import gyros_are_out, next_step
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Record, clear
from starloop.fsw.maths import linear as la
from starloop.fsw.units import TIME_TOLERANCE_S

# A change of the rate by more than this share is never jitter.
_JITTER: Final = 0.05


class Entry(Record):
    """A measurement or a reset, at its place in the timeline."""

    t: float  # the true time, as far as it is known; the time tag is in the innovation
    sensor: int
    reported: bool
    measurement: Measurement
    innovation: Innovation


@routine
def advance(core: Core, end: float) -> None:
    estimate = core.estimate
    state, bank, motion = estimate.state, estimate.bank, estimate.motion
    while state.t < end - TIME_TOLERANCE_S:
        state.t, covered = next_step(core.tracks, estimate.units, motion, state.t, end)
        if covered and motion.coasting:
            modes.end_coasting(core.model, core.settings, estimate)
        if len(estimate.units) > 1 and not motion.coasting:
            redundancy.compare(core)
        banks.propagate(core.model, bank, motion)
        if len(core.model.gyros) > 1:
            cross_calibration.gather(core)
        if not motion.coasting and motion.gap_error[0] == math.inf:
            state.rate_unknown = True
        if not state.started:
            drift = acquisition.drift(core.model, core.settings, banks.largest(bank), motion)
            state.acquisition.drift += drift
    if state.t >= estimate.integrity.jump_until:
        estimate.integrity.named &= ~(1 << JUMP)


@routine
def fuse(core: Core, entry: Entry) -> None:
    """Act on an entry of the timeline, and note the outcome in its `innovation`."""
    model, settings, estimate = core.model, core.settings, core.estimate
    state, bank, report, number = estimate.state, estimate.bank, entry.innovation, entry.sensor
    variance = la.trace(states.block_cov(banks.leader(bank), 0))
    if number == COMMAND or not math.isfinite(variance + bank.weights[0]):
        modes.reset_to_prior(model, settings, estimate)
        _mark_lost(state, COMMANDED if number == COMMAND else DIVERGED)
        if number == COMMAND:
            return
    elif state.started and variance > acquisition.lost_variance(settings, state.acquisition):
        _mark_lost(state, UNCERTAIN)
    uses_gyros = state.started and not estimate.motion.coasting
    if uses_gyros and gyros_are_out(model, core.tracks, estimate):
        modes.begin_coasting(core)

    monitoring.note_rate(core, number)
    m = _with_adapted_noise(model, estimate, core.work, entry)
    _note_jitter(model, estimate, number, m)
    la.put(report.residual, la.ZERO)
    la.put(report.variance, la.ZERO)
    report.nis, report.dof, report.reason = 0.0, 0.0, WAITING
    if state.started and not _passes_gate(model, settings, estimate, entry, m):
        h = la.mat(bank.h)
        if not (report.dof and rejections.note_rejected(core, number, m, h)):
            return
        _mark_lost(state, GYRO_GAP if estimate.motion.coasting else CONTRADICTED)
    if not state.started:
        search, pair = state.acquisition, core.work.pair
        if not acquisition.acquire(model, settings, bank, search, pair, state.t, number, m):
            return
        _mark_started(model, settings, estimate)
        report.reason, m = STARTED, _with_adapted_noise(model, estimate, core.work, entry)
        if not math.isfinite(_predict(model, bank, estimate.motion, number, m)):
            return
    _update(core, number, m, report.reason == STARTED)


@routine
def _with_adapted_noise(
    model: Model, estimate: Estimate, work: Workspace, entry: Entry
) -> Measurement:
    """A copy of the measurement, with the noise that its innovations have shown."""
    watch, work.measurement = estimate.watches[entry.sensor], entry.measurement
    m, axes = work.measurement, la.mat(model.sensors[entry.sensor].axes)
    cov = la.mat(m.cov)
    la.put_mat(watch.cov, la.congruent(la.transpose(axes), cov))
    if watch.noise:
        cov = la.mat_scale(cov, math.exp(watch.noise))
    state = estimate.state
    if state.started and state.acquisition.nonlinear and m.kind != QUATERNION:
        cov = la.mat_add_scaled(cov, la.EYE, acquisition.curvature(estimate.bank, m))
    la.put_mat(m.cov, cov)
    return m


@routine
def _note_jitter(model: Model, estimate: Estimate, number: int, m: Measurement) -> None:
    """A clock offset is not learnt from changes of the rate too small to show in one sample.

    The gyro's errors between its samples follow such jitter and would look like an offset, which
    the whole rate then turns into an error of the attitude.
    """
    state, jitter = estimate.state, la.ZERO
    at = model.sensors[number].at.clock_offset
    if at and not estimate.motion.coasting:
        rate = steady_rate(model, estimate.bank, estimate.motion)
        noise = min(m.cov[0], m.cov[4], m.cov[8])
        unseen = 0.5 * math.sqrt(noise / (model.prior_variance[at] + 1e-300))
        most, jitter = min(unseen, _JITTER * la.norm(rate)), la.sub(rate, la.vec(state.clock_rate))
        jitter = la.scale(jitter, min(most / (la.norm(jitter) + 1e-300), 1.0))
        jitter = jitter if state.started and math.isfinite(la.norm(jitter)) else la.ZERO
        la.put(state.clock_rate, la.sub(rate, jitter))
    la.put(model.rate_jitter, jitter)


@routine
def _predict(model: Model, bank: Bank, motion: Motion, number: int, m: Measurement) -> float:
    return banks.predict(model, bank, motion, model.sensors[number], m)


@routine
def _passes_gate(
    model: Model, settings: Settings, estimate: Estimate, entry: Entry, m: Measurement
) -> bool:
    """A measurement passes if any filter finds it plausible."""
    bank, report, dof = estimate.bank, entry.innovation, degrees_of_freedom(m)
    least_nis = _predict(model, bank, estimate.motion, entry.sensor, m)
    disputed = estimate.integrity.disputed and math.isfinite(least_nis)
    if disputed and redundancy.vote(model, settings, estimate, la.mat(bank.h)):
        least_nis = _predict(model, bank, estimate.motion, entry.sensor, m)
    f = banks.largest(bank) if bank.running > bank.count else banks.leader(bank)
    if math.isfinite(least_nis):
        la.put(report.residual, la.vec(f.residual))
        la.put(report.variance, la.vec(f.variance))
        report.nis, report.dof = f.nis, dof
    report.reason = FUSED if least_nis < settings.limits[dof] else OUTLIER
    return report.reason == FUSED


@routine
def _update(core: Core, number: int, m: Measurement, first: bool) -> None:
    estimate = core.estimate
    state, bank, h = estimate.state, estimate.bank, la.mat(estimate.bank.h)
    monitored = monitoring.monitored_filter(bank, estimate.motion.coasting)
    rejections.note_fused(core.model, core.settings, estimate, number, m)
    diverged = banks.leader(bank).nis > core.settings.limits[degrees_of_freedom(m)]
    banks.correct(core.model, bank, m.kind != QUATERNION)
    estimate.integrity.steered += la.norm(ekf.last_correction(monitored))
    if estimate.integrity.disputed:
        redundancy.follow(estimate.units, monitored, h)
    if state.t - state.fused_t > TIME_TOLERANCE_S and bank.count > 1:
        modes.switch(core, state.t - state.fused_t)
    if diverged and bank.running > bank.count:
        modes.restart_from_guard(core.model, state, bank)
    if not first:
        monitoring.watch_fused(core, number, m, monitored, h)
    state.fused_t, state.rate_unknown = state.t, False


@routine
def _mark_lost(state: RunState, cause: int) -> None:
    state.started, state.cause, state.lost_t = False, cause, state.t
    state.acquisition.count, state.acquisition.obstacle = 0, NO_SAMPLES


@routine
def _mark_started(model: Model, settings: Settings, estimate: Estimate) -> None:
    state = estimate.state
    state.started, state.started_t, state.fused_t = True, state.t, state.t
    state.starts += 1
    estimate.integrity.confirmations = 0
    for watch in estimate.watches:
        watch.rejections = watch.confirmations = 0
        clear(watch.tests)
    for unit in estimate.units:
        la.put(unit.offset, la.ZERO)
    if estimate.motion.coasting:
        rate, sigma = la.ZERO, settings.unknown_rate
        if state.cause == GYRO_GAP:
            rate = states.value(banks.leader(estimate.bank), model.at.rate)
        modes.set_motion(model, estimate.bank, rate, sigma, 0.1 * sigma**2)
