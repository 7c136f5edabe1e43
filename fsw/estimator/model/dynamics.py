"""How a filter's states move in time: by the gyros, or by its own rate and acceleration."""

import math
from typing import Final

from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.blocks import ARW, RRW
from starloop.fsw.jit import Record, record_type, routine
from starloop.fsw.jit.block import span, view
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec

# What one gyro says of a stretch of time, in its own axes.
READING: Final = record_type(
    share=float,  # its weight in the mean rate
    sample=int,  # its number in the gyro's track; -1 if there is none
    rate=(float, 3),
    # The rate without its noise. As a regressor, noise would pass for motion and bias the
    # calibration of a gyro at rest.
    steady=(float, 3),
    slope=(float, 3),  # of the rate, and of the steady rate
    steady_slope=(float, 3),
    scatter=float,  # the variance of the samples: the scenario's, unless they show far more
    extra_walk=(float, 3),  # angle random walk along one more direction, if a channel is left out
)
MOTION: Final = record_type(
    dt=float,
    coasting=bool,  # there is no gyro, so the filter's own rate is used
    readings=span(READING),
    # When the reading is only a guess: the attitude error (1σ, body axes) that the guess has
    # caused so far, and what this stretch adds to it.
    strayed=(float, 3),
    straying=(float, 3),
)


@routine
def gyro_rate(model: Record, f: Record, k: int, reading: Vec) -> Vec:
    """The body rate by gyro k alone."""
    bias = states.value(f, view(model.sensors)[view(model.gyros)[k]].at.bias)
    return la.apply(la.mat(view(f.gyros)[k].to_body), la.sub(reading, bias))


@routine
def body_rate(model: Record, f: Record, motion: Record, steady: bool) -> Vec:
    if motion.coasting:
        return states.value(f, model.at.rate)
    rate = mean_rate(model, f, motion, steady)
    if states.has(f, model.at.stray_gain):
        rate = la.sub(la.apply(stray_gain(model, f), rate), states.value(f, model.at.stray_drift))
    return rate


@routine
def stray_gain(model: Record, f: Record) -> Mat:
    """From the rate that the gyros give to the body rate: the identity, if the scenario holds."""
    at = model.at.stray_gain
    errors = states.value(f, at), states.value(f, at + 3), states.value(f, at + 6)
    return la.mat_add_scaled(la.EYE, errors, 1.0)


@routine
def calibration_variance(model: Record, f: Record, k: int, speed2: float, prior: bool) -> float:
    """The variance of the worst axis of gyro k, now or before any data, at this rate squared."""
    at, bias, matrix = view(model.sensors)[view(model.gyros)[k]].at, 0.0, 0.0
    for first, size in ((at.bias, 3), (at.scale, 3), (at.misalignment, 6)):
        for i in range(first, min(first + size, f.n)):
            variance = view(model.prior_variance)[i] if prior else view(f.cov)[i, i]
            if first == at.bias:
                bias = max(bias, variance)
            else:
                matrix = max(matrix, variance)
    return bias + matrix * speed2


@routine
def add_gyro_terms(model: Record, f: Record, k: int, g: Mat, steady: Vec, slope: Vec) -> None:
    """The Jacobian on the states of gyro k, where g is the Jacobian on its bias."""
    gyro = view(model.sensors)[view(model.gyros)[k]]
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
def on_time(model: Record, f: Record, k: int, rate: Vec, slope: Vec) -> Vec:
    """What gyro k would read if its clock were right, to first order."""
    at = view(model.sensors)[view(model.gyros)[k]].at.clock_offset
    return la.add_scaled(rate, slope, view(f.x)[at])


@routine
def transition(model: Record, f: Record, motion: Record) -> tuple[rot.Quat, Mat]:
    """The turn and the attitude's process noise. The rest of its rows of Φ go in `terms`.

    Eqs. 14-17, with the signs corrected and the transition exact for a constant rate.
    """
    dt, readings, model.n_terms = motion.dt, view(motion.readings), 0
    if motion.coasting:
        return _own_transition(model, f, dt), la.NONE
    rate, gain, noise = la.ZERO, la.EYE, _guess_noise(f, motion)
    for k in range(len(readings)):
        reading = on_time(model, f, k, la.vec(readings[k].rate), la.vec(readings[k].slope))
        rate = la.add_scaled(rate, gyro_rate(model, f, k, reading), readings[k].share)
    if states.has(f, model.at.stray_gain):
        gain = stray_gain(model, f)
        rate = la.sub(la.apply(gain, rate), states.value(f, model.at.stray_drift))
    angle = la.scale(rate, dt)
    per_rate = la.mat_scale(rot.jacobian(angle), dt)
    if states.has(f, model.at.stray_gain):
        regressor, columns = clear_rate(model, f, motion), la.transpose(per_rate)
        states.add_terms(model, model.at.stray_drift, la.mat_scale(per_rate, -1.0))
        for i in range(3):
            states.add_terms(model, model.at.stray_gain + 3 * i, la.outer(columns[i], regressor))
        per_rate = la.product(per_rate, gain)

    for k in range(len(readings)):
        r, gyro = readings[k], view(model.sensors)[view(model.gyros)[k]]
        if r.share > 0:
            g = la.mat_scale(la.product(per_rate, la.mat(view(f.gyros)[k].to_body)), -r.share)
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
def mean_rate(model: Record, f: Record, motion: Record, steady: bool) -> Vec:
    rate = la.ZERO
    for k in range(motion.readings.rows):
        r = view(motion.readings)[k]
        reading = la.vec(r.steady) if steady else la.vec(r.rate)
        rate = la.add_scaled(rate, gyro_rate(model, f, k, reading), r.share)
    return rate


@routine
def clear_rate(model: Record, f: Record, motion: Record) -> Vec:
    """The gyros' rate, or zero if it may be mere noise."""
    steady, scatter = mean_rate(model, f, motion, True), 0.0
    for reading in view(motion.readings):
        scatter += reading.share * reading.scatter
    return mean_rate(model, f, motion, False) if la.dot(steady, steady) > 25 * scatter else la.ZERO


@routine
def _own_transition(model: Record, f: Record, dt: float) -> rot.Quat:
    """The turn at a constant acceleration, with its coning term."""
    rate, acceleration = states.value(f, model.at.rate), states.value(f, model.at.acceleration)
    angle = la.scale(la.add_scaled(rate, acceleration, 0.5 * dt), dt)
    angle = la.add_scaled(angle, la.cross(rate, acceleration), dt**3 / 12)
    per_rate = la.mat_scale(rot.jacobian(angle), dt)
    states.add_terms(model, model.at.rate, per_rate)
    states.add_terms(model, model.at.acceleration, la.mat_scale(per_rate, 0.5 * dt))
    return rot.from_rotvec(angle)


@routine
def _guess_noise(f: Record, motion: Record) -> Mat:
    """A guessed rate errs the same way all along, so its error grows in σ, not in variance.

    Measurements take out what has built up: no more is left than the attitude's own σ.
    """
    p, old, new = view(f.cov), la.vec(motion.strayed), la.vec(motion.straying)
    if new[0] + new[1] + new[2] == 0:
        return la.NONE
    left = (
        min(old[0], math.sqrt(p[0, 0])),
        min(old[1], math.sqrt(p[1, 1])),
        min(old[2], math.sqrt(p[2, 2])),
    )
    return la.diagonal(la.times(new, la.add_scaled(new, left, 2.0)))
