"""The checks on an input as it arrives, before it reaches the gyro track or the timeline."""

import math
from typing import Annotated, Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.codes import (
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
from starloop.fsw.estimator.fdir import alarms
from starloop.fsw.estimator.fdir.alarms import Health
from starloop.fsw.estimator.fdir.estimate import Core
from starloop.fsw.estimator.model import gyro
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.records import (
    COSINE,
    DIRECTION,
    GYRO,
    QUATERNION,
    VECTOR,
    Measurement,
)
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.estimator.timeline import rewinding
from starloop.fsw.estimator.timeline.fusion import Entry
from starloop.fsw.estimator.timeline.rewinding import Timeline
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Record, clear
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.units import TIME_TOLERANCE_S

_LEAST_VARIANCE: Final = 1e-9**2
_STUCK_GYRO_SAMPLES: Final = 20
_STUCK_SAMPLES: Final = 5
_VARIED_SAMPLES: Final = 10


class Input(Record):
    """A message. It is all floats, because numpy moves plain matrices far faster."""

    tick: float
    sensor: float
    seq: float
    t: float
    valid: float
    value: Floats4  # q; obs; cosine; rate and dt; or a command and its sensor
    ref: Floats3
    n_stars: float
    taste: float
    sigma: float
    more: Annotated[Floats, 16]  # inv_cov, or a gyro's channels


class Spec(Record):
    """The scenario's description of a sensor's messages."""

    used: bool
    clock_offset: float
    sigma: float
    cov: Floats9  # of an attitude that brings none
    longest: float  # see ScaledSensor
    typical: float


class Admission(Record):
    specs: Array[Spec]
    entry: Entry  # of the input that is being checked
    late: int  # how many inputs were too old or too far ahead


@routine
def admit(admission: Admission, core: Core, timeline: Timeline, health: Health, row: Input) -> int:
    """Returns WAITING if the input was taken, or else the reason why not."""
    number, entry, state = int(row.sensor), admission.entry, core.estimate.state
    if number == COMMAND and row.value[0] == RESET:
        entry.t, entry.sensor, entry.reported = health.now, COMMAND, True
        return rewinding.insert(timeline, state, entry)
    if number == COMMAND:
        monitor = health.monitors[int(row.value[1])]
        monitor.disabled, monitor.arrived_t = row.value[0] == DISABLE, health.now
        return WAITING

    sensor, spec = core.model.sensors[number], admission.specs[number]
    t = row.t - spec.clock_offset
    if sensor.kind == GYRO:
        track = core.tracks[sensor.gyro]
        reason = _screen_gyro(core.settings, health, track, row, t)
        if reason == WAITING:
            changed_t = gyro.insert(track, t, row.value[3], la.vec(row.value), row.more)
            rewinding.rewind(timeline, state, changed_t, timeline.end)
            reason = WAITING if changed_t < math.inf else DUPLICATE
    else:
        innovation = entry.innovation
        clear(innovation)
        innovation.sensor, innovation.t, innovation.reason = number, row.t, WAITING
        entry.t, entry.sensor, entry.reported = t, number, False
        entry.measurement.kind = sensor.kind
        reason = _screen(core.settings, health, spec, row, entry.measurement)
        if reason == WAITING:
            reason = rewinding.insert(timeline, state, entry)
        if reason != WAITING:
            innovation.reason = reason
            alarms.report(health, innovation)
    admission.late += reason in (LATE, EARLY)
    return reason


@routine
def _is_early(settings: Settings, now: float, t: float) -> bool:
    return t > now + max(1.0, settings.max_delay)


@routine
def _screen_gyro(settings: Settings, health: Health, track: Track, row: Input, t: float) -> int:
    """Returns WAITING, or the reason why the sample is not to be used. `t` is its true time."""
    if _is_early(settings, health.now, row.t):
        return EARLY
    if health.now - t >= settings.window - TIME_TOLERANCE_S:
        return LATE
    number, rate, dt = int(row.sensor), la.vec(row.value), row.value[3]
    monitor = health.monitors[number]
    if monitor.disabled:
        return DISABLED
    is_new, valid = row.t > monitor.last_t, row.valid != 0 and dt > 0 and la.norm(rate) < math.inf
    alarms.note_arrival(health, number, row.t, valid)
    if not valid:
        return INVALID
    if is_new:
        alarms.set_alarm(health, number, IS_SATURATED, gyro.is_saturated(track, rate), 0)
        value, samples = (rate[0], rate[1], rate[2], 0.0), _STUCK_GYRO_SAMPLES
        if alarms.count_repeats(health, number, value, samples, samples) >= samples:
            return STUCK
    return WAITING


@routine
def _screen(settings: Settings, health: Health, spec: Spec, row: Input, m: Measurement) -> int:
    """Fill in the measurement. Returns WAITING, or the reason why it is not to be fused."""
    number = int(row.sensor)
    monitor = health.monitors[number]
    if _is_early(settings, health.now, row.t):
        return EARLY
    if health.now - row.t >= settings.max_delay + 1 / settings.rate_hz - TIME_TOLERANCE_S:
        monitor.arrived_t = health.now
        return LATE
    if monitor.disabled:
        return DISABLED
    is_new = row.t > monitor.last_t
    valid = row.valid != 0 and _read_value(row, spec, m)
    alarms.note_arrival(health, number, row.t, valid)
    if not valid:
        return INVALID
    if is_new:
        alarms.count_repeats(health, number, rot.quat(m.value), _VARIED_SAMPLES, _STUCK_SAMPLES)
    if monitor.repeats and monitor.changes >= _VARIED_SAMPLES:
        return STUCK

    cov = la.mat(m.cov)
    dof = int(2 * row.n_stars - 3) if 2 <= row.n_stars <= (len(settings.limits) - 1) / 2 else 0
    if m.kind == QUATERNION and dof and not math.isnan(row.taste):
        limit = settings.limits[dof]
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
def _read_value(row: Input, spec: Spec, m: Measurement) -> bool:
    """Returns whether the numbers are usable."""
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
