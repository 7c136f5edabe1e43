"""Finding the attitude from nothing: from a tracker's frame, or by QUEST on two directions."""

import math
from typing import Final

from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.filter.bank import largest, leader
from starloop.fsw.estimator.memory import (
    DIRECTIONS_DISAGREE,
    GYRO_DRIFT,
    ONE_DIRECTION,
    SENSOR_ERRORS,
)
from starloop.fsw.estimator.model import dynamics, states
from starloop.fsw.estimator.model.measurements import is_rough, mount_of, observed, to_inertial
from starloop.fsw.estimator.model.records import COSINE, QUATERNION, VECTOR
from starloop.fsw.jit import Record, routine
from starloop.fsw.jit.block import view
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat
from starloop.fsw.maths.quest import quest
from starloop.fsw.maths.rotations import Quat

# The filter's linearisation holds from a solution this good (rad²).
_USABLE_VARIANCE: Final = 0.1**2
# Waiting does not lessen a sensor's own errors. Where they are rough, the filter starts from a
# solution as poor as the first variance, and gives up only at the second.
_ROUGHEST_START: Final = 0.6**2
_ROUGH_LOST: Final = 1.5
# A vector's second-order error recurs in about so many samples before the attitude is known.
_RECURRENCES: Final = 100.0
_OLDEST, _LATEST, _OTHER = range(3)


@routine
def acquire(memory: Record, number: int, m: Record) -> bool:
    """Give each filter an attitude loose enough for this measurement to be fused on top."""
    bank, sensor = memory.estimate.bank, view(memory.model.sensors)[number]
    if m.kind == QUATERNION:
        q = rot.compose(rot.conjugate(mount_of(leader(bank), sensor)), rot.quat(m.value))
        cov = la.mat_scale(la.EYE, 1e6 * (la.trace(la.mat(m.cov)) + sensor.align_variance))
    elif m.kind == COSINE:
        memory.estimate.state.obstacle = max(memory.estimate.state.obstacle, ONE_DIRECTION)
        return False
    else:
        found, q, cov = _solve_directions(memory, number, m)
        if not found:
            return False
    for k in range(bank.running):
        ekf.set_attitude(view(bank.filters)[k], q, cov)
    for k in range(bank.count):
        bank.weights[k] = 1.0 / bank.count
    return True


@routine
def wander(memory: Record, f: Record, motion: Record) -> float:
    """By how much the attitude may be lost in this stretch with no sensor to hold it, 1σ."""
    if motion.coasting:
        return float(memory.settings.unknown_rate * motion.dt)
    drift = 0.0
    for k in range(motion.readings.rows):
        reading = view(motion.readings)[k]
        speed2 = la.dot(la.vec(reading.rate), la.vec(reading.rate))
        variance = dynamics.calibration_variance(memory.model, f, k, speed2, False)
        drift += reading.share * math.sqrt(variance)
    return float(drift * motion.dt + la.norm(la.vec(motion.straying)))


@routine
def lost_variance(memory: Record) -> float:
    """Beyond this the filter starts afresh rather than linearise."""
    return float(max(memory.settings.lost_variance, _ROUGH_LOST * memory.estimate.state.rough))


@routine
def curvature(memory: Record, m: Record) -> float:
    """The variance of the second-order terms of a direction, which count as noise while rough."""
    variance = la.trace(states.block_cov(largest(memory.estimate.bank), 0))
    times = _RECURRENCES if m.kind == VECTOR else 1.0
    return 0.5 * times * variance**2 if memory.estimate.state.started else 0.0


@routine
def _solve_directions(memory: Record, number: int, m: Record) -> tuple[bool, Quat, Mat]:
    """Pair this direction with each remembered one, and take the best pair.

    The oldest serves a magnetometer alone, whose field turns along the orbit.
    """
    state, sensor = memory.estimate.state, view(memory.model.sensors)[number]
    f, arw = (
        largest(memory.estimate.bank),
        view(memory.tracks)[0].arw if memory.tracks.rows else 0.0,
    )
    seen = la.unit(la.apply(to_inertial(f, sensor), observed(f, sensor, m)))
    ref, own = la.unit(la.vec(m.ref)), sensor.align_variance / 3
    if m.kind == VECTOR:
        # Once they have been learnt, they no longer count.
        bias = (
            la.trace(states.block_cov(f, sensor.at.bias)) if states.has(f, sensor.at.bias) else 0.0
        )
        own += (bias / la.dot(la.vec(m.ref), la.vec(m.ref)) + sensor.scale_variance) / 3
        state.rough = state.rough or is_rough(sensor, m)
    variance = m.cov[0] + own

    best, best_cov, least, obstacle = rot.IDENTITY, la.EYE, math.inf, ONE_DIRECTION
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
        agrees, cov = taste <= view(memory.settings.limits)[1], la.inverse_spd(inv_cov)
        usable = max(_USABLE_VARIANCE, min(6 * max(own, old.own), _ROUGHEST_START))
        if solved and agrees and la.trace(cov) < min(least, usable):
            best, best_cov, least = q, cov, la.trace(cov)
        if solved and not agrees:
            obstacle = DIRECTIONS_DISAGREE
        elif max(own, old.own) > _ROUGHEST_START / 6:
            obstacle = max(obstacle, SENSOR_ERRORS)
        if k == _OLDEST:
            renew_oldest = not agrees or drift > usable
            obstacle = max(obstacle, GYRO_DRIFT if drift > usable else 0)
    state.obstacle = max(state.obstacle, obstacle)

    if state.sighted and state.sightings[_LATEST].sensor != number:
        state.sightings[_OTHER] = state.sightings[_LATEST]
        state.sighted = 3
    latest = state.sightings[_LATEST]
    la.put(latest.seen, seen)
    la.put(latest.ref, ref)
    latest.variance, latest.own, latest.t, latest.wander = variance, own, state.t, state.wander
    latest.sensor, state.sighted = number, max(state.sighted, 2)
    if renew_oldest:
        state.sightings[_OLDEST] = latest

    # Tripled in σ, since this direction is fused again and the pair's errors recur.
    widening = min(9.0, 0.8 * lost_variance(memory) / least)
    cov = la.mat_scale(la.congruent(rot.matrix(rot.quat(f.q)), best_cov), widening)
    return least < math.inf, rot.compose(rot.quat(f.q), best), cov
