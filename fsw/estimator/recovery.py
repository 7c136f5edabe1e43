"""Who is wrong when measurements are rejected: the sensor, or the filter.

A rejected sensor is convicted when another one that contradicts it is fused. The filter is lost
when a sensor that is not convicted keeps asking for the same correction.
"""

import math
from typing import Final

from starloop.fsw.estimator import gyro
from starloop.fsw.estimator.bank import leader
from starloop.fsw.estimator.measurements import observed, to_inertial
from starloop.fsw.estimator.memory import CONTRADICTED, GYRO_GAP
from starloop.fsw.estimator.model import QUATERNION, VECTOR
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.arena import view
from starloop.fsw.maths.jit import Record, routine
from starloop.fsw.maths.linear import Mat, Vec
from starloop.fsw.units import TIME_TOLERANCE_S

_AGREEING_REJECTIONS: Final = 4
_CONTRADICTION_SIGMAS: Final = 8.0
# A first rejection with this many times the gate's NIS is a step, not a drift.
_ABRUPT: Final = 3.0
# With nothing fused for this many times `lost_after_s`, even a convicted sensor is believed.
_AMNESTY: Final = 120.0
_LIVE_PERIODS: Final = 2.5


@routine
def note_fused(memory: Record, entry: Record) -> None:
    """Call this before the update."""
    watch = view(memory.estimate.watches)[entry.sensor]
    watch.heard_t = watch.fused_t = entry.t
    watch.rejections = 0
    for number in range(memory.specs.rows):
        other = view(memory.estimate.watches)[number]
        if number == entry.sensor:
            continue
        if watch.convicted:
            if not other.convicted and _is_live(memory, number, other.fused_t):
                watch.convicted = other.rejections > 0
        elif other.rejections and not other.convicted:
            other.convicted = _contradicts(memory, entry, other)


@routine
def note_rejected(memory: Record, entry: Record) -> bool:
    """Returns whether the filter is lost, and if so readies it to start again."""
    state, watch, m = (
        memory.estimate.state,
        view(memory.estimate.watches)[entry.sensor],
        entry.measurement,
    )
    f, sensor = leader(memory.estimate.bank), view(memory.model.sensors)[entry.sensor]
    seen, ref, cov = _claim(f, sensor, m)
    offset, whitened = la.sub(seen, ref), la.apply(la.mat(f.whitener), la.vec(f.residual))
    plausible = True
    if m.kind == VECTOR:  # no attitude explains a field of the wrong strength
        variance = m.cov[0] + sensor.bias_variance / la.dot(la.vec(m.ref), la.vec(m.ref))
        plausible = (la.norm(observed(f, sensor, m)) - 1) ** 2 < memory.settings.limits[
            1
        ] * variance

    before = la.sub(la.vec(watch.seen), la.vec(watch.ref))
    if la.norm(offset) > 3 and la.dot(offset, before) < 0:  # half a turn, one way or the other
        before = la.scale(before, -1.0)
    agrees = _is_near(offset, before) or _is_near(whitened, la.vec(watch.whitened))
    watch.agreeing = watch.agreeing + 1 if watch.rejections and agrees and plausible else 0
    if not watch.rejections:
        watch.since, watch.abrupt = entry.t, f.nis > _ABRUPT * memory.settings.limits[3]
        la.put(watch.first_offset, offset)
    watch.rejections += 1
    watch.heard_t = entry.t
    la.put(watch.seen, seen)
    la.put(watch.ref, ref)
    la.put(watch.whitened, whitened)
    la.put_mat(watch.cov, cov)

    if watch.convicted and entry.t - state.fused_t < _AMNESTY * memory.settings.lost_after:
        return False
    span = entry.t - watch.since
    drift = la.norm(la.sub(offset, la.vec(watch.first_offset))) / max(span, 1e-3)
    if watch.rejections > 1 and plausible and _gyro_is_missing(memory, entry.t):
        state.doubt = 2 * max(drift, state.doubt)
        state.cause = GYRO_GAP
        return True
    if (
        watch.agreeing < _AGREEING_REJECTIONS
        or span < memory.settings.lost_after - TIME_TOLERANCE_S
    ):
        return False
    for number in range(memory.specs.rows):
        other = view(memory.estimate.watches)[number]
        awaited = other.heard_t < watch.since + TIME_TOLERANCE_S and not other.rejections
        if awaited and not other.convicted and _is_live(memory, number, other.heard_t):
            return False
    mean_drift = la.norm(offset) / max(entry.t - state.started_t, span)
    _distrust_gyro(
        memory.model,
        memory.estimate.bank,
        max(drift**2 - 6 * la.trace(cov) / span**2, mean_drift**2),
    )
    state.cause = CONTRADICTED
    return True


@routine
def disputed_variance(memory: Record) -> float:
    """The square of the largest correction that a sensor in good standing keeps asking for."""
    largest = 0.0
    for number in range(memory.specs.rows):
        watch = view(memory.estimate.watches)[number]
        # Nonsense agrees with itself now and then, but neither from the start nor for long.
        insists = watch.rejections > 1 and watch.agreeing >= min(max(watch.rejections - 2, 1), 3)
        if insists and not watch.convicted and _is_live(memory, number, watch.heard_t):
            offset = la.sub(la.vec(watch.seen), la.vec(watch.ref))
            largest = max(largest, la.dot(offset, offset))
    return largest


@routine
def _is_near(v: Vec, before: Vec) -> bool:
    return la.norm(la.sub(v, before)) < 0.5 * la.norm(v)


@routine
def _is_live(memory: Record, sensor: int, last_t: float) -> bool:
    return bool(
        memory.estimate.state.t - last_t < _LIVE_PERIODS * view(memory.specs)[sensor].period
    )


@routine
def _claim(f: Record, sensor: Record, m: Record) -> tuple[Vec, Vec, Mat]:
    """A direction as seen and as known, or a tracker's turn and zero; and the noise. Inertial."""
    axes = to_inertial(f, sensor)
    cov = la.product(la.product(axes, la.mat(m.cov)), la.transpose(axes))
    if m.kind == QUATERNION:
        return la.apply(axes, la.vec(f.residual)), la.ZERO, cov
    return la.apply(axes, la.unit(observed(f, sensor, m))), la.unit(la.vec(m.ref)), cov


@routine
def _contradicts(memory: Record, entry: Record, suspect: Record) -> bool:
    """Whether this good measurement rules out the attitude that a rejected sensor claims."""
    m, f = entry.measurement, leader(memory.estimate.bank)
    seen, ref, cov = _claim(f, view(memory.model.sensors)[entry.sensor], m)
    claim, claim_ref = la.vec(suspect.seen), la.vec(suspect.ref)
    if m.kind == QUATERNION:
        # A drifting gyro can pass unseen about one tracker's boresight while another sees it.
        both = la.mat_add_scaled(cov, la.mat(suspect.cov), 1.0)
        apart = la.norm(la.apply(la.whitener(both), la.sub(claim, seen)))
        return bool(
            suspect.abrupt or la.norm(claim_ref) > 0 or apart**2 > memory.settings.limits[3]
        )
    if la.norm(claim_ref) == 0:
        gap = la.angle_between(la.apply_transposed(rot.matrix(rot.from_rotvec(claim)), seen), ref)
    else:
        gap = la.angle_between(seen, claim) - la.angle_between(ref, claim_ref)
    variance = max(f.variance[0], f.variance[1], f.variance[2]) + la.trace(la.mat(suspect.cov)) / 3
    return abs(gap) > _CONTRADICTION_SIGMAS * math.sqrt(variance)


@routine
def _gyro_is_missing(memory: Record, t: float) -> bool:
    missing = True
    for k in range(memory.tracks.rows):
        missing = missing and gyro.is_missing(view(memory.tracks)[k], t)
    return missing


@routine
def _distrust_gyro(model: Record, bank: Record, drift_variance: float) -> None:
    """The gyro may have changed, so reset its calibration to the prior."""
    prior = view(model.prior_variance)
    for k in range(bank.running):
        f = view(bank.filters)[k]
        for g in range(model.gyros.rows):
            at, p = view(model.sensors)[view(model.gyros)[g]].at, view(f.cov)
            for i in range(at.bias, at.bias + 3):
                p[i, i] = max(p[i, i], prior[i]) + drift_variance
            for i in range(at.scale, f.n):
                p[i, i] = max(p[i, i], prior[i])
