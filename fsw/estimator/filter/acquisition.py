"""Finding the attitude from nothing: from a tracker's frame, or by QUEST on two directions."""

import math
from typing import Annotated, Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.codes import (
    DIRECTIONS_DISAGREE,
    GYRO_DRIFT,
    ONE_DIRECTION,
    SENSOR_ERRORS,
)
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.filter.bank import Bank, largest, leader
from starloop.fsw.estimator.model import dynamics, states
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.measurements import (
    has_large_errors,
    mount_of,
    observed,
    to_inertial,
)
from starloop.fsw.estimator.model.records import COSINE, QUATERNION, VECTOR, Measurement, Model
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat
from starloop.fsw.maths.quest import quest
from starloop.fsw.maths.rotations import Quat

# The filter's linearisation holds from a solution this good (rad²).
_USABLE_VARIANCE: Final = 0.1**2
# Waiting does not lessen a sensor's own errors. Where they are large, the filter starts from a
# solution as poor as the first variance, and counts as lost only at the second.
_POOREST_START: Final = 0.6**2
_NONLINEAR_LOST: Final = 1.5
# A vector's second-order error recurs in about so many samples before the attitude is known.
_RECURRENCES: Final = 100.0
_OLDEST, _LATEST, _OTHER = range(3)


class Sighting(Record):
    """A direction seen before the start, in the axes that the gyro alone holds still."""

    seen: Floats3
    ref: Floats3
    variance: float
    own: float  # the part of the variance that is the sensor's constant errors
    t: float
    drift: float
    sensor: int


class Acquisition(Record):
    """The search for a first attitude."""

    obstacle: int  # what keeps the filter from starting
    nonlinear: bool  # a vector's errors are so large that the filter is not linear at first
    drift: float  # how far the gyro may have drifted in all, 1σ
    count: int
    sightings: Annotated[Array[Sighting], 3]


class DirectionPair(Record):
    """QUEST's arguments."""

    seen: Annotated[Floats, 2, 3]
    ref: Annotated[Floats, 2, 3]
    weights: Annotated[Floats, 2]


@routine
def acquire(
    model: Model,
    settings: Settings,
    bank: Bank,
    search: Acquisition,
    pair: DirectionPair,
    t: float,
    number: int,
    m: Measurement,
) -> bool:
    """Give each filter an attitude with a covariance wide enough to fuse this measurement too."""
    sensor = model.sensors[number]
    if m.kind == QUATERNION:
        q = rot.compose(rot.conjugate(mount_of(leader(bank), sensor)), rot.quat(m.value))
        cov = la.mat_scale(la.EYE, 1e6 * (la.trace(la.mat(m.cov)) + sensor.align_variance))
    elif m.kind == COSINE:
        search.obstacle = max(search.obstacle, ONE_DIRECTION)
        return False
    else:
        f = largest(bank)
        found, q, cov = _solve_directions(model, settings, f, search, pair, t, number, m)
        if not found:
            return False
    for k in range(bank.running):
        ekf.set_attitude(bank.filters[k], q, cov)
    for k in range(bank.count):
        bank.weights[k] = 1.0 / bank.count
    return True


@routine
def drift(model: Model, settings: Settings, f: Filter, motion: Motion) -> float:
    """By how much the attitude may drift in this step with no sensor to hold it, 1σ."""
    if motion.coasting:
        return settings.unknown_rate * motion.dt
    rate = 0.0
    for k in range(len(motion.readings)):
        reading = motion.readings[k]
        speed2 = la.dot(la.vec(reading.rate), la.vec(reading.rate))
        rate += reading.share * math.sqrt(dynamics.calibration_variance(model, f, k, speed2, False))
    return rate * motion.dt + la.norm(la.vec(motion.gap_error_step))


@routine
def lost_variance(settings: Settings, search: Acquisition) -> float:
    """Beyond this the filter starts afresh rather than linearise."""
    return max(settings.lost_variance, _NONLINEAR_LOST if search.nonlinear else 0.0)


@routine
def curvature(bank: Bank, m: Measurement) -> float:
    """The variance of a direction's second-order terms, which a nonlinear start counts as noise."""
    variance = la.trace(states.block_cov(largest(bank), 0))
    return 0.5 * (_RECURRENCES if m.kind == VECTOR else 1.0) * variance**2


@routine
def _solve_directions(
    model: Model,
    settings: Settings,
    f: Filter,
    search: Acquisition,
    pair: DirectionPair,
    t: float,
    number: int,
    m: Measurement,
) -> tuple[bool, Quat, Mat]:
    """Pair this direction with each remembered one, and take the best pair.

    The oldest serves a magnetometer alone, whose field turns along the orbit.
    """
    sensor, sightings = model.sensors[number], search.sightings
    arw2 = max(la.vec(model.sensors[model.gyros[0]].white)) if len(model.gyros) else 0.0
    seen = la.unit(la.apply(to_inertial(f, sensor), observed(f, sensor, m)))
    ref, own = la.unit(la.vec(m.ref)), sensor.align_variance / 3
    if m.kind == VECTOR:
        # Once they have been learnt, they no longer count.
        bias = (
            la.trace(states.block_cov(f, sensor.at.bias)) if states.has(f, sensor.at.bias) else 0.0
        )
        own += (bias / la.dot(la.vec(m.ref), la.vec(m.ref)) + sensor.scale_variance) / 3
        search.nonlinear = search.nonlinear or has_large_errors(sensor, m)
    variance = m.cov[0] + own

    best, best_cov, least, obstacle = rot.IDENTITY, la.EYE, math.inf, ONE_DIRECTION
    renew_oldest = search.count == 0
    for k in range(search.count):
        old = sightings[k]
        drifted = (search.drift - old.drift) ** 2 + arw2 * (t - old.t)
        la.put(pair.seen[0], seen)
        la.put(pair.ref[0], ref)
        la.put(pair.seen[1], la.vec(old.seen))
        la.put(pair.ref[1], la.vec(old.ref))
        pair.weights[0], pair.weights[1] = 1 / variance, 1 / (old.variance + drifted)
        solved, q, taste, inv_cov = quest(pair.seen, pair.ref, pair.weights, 2)
        agrees, cov = taste <= settings.limits[1], la.inverse_spd(inv_cov)
        usable = max(_USABLE_VARIANCE, min(6 * max(own, old.own), _POOREST_START))
        if solved and agrees and la.trace(cov) < min(least, usable):
            best, best_cov, least = q, cov, la.trace(cov)
        if solved and not agrees:
            obstacle = DIRECTIONS_DISAGREE
        elif max(own, old.own) > _POOREST_START / 6:
            obstacle = max(obstacle, SENSOR_ERRORS)
        if k == _OLDEST:
            renew_oldest = not agrees or drifted > usable
            obstacle = max(obstacle, GYRO_DRIFT if drifted > usable else 0)
    search.obstacle = max(search.obstacle, obstacle)

    if search.count and sightings[_LATEST].sensor != number:
        sightings[_OTHER] = sightings[_LATEST]
        search.count = 3
    latest = sightings[_LATEST]
    la.put(latest.seen, seen)
    la.put(latest.ref, ref)
    latest.variance, latest.own, latest.t, latest.drift = variance, own, t, search.drift
    latest.sensor, search.count = number, max(search.count, 2)
    if renew_oldest:
        sightings[_OLDEST] = latest

    # Tripled in σ, since this direction is fused again and the pair's errors recur.
    widening = min(9.0, 0.8 * lost_variance(settings, search) / least)
    cov = la.mat_scale(la.congruent(rot.matrix(rot.quat(f.q)), best_cov), widening)
    return least < math.inf, rot.compose(rot.quat(f.q), best), cov
