"""The estimator's C interface. Each of `FUNCTIONS` is exported as `starloop_NAME`.

A pointer arrives as an array of length 1, or 0 if it is NULL. `tools/firmware/starloop.h` has the
prototypes and says what they mean.
"""

import math
from collections.abc import Callable
from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator import codes as code
from starloop.fsw.estimator import loop
from starloop.fsw.estimator.fdir.estimate import Core
from starloop.fsw.estimator.loop import Memory
from starloop.fsw.estimator.model import gyro as tracks
from starloop.fsw.estimator.model.records import COSINE, DIRECTION, GYRO, QUATERNION, VECTOR, Model
from starloop.fsw.estimator.timeline import rewinding
from starloop.fsw.estimator.timeline.admission import Admission, Input, admit
from starloop.fsw.estimator.timeline.rewinding import Timeline
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Int32, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot

OK, BAD_SENSOR, BAD_VALUE, FULL, LATE, EARLY, DUPLICATE = range(7)


class CAttitude(Record):
    t: float
    valid: Int32
    q: Floats4
    rate: Floats3
    bias: Floats3
    cov: Floats9
    inv_cov: Floats9
    mode_prob: Floats3


class CInnovation(Record):
    t: float
    residual: Floats3
    variance: Floats3
    nis: float
    sensor: Int32
    dof: Int32
    reason: Int32


class CEvent(Record):
    t: float
    size: float
    sensor: Int32
    what: Int32
    detail: Int32
    other: Int32


State = Array[Memory]


@routine
def begin(s: State) -> None:
    """`starloop_init` calls this when it has written the scenario's numbers."""
    loop.begin(s[0])


@routine
def gyro(s: State, sensor: int, t: float, dt: float, rate: Floats) -> int:
    return gyro_channels(s, sensor, t, dt, rate, rate[:0])


@routine
def gyro_channels(
    s: State, sensor: int, t: float, dt: float, rate: Floats, channels: Floats
) -> int:
    if _kind(s[0].core.model, s[0].admission, sensor) != GYRO:
        return BAD_SENSOR
    number, count = s[0].core.model.sensors[sensor].gyro, 0
    for unit in s[0].core.estimate.units:
        count += len(channels) * (unit.gyro == number and unit.channel >= 0)
    if not (dt > 0 and math.isfinite(dt + _length(rate, 3) + _length(channels, count))):
        return BAD_VALUE
    error = _refusal(s[0].core, s[0].timeline, sensor, t)
    if error:
        return error
    row = _blank_row(s[0].inputs[0], sensor, t)
    rot.put_quat(row.value, (rate[0], rate[1], rate[2], dt))
    for k in range(count):
        row.more[k] = channels[k]
    return _push(s[0])


@routine
def tracker(s: State, sensor: int, t: float, q: Floats, inv_cov: Floats) -> int:
    return tracker_taste(s, sensor, t, q, inv_cov, 0, 0.0, 0.0)


@routine
def tracker_taste(
    s: State,
    sensor: int,
    t: float,
    q: Floats,
    inv_cov: Floats,
    n_stars: int,
    taste: float,
    sigma: float,
) -> int:
    if _kind(s[0].core.model, s[0].admission, sensor) != QUATERNION:
        return BAD_SENSOR
    length, count = _length(q, 4), 9 * len(inv_cov)
    if not (length > 0 and math.isfinite(length + _length(inv_cov, count) + taste + sigma)):
        return BAD_VALUE
    if not 0 <= 2 * n_stars < len(s[0].core.settings.limits):
        return BAD_VALUE
    error = _refusal(s[0].core, s[0].timeline, sensor, t)
    if error:
        return error
    row = _blank_row(s[0].inputs[0], sensor, t)
    rot.put_quat(row.value, rot.quat(q))
    for k in range(count):
        row.more[k] = inv_cov[k]
    row.n_stars, row.taste, row.sigma = n_stars, taste, sigma
    return _push(s[0])


@routine
def direction(s: State, sensor: int, t: float, obs: Floats, ref: Floats) -> int:
    kind = _kind(s[0].core.model, s[0].admission, sensor)
    if kind != DIRECTION and kind != VECTOR:
        return BAD_SENSOR
    if not 0 < _length(obs, 3) < math.inf:
        return BAD_VALUE
    return _against(s[0], sensor, t, la.vec(obs), ref)


@routine
def cosine(s: State, sensor: int, t: float, value: float, ref: Floats) -> int:
    if _kind(s[0].core.model, s[0].admission, sensor) != COSINE:
        return BAD_SENSOR
    if not math.isfinite(value):
        return BAD_VALUE
    return _against(s[0], sensor, t, (value, 0.0, 0.0), ref)


@routine
def invalid(s: State, sensor: int, t: float) -> int:
    if _kind(s[0].core.model, s[0].admission, sensor) < 0:
        return BAD_SENSOR
    if not math.isfinite(t):
        return BAD_VALUE
    _blank_row(s[0].inputs[0], sensor, t).valid = 0.0
    return _push(s[0])


@routine
def enable(s: State, sensor: int, on: int) -> int:
    if _kind(s[0].core.model, s[0].admission, sensor) < 0:
        return BAD_SENSOR
    row = _blank_row(s[0].inputs[0], code.COMMAND, 0.0)
    row.value[0], row.value[1] = code.ENABLE if on else code.DISABLE, sensor
    return _push(s[0])


@routine
def reset(s: State) -> int:
    if rewinding.is_full(s[0].timeline):
        return FULL
    row = _blank_row(s[0].inputs[0], code.COMMAND, 0.0)
    row.value[0], row.value[1] = code.RESET, 0.0
    return _push(s[0])


@routine
def tick(s: State, out: Array[CAttitude]) -> None:
    memory, found = s[0], s[0].attitudes[0]
    _drop_reports(memory)
    loop.tick(memory, found)
    memory.reports_are_out = True
    for attitude in out:
        attitude.t, attitude.valid = found.t, int(found.valid)
        rot.put_quat(attitude.q, rot.quat(found.q))
        la.put(attitude.rate, la.vec(found.rate))
        la.put(attitude.bias, la.vec(found.bias))
        la.put_mat(attitude.cov, la.mat(found.cov))
        la.put_mat(attitude.inv_cov, la.mat(found.inv_cov))
        la.put(attitude.mode_prob, la.vec(found.mode_prob))


@routine
def innovation(s: State, n: int, out: Array[CInnovation]) -> int:
    if not (len(out) and 0 <= n < s[0].health.n_innovations):
        return 0
    found, into = s[0].health.innovations[n], out[0]
    into.t, into.nis, into.sensor = found.t, found.nis, int(found.sensor)
    into.dof, into.reason = int(found.dof), int(found.reason)
    la.put(into.residual, la.vec(found.residual))
    la.put(into.variance, la.vec(found.variance))
    return 1


@routine
def event(s: State, n: int, out: Array[CEvent]) -> int:
    if not (len(out) and 0 <= n < s[0].health.n_events):
        return 0
    found, into = s[0].health.events[n], out[0]
    into.t, into.size, into.sensor = found.t, found.size, int(found.sensor)
    into.what, into.detail, into.other = int(found.what), int(found.detail), int(found.other)
    return 1


FUNCTIONS: Final[tuple[Callable[..., int | None], ...]] = (
    begin, gyro, gyro_channels, tracker, tracker_taste, direction, cosine, invalid, enable, reset,
    tick, innovation, event,
)  # fmt: skip


@routine
def _kind(model: Model, admission: Admission, sensor: int) -> int:
    """-1 if the estimator uses no such sensor."""
    if not (0 <= sensor < len(admission.specs) and admission.specs[sensor].used):
        return -1
    return model.sensors[sensor].kind


@routine
def _length(values: Floats, count: int) -> float:
    total = 0.0
    if count and not len(values):
        return math.nan
    for k in range(count):
        total += values[k] ** 2
    return math.sqrt(total)


@routine
def _against(memory: Memory, sensor: int, t: float, value: la.Vec, ref: Floats) -> int:
    if not 0 < _length(ref, 3) < math.inf:
        return BAD_VALUE
    error = _refusal(memory.core, memory.timeline, sensor, t)
    if error:
        return error
    row = _blank_row(memory.inputs[0], sensor, t)
    la.put(row.value, value)
    la.put(row.ref, la.vec(ref))
    return _push(memory)


@routine
def _refusal(core: Core, timeline: Timeline, sensor: int, t: float) -> int:
    """A gyro's ring is full if the next sample would push out one that may be needed again."""
    number = core.model.sensors[sensor].gyro
    if not math.isfinite(t):
        return BAD_VALUE
    if number < 0:
        return FULL if rewinding.is_full(timeline) else OK
    track, since = core.tracks[number], rewinding.checkpoint(timeline, timeline.oldest).state.t
    kept = track.end + 1 - track.mask
    return FULL if kept > 0 and tracks.sample(track, kept).t > since else OK


@routine
def _blank_row(row: Input, sensor: int, t: float) -> Input:
    row.sensor, row.t, row.valid, row.n_stars = sensor, t, 1.0, 0.0
    for k in range(len(row.more)):
        row.more[k] = math.nan
    return row


@routine
def _push(memory: Memory) -> int:
    """What the estimator's own tests reject is no error of the caller's. It has an innovation."""
    _drop_reports(memory)
    reason = admit(memory.admission, memory.core, memory.timeline, memory.health, memory.inputs[0])
    if reason == code.LATE:
        return LATE
    if reason == code.EARLY:
        return EARLY
    if reason == code.DUPLICATE:
        return DUPLICATE
    return BAD_VALUE if reason == code.COVARIANCE else OK


@routine
def _drop_reports(memory: Memory) -> None:
    if memory.reports_are_out:
        memory.health.n_innovations = memory.health.n_events = 0
        memory.reports_are_out = False
