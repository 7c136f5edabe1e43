"""The least-squares fit of an attitude and a lens to the spots that have a star."""

import math
from typing import Annotated, Final

from starloop.bus.batch import Floats
from starloop.fsw.camera.lens import RADIUS, SCALE, TERMS, offsets, tangents
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats4, Floats9, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot

# A small turn about the sensor's axes, and the terms of the lens.
STATES: Final = 3 + TERMS


class Fit(Record):
    q: Floats4
    lens: Floats9
    prior: Floats9
    prior_sigma: Annotated[Floats, TERMS]
    cov: Annotated[Floats, STATES, STATES]
    gradient: Annotated[Floats, STATES]
    jacobian: Annotated[Floats, 2, STATES]


NONE: Final = -1


class Match(Record):
    """A spot in the course of a fit."""

    x: float
    y: float
    sigma: float
    crowding: float  # the chance per square pixel that a spot falls here
    star: int  # its row of the catalogue, or NONE
    miss: float  # the square of its distance from that star, in pixels


@routine
def linearise(fit: Fit, x: float, y: float) -> tuple[float, float, float]:
    """A pixel's place in the tangent plane, and the size of a pixel there.

    It also sets the Jacobian of the step from there to a star.
    """
    (px, py), (u, v) = offsets(fit.lens, x, y), tangents(fit.lens, x, y)
    scale, r2, jacobian = fit.lens[SCALE], px * px + py * py, fit.jacobian
    la.put(jacobian[0], (u * v, -1 - u * u, v))
    la.put(jacobian[1], (1 + v * v, -u * v, -u))
    jacobian[0, 3], jacobian[1, 3] = -u / scale, -v / scale
    for k, term in enumerate((r2, r2 * r2, px, py)):
        jacobian[0, 4 + k], jacobian[1, 4 + k] = -scale * px * term, -scale * py * term
    return u, v, scale / fit.lens[RADIUS]


@routine
def improve(fit: Fit, matches: Array[Match], stars: Floats) -> None:
    """One Gauss-Newton step. The covariance and the misses are those from before it."""
    normal, gradient, jacobian = fit.cov, fit.gradient, fit.jacobian
    for i in range(STATES):
        weight = fit.prior_sigma[i - 3] ** -2 if i >= 3 else 0.0
        gradient[i] = weight * (fit.lens[i - 3] - fit.prior[i - 3]) if i >= 3 else 0.0
        for j in range(STATES):
            normal[i, j] = weight if i == j else 0.0
    attitude = rot.matrix(rot.quat(fit.q))
    for k in range(len(matches)):
        match = matches[k]
        if match.star == NONE:
            continue
        u, v, pixel = linearise(fit, match.x, match.y)
        x, y, z = la.apply(attitude, la.vec(stars[match.star]))
        du, dv, weight = x / z - u, y / z - v, (match.sigma * pixel) ** -2
        match.miss = (du * du + dv * dv) / pixel**2
        for i in range(STATES):
            a, b = weight * jacobian[0, i], weight * jacobian[1, i]
            gradient[i] += a * du + b * dv
            for j in range(STATES):
                normal[i, j] += a * jacobian[0, j] + b * jacobian[1, j]
    _invert(normal)
    step = jacobian[0]
    for i in range(STATES):
        step[i] = 0.0
        for j in range(STATES):
            step[i] -= fit.cov[i, j] * gradient[j]
    rot.put_quat(fit.q, rot.turned(rot.quat(fit.q), la.vec(step)))
    for i in range(TERMS):
        fit.lens[i] += step[3 + i]


@routine
def spread(fit: Fit, variance: float) -> tuple[float, float, float]:
    """The xx, xy and yy of the covariance of a star about the pixel that was last linearised."""
    xx, xy, yy, jacobian = variance, 0.0, variance, fit.jacobian
    for i in range(STATES):
        a = b = 0.0
        for j in range(STATES):
            a, b = a + fit.cov[i, j] * jacobian[0, j], b + fit.cov[i, j] * jacobian[1, j]
        xx, xy, yy = xx + jacobian[0, i] * a, xy + jacobian[0, i] * b, yy + jacobian[1, i] * b
    return xx, xy, yy


@routine
def _invert(m: Floats) -> None:
    """Gauss-Jordan in place, for a positive definite matrix."""
    for k in range(STATES):
        pivot, m[k, k] = 1 / m[k, k] if m[k, k] > 0 else math.nan, 1.0
        for j in range(STATES):
            m[k, j] *= pivot
        for i in range(STATES):
            if i != k:
                factor, m[i, k] = m[i, k], 0.0
                for j in range(STATES):
                    m[i, j] -= factor * m[k, j]
