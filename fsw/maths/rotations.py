"""Quaternions [x, y, z, w], composed as attitude matrices are: A(a ⊗ b) = A(a) A(b)."""

import math
from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.jit import routine
from starloop.fsw.maths.linear import (
    EYE,
    Mat,
    Numbers,
    Vec,
    dot,
    mat_add_scaled,
    mat_scale,
    outer,
    scale,
    skew,
)

Quat = tuple[float, float, float, float]

IDENTITY: Final[Quat] = (0.0, 0.0, 0.0, 1.0)


@routine
def quat(array: Numbers) -> Quat:
    return array[0], array[1], array[2], array[3]


@routine
def put_quat(array: Floats, q: Quat) -> None:
    array[0], array[1], array[2], array[3] = q


@routine
def compose(a: Quat, b: Quat) -> Quat:
    """a ⊗ b: first b, then a."""
    return (
        a[3] * b[0] + b[3] * a[0] - a[1] * b[2] + a[2] * b[1],
        a[3] * b[1] + b[3] * a[1] - a[2] * b[0] + a[0] * b[2],
        a[3] * b[2] + b[3] * a[2] - a[0] * b[1] + a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@routine
def conjugate(q: Quat) -> Quat:
    return -q[0], -q[1], -q[2], q[3]


@routine
def normalise(q: Quat) -> Quat:
    k = 1.0 / math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    return q[0] * k, q[1] * k, q[2] * k, q[3] * k


@routine
def canonical(q: Quat) -> Quat:
    """The same one of q and −q, whichever is given."""
    lead = q[3] if q[3] != 0 else q[2] if q[2] != 0 else q[1] if q[1] != 0 else q[0]
    k = math.copysign(1.0, lead)
    return q[0] * k + 0.0, q[1] * k + 0.0, q[2] * k + 0.0, q[3] * k + 0.0


@routine
def from_rotvec(v: Vec) -> Quat:
    """The quaternion of a frame turned by v; its matrix is exp(−[v×])."""
    a2 = dot(v, v)
    if a2 < 1e-3:
        k = 0.5 - a2 * (1 / 48 - a2 * (1 / 3840 - a2 * (1 / 645120)))
        w = 1.0 - a2 * (1 / 8 - a2 * (1 / 384 - a2 * (1 / 46080)))
    else:
        angle = math.sqrt(a2)
        k, w = math.sin(0.5 * angle) / angle, math.cos(0.5 * angle)
    return v[0] * k, v[1] * k, v[2] * k, w


@routine
def to_rotvec(q: Quat) -> Vec:
    """The shorter rotation vector of a unit quaternion."""
    v = q[0], q[1], q[2]
    s2 = dot(v, v)
    if s2 < 1e-5:
        k = 2.0 + s2 * (1 / 3 + s2 * (3 / 20))
    else:
        k = 2.0 * math.atan2(math.sqrt(s2), abs(q[3])) / math.sqrt(s2)
    return scale(v, math.copysign(k, q[3]))


@routine
def turned(q: Quat, v: Vec) -> Quat:
    """The attitude q after a turn by v about its own axes."""
    return normalise(compose(from_rotvec(v), q))


@routine
def difference(a: Quat, b: Quat) -> Vec:
    """The turn that takes attitude b to attitude a."""
    return to_rotvec(compose(a, conjugate(b)))


@routine
def misaligned(mount: Quat, theta: Vec) -> Quat:
    """A mount after Shuster's misalignment θ in body axes: S = exp([[θ]]) S°."""
    return compose(mount, conjugate(from_rotvec(theta)))


@routine
def matrix(q: Quat) -> Mat:
    """A(q), which takes reference components to body components."""
    x, y, z, w = q
    return (
        (x * x - y * y - z * z + w * w, 2 * (x * y + z * w), 2 * (x * z - y * w)),
        (2 * (x * y - z * w), y * y - x * x - z * z + w * w, 2 * (y * z + x * w)),
        (2 * (x * z + y * w), 2 * (y * z - x * w), z * z - x * x - y * y + w * w),
    )


@routine
def from_matrix(a: Mat) -> Quat:
    """Shepperd's method."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = a
    total = xx + yy + zz
    if total >= max(xx, yy, zz):
        q = yz - zy, zx - xz, xy - yx, 1.0 + total
    elif xx >= max(yy, zz):
        q = 1.0 + 2 * xx - total, xy + yx, xz + zx, yz - zy
    elif yy >= zz:
        q = xy + yx, 1.0 + 2 * yy - total, yz + zy, zx - xz
    else:
        q = xz + zx, yz + zy, 1.0 + 2 * zz - total, xy - yx
    return normalise(q)


@routine
def jacobian(v: Vec) -> Mat:
    """J with body rate = J v̇ for the attitude from_rotvec(v): the mean of exp(−s[v×]) on [0, 1].

    This is Sedlak's ψ/Δt (eq. 18), with series where his form cancels.
    """
    a2 = dot(v, v)
    if a2 < 1e-3:
        c1 = 0.5 - a2 * (1 / 24 - a2 * (1 / 720 - a2 * (1 / 40320)))
        c2 = 1 / 6 - a2 * (1 / 120 - a2 * (1 / 5040 - a2 * (1 / 362880)))
    else:
        angle = math.sqrt(a2)
        c1, c2 = (1.0 - math.cos(angle)) / a2, (angle - math.sin(angle)) / (a2 * angle)
    even = mat_add_scaled(mat_scale(EYE, 1.0 - c2 * a2), outer(v, v), c2)
    return mat_add_scaled(even, skew(v), -c1)
