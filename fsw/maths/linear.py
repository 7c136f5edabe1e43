"""Three-vectors and 3×3 matrices as tuples, which compile to registers."""

import math
from collections.abc import Sequence
from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.jit import routine

Numbers = Floats | Sequence[float]
Vec = tuple[float, float, float]
Mat = tuple[Vec, Vec, Vec]

ZERO: Final[Vec] = (0.0, 0.0, 0.0)
NONE: Final[Mat] = (ZERO, ZERO, ZERO)
EYE: Final[Mat] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@routine
def vec(array: Numbers, at: int = 0) -> Vec:
    return array[at], array[at + 1], array[at + 2]


@routine
def put(array: Floats, v: Vec, at: int = 0) -> None:
    array[at], array[at + 1], array[at + 2] = v


@routine
def mat(flat: Numbers) -> Mat:
    """Read nine numbers, row by row."""
    return (flat[0], flat[1], flat[2]), (flat[3], flat[4], flat[5]), (flat[6], flat[7], flat[8])


@routine
def put_mat(flat: Floats, m: Mat) -> None:
    flat[0], flat[1], flat[2] = m[0]
    flat[3], flat[4], flat[5] = m[1]
    flat[6], flat[7], flat[8] = m[2]


@routine
def add(a: Vec, b: Vec) -> Vec:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@routine
def sub(a: Vec, b: Vec) -> Vec:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@routine
def scale(a: Vec, k: float) -> Vec:
    return a[0] * k, a[1] * k, a[2] * k


@routine
def add_scaled(a: Vec, b: Vec, k: float) -> Vec:
    return a[0] + b[0] * k, a[1] + b[1] * k, a[2] + b[2] * k


@routine
def times(a: Vec, b: Vec) -> Vec:
    """The product element by element."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@routine
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@routine
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@routine
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@routine
def unit(a: Vec) -> Vec:
    return scale(a, 1.0 / norm(a))


@routine
def angle_between(a: Vec, b: Vec) -> float:
    return math.atan2(norm(cross(a, b)), dot(a, b))


@routine
def apply(m: Mat, v: Vec) -> Vec:
    return dot(m[0], v), dot(m[1], v), dot(m[2], v)


@routine
def apply_transposed(m: Mat, v: Vec) -> Vec:
    return add_scaled(add_scaled(scale(m[0], v[0]), m[1], v[1]), m[2], v[2])


@routine
def transpose(m: Mat) -> Mat:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@routine
def product(a: Mat, b: Mat) -> Mat:
    return apply_transposed(b, a[0]), apply_transposed(b, a[1]), apply_transposed(b, a[2])


@routine
def congruent(a: Mat, m: Mat) -> Mat:
    """A M Aᵀ: the covariance M after the map A."""
    return product(product(a, m), transpose(a))


@routine
def mat_add_scaled(a: Mat, b: Mat, k: float) -> Mat:
    return add_scaled(a[0], b[0], k), add_scaled(a[1], b[1], k), add_scaled(a[2], b[2], k)


@routine
def mat_scale(m: Mat, k: float) -> Mat:
    return scale(m[0], k), scale(m[1], k), scale(m[2], k)


@routine
def diagonal(v: Vec) -> Mat:
    return (v[0], 0.0, 0.0), (0.0, v[1], 0.0), (0.0, 0.0, v[2])


@routine
def outer(a: Vec, b: Vec) -> Mat:
    return scale(b, a[0]), scale(b, a[1]), scale(b, a[2])


@routine
def skew(v: Vec) -> Mat:
    """[v×], so that apply(skew(v), u) = v × u."""
    return (0.0, -v[2], v[1]), (v[2], 0.0, -v[0]), (-v[1], v[0], 0.0)


@routine
def trace(m: Mat) -> float:
    return m[0][0] + m[1][1] + m[2][2]


@routine
def symmetrised(m: Mat) -> Mat:
    xy, xz, yz = 0.5 * (m[0][1] + m[1][0]), 0.5 * (m[0][2] + m[2][0]), 0.5 * (m[1][2] + m[2][1])
    return (m[0][0], xy, xz), (xy, m[1][1], yz), (xz, yz, m[2][2])


@routine
def inverse(m: Mat) -> Mat:
    """By cofactors, for a well-conditioned matrix."""
    columns = cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1])
    return mat_scale(transpose(columns), 1.0 / dot(m[0], columns[0]))


@routine
def whitener(m: Mat) -> Mat:
    """The lower-triangular W with W m Wᵀ = I. W[2][2] is finite only if m is positive definite."""
    w0 = 1.0 / math.sqrt(m[0][0])
    l10, l20 = m[1][0] * w0, m[2][0] * w0
    w1 = 1.0 / math.sqrt(m[1][1] - l10 * l10)
    l21 = (m[2][1] - l20 * l10) * w1
    w2 = 1.0 / math.sqrt(m[2][2] - l20 * l20 - l21 * l21)
    w10 = -l10 * w0 * w1
    return (w0, 0.0, 0.0), (w10, w1, 0.0), (-(l20 * w0 + l21 * w10) * w2, -l21 * w1 * w2, w2)


@routine
def inverse_spd(m: Mat) -> Mat:
    """The inverse of a symmetric matrix; not finite unless it is positive definite."""
    w = whitener(m)
    return symmetrised(product(transpose(w), w))
