"""The checks on an input as it arrives, before it reaches the gyro track or the timeline."""

import math
from typing import Final

from starloop.fsw.estimator.fdir import alarms
from starloop.fsw.estimator.memory import (
    COMMAND,
    COVARIANCE,
    DISABLE,
    DISABLED,
    DUPLICATE,
    EARLY,
    INVALID,
    IS_SATURATED,
    LATE,
    RESET,
    STUCK,
    TASTE,
    WAITING,
)
from starloop.fsw.estimator.model import gyro
from starloop.fsw.estimator.model.records import COSINE, DIRECTION, GYRO, QUATERNION, VECTOR
from starloop.fsw.estimator.timeline import rewinding as timeline
from starloop.fsw.jit import Record, routine
from starloop.fsw.jit.block import view
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.units import TIME_TOLERANCE_S

_LEAST_VARIANCE: Final = 1e-9**2
_STUCK_GYRO_SAMPLES: Final = 20
_STUCK_SAMPLES: Final = 5
_VARIED_SAMPLES: Final = 10


@routine
def admit(memory: Record, row: Record) -> int:
    """Returns WAITING if the input was taken, or else the reason why not."""
    number, entry = int(row.sensor), memory.incoming
    if number == COMMAND:
        return _obey(memory, int(row.value[0]), int(row.value[1]))
    if view(memory.model.sensors)[number].kind == GYRO:
        return _admit_gyro(memory, row, number)

    entry.t, entry.sensor = row.t - view(memory.specs)[number].clock_offset, number
    entry.innovation.sensor, entry.innovation.t, entry.reported = number, row.t, False
    la.put(entry.innovation.residual, la.ZERO)
    la.put(entry.innovation.variance, la.ZERO)
    entry.innovation.nis, entry.innovation.dof, entry.innovation.reason = 0.0, 0.0, WAITING
    reason = _screen(memory, row, number, entry.measurement)
    if reason == WAITING:
        reason = timeline.insert(memory, entry)
    if reason != WAITING:
        memory.late += reason in (LATE, EARLY)
        entry.innovation.reason = reason
        alarms.report(memory, entry)
    return reason


@routine
def _obey(memory: Record, command: int, number: int) -> int:
    if command == RESET:
        entry = memory.incoming
        entry.t, entry.sensor, entry.reported = memory.now, COMMAND, True
        return timeline.insert(memory, entry)
    view(memory.monitors)[number].disabled = command == DISABLE
    view(memory.monitors)[number].arrived_t = memory.now
    return WAITING


@routine
def _is_early(memory: Record, t: float) -> bool:
    return bool(t > memory.now + max(1.0, memory.settings.max_delay))


@routine
def _admit_gyro(memory: Record, row: Record, number: int) -> int:
    t = row.t - view(memory.specs)[number].clock_offset
    if _is_early(memory, row.t) or memory.now - t >= memory.settings.window - TIME_TOLERANCE_S:
        memory.late += 1
        return EARLY if _is_early(memory, row.t) else LATE
    monitor, rate, dt = view(memory.monitors)[number], la.vec(row.value), row.value[3]
    if monitor.disabled:
        return DISABLED
    is_new, valid = row.t > monitor.last_t, row.valid != 0 and dt > 0 and la.norm(rate) < math.inf
    alarms.note_arrival(memory, number, row.t, valid)
    if not valid:
        return INVALID
    track = view(memory.tracks)[view(memory.model.sensors)[number].gyro]
    if is_new:
        alarms.set_alarm(memory, number, IS_SATURATED, gyro.is_saturated(track, rate), 0)
        value, samples = (rate[0], rate[1], rate[2], 0.0), _STUCK_GYRO_SAMPLES
        if alarms.repeats(memory, number, value, samples, samples) >= samples:
            return STUCK
    changed_t = gyro.insert(track, t, dt, rate, row.more)
    timeline.rewind(memory, changed_t, memory.timeline.end)
    return WAITING if changed_t < math.inf else DUPLICATE


@routine
def _screen(memory: Record, row: Record, number: int, m: Record) -> int:
    """Fill in the measurement. Returns WAITING, or the reason why it is not to be fused."""
    settings, monitor = memory.settings, view(memory.monitors)[number]
    spec, m.kind = view(memory.specs)[number], view(memory.model.sensors)[number].kind
    if _is_early(memory, row.t):
        return EARLY
    if memory.now - row.t >= settings.max_delay + 1 / settings.rate_hz - TIME_TOLERANCE_S:
        monitor.arrived_t = memory.now
        return LATE
    if monitor.disabled:
        return DISABLED
    is_new = row.t > monitor.last_t
    valid = row.valid != 0 and _read_value(row, spec, m)
    alarms.note_arrival(memory, number, row.t, valid)
    if not valid:
        return INVALID
    if is_new:
        alarms.repeats(memory, number, rot.quat(m.value), _VARIED_SAMPLES, _STUCK_SAMPLES)
    if monitor.repeats and monitor.changes >= _VARIED_SAMPLES:
        return STUCK

    cov = la.mat(m.cov)
    dof = int(2 * row.n_stars - 3) if 2 <= row.n_stars <= (settings.limits.rows - 1) / 2 else 0
    if m.kind == QUATERNION and dof and not math.isnan(row.taste):
        limit = view(settings.limits)[dof]
        if is_new:
            alarms.note_taste(monitor, max(row.taste, 0.0), dof, limit)
            monitor.vendor_sigma = row.sigma if row.sigma > 0 else spec.sigma
        if row.taste > limit:
            return TASTE
        ratio, error = alarms.noise_ratio(monitor)
        if ratio > 1 + 4 * error and not math.isnan(row.more[0]):
            cov = la.mat_scale(cov, min(ratio, limit / dof))
    if not math.isfinite(la.trace(cov)):
        return COVARIANCE
    la.put_mat(m.cov, la.mat_add_scaled(cov, la.EYE, settings.quantum_variance + _LEAST_VARIANCE))
    return WAITING


@routine
def _read_value(row: Record, spec: Record, m: Record) -> bool:
    """Returns whether the numbers mean anything."""
    if m.kind == QUATERNION:
        rot.put_quat(m.value, rot.canonical(rot.normalise(rot.quat(row.value))))
        la.put(m.ref, la.ZERO)
        cov = la.mat(spec.cov)
        if not math.isnan(row.more[0]):
            cov = la.inverse_spd(la.symmetrised(la.mat(row.more)))
        la.put_mat(m.cov, cov)
        return math.isfinite(m.value[3])
    obs, ref, sigma = la.vec(row.value), la.vec(row.ref), spec.sigma
    if m.kind == COSINE:
        obs = row.value[0], 1.0, 0.0  # the 1 is unused, and lets a cosine of 0 pass as a length
    elif m.kind == VECTOR:
        sigma /= la.norm(ref) if la.norm(ref) < spec.longest else spec.typical
        if max(la.norm(obs), la.norm(ref)) >= spec.longest:
            m.kind = DIRECTION
    la.put(m.value, la.unit(obs) if m.kind == DIRECTION else obs)
    m.value[3] = 0.0
    la.put(m.ref, ref)
    la.put_mat(m.cov, la.mat_scale(la.EYE, sigma * sigma))
    return 0 < la.norm(obs) * la.norm(ref) < math.inf
