"""The algebra of one multiplicative EKF, of any size (Lam and Crassidis eqs. 7-17).

A filter has the first `n` states of its model, and keeps the rest at their known values. It does
not know what they mean: each Jacobian comes as the attitude's 3×3 and the model's `terms`.
"""

import math

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.estimator.model.states import Filter, Linearised, block, block_cov, has
from starloop.fsw.jit import routine
from starloop.fsw.jit.simd import WIDTH, load, plus_scaled, scaled, splat, store
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec


@routine
def reset(model: Model, f: Filter, n: int) -> None:
    """Return to the prior, with n states."""
    f.n = 0
    resize(model, f, n)
    rot.put_quat(f.q, rot.IDENTITY)


@routine
def resize(model: Model, f: Filter, n: int) -> None:
    """Drop the last states, or add more from the prior."""
    p, x, kept = f.cov, f.x, min(f.n, n)
    for i in range(kept, len(x)):
        x[i] = model.prior[i]
    for i in range(n):
        for j in range(kept if i < kept else 0, p.shape[1]):
            p[i, j] = model.prior_variance[i] if i == j else 0.0
    f.n = n
    recalibrate(model, f)


@routine
def copy(source: Filter, target: Filter, n: int) -> None:
    """The estimate, with the covariance of its first n states."""
    p, into = source.cov, target.cov
    for c in range(0, n, WIDTH):
        for i in range(n):
            store(into, i, c, load(p, i, c))
    for j in range(n, min(source.n, into.shape[1])):
        for i in range(n):
            into[i, j] = 0.0
    copy_mean(source, target, n)


@routine
def copy_mean(source: Filter, target: Filter, n: int) -> None:
    x, into = source.x, target.x
    for i in range(len(x)):
        into[i] = x[i]
    for k in range(len(source.gyros)):
        target.gyros[k] = source.gyros[k]
    rot.put_quat(target.q, rot.quat(source.q))
    target.n = n


@routine
def pack(f: Filter, ring: Floats, at: int) -> int:
    """Write the covariance's lower triangle to a ring of floats, and return where it ends.

    A row that does not fit before the end of the ring goes to its start.
    """
    p = f.cov
    for i in range(f.n):
        at = at if at + i + WIDTH <= ring.shape[1] else 0
        for c in range(0, i + 1, WIDTH):
            store(ring, 0, at + c, load(p, i, c))
        at += i + 1
    return at


@routine
def unpack(ring: Floats, at: int, f: Filter) -> None:
    """The reverse, for as many states as the filter has."""
    p = f.cov
    for i in range(f.n):
        store(p, i, (f.n - 1) // WIDTH * WIDTH, splat(0.0))
        at = at if at + i + WIDTH <= ring.shape[1] else 0
        for j in range(i + 1):
            p[i, j] = p[j, i] = ring[0, at + j]
        at += i + 1


@routine
def recalibrate(model: Model, f: Filter) -> None:
    """Bring each gyro's `to_body` up to date with the state."""
    x = f.x
    for k in range(len(model.gyros)):
        gyro = model.sensors[model.gyros[k]]
        s, m = gyro.at.scale, gyro.at.misalignment
        gain = (
            (1.0 + x[s], x[m], x[m + 1]),
            (x[m + 3], 1.0 + x[s + 1], x[m + 2]),
            (x[m + 4], x[m + 5], 1.0 + x[s + 2]),
        )
        to_body = la.product(la.transpose(la.mat(gyro.axes)), la.inverse(gain))
        la.put_mat(f.gyros[k].to_body, to_body)


@routine
def transform(model: Model, f: Filter, turn: Mat, noise: Mat) -> None:
    """P ← Φ P Φᵀ + Q, where Φ differs from the identity only in the attitude's rows."""
    corner = la.mat_add_scaled(_project(model, f, turn), noise, 1.0)
    p, rows = f.cov, f.rows
    for c in range(0, f.n, WIDTH):
        for i in range(3):
            store(p, i, c, load(rows, i, c))
    _close_rows(f, 0, corner)


@routine
def predict(model: Model, f: Filter, m: Linearised) -> float:
    """A measurement's innovation, with no update. Sets `nis`, and returns the log-likelihood."""
    s = la.mat_add_scaled(_project(model, f, m.h), m.cov, 1.0)
    w = la.whitener(s)
    z = la.apply(w, m.residual)
    la.put(f.residual, m.residual)
    la.put(f.variance, (s[0][0], s[1][1], s[2][2]))
    la.put_mat(f.whitener, w)
    f.nis = la.dot(z, z)
    return math.log(w[0][0] * w[1][1] * w[2][2]) - 0.5 * la.dot(z, z)


@routine
def correct(model: Model, f: Filter, reorient: bool) -> None:
    """Update with the measurement that `predict` has just seen.

    With V = S^-½ H P the update is P −= VᵀV, which is symmetric to the last bit. `reorient` turns
    the covariance with the correction, as an invariant filter does. Otherwise what a direction
    leaves unobserved would shift, and the next sample of that direction would seem to observe it.
    """
    p, v, x, w, n = f.cov, f.rows, f.x, la.mat(f.whitener), f.n
    for c in range(0, n, WIDTH):
        u0, u1, u2 = load(v, 0, c), load(v, 1, c), load(v, 2, c)
        store(v, 0, c, scaled(w[0][0], u0))
        store(v, 1, c, plus_scaled(scaled(w[1][0], u0), w[1][1], u1))
        store(v, 2, c, plus_scaled(plus_scaled(scaled(w[2][0], u0), w[2][1], u1), w[2][2], u2))
    z = la.apply(w, la.vec(f.residual))
    for i in range(n):
        x[i] += v[0, i] * z[0] + v[1, i] * z[1] + v[2, i] * z[2]
    for c in range(0, n, WIDTH):
        v0, v1, v2 = load(v, 0, c), load(v, 1, c), load(v, 2, c)
        for i in range(n):
            row = plus_scaled(plus_scaled(load(p, i, c), -v[0, i], v0), -v[1, i], v1)
            store(p, i, c, plus_scaled(row, -v[2, i], v2))
    for k in range(len(model.vectors) if reorient else 0):
        block = model.vectors[k]
        if block.at < n:
            _turn_states(f, block.at, la.apply(la.mat(block.axes), la.vec(x)))
    absorb(model, f)


@routine
def last_correction(f: Filter) -> Vec:
    """The turn of the attitude in the last `correct`."""
    return la.apply_transposed(
        block(f.rows, 0, 0), la.apply(la.mat(f.whitener), la.vec(f.residual))
    )


@routine
def pin(f: Filter, at: int) -> None:
    """Condition on one state's being zero. `absorb` must follow."""
    p, x = f.cov, f.x
    weight = 1.0 / p[at, at] if p[at, at] > 0 else 0.0
    for i in range(f.n):
        if i != at:
            x[i] -= p[i, at] * weight * x[at]
            for j in range(i + 1):
                if j != at:
                    p[i, j] = p[j, i] = p[i, j] - p[i, at] * weight * p[j, at]
    x[at] = 0.0
    for i in range(f.n):
        p[i, at] = p[at, i] = 0.0


@routine
def absorb(model: Model, f: Filter) -> None:
    """Move a correction of `x` into the quaternion and the gyro matrices."""
    x = f.x
    rot.put_quat(f.q, rot.turned(rot.quat(f.q), la.vec(x)))
    la.put(x, la.ZERO)
    if len(model.gyros) and has(f, model.sensors[model.gyros[0]].at.scale):
        recalibrate(model, f)


@routine
def set_block(f: Filter, at: int, mean: Vec, cov: Mat) -> None:
    """Replace a block of three by one that is uncorrelated with the other states."""
    p = f.cov
    la.put(f.x, mean, at)
    for j in range(f.n):
        p[at, j] = p[at + 1, j] = p[at + 2, j] = 0.0
    _close_rows(f, at, cov)


@routine
def set_attitude(f: Filter, q: rot.Quat, cov: Mat) -> None:
    rot.put_quat(f.q, q)
    set_block(f, 0, la.ZERO, cov)


@routine
def add_noise(f: Filter, at: int, cov: Mat) -> None:
    """Add to the covariance of a block of three."""
    _put_block(f.cov, at, la.mat_add_scaled(block_cov(f, at), cov, 1.0))


@routine
def _project(model: Model, f: Filter, h: Mat) -> Mat:
    """Put H P in `rows`, and return H P Hᵀ."""
    p, rows, terms, count = f.cov, f.rows, model.terms, model.n_terms
    for c in range(0, f.n, WIDTH):
        x, y, z = load(p, 0, c), load(p, 1, c), load(p, 2, c)
        r0 = plus_scaled(plus_scaled(scaled(h[0][0], x), h[0][1], y), h[0][2], z)
        r1 = plus_scaled(plus_scaled(scaled(h[1][0], x), h[1][1], y), h[1][2], z)
        r2 = plus_scaled(plus_scaled(scaled(h[2][0], x), h[2][1], y), h[2][2], z)
        for k in range(count):
            row, v = load(p, terms[k].at, c), la.vec(terms[k].column)
            r0, r1 = plus_scaled(r0, v[0], row), plus_scaled(r1, v[1], row)
            r2 = plus_scaled(r2, v[2], row)
        store(rows, 0, c, r0)
        store(rows, 1, c, r1)
        store(rows, 2, c, r2)
    corner = la.product(block(rows, 0, 0), la.transpose(h))
    for k in range(count):
        at = terms[k].at
        seen = rows[0, at], rows[1, at], rows[2, at]
        corner = la.mat_add_scaled(corner, la.outer(seen, la.vec(terms[k].column)), 1.0)
    return corner


@routine
def _put_block(p: Floats, at: int, corner: Mat) -> None:
    m = la.symmetrised(corner)
    p[at, at], p[at, at + 1], p[at, at + 2] = m[0]
    p[at + 1, at], p[at + 1, at + 1], p[at + 1, at + 2] = m[1]
    p[at + 2, at], p[at + 2, at + 1], p[at + 2, at + 2] = m[2]


@routine
def _close_rows(f: Filter, at: int, corner: Mat) -> None:
    """Mirror the rows of three states into their columns, and set their own block."""
    p = f.cov
    for j in range(f.n):
        p[j, at], p[j, at + 1], p[j, at + 2] = p[at, j], p[at + 1, j], p[at + 2, j]
    _put_block(p, at, corner)


@routine
def _turn_states(f: Filter, at: int, angle: Vec) -> None:
    p, turn = f.cov, rot.matrix(rot.from_rotvec(angle))
    for j in range(f.n):
        column = p[at, j], p[at + 1, j], p[at + 2, j]
        p[at, j], p[at + 1, j], p[at + 2, j] = la.apply(turn, column)
    _close_rows(f, at, la.product(block(p, at, at), la.transpose(turn)))
