"""The backward pass in information form, and its combination with the forward one (Sedlak).

Its state is the error of the forward estimate. `info` has n rows of Y = P⁻¹ and one of y = P⁻¹x,
and starts at zero as the paper's conclusion advises, so the two passes share nothing.
"""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator.filter import BIAS
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.jit import Record, Records, kernel, routine
from starloop.fsw.maths.linear import Mat, Vec
from starloop.fsw.maths.simd import WIDTH, load, plus_scaled, scaled, store
from starloop.tools.analysis.smooth.forward import CORRECTION, COV

# The matrices of the scratch space.
SCRATCH: Final = 5
# The column of the right-hand side that follows those of the attitude and the bias.
_MEAN: Final = 6
_AXES: Final = la.EYE


@kernel
def run_backward(
    filters: Records,
    steps: Records,
    restarts: Records,
    fused: NDArray[np.bool_],
    traces: Records,
    tables: Floats,
    info: Floats,
    scratch: Floats,
    q: Floats,
    bias: Floats,
    cov: Floats,
) -> None:
    """Take `info` from the last of the traced steps to the first, and write their outputs."""
    f, rows = filters[0], scratch[0]
    n = f.n
    for k in range(len(steps) - 1, -1, -1):
        step, trace = steps[k], traces[k]
        if step.output >= 0:
            turn, drift, spread = _combine(n, tables[k], info, scratch)
            rot.put_quat(q[step.output], rot.turned(rot.quat(trace.q), turn))
            la.put(bias[step.output], la.add(la.vec(trace.bias), drift))
            la.put_mat(cov[step.output], spread)
        if fused[k]:
            _undo_update(f, trace, tables[k], info)
        if step.restart >= 0:
            restart = restarts[step.restart]
            for axis in range(3):
                _add_noise(n, info, rows, 0, _AXES[axis], restart.variance)
                _add_noise(n, info, rows, BIAS, _AXES[axis], restart.bias_variance)
            _set_attitude_rows(rows, (la.ZERO, la.ZERO, la.ZERO))
            _transform(n, info, rows)
        if step.dt > 0:
            _undo_motion(f, step, trace, info, rows)


@routine
def _undo_motion(f: Record, step: Record, trace: Record, info: Floats, rows: Floats) -> None:
    """The parts of the flight filter's `propagate`, in reverse."""
    n, s, dt, g = f.n, f.scale_at, step.dt, la.mat(trace.g)
    _add_walks(f, info, rows, 0.5 * dt)
    columns = la.transpose(g)
    for axis in range(3):
        white = f.walk[axis] / dt - f.walk[BIAS + axis] * dt / 6
        _add_noise(n, info, rows, 0, columns[axis], white)
        _add_noise(n, info, rows, 0, _AXES[axis], step.guess)
    _set_attitude_rows(rows, la.mat(trace.turn))
    ux, uy, uz = la.vec(trace.regressor)
    for i in range(3):
        x, y, z = g[i]
        la.put(rows[i], g[i], BIAS)
        if n > s:
            la.put(rows[i], (x * ux, y * uy, z * uz), s)
        if n > s + 3:
            la.put(rows[i], (x * uy, x * uz, y * uz), s + 3)
            la.put(rows[i], (y * ux, z * ux, z * uy), s + 6)
    _transform(n, info, rows)
    _add_walks(f, info, rows, 0.5 * dt)


@routine
def _undo_update(f: Record, trace: Record, table: Floats, info: Floats) -> None:
    """Refer to the forward estimate before its correction, and add the measurement."""
    n = f.n
    for at in range(0, f.scale_at if trace.reoriented else 0, 3):
        angle = la.apply(la.mat(f.axes[at // 3]), la.vec(table[CORRECTION]))
        turn = rot.matrix(rot.from_rotvec(angle))
        for i in range(n + 1):
            la.put(info[i], la.apply_transposed(turn, la.vec(info[i], at)), at)
        for j in range(n):
            la.put(info[:, j], la.apply_transposed(turn, la.vec(info[:, j], at)), at)
    for c in range(0, n, WIDTH):
        h0, h1, h2 = load(table, 0, c), load(table, 1, c), load(table, 2, c)
        total = load(info, n, c)
        for i in range(n):
            row = load(info, i, c)
            total = plus_scaled(total, table[CORRECTION, i], row)
            row = plus_scaled(plus_scaled(row, table[0, i], h0), table[1, i], h1)
            store(info, i, c, plus_scaled(row, table[2, i], h2))
        r = la.vec(trace.residual)
        store(
            info, n, c, plus_scaled(plus_scaled(plus_scaled(total, r[0], h0), r[1], h1), r[2], h2)
        )


@routine
def _add_walks(f: Record, info: Floats, rows: Floats, dt: float) -> None:
    for first in range(BIAS, f.n, 3):
        for axis in range(3):
            _add_noise(f.n, info, rows, first, _AXES[axis], f.walk[first + axis] * dt)


@routine
def _add_noise(n: int, info: Floats, rows: Floats, first: int, v: Vec, variance: float) -> None:
    """Add noise along v, in the three states from `first`, by Sherman and Morrison's formula."""
    if variance == 0:
        return
    for c in range(0, n, WIDTH):
        row = plus_scaled(scaled(v[0], load(info, first, c)), v[1], load(info, first + 1, c))
        store(rows, 0, c, plus_scaled(row, v[2], load(info, first + 2, c)))
    gain = -variance / (1.0 + variance * la.dot(v, la.vec(rows[0], first)))
    rows[1, 0] = la.dot(v, la.vec(info[n], first))
    for c in range(0, n, WIDTH):
        row = scaled(gain, load(rows, 0, c))
        for i in range(n):
            store(info, i, c, plus_scaled(load(info, i, c), rows[0, i], row))
        store(info, n, c, plus_scaled(load(info, n, c), rows[1, 0], row))


@routine
def _set_attitude_rows(rows: Floats, block: Mat) -> None:
    for i in range(3):
        for j in range(rows.shape[1]):
            rows[i, j] = 0.0
        la.put(rows[i], block[i])


@routine
def _transform(n: int, info: Floats, rows: Floats) -> None:
    """Y ← ΦᵀYΦ and y ← Φᵀy, where Φ is the identity but for its top three `rows`."""
    for i in range(3):
        rows[i, i] -= 1.0
    for i in range(n + 1):
        a, b, d = la.vec(info[i])
        for c in range(0, n, WIDTH):
            row = plus_scaled(
                plus_scaled(load(info, i, c), a, load(rows, 0, c)), b, load(rows, 1, c)
            )
            store(info, i, c, plus_scaled(row, d, load(rows, 2, c)))
    for c in range(0, n, WIDTH):
        top = load(info, 0, c), load(info, 1, c), load(info, 2, c)
        for i in range(n):
            row = plus_scaled(plus_scaled(load(info, i, c), rows[0, i], top[0]), rows[1, i], top[1])
            store(info, i, c, plus_scaled(row, rows[2, i], top[2]))
    for i in range(n):
        for j in range(i):
            info[i, j] = info[j, i]


@routine
def _combine(n: int, table: Floats, info: Floats, scratch: Floats) -> tuple[Vec, Vec, Mat]:
    """Eqs. 32 and 39: the corrections of the attitude and the bias, and the attitude's covariance.

    With the forward P = UᵀDU, the smoothed covariance is Uᵀ(D⁻¹ + UYUᵀ)⁻¹U. That inverts neither
    P, which is singular if a state is known, nor Y, which is until the data suffices.
    """
    u, lower, product, m, right = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    _factor(n, table, u, lower, right)
    for i in range(n):
        mean = 0.0
        for k in range(i, n):
            mean += lower[k, i] * info[n, k]
        for c in range(0, n, WIDTH):
            row = scaled(lower[i, i], load(info, i, c))
            for k in range(i + 1, n):
                row = plus_scaled(row, lower[k, i], load(info, k, c))
            store(product, i, c, row)
        for c in range(i // WIDTH * WIDTH, n, WIDTH):
            row = scaled(product[i, 0], load(lower, 0, c))
            for k in range(1, n):
                row = plus_scaled(row, product[i, k], load(lower, k, c))
            store(m, i, c, row)
        m[i, i] += right[i, 0]
        for j in range(_MEAN):
            right[i, j] = lower[j, i]
        right[i, _MEAN] = mean

    turn, drift, spread = la.ZERO, la.ZERO, (la.ZERO, la.ZERO, la.ZERO)
    for i in range(n):
        weight = 1.0 / m[i, i]
        for j in range(i + 1, n):
            factor = -m[i, j] * weight
            store(right, j, 0, plus_scaled(load(right, j, 0), factor, load(right, i, 0)))
            for c in range(j // WIDTH * WIDTH, n, WIDTH):
                store(m, j, c, plus_scaled(load(m, j, c), factor, load(m, i, c)))
        attitude = la.vec(right[i])
        turn = la.add_scaled(turn, attitude, right[i, _MEAN] * weight)
        drift = la.add_scaled(drift, la.vec(right[i], BIAS), right[i, _MEAN] * weight)
        spread = la.mat_add_scaled(spread, la.outer(attitude, attitude), weight)
    return turn, drift, spread


@routine
def _factor(n: int, table: Floats, u: Floats, lower: Floats, inverses: Floats) -> None:
    """Put Uᵀ in `lower` and D⁻¹ in the first column of `inverses`. A known state has no row."""
    for i in range(n):
        for c in range(0, n, WIDTH):
            row = load(table, COV + i, c)
            for k in range(i):
                row = plus_scaled(row, -lower[i, k], load(u, k, c))
            store(u, i, c, row)
        free = u[i, i] > 1e-14 * table[COV + i, i]
        inverse = 1.0 / u[i, i] if free else 0.0
        inverses[i, 0] = inverse if free else 1.0
        for j in range(i, n):
            lower[j, i] = u[i, j] * inverse
