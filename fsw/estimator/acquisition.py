"""Finding the attitude from nothing: from a tracker's frame, or by QUEST on two directions."""

import math
from typing import Final

from starloop.fsw.estimator import filter as ekf
from starloop.fsw.estimator.bank import largest, leader
from starloop.fsw.estimator.measurements import mount_of, observed, to_inertial
from starloop.fsw.estimator.model import COSINE, QUATERNION, VECTOR
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.arena import view
from starloop.fsw.maths.jit import Record, routine
from starloop.fsw.maths.linear import Mat
from starloop.fsw.maths.quest import quest
from starloop.fsw.maths.rotations import Quat

# The filter's linearisation holds from a solution this good (rad²).
_USABLE_VARIANCE: Final = 0.1**2
_OLDEST, _LATEST, _OTHER = range(3)


@routine
def acquire(memory: Record, entry: Record) -> bool:
    """Give each filter an attitude loose enough for this measurement to be fused on top."""
    bank, m, sensor = (
        memory.estimate.bank,
        entry.measurement,
        view(memory.model.sensors)[entry.sensor],
    )
    if m.kind == QUATERNION:
        q = rot.compose(rot.conjugate(mount_of(leader(bank), sensor)), rot.quat(m.value))
        cov = la.mat_scale(la.EYE, 1e6 * (la.trace(la.mat(m.cov)) + sensor.align_variance))
    elif m.kind == COSINE:
        return False
    else:
        found, q, cov = _solve_directions(memory, entry)
        if not found:
            return False
    for k in range(bank.running):
        ekf.set_attitude(view(bank.filters)[k], q, cov)
    for k in range(bank.count):
        bank.weights[k] = 1.0 / bank.count
    return True


@routine
def wander(model: Record, f: Record, motion: Record) -> float:
    """By how much the gyros alone may lose the attitude in this stretch, 1σ."""
    p, drift = view(f.cov), 0.0
    for k in range(model.gyros.rows):
        at, reading = view(model.sensors)[view(model.gyros)[k]].at, view(motion.readings)[k]
        bias = calibration = 0.0
        for i in range(3):
            bias = max(bias, p[at.bias + i, at.bias + i])
        for first, size in ((at.scale, 3), (at.misalignment, 6)):
            for i in range(first, min(first + size, f.n)):
                calibration = max(calibration, p[i, i])
        rate = la.vec(reading.rate)
        drift += reading.share * math.sqrt(bias + calibration * la.dot(rate, rate))
    return float(drift * motion.dt + la.norm(la.vec(motion.straying)))


@routine
def _solve_directions(memory: Record, entry: Record) -> tuple[bool, Quat, Mat]:
    """Pair this direction with each remembered one, and take the best pair.

    The oldest serves a magnetometer alone, whose field turns along the orbit.
    """
    state, m, sensor = (
        memory.estimate.state,
        entry.measurement,
        view(memory.model.sensors)[entry.sensor],
    )
    f = largest(memory.estimate.bank)
    arw = view(memory.tracks)[0].arw if memory.tracks.rows else 0.0
    seen = la.unit(la.apply(to_inertial(f, sensor), observed(f, sensor, m)))
    ref = la.unit(la.vec(m.ref))
    variance = m.cov[0] + sensor.align_variance / 3
    if m.kind == VECTOR:
        variance += sensor.bias_variance / 3 / la.dot(la.vec(m.ref), la.vec(m.ref))

    best, best_cov, least = rot.IDENTITY, la.EYE, _USABLE_VARIANCE
    renew_oldest = state.sighted == 0
    for k in range(state.sighted):
        old = state.sightings[k]
        drift = (state.wander - old.wander) ** 2 + arw**2 * (state.t - old.t)
        la.put(memory.pair[0, 0], seen)
        la.put(memory.pair[1, 0], ref)
        la.put(memory.pair[0, 1], la.vec(old.seen))
        la.put(memory.pair[1, 1], la.vec(old.ref))
        memory.pair_weights[0], memory.pair_weights[1] = 1 / variance, 1 / (old.variance + drift)
        solved, q, taste, inv_cov = quest(memory.pair[0], memory.pair[1], memory.pair_weights, 2)
        agrees = taste <= memory.settings.limits[1]
        cov = la.inverse_spd(inv_cov)
        if solved and agrees and la.trace(cov) < least:
            best, best_cov, least = q, cov, la.trace(cov)
        if k == _OLDEST:
            renew_oldest = not agrees or drift > _USABLE_VARIANCE

    if state.sighted and state.sightings[_LATEST].sensor != entry.sensor:
        state.sightings[_OTHER] = state.sightings[_LATEST]
        state.sighted = 3
    latest = state.sightings[_LATEST]
    la.put(latest.seen, seen)
    la.put(latest.ref, ref)
    latest.variance, latest.t, latest.wander = variance, state.t, state.wander
    latest.sensor, state.sighted = entry.sensor, max(state.sighted, 2)
    if renew_oldest:
        state.sightings[_OLDEST] = latest

    # Tripled in σ, since this direction is fused again and the pair's errors recur.
    to_body = rot.matrix(rot.quat(f.q))
    cov = la.mat_scale(la.product(la.product(to_body, best_cov), la.transpose(to_body)), 9.0)
    return least < _USABLE_VARIANCE, rot.compose(rot.quat(f.q), best), cov
