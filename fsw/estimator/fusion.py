"""The two things that happen to the estimate: time passes, and a measurement is offered."""

import math

from starloop.fsw.estimator import bank as banks
from starloop.fsw.estimator import filter as ekf
from starloop.fsw.estimator import gyro, mixing
from starloop.fsw.estimator.acquisition import acquire, wander
from starloop.fsw.estimator.measurements import degrees_of_freedom
from starloop.fsw.estimator.memory import (
    COMMAND,
    DIVERGED,
    FUSED,
    ORDERED,
    OUTLIER,
    STARTED,
    UNCERTAIN,
    WAITING,
)
from starloop.fsw.estimator.model import QUATERNION
from starloop.fsw.estimator.motion import next_stretch
from starloop.fsw.estimator.recovery import note_fused, note_rejected
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.arena import view
from starloop.fsw.maths.jit import Record, routine
from starloop.fsw.units import TIME_TOLERANCE_S


@routine
def forget(memory: Record) -> None:
    """Return to the prior."""
    bank, settings = memory.estimate.bank, memory.settings
    bank.count = bank.running = settings.count
    for k in range(bank.running):
        ekf.reset(memory.model, view(bank.filters)[k], settings.sizes[k])
        bank.weights[k] = 1.0 / bank.count


@routine
def advance(memory: Record, end: float) -> None:
    state, bank, motion = memory.estimate.state, memory.estimate.bank, memory.estimate.motion
    while state.t < end - TIME_TOLERANCE_S:
        start, state.t = state.t, next_stretch(memory, motion, state.t, end, state.doubt)
        for k in range(memory.tracks.rows):
            track = view(memory.tracks)[k]
            if gyro.covers(track, track.cursor, start):
                state.doubt = 0.0
        banks.propagate(memory.model, bank, motion)
        if not state.started:
            state.wander += wander(memory.model, banks.largest(bank), motion)


@routine
def fuse(memory: Record, entry: Record) -> None:
    """Act on an entry of the timeline, and note the outcome in its `innovation`."""
    state, bank, report = memory.estimate.state, memory.estimate.bank, entry.innovation
    model, motion = memory.model, memory.estimate.motion
    variance = la.trace(ekf.block_cov(banks.leader(bank), 0))
    if entry.sensor == COMMAND or not math.isfinite(variance + bank.weights[0]):
        forget(memory)
        _lose(state, ORDERED if entry.sensor == COMMAND else DIVERGED)
        for number in range(memory.specs.rows):
            view(memory.estimate.watches)[number].convicted = False
        if entry.sensor == COMMAND:
            return
    elif state.started and variance > memory.settings.lost_variance:
        _lose(state, UNCERTAIN)

    m, sensor = entry.measurement, view(memory.model.sensors)[entry.sensor]
    la.put(report.residual, la.ZERO)
    la.put(report.variance, la.ZERO)
    report.nis, report.dof, report.reason = 0.0, 0.0, WAITING
    if state.started:
        dof = degrees_of_freedom(m)
        least_nis, f = banks.weigh(model, bank, motion, sensor, m), banks.leader(bank)
        passes = least_nis < memory.settings.limits[dof]
        report.reason = FUSED if passes else OUTLIER
        if math.isfinite(least_nis):
            la.put(report.residual, la.vec(f.residual))
            la.put(report.variance, la.vec(f.variance))
            report.nis, report.dof = f.nis, dof
        if not passes:
            if not note_rejected(memory, entry):
                return
            _lose(state, state.cause)
    if not state.started:
        if not acquire(memory, entry):
            return
        _begin(memory)
        report.reason = STARTED
        if not math.isfinite(banks.weigh(model, bank, motion, sensor, m)):
            return
    note_fused(memory, entry)
    banks.correct(model, bank, m.kind != QUATERNION)
    if memory.settings.switches and state.t - state.fused_t > TIME_TOLERANCE_S:
        _switch(memory, state.t - state.fused_t)
    state.fused_t = state.t


@routine
def _switch(memory: Record, elapsed: float) -> None:
    settings, mixer = memory.settings, memory.mixer
    if settings.mean_stay:
        mixing.set_transition(mixer, elapsed / settings.mean_stay)
    else:
        for i in range(3):
            la.put(mixer.transition[i], la.vec(settings.transition[i]))
    mixing.mix(memory.model, mixer, memory.estimate.bank, settings.mixes_states)


@routine
def _lose(state: Record, cause: int) -> None:
    state.started, state.cause, state.sighted = False, cause, 0


@routine
def _begin(memory: Record) -> None:
    state = memory.estimate.state
    state.started, state.started_t, state.fused_t = True, state.t, state.t
    state.starts += 1
    for number in range(memory.specs.rows):
        view(memory.estimate.watches)[number].rejections = 0
