"""One multiplicative EKF, of any size (Lam and Crassidis eqs. 7-17).

The error state is [attitude 3, gyro bias 3, extras, scale factors 3, gyro misalignments 6]. Extras
are sensor misalignments and magnetometer biases. A smaller filter is a leading part of a larger
one, and keeps the states that it lacks at their known values. The true attitude is
turned(q, attitude error).
"""

import math
from typing import Final, NamedTuple

from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.jit import Record, padded_record_type, routine
from starloop.fsw.maths.linear import Mat, Vec
from starloop.fsw.maths.simd import WIDTH, load, plus_scaled, scaled, store

MAX_STATES: Final = 56
BIAS: Final = 3

FILTER: Final = padded_record_type(
    cov=(float, (MAX_STATES, MAX_STATES)),  # zero beyond the first n rows and columns
    rows=(float, (3, MAX_STATES)),  # H P, from `predict` to `correct`
    x=(float, MAX_STATES),  # its first three are always 0
    walk=(float, MAX_STATES),  # each state's noise density; the first three in gyro axes
    q=(float, 4),
    mount=(float, 9),  # body to gyro
    to_body=(float, 9),  # from a gyro reading, less its bias, to the body rate
    axes=(float, (MAX_STATES // 3, 9)),  # body to the axes of each three states before the scale
    residual=(float, 3),
    variance=(float, 3),
    whitener=(float, 9),
    nis=float,
    n=int,
    scale_at=int,
)


class Motion(NamedTuple):
    """A stretch of time with one gyro reading."""

    dt: float
    rate: Vec
    # The reading without its noise. As a regressor, noise would pass for motion and bias the
    # calibration of a gyro at rest.
    steady: Vec
    # When the reading is only a guess: the attitude error (1σ, body axes) that the guess has
    # caused so far, and what this stretch adds to it.
    strayed: Vec
    straying: Vec


class Linearised(NamedTuple):
    """A measurement about a filter's state. An index of 0 means that there is no such state."""

    residual: Vec
    cov: Mat
    h: Mat  # on the attitude error less the sensor's misalignment
    align_at: int
    h_bias: Vec  # the diagonal on the sensor's bias
    bias_at: int


@routine
def recalibrate(f: Record) -> None:
    """Bring `to_body` up to date with the state."""
    x, s = f.x, f.scale_at
    gain = (
        (1.0 + x[s], x[s + 3], x[s + 4]),
        (x[s + 6], 1.0 + x[s + 1], x[s + 5]),
        (x[s + 7], x[s + 8], 1.0 + x[s + 2]),
    )
    la.put_mat(f.to_body, la.product(la.transpose(la.mat(f.mount)), la.inverse(gain)))


@routine
def body_rate(f: Record, reading: Vec) -> Vec:
    return la.apply(la.mat(f.to_body), la.sub(reading, la.vec(f.x, BIAS)))


@routine
def attitude_cov(f: Record) -> Mat:
    return _block(f.cov, 0)


@routine
def transition(f: Record, motion: Motion) -> tuple[rot.Quat, Mat, Vec]:
    """The turn; g, which takes a rate error to an attitude error; and the rate in gyro axes."""
    angle = la.scale(body_rate(f, motion.rate), motion.dt)
    g = la.mat_scale(la.product(rot.jacobian(angle), la.mat(f.to_body)), -motion.dt)
    return rot.from_rotvec(angle), g, la.apply(la.mat(f.mount), body_rate(f, motion.steady))


@routine
def propagate(f: Record, motion: Motion) -> None:
    """Eqs. 14-17, with the signs corrected and the transition exact for a constant rate.

    Only the top three rows of Φ differ from the identity: [turn, g, 0, g D], where D takes the
    calibration errors to a rate error.
    """
    dt, p, n, s = motion.dt, f.cov, f.n, f.scale_at
    step, g, u = transition(f, motion)
    rot.put_quat(f.q, rot.normalise(rot.compose(step, rot.quat(f.q))))
    turn = rot.matrix(step)
    guessed = _guess_variance(p, motion)

    # With half of each walk added before and half after, and the term in dt/6 below, this is the
    # exact discrete noise of a spacecraft at rest.
    _walk(f, 0.5 * dt)
    for c in range(0, n, WIDTH):
        ex, ey, ez = load(p, 3, c), load(p, 4, c), load(p, 5, c)
        if n > s:
            ex = plus_scaled(ex, u[0], load(p, s, c))
            ey = plus_scaled(ey, u[1], load(p, s + 1, c))
            ez = plus_scaled(ez, u[2], load(p, s + 2, c))
        if n > s + 3:
            ex = plus_scaled(plus_scaled(ex, u[1], load(p, s + 3, c)), u[2], load(p, s + 4, c))
            ey = plus_scaled(plus_scaled(ey, u[2], load(p, s + 5, c)), u[0], load(p, s + 6, c))
            ez = plus_scaled(plus_scaled(ez, u[0], load(p, s + 7, c)), u[1], load(p, s + 8, c))
        ax, ay, az = load(p, 0, c), load(p, 1, c), load(p, 2, c)
        for i in range(3):
            a, b = turn[i], g[i]
            row = plus_scaled(plus_scaled(scaled(a[0], ax), a[1], ay), a[2], az)
            store(p, i, c, plus_scaled(plus_scaled(plus_scaled(row, b[0], ex), b[1], ey), b[2], ez))

    white = la.add_scaled(la.scale(la.vec(f.walk), 1.0 / dt), la.vec(f.walk, BIAS), -dt / 6)
    rate_errors = (
        la.add(_rate_error(p, 0, u, n, s), la.times(g[0], white)),
        la.add(_rate_error(p, 1, u, n, s), la.times(g[1], white)),
        la.add(_rate_error(p, 2, u, n, s), la.times(g[2], white)),
    )
    corner = la.product(_block(p, 0), la.transpose(turn))
    corner = la.mat_add_scaled(corner, la.product(rate_errors, la.transpose(g)), 1.0)
    _close_rows(f, 0, la.mat_add_scaled(corner, la.diagonal(guessed), 1.0))
    _walk(f, 0.5 * dt)


@routine
def predict(f: Record, m: Linearised) -> float:
    """Weigh a measurement without using it. Sets `nis`, and returns the log-likelihood."""
    p, rows = f.cov, f.rows
    for c in range(0, f.n, WIDTH):
        ax, ay, az = load(p, 0, c), load(p, 1, c), load(p, 2, c)
        if m.align_at:
            ax = plus_scaled(ax, -1.0, load(p, m.align_at, c))
            ay = plus_scaled(ay, -1.0, load(p, m.align_at + 1, c))
            az = plus_scaled(az, -1.0, load(p, m.align_at + 2, c))
        for i in range(3):
            row = plus_scaled(plus_scaled(scaled(m.h[i][0], ax), m.h[i][1], ay), m.h[i][2], az)
            if m.bias_at:
                row = plus_scaled(row, m.h_bias[i], load(p, m.bias_at + i, c))
            store(rows, i, c, row)

    seen = _block(rows, 0)
    if m.align_at:
        seen = la.mat_add_scaled(seen, _block(rows, m.align_at), -1.0)
    s = la.mat_add_scaled(la.product(seen, la.transpose(m.h)), m.cov, 1.0)
    if m.bias_at:
        s = la.mat_add_scaled(s, la.product(_block(rows, m.bias_at), la.diagonal(m.h_bias)), 1.0)
    w = la.whitener(s)
    z = la.apply(w, m.residual)
    la.put(f.residual, m.residual)
    la.put(f.variance, (s[0][0], s[1][1], s[2][2]))
    la.put_mat(f.whitener, w)
    f.nis = la.dot(z, z)
    return math.log(w[0][0] * w[1][1] * w[2][2]) - 0.5 * la.dot(z, z)


@routine
def correct(f: Record, reorient: bool) -> None:
    """Use the measurement that `predict` has just weighed.

    With V = S^-½ H P the update is P −= VᵀV, which is symmetric to the last bit. `reorient` turns
    the covariance with the correction, as an invariant filter does. Otherwise what a direction
    leaves unobserved would shift, and the next sample of that direction would seem to observe it.
    """
    p, v, w = f.cov, f.rows, la.mat(f.whitener)
    for c in range(0, f.n, WIDTH):
        u0, u1, u2 = load(v, 0, c), load(v, 1, c), load(v, 2, c)
        store(v, 0, c, scaled(w[0][0], u0))
        store(v, 1, c, plus_scaled(scaled(w[1][0], u0), w[1][1], u1))
        store(v, 2, c, plus_scaled(plus_scaled(scaled(w[2][0], u0), w[2][1], u1), w[2][2], u2))
    z = la.apply(w, la.vec(f.residual))
    for i in range(f.n):
        a, b, d = v[0, i], v[1, i], v[2, i]
        f.x[i] += a * z[0] + b * z[1] + d * z[2]
        for c in range(0, f.n, WIDTH):
            row = plus_scaled(plus_scaled(load(p, i, c), -a, load(v, 0, c)), -b, load(v, 1, c))
            store(p, i, c, plus_scaled(row, -d, load(v, 2, c)))
    if reorient:
        for at in range(0, f.scale_at, 3):
            _turn_states(f, at, la.apply(la.mat(f.axes[at // 3]), la.vec(f.x)))
    absorb(f)


@routine
def absorb(f: Record) -> None:
    """Move a correction of `x` into the quaternion and the gyro matrix."""
    rot.put_quat(f.q, rot.turned(rot.quat(f.q), la.vec(f.x)))
    la.put(f.x, la.ZERO)
    if f.n > f.scale_at:
        recalibrate(f)


@routine
def set_attitude(f: Record, q: rot.Quat, cov: Mat) -> None:
    """Replace the attitude by one that owes nothing to the other states."""
    rot.put_quat(f.q, q)
    for j in range(f.n):
        f.cov[0, j] = f.cov[1, j] = f.cov[2, j] = 0.0
    _close_rows(f, 0, cov)


@routine
def _block(p: Record, column: int) -> Mat:
    """Three columns of the top three rows."""
    return (
        (p[0, column], p[0, column + 1], p[0, column + 2]),
        (p[1, column], p[1, column + 1], p[1, column + 2]),
        (p[2, column], p[2, column + 1], p[2, column + 2]),
    )


@routine
def _close_rows(f: Record, at: int, corner: Mat) -> None:
    """Set the own block of three states, and mirror the rest of their rows into their columns."""
    p, m = f.cov, la.symmetrised(corner)
    for j in range(f.n):
        if not at <= j < at + 3:
            p[j, at], p[j, at + 1], p[j, at + 2] = p[at, j], p[at + 1, j], p[at + 2, j]
    for i in range(3):
        p[at + i, at], p[at + i, at + 1], p[at + i, at + 2] = m[i]


@routine
def _turn_states(f: Record, at: int, angle: Vec) -> None:
    p, turn = f.cov, rot.matrix(rot.from_rotvec(angle))
    for j in range(f.n):
        column = p[at, j], p[at + 1, j], p[at + 2, j]
        p[at, j], p[at + 1, j], p[at + 2, j] = la.apply(turn, column)
    corner = la.vec(p[at], at), la.vec(p[at + 1], at), la.vec(p[at + 2], at)
    _close_rows(f, at, la.product(corner, la.transpose(turn)))


@routine
def _rate_error(p: Record, i: int, u: Vec, n: int, s: int) -> Vec:
    """Row i of p times the transposed map from bias and calibration errors to rate error."""
    x, y, z = p[i, 3], p[i, 4], p[i, 5]
    if n > s:
        x, y, z = x + u[0] * p[i, s], y + u[1] * p[i, s + 1], z + u[2] * p[i, s + 2]
    if n > s + 3:
        x += u[1] * p[i, s + 3] + u[2] * p[i, s + 4]
        y += u[2] * p[i, s + 5] + u[0] * p[i, s + 6]
        z += u[0] * p[i, s + 7] + u[1] * p[i, s + 8]
    return x, y, z


@routine
def _walk(f: Record, dt: float) -> None:
    for i in range(BIAS, f.n):
        if f.walk[i] > 0:
            f.cov[i, i] += f.walk[i] * dt


@routine
def _guess_variance(p: Record, motion: Motion) -> Vec:
    """A guessed rate errs the same way all along, so its error grows in σ, not in variance.

    Measurements take out what has built up: no more is left than the attitude's own σ.
    """
    old, new = motion.strayed, motion.straying
    if new[0] + new[1] + new[2] == 0:
        return la.ZERO
    left = (
        min(old[0], math.sqrt(p[0, 0])),
        min(old[1], math.sqrt(p[1, 1])),
        min(old[2], math.sqrt(p[2, 2])),
    )
    return la.times(new, la.add_scaled(new, left, 2.0))
