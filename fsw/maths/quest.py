"""QUEST, with TASTE and the inverse covariance (Shuster and Freesland 2005)."""

import math
from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.jit import kernel, routine
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat
from starloop.fsw.maths.rotations import Quat

_NOTHING: Final[Mat] = (la.ZERO, la.ZERO, la.ZERO)
# Directions closer than 0.02 arcsec are parallel.
_PARALLEL_SIN2: Final = 1e-14


@kernel
def quest(obs: Floats, ref: Floats, weights: Floats, n: int) -> tuple[bool, Quat, float, Mat]:
    """Solve Wahba's problem for the first n rows of unit vectors, with weights 1/σ².

    Returns whether there is a solution, q from reference to observed axes, TASTE (eq. 12, from
    the residuals) and the inverse covariance. That is the Hessian tr(ABᵀ)I − ABᵀ rather than
    eq. 50, because only then does its trace carry TASTE as eq. 51 claims.
    """
    b, spread, total = _NOTHING, _NOTHING, 0.0
    obs_sin2 = ref_sin2 = 0.0
    for i in range(n):
        w, v = la.vec(obs[i]), la.vec(ref[i])
        b = la.mat_add_scaled(b, la.outer(w, v), weights[i])
        spread = la.mat_add_scaled(spread, la.outer(w, w), weights[i])
        total += weights[i]
        w, v = la.cross(w, la.vec(obs[0])), la.cross(v, la.vec(ref[0]))
        obs_sin2, ref_sin2 = max(obs_sin2, la.dot(w, w)), max(ref_sin2, la.dot(v, v))
    if not min(obs_sin2, ref_sin2) > _PARALLEL_SIN2:
        return False, rot.IDENTITY, 0.0, _NOTHING

    q = _eigenvector(la.mat_scale(b, 1.0 / total))
    # The eigenvector loses digits in a narrow field or with unequal weights. Gauss-Newton steps
    # on the residuals, with the covariance of eq. 50, restore them.
    cov = la.inverse_spd(_complement(spread))
    taste = 0.0
    for _ in range(30):
        a = rot.matrix(q)
        gradient, taste = la.ZERO, 0.0
        for i in range(n):
            w = la.vec(obs[i])
            residual = la.sub(w, la.apply(a, la.vec(ref[i])))
            gradient = la.add_scaled(gradient, la.cross(residual, w), weights[i])
            taste += weights[i] * la.dot(residual, residual)
        step = la.apply(cov, gradient)
        # That is the step's length in sigmas, squared. NaN ends the loop too.
        if not la.dot(step, gradient) > 1e-10:
            break
        q = rot.turned(q, step)
    if not math.isfinite(taste + cov[2][2]):
        return False, rot.IDENTITY, 0.0, _NOTHING
    hessian = _complement(la.symmetrised(la.product(rot.matrix(q), la.transpose(b))))
    return True, rot.canonical(q), taste, hessian


@routine
def _complement(m: Mat) -> Mat:
    """tr(m) I − m, without the cancellation on the diagonal."""
    return (
        (m[1][1] + m[2][2], -m[0][1], -m[0][2]),
        (-m[1][0], m[0][0] + m[2][2], -m[1][2]),
        (-m[2][0], -m[2][1], m[0][0] + m[1][1]),
    )


@routine
def _eigenvector(b: Mat) -> Quat:
    """The top eigenvector of Davenport's K (eqs. 6-9), for weights that sum to 1.

    Each column of adj(λI − K) is QUEST's quaternion under one of its sequential rotations, so
    the column with the largest diagonal serves at any attitude.
    """
    s = la.trace(b)
    k01, k02, k12 = -b[0][1] - b[1][0], -b[0][2] - b[2][0], -b[1][2] - b[2][1]
    k03, k13, k23 = b[2][1] - b[1][2], b[0][2] - b[2][0], b[1][0] - b[0][1]
    eigenvalue, q = 1.0, rot.IDENTITY
    for _ in range(30):
        k00, k11 = eigenvalue + s - 2 * b[0][0], eigenvalue + s - 2 * b[1][1]
        k22, k33 = eigenvalue + s - 2 * b[2][2], eigenvalue - s
        # The 2×2 minors of the upper and of the lower two rows.
        u01, u02, u03 = k00 * k11 - k01 * k01, k00 * k12 - k01 * k02, k00 * k13 - k01 * k03
        u12, u13, u23 = k01 * k12 - k11 * k02, k01 * k13 - k11 * k03, k02 * k13 - k12 * k03
        l02, l03, l12 = k02 * k23 - k03 * k22, k02 * k33 - k03 * k23, k12 * k23 - k13 * k22
        l13, l23 = k12 * k33 - k13 * k23, k22 * k33 - k23 * k23
        a00, a01 = k11 * l23 - k12 * l13 + k13 * l12, -k01 * l23 + k02 * l13 - k03 * l12
        a02, a03 = k13 * u23 - k23 * u13 + k33 * u12, -k12 * u23 + k22 * u13 - k23 * u12
        a11, a12 = k00 * l23 - k02 * l03 + k03 * l02, -k03 * u23 + k23 * u03 - k33 * u02
        a13, a22 = k02 * u23 - k22 * u03 + k23 * u02, k03 * u13 - k13 * u03 + k33 * u01
        a23, a33 = -k02 * u13 + k12 * u03 - k23 * u01, k02 * u12 - k12 * u02 + k22 * u01
        largest = max(a00, a11, a22, a33)
        if a33 == largest:
            q = a03, a13, a23, a33
        elif a00 == largest:
            q = a00, a01, a02, a03
        elif a11 == largest:
            q = a01, a11, a12, a13
        else:
            q = a02, a12, a22, a23
        # Newton's method on det(λI − K), for as long as that stands clear of rounding.
        determinant = k00 * a00 + k01 * a01 + k02 * a02 + k03 * a03
        if not determinant > 1e-14:
            break
        eigenvalue -= determinant / (a00 + a11 + a22 + a33)
    return rot.normalise(q)
