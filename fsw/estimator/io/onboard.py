"""The estimator's C interface. Each of `FUNCTIONS` is exported as `starloop_NAME`.

A pointer arrives as an array of length 1, or 0 if it is NULL. `tools/firmware/starloop.h` has the
prototypes and says what they mean.
"""

import math
from typing import Annotated, Final

import numpy as np

from starloop.fsw.estimator import loop
from starloop.fsw.estimator import memory as code
from starloop.fsw.estimator.model import gyro as tracks
from starloop.fsw.estimator.model.records import COSINE, DIRECTION, GYRO, QUATERNION, VECTOR
from starloop.fsw.estimator.timeline import rewinding as timeline
from starloop.fsw.estimator.timeline.admission import admit
from starloop.fsw.jit import Record, Records, record_type, routine
from starloop.fsw.jit.block import view
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot

OK, BAD_SENSOR, BAD_VALUE, FULL, LATE, EARLY, DUPLICATE = range(7)

C_ATTITUDE: Final = record_type(
    t=float,
    valid=np.int32,
    q=(float, 4),
    rate=(float, 3),
    bias=(float, 3),
    cov=(float, 9),
    inv_cov=(float, 9),
    mode_prob=(float, 3),
)
C_INNOVATION: Final = record_type(
    t=float,
    residual=(float, 3),
    variance=(float, 3),
    nis=float,
    sensor=np.int32,
    dof=np.int32,
    reason=np.int32,
)
C_EVENT: Final = record_type(
    t=float, size=float, sensor=np.int32, what=np.int32, detail=np.int32, other=np.int32
)
State = Annotated[Records, code.MEMORY]
Doubles = Annotated[Records, float]


@routine
def begin(s: State) -> None:
    """`starloop_init` calls this when it has written the scenario's numbers."""
    loop.begin(s[0])


@routine
def gyro(s: State, sensor: int, t: float, dt: float, rate: Doubles) -> int:
    return gyro_channels(s, sensor, t, dt, rate, rate[:0])


@routine
def gyro_channels(
    s: State, sensor: int, t: float, dt: float, rate: Doubles, channels: Doubles
) -> int:
    if _kind(s[0], sensor) != GYRO:
        return BAD_SENSOR
    number, count = view(s[0].model.sensors)[sensor].gyro, 0
    for unit in view(s[0].estimate.units):
        count += len(channels) * (unit.gyro == number and unit.channel >= 0)
    if not (dt > 0 and math.isfinite(dt + _length(rate, 3) + _length(channels, count))):
        return BAD_VALUE
    error = _refusal(s[0], sensor, t)
    if error:
        return error
    row = _row(s[0], sensor, t)
    rot.put_quat(row.value, (rate[0], rate[1], rate[2], dt))
    for k in range(count):
        row.more[k] = channels[k]
    return _push(s[0])


@routine
def tracker(s: State, sensor: int, t: float, q: Doubles, inv_cov: Doubles) -> int:
    return tracker_taste(s, sensor, t, q, inv_cov, 0, 0.0, 0.0)


@routine
def tracker_taste(
    s: State,
    sensor: int,
    t: float,
    q: Doubles,
    inv_cov: Doubles,
    n_stars: int,
    taste: float,
    sigma: float,
) -> int:
    if _kind(s[0], sensor) != QUATERNION:
        return BAD_SENSOR
    length, count = _length(q, 4), 9 * len(inv_cov)
    if not (length > 0 and math.isfinite(length + _length(inv_cov, count) + taste + sigma)):
        return BAD_VALUE
    if not 0 <= 2 * n_stars < s[0].settings.limits.rows:
        return BAD_VALUE
    error = _refusal(s[0], sensor, t)
    if error:
        return error
    row = _row(s[0], sensor, t)
    rot.put_quat(row.value, rot.quat(q))
    for k in range(count):
        row.more[k] = inv_cov[k]
    row.n_stars, row.taste, row.sigma = n_stars, taste, sigma
    return _push(s[0])


@routine
def direction(s: State, sensor: int, t: float, obs: Doubles, ref: Doubles) -> int:
    if _kind(s[0], sensor) != DIRECTION and _kind(s[0], sensor) != VECTOR:
        return BAD_SENSOR
    if not 0 < _length(obs, 3) < math.inf:
        return BAD_VALUE
    return _against(s[0], sensor, t, la.vec(obs), ref)


@routine
def cosine(s: State, sensor: int, t: float, value: float, ref: Doubles) -> int:
    if _kind(s[0], sensor) != COSINE:
        return BAD_SENSOR
    if not math.isfinite(value):
        return BAD_VALUE
    return _against(s[0], sensor, t, (value, 0.0, 0.0), ref)


@routine
def invalid(s: State, sensor: int, t: float) -> int:
    if _kind(s[0], sensor) < 0:
        return BAD_SENSOR
    if not math.isfinite(t):
        return BAD_VALUE
    _row(s[0], sensor, t).valid = 0.0
    return _push(s[0])


@routine
def enable(s: State, sensor: int, on: int) -> int:
    if _kind(s[0], sensor) < 0:
        return BAD_SENSOR
    row = _row(s[0], code.COMMAND, 0.0)
    row.value[0], row.value[1] = code.ENABLE if on else code.DISABLE, sensor
    return _push(s[0])


@routine
def reset(s: State) -> int:
    if timeline.is_full(s[0].timeline):
        return FULL
    row = _row(s[0], code.COMMAND, 0.0)
    row.value[0], row.value[1] = code.RESET, 0.0
    return _push(s[0])


@routine
def tick(s: State, out: Annotated[Records, C_ATTITUDE]) -> None:
    memory, found = s[0], view(s[0].attitudes)[0]
    _drop_reports(memory)
    loop.tick(memory, found)
    memory.reports_are_out = True
    for attitude in out:
        attitude.t, attitude.valid = found.t, found.valid
        rot.put_quat(attitude.q, rot.quat(found.q))
        la.put(attitude.rate, la.vec(found.rate))
        la.put(attitude.bias, la.vec(found.bias))
        la.put_mat(attitude.cov, la.mat(found.cov))
        la.put_mat(attitude.inv_cov, la.mat(found.inv_cov))
        la.put(attitude.mode_prob, la.vec(found.mode_prob))


@routine
def innovation(s: State, n: int, out: Annotated[Records, C_INNOVATION]) -> int:
    if not (len(out) and 0 <= n < s[0].n_innovations):
        return 0
    found, into = view(s[0].innovations)[n], out[0]
    into.t, into.nis, into.sensor = found.t, found.nis, found.sensor
    into.dof, into.reason = found.dof, found.reason
    la.put(into.residual, la.vec(found.residual))
    la.put(into.variance, la.vec(found.variance))
    return 1


@routine
def event(s: State, n: int, out: Annotated[Records, C_EVENT]) -> int:
    if not (len(out) and 0 <= n < s[0].n_events):
        return 0
    found, into = view(s[0].events)[n], out[0]
    into.t, into.size, into.sensor = found.t, found.size, found.sensor
    into.what, into.detail, into.other = found.what, found.detail, found.other
    return 1


FUNCTIONS: Final = (
    begin, gyro, gyro_channels, tracker, tracker_taste, direction, cosine, invalid, enable, reset,
    tick, innovation, event,
)  # fmt: skip


@routine
def _kind(memory: Record, sensor: int) -> int:
    """-1 if the estimator uses no such sensor."""
    if not (0 <= sensor < memory.specs.rows and view(memory.specs)[sensor].used):
        return -1
    return int(view(memory.model.sensors)[sensor].kind)


@routine
def _length(values: Records, count: int) -> float:
    total = 0.0
    if count and not len(values):
        return math.nan
    for k in range(count):
        total += values[k] ** 2
    return math.sqrt(total)


@routine
def _against(memory: Record, sensor: int, t: float, value: la.Vec, ref: Records) -> int:
    if not 0 < _length(ref, 3) < math.inf:
        return BAD_VALUE
    error = _refusal(memory, sensor, t)
    if error:
        return error
    row = _row(memory, sensor, t)
    la.put(row.value, value)
    la.put(row.ref, la.vec(ref))
    return _push(memory)


@routine
def _refusal(memory: Record, sensor: int, t: float) -> int:
    """A gyro's ring is full if the next sample would push out one that may be needed again."""
    line, number = memory.timeline, view(memory.model.sensors)[sensor].gyro
    if not math.isfinite(t):
        return BAD_VALUE
    if number < 0:
        return FULL if timeline.is_full(line) else OK
    track, since = view(memory.tracks)[number], timeline.checkpoint(line, line.oldest).state.t
    kept = track.end + 1 - track.mask
    return FULL if kept > 0 and tracks.sample(track, kept).t > since else OK


@routine
def _row(memory: Record, sensor: int, t: float) -> Record:
    row = view(memory.inputs)[0]
    row.sensor, row.t, row.valid, row.n_stars = sensor, t, 1.0, 0.0
    for k in range(len(row.more)):
        row.more[k] = math.nan
    return row


@routine
def _push(memory: Record) -> int:
    """What the estimator's own tests reject is no error of the caller's. It has an innovation."""
    _drop_reports(memory)
    reason = admit(memory, view(memory.inputs)[0])
    if reason == code.LATE:
        return LATE
    if reason == code.EARLY:
        return EARLY
    if reason == code.DUPLICATE:
        return DUPLICATE
    return BAD_VALUE if reason == code.COVARIANCE else OK


@routine
def _drop_reports(memory: Record) -> None:
    if memory.reports_are_out:
        memory.n_innovations = memory.n_events = 0
        memory.reports_are_out = False
