"""The model of each kind of measurement: its residual and its Jacobian."""

import math
from typing import Final

from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.dynamics import Motion, body_rate
from starloop.fsw.estimator.model.records import (
    COSINE,
    DIRECTION,
    QUATERNION,
    VECTOR,
    Measurement,
    Model,
    SensorModel,
)
from starloop.fsw.estimator.model.states import Filter, Linearised
from starloop.fsw.jit import routine
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec
from starloop.fsw.maths.rotations import Quat

_LARGE_ERROR: Final = 0.02
_SMALL_TURN: Final = 0.2


@routine
def degrees_of_freedom(m: Measurement) -> int:
    return 1 if m.kind == COSINE else 2 if m.kind == DIRECTION else 3


@routine
def has_large_errors(sensor: SensorModel, m: Measurement) -> bool:
    """Whether a vector's declared errors are too large for the filter to be linear at first."""
    variance = sensor.bias_variance / la.dot(la.vec(m.ref), la.vec(m.ref)) + sensor.scale_variance
    return m.kind == VECTOR and variance > 3 * _LARGE_ERROR**2


@routine
def mount_of(f: Filter, sensor: SensorModel) -> Quat:
    """The sensor's mount, with the misalignments that this filter has found."""
    mount = _declared_mount(f, sensor)
    if states.has(f, sensor.at.undeclared_mount):
        return rot.misaligned(mount, states.value(f, sensor.at.undeclared_mount))
    return mount


@routine
def to_inertial(f: Filter, sensor: SensorModel) -> Mat:
    """From sensor axes, by this filter's attitude."""
    return la.transpose(rot.matrix(rot.compose(mount_of(f, sensor), rot.quat(f.q))))


@routine
def observed(f: Filter, sensor: SensorModel, m: Measurement) -> Vec:
    """A direction, or a calibrated vector in units of the length of its reference."""
    if m.kind != VECTOR:
        return la.vec(m.value)
    bias = la.add(states.value(f, sensor.at.bias), states.value(f, sensor.at.undeclared_bias))
    return la.times(la.sub(la.vec(m.value), bias), _per_unit(f, sensor, la.norm(la.vec(m.ref))))


@routine
def linearise(
    model: Model, f: Filter, motion: Motion, sensor: SensorModel, m: Measurement
) -> Linearised:
    """A tracker's attitude (Shuster and Freesland), or a direction (Sedlak eqs. 1-6).

    A direction's residual is its angle from the prediction, in the plane across the prediction;
    along it there is nothing, or a vector's error in length. The Jacobian on all but the attitude
    goes in the model's `terms`. `motion` is the last step, whose rate a clock offset needs.
    """
    at, x, q, mount = sensor.at, f.x, rot.quat(f.q), mount_of(f, sensor)
    timed = states.has(f, at.clock_offset) or states.has(f, at.undeclared_clock)
    if timed:
        late = x[at.clock_offset] + x[at.undeclared_clock]
        q = rot.turned(q, la.scale(body_rate(model, f, motion, False), -late))
    expected, sigma = rot.compose(mount, q), la.ZERO
    if sensor.correlated or states.has(f, at.undeclared_correlated):
        sigma = math.sqrt(m.cov[0]), math.sqrt(m.cov[4]), math.sqrt(m.cov[8])
        correlated = la.times(sigma, states.value(f, at.undeclared_correlated))
        for k in range(sensor.correlated):
            correlated = la.add(correlated, states.value(f, at.correlated + 3 * k))
        expected = rot.turned(expected, correlated)

    model.n_terms = 0
    # `per_turn` is the Jacobian on a turn of the sensor about its own axes.
    if m.kind == QUATERNION:
        residual, per_turn = rot.difference(rot.quat(m.value), expected), la.EYE
    else:
        along = la.apply(rot.matrix(expected), la.unit(la.vec(m.ref)))
        residual, per_turn = _against_reference(model, f, sensor, m, along)
    h = la.product(per_turn, rot.matrix(mount))

    if states.has(f, at.theta) or states.has(f, at.undeclared_mount):
        per_theta = la.mat_scale(la.product(per_turn, rot.matrix(_declared_mount(f, sensor))), -1.0)
        if states.has(f, at.theta):
            states.add_terms(model, at.theta, per_theta)
        if states.has(f, at.undeclared_mount):
            turn = la.scale(states.value(f, at.undeclared_mount), -1.0)
            exact = la.product(per_theta, rot.jacobian(turn))
            # The exact one moves with the estimate, so a turn that all mounts share would seem
            # to be observed.
            small = la.norm(turn) < _SMALL_TURN
            states.add_terms(model, at.undeclared_mount, la.mat_scale(h, -1.0) if small else exact)
    if timed:
        per_second = la.apply(
            h, la.sub(la.vec(model.rate_jitter), body_rate(model, f, motion, True))
        )
        for first in (at.clock_offset, at.undeclared_clock):
            if states.has(f, first):
                states.add_term(model, first, per_second)
        if motion.coasting:
            states.add_terms(model, model.at.rate, la.mat_scale(h, -late))
    for k in range(sensor.correlated):
        states.add_terms(model, at.correlated + 3 * k, per_turn)
    if states.has(f, at.undeclared_correlated):
        states.add_terms(model, at.undeclared_correlated, la.product(per_turn, la.diagonal(sigma)))
    return Linearised(residual, la.mat(m.cov), h)


@routine
def _against_reference(
    model: Model, f: Filter, sensor: SensorModel, m: Measurement, along: Vec
) -> tuple[Vec, Mat]:
    """The residual and its Jacobian on a turn, if the reference is expected in that direction."""
    per_turn = la.skew(along)
    if m.kind == COSINE:
        return (m.value[0] - along[2], 0.0, 0.0), (per_turn[2], la.ZERO, la.ZERO)
    seen = observed(f, sensor, m)
    if m.kind == DIRECTION:
        return _arc(along, seen), per_turn
    per_bias = la.diagonal(_per_unit(f, sensor, la.norm(la.vec(m.ref))))
    for first in (sensor.at.bias, sensor.at.undeclared_bias):
        if states.has(f, first):
            states.add_terms(model, first, per_bias)
    if states.has(f, sensor.at.scale):
        per_scale = la.diagonal(la.times(along, _per_unit(f, sensor, 1.0)))
        states.add_terms(model, sensor.at.scale, per_scale)
    if has_large_errors(sensor, m):  # this form is exactly linear in the bias
        return la.sub(seen, along), per_turn
    return la.add_scaled(_arc(along, seen), along, la.norm(seen) - 1.0), per_turn


@routine
def _declared_mount(f: Filter, sensor: SensorModel) -> Quat:
    if sensor.at.theta:
        return rot.misaligned(rot.quat(sensor.mount), states.value(f, sensor.at.theta))
    return rot.quat(sensor.mount)


@routine
def _per_unit(f: Filter, sensor: SensorModel, length: float) -> Vec:
    gain = la.scale(la.add((1.0, 1.0, 1.0), states.value(f, sensor.at.scale)), length)
    return 1.0 / gain[0], 1.0 / gain[1], 1.0 / gain[2]


@routine
def _arc(start: Vec, end: Vec) -> Vec:
    """The great-circle step from a unit vector to the direction of another vector."""
    cos = la.dot(start, end)
    across = la.add_scaled(end, start, -cos)
    sin = la.norm(across)
    if sin == 0:
        return la.ZERO if cos > 0 else (math.pi, 0.0, 0.0)
    return la.scale(across, math.atan2(sin, cos) / sin)
