"""How a filter's states move in time: by the gyros, or by its own rate and acceleration."""

import math

from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.blocks import ARW, RRW
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec


class Reading(Record):
    """What one gyro measured over an interval, in its own axes."""

    share: float  # its weight in the mean rate
    sample: int  # its number in the gyro's track; -1 if there is none
    rate: Floats3
    # The rate without its noise. As a regressor, noise would look like motion and bias the
    # calibration of a gyro at rest.
    steady: Floats3
    slope: Floats3  # of the rate, and of the steady rate
    steady_slope: Floats3
    scatter: float  # the variance of the samples: the scenario's, unless they show far more
    extra_walk: Floats3  # angle random walk along one more direction, if a channel is left out


class Motion(Record):
    """The input of one step in time."""

    dt: float
    coasting: bool  # there is no gyro, so the filter's own rate is used
    readings: Array[Reading]
    # In a gap, where a rate is held: the attitude error (1σ, body axes) that this has caused so
    # far, and what this step adds to it.
    gap_error: Floats3
    gap_error_step: Floats3


@routine
def gyro_rate(model: Model, f: Filter, k: int, reading: Vec) -> Vec:
    """The body rate by gyro k alone."""
    bias = states.value(f, model.sensors[model.gyros[k]].at.bias)
    return la.apply(la.mat(f.gyros[k].to_body), la.sub(reading, bias))


@routine
def body_rate(model: Model, f: Filter, motion: Motion, steady: bool) -> Vec:
    if motion.coasting:
        return states.value(f, model.at.rate)
    rate = mean_rate(model, f, motion, steady)
    if states.has(f, model.at.undeclared_gain):
        rate = la.sub(
            la.apply(undeclared_gain(model, f), rate), states.value(f, model.at.undeclared_drift)
        )
    return rate


@routine
def undeclared_gain(model: Model, f: Filter) -> Mat:
    """From the rate that the gyros give to the body rate: the identity, if the scenario holds."""
    at = model.at.undeclared_gain
    errors = states.value(f, at), states.value(f, at + 3), states.value(f, at + 6)
    return la.mat_add_scaled(la.EYE, errors, 1.0)


@routine
def calibration_variance(model: Model, f: Filter, k: int, speed2: float, prior: bool) -> float:
    """The variance of the worst axis of gyro k, now or before any data, at this rate squared."""
    at, bias, matrix = model.sensors[model.gyros[k]].at, 0.0, 0.0
    for first, size in ((at.bias, 3), (at.scale, 3), (at.misalignment, 6)):
        for i in range(first, min(first + size, f.n)):
            variance = model.prior_variance[i] if prior else f.cov[i, i]
            if first == at.bias:
                bias = max(bias, variance)
            else:
                matrix = max(matrix, variance)
    return bias + matrix * speed2


@routine
def add_gyro_terms(model: Model, f: Filter, k: int, g: Mat, steady: Vec, slope: Vec) -> None:
    """The Jacobian on the states of gyro k, where g is the Jacobian on its bias."""
    gyro = model.sensors[model.gyros[k]]
    states.add_terms(model, gyro.at.bias, g)
    if states.has(f, gyro.at.clock_offset):
        states.add_term(model, gyro.at.clock_offset, la.scale(la.apply(g, slope), -1.0))
    if not states.has(f, gyro.at.scale):
        return
    x, y, z = la.transpose(g)
    u = la.apply(la.mat(gyro.axes), gyro_rate(model, f, k, steady))
    states.add_terms(model, gyro.at.scale, la.product(g, la.diagonal(u)))
    if states.has(f, gyro.at.misalignment):
        xy_xz_yz = la.scale(x, u[1]), la.scale(x, u[2]), la.scale(y, u[2])
        yx_zx_zy = la.scale(y, u[0]), la.scale(z, u[0]), la.scale(z, u[1])
        states.add_terms(model, gyro.at.misalignment, la.transpose(xy_xz_yz))
        states.add_terms(model, gyro.at.misalignment + 3, la.transpose(yx_zx_zy))


@routine
def on_time(model: Model, f: Filter, k: int, rate: Vec, slope: Vec) -> Vec:
    """What gyro k would read if its clock were right, to first order."""
    at = model.sensors[model.gyros[k]].at.clock_offset
    return la.add_scaled(rate, slope, f.x[at])


@routine
def transition(model: Model, f: Filter, motion: Motion) -> tuple[rot.Quat, Mat]:
    """The turn and the attitude's process noise. The rest of its rows of Φ go in `terms`.

    Eqs. 14-17, with the signs corrected and the transition exact for a constant rate.
    """
    dt, readings, model.n_terms = motion.dt, motion.readings, 0
    if motion.coasting:
        return _own_transition(model, f, dt), la.NONE
    rate, gain, noise = la.ZERO, la.EYE, _gap_noise(f, motion)
    for k in range(len(readings)):
        reading = on_time(model, f, k, la.vec(readings[k].rate), la.vec(readings[k].slope))
        rate = la.add_scaled(rate, gyro_rate(model, f, k, reading), readings[k].share)
    if states.has(f, model.at.undeclared_gain):
        gain = undeclared_gain(model, f)
        rate = la.sub(la.apply(gain, rate), states.value(f, model.at.undeclared_drift))
    angle = la.scale(rate, dt)
    per_rate = la.mat_scale(rot.jacobian(angle), dt)
    if states.has(f, model.at.undeclared_gain):
        regressor, columns = significant_rate(model, f, motion), la.transpose(per_rate)
        states.add_terms(model, model.at.undeclared_drift, la.mat_scale(per_rate, -1.0))
        for i in range(3):
            states.add_terms(
                model, model.at.undeclared_gain + 3 * i, la.outer(columns[i], regressor)
            )
        per_rate = la.product(per_rate, gain)

    for k in range(len(readings)):
        r, gyro = readings[k], model.sensors[model.gyros[k]]
        if r.share > 0:
            g = la.mat_scale(la.product(per_rate, la.mat(f.gyros[k].to_body)), -r.share)
            add_gyro_terms(model, f, k, g, la.vec(r.steady), la.vec(r.steady_slope))
            # With half of each walk added before the step and half after, and the term in dt/6,
            # this is the exact discrete noise of a spacecraft at rest.
            white = la.scale(la.vec(gyro.white), f.levels[ARW] / dt)
            white = la.add_scaled(white, la.vec(gyro.bias_walk), -f.levels[RRW] * dt / 6)
            extra = la.apply(g, la.vec(r.extra_walk))
            noise = la.mat_add_scaled(noise, la.congruent(g, la.diagonal(white)), 1.0)
            noise = la.mat_add_scaled(noise, la.outer(extra, extra), 1.0 / dt)
    return rot.from_rotvec(angle), noise


@routine
def mean_rate(model: Model, f: Filter, motion: Motion, steady: bool) -> Vec:
    rate = la.ZERO
    for k in range(len(motion.readings)):
        r = motion.readings[k]
        reading = la.vec(r.steady) if steady else la.vec(r.rate)
        rate = la.add_scaled(rate, gyro_rate(model, f, k, reading), r.share)
    return rate


@routine
def significant_rate(model: Model, f: Filter, motion: Motion) -> Vec:
    """The gyros' rate, or zero if it is within 5σ of their noise."""
    steady, scatter = mean_rate(model, f, motion, True), 0.0
    for reading in motion.readings:
        scatter += reading.share * reading.scatter
    return mean_rate(model, f, motion, False) if la.dot(steady, steady) > 25 * scatter else la.ZERO


@routine
def _own_transition(model: Model, f: Filter, dt: float) -> rot.Quat:
    """The turn at a constant acceleration, with its coning term."""
    rate, acceleration = states.value(f, model.at.rate), states.value(f, model.at.acceleration)
    angle = la.scale(la.add_scaled(rate, acceleration, 0.5 * dt), dt)
    angle = la.add_scaled(angle, la.cross(rate, acceleration), dt**3 / 12)
    per_rate = la.mat_scale(rot.jacobian(angle), dt)
    states.add_terms(model, model.at.rate, per_rate)
    states.add_terms(model, model.at.acceleration, la.mat_scale(per_rate, 0.5 * dt))
    return rot.from_rotvec(angle)


@routine
def _gap_noise(f: Filter, motion: Motion) -> Mat:
    """A held rate has a constant error, so the attitude's σ grows linearly, and not its variance.

    Measurements remove the error so far, so no more of it is left than the attitude's own σ.
    """
    p, old, new = f.cov, la.vec(motion.gap_error), la.vec(motion.gap_error_step)
    if new[0] + new[1] + new[2] == 0:
        return la.NONE
    left = (
        min(old[0], math.sqrt(p[0, 0])),
        min(old[1], math.sqrt(p[1, 1])),
        min(old[2], math.sqrt(p[2, 2])),
    )
    return la.diagonal(la.times(new, la.add_scaled(new, left, 2.0)))
