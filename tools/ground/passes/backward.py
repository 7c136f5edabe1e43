"""The backward pass in information form, and its combination with the forward one (Sedlak).

Its state is the error of the forward estimate. `info` has n rows of Y = P⁻¹ and one of y = P⁻¹x,
and starts at zero as the paper's conclusion advises, so the two passes share nothing.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Array
from starloop.fsw.jit.simd import WIDTH, load, plus_scaled, scaled, store
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec
from starloop.tools.ground.passes.filtering import ForwardPass, padded_zeros
from starloop.tools.ground.passes.forward import (
    CORRECTION,
    COV,
    PHI,
    Outage,
    Pass,
    Restart,
    Step,
    Trace,
    gyro_bias_at,
)
from starloop.tools.ground.passes.steps import BLOCK

# The matrices of the scratch space.
_SCRATCH: Final = 5
# The column of the right-hand side that follows those of the attitude and the bias.
_MEAN: Final = 6
_Three = tuple[int, int, int]


Done = Callable[[float], None]
Outputs = tuple[Floats, Floats, Floats]


def run_passes(forward: ForwardPass) -> Outputs:
    """The outputs' `q`, `bias` and `cov`."""
    forward.run()
    q, bias, cov = map(np.concatenate, zip(*backward_pass(forward, math.inf), strict=True))
    return q, bias, cov


def backward_pass(
    forward: ForwardPass, held: float, done: Done = lambda _: None
) -> Iterator[Outputs]:
    """After the forward one: `q`, `bias` and `cov` for each part that has outputs, in order.

    It keeps the results of the first `held` parts. Of each later one it keeps only its own state,
    and goes over that part again from there.
    """
    line, n = forward.line, forward.n
    traces, tables = forward.trace_space()
    info, scratch = padded_zeros(n, n + 1), padded_zeros(n, _SCRATCH, n)
    runs, total = itertools.count(1), line.parts + max(line.parts - held, 0)

    def through(number: int, with_outputs: bool) -> Outputs:
        first, steps, *_ = line.part(number)
        if not with_outputs:
            steps = steps.copy()
            steps["output"] = -1
        count = int(steps["output"].max()) + 1
        outputs = np.empty((count, 4)), np.empty((count, 3)), np.empty((count, 9))
        for at in reversed(range(0, len(steps), BLOCK)):
            forward.run_block((first + at) // BLOCK, traces, tables)
            data = steps[at : at + BLOCK], forward.restarts.records, forward.outages
            fused = forward.fused[first + at :]
            _run_backward(forward.sweep, *data, fused, traces, tables, info, scratch, *outputs)
        done(next(runs) / total)
        return outputs

    found = []
    for number in reversed(range(line.parts)):
        found.append((info.copy(), through(number, number < held)))
    for number in range(line.parts):
        info[:], outputs = found.pop()
        outputs = outputs if number < held else through(number, True)
        if len(outputs[0]):
            yield outputs


@kernel
def _run_backward(
    sweep: Pass,
    steps: Array[Step],
    restarts: Array[Restart],
    outages: Array[Outage],
    fused: NDArray[np.bool_],
    traces: Array[Trace],
    tables: Floats,
    info: Floats,
    scratch: Floats,
    q: Floats,
    bias: Floats,
    cov: Floats,
) -> None:
    """Take `info` from the last of the traced steps to the first, and write their outputs."""
    model, f, rows = sweep.model, sweep.filter, scratch[0]
    for k in range(len(steps) - 1, -1, -1):
        step, trace, n = steps[k], traces[k], traces[k].size
        if step.output >= 0:
            turn, drift, spread = _combine(n, gyro_bias_at(model, 0), tables[k], info, scratch)
            rot.put_quat(q[step.output], rot.turned(rot.quat(trace.q), turn))
            la.put(bias[step.output], la.add(la.vec(trace.bias), drift))
            la.put_mat(cov[step.output], spread)
        if fused[k]:
            _undo_update(model, n, trace, tables[k], info)
        if step.restart >= 0:
            _undo_restart(model, n, restarts[step.restart], info, rows)
        if step.dt > 0:
            _undo_motion(model, f, step, trace, tables[k], info, rows)
        if trace.size_before < n:
            acceleration_variance = outages[step.outage].acceleration_variance
            _undo_set_rate(model, n, trace.rate_variance, acceleration_variance, info, rows)
        if trace.size_before != n:
            _resize(n, trace.size_before, info)


@routine
def _undo_restart(model: Model, n: int, restart: Restart, info: Floats, rows: Floats) -> None:
    for axis in range(3):
        _add_variance(n, info, rows, axis, restart.variance)
        for k in range(len(model.gyros)):
            _add_variance(n, info, rows, gyro_bias_at(model, k) + axis, restart.bias_variance)
    for axis in range(3):
        _scale_state(n, info, axis, 0.0)
    if model.at.rate < n:
        _undo_set_rate(model, n, restart.rate_variance, restart.acceleration_variance, info, rows)


@routine
def _undo_set_rate(
    model: Model, n: int, variance: float, acceleration_variance: float, info: Floats, rows: Floats
) -> None:
    for axis in range(3):
        rate, acceleration = model.at.rate + axis, model.at.acceleration + axis
        _add_variance(n, info, rows, rate, variance)
        _add_variance(n, info, rows, acceleration, acceleration_variance)
        _scale_state(n, info, rate, 0.0)
        _scale_state(n, info, acceleration, 0.0)


@routine
def _resize(n: int, size: int, info: Floats) -> None:
    """Go from n states to another number. Nothing is known of the new ones."""
    for i in range(size, n):
        _scale_state(n, info, i, 0.0)
    for j in range(info.shape[1]):
        info[size, j], info[n, j] = info[n, j], 0.0


@routine
def _undo_motion(
    model: Model,
    f: states.Filter,
    step: Step,
    trace: Trace,
    table: Floats,
    info: Floats,
    rows: Floats,
) -> None:
    """The parts of the flight filter's `propagate`, in reverse."""
    n, dt = trace.size, step.dt
    for k in range(len(model.gauss_markovs)):
        term = model.gauss_markovs[k]
        gained = -math.expm1(-2 * dt / term.tau) * f.levels[term.level]
        for axis in range(3):
            i, whole = term.at + axis, term.part_of + axis
            along = 1.0, 1.0 if term.part_of else 0.0, 0.0
            _add_noise(n, info, rows, (i, whole, i), along, gained * term.variance[axis])
            _scale_state(n, info, i, math.exp(-dt / term.tau))
            if term.part_of:
                _undo_addition(n, info, whole, i, math.expm1(-dt / term.tau))
    for axis in range(3 if step.outage >= 0 else 0):
        at = axis, model.at.rate + axis, model.at.acceleration + axis
        _undo_acceleration(n, info, rows, at, dt, step.jerk)
    _add_walks(model, f, n, info, rows, 0.5 * dt)
    _add_covariance(n, info, rows, (0, 1, 2), la.mat(trace.noise))
    for c in range(0, n, WIDTH):
        for i in range(3):
            store(rows, i, c, load(table, PHI + i, c))
    _transform(n, info, rows)
    _add_walks(model, f, n, info, rows, 0.5 * dt)


@routine
def _undo_acceleration(
    n: int, info: Floats, rows: Floats, at: _Three, dt: float, jerk: float
) -> None:
    """For the attitude, rate and acceleration about one axis: a white jerk, and the rate's Φ."""
    cov = (
        (dt**4 / 20, dt**3 / 8, dt**2 / 6),
        (dt**3 / 8, dt**2 / 3, dt / 2),
        (dt**2 / 6, dt / 2, 1.0),
    )
    _add_covariance(n, info, rows, at, la.mat_scale(cov, jerk * dt))
    _undo_addition(n, info, at[1], at[2], dt)


@routine
def _undo_addition(n: int, info: Floats, to: int, i: int, factor: float) -> None:
    """Undo a step that adds a multiple of state i to another."""
    for j in range(n):
        info[i, j] += factor * info[to, j]
    for j in range(n + 1):
        info[j, i] += factor * info[j, to]


@routine
def _undo_update(model: Model, n: int, trace: Trace, table: Floats, info: Floats) -> None:
    """Refer to the forward estimate before its correction, and add the measurement."""
    for k in range(len(model.vectors) if trace.reoriented else 0):
        at, axes = model.vectors[k].at, la.mat(model.vectors[k].axes)
        if at >= n:
            break
        angle = la.apply(axes, la.vec(table[CORRECTION]))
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
def _add_walks(
    model: Model, f: states.Filter, n: int, info: Floats, rows: Floats, dt: float
) -> None:
    for k in range(len(model.walks)):
        walk = model.walks[k]
        if walk.at < n:
            _add_variance(n, info, rows, walk.at, walk.density * f.levels[walk.level] * dt)


@routine
def _add_variance(n: int, info: Floats, rows: Floats, i: int, variance: float) -> None:
    _add_noise(n, info, rows, (i, i, i), (1.0, 0.0, 0.0), variance)


@routine
def _add_covariance(n: int, info: Floats, rows: Floats, at: _Three, cov: Mat) -> None:
    """Add noise to three states, as the three parts of its LDLᵀ."""
    for i in range(3):
        pivot = cov[i][i]
        if pivot != 0:
            v = la.scale(cov[i], 1.0 / pivot)
            _add_noise(n, info, rows, at, v, pivot)
            cov = la.mat_add_scaled(cov, la.outer(v, v), -pivot)


@routine
def _add_noise(n: int, info: Floats, rows: Floats, at: _Three, v: Vec, variance: float) -> None:
    """Add noise along v, in the states `at`, by Sherman and Morrison's formula."""
    if variance == 0:
        return
    x, y, z = at
    for c in range(0, n, WIDTH):
        row = plus_scaled(scaled(v[0], load(info, x, c)), v[1], load(info, y, c))
        store(rows, 0, c, plus_scaled(row, v[2], load(info, z, c)))
    gain = -variance / (1.0 + variance * la.dot(v, (rows[0, x], rows[0, y], rows[0, z])))
    rows[1, 0] = la.dot(v, (info[n, x], info[n, y], info[n, z]))
    for c in range(0, n, WIDTH):
        row = scaled(gain, load(rows, 0, c))
        for i in range(n):
            store(info, i, c, plus_scaled(load(info, i, c), rows[0, i], row))
        store(info, n, c, plus_scaled(load(info, n, c), rows[1, 0], row))


@routine
def _scale_state(n: int, info: Floats, i: int, factor: float) -> None:
    """Undo a step that multiplies one state by a factor."""
    for j in range(n):
        info[i, j] *= factor
    for j in range(n + 1):
        info[j, i] *= factor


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
def _combine(
    n: int, bias_at: int, table: Floats, info: Floats, scratch: Floats
) -> tuple[Vec, Vec, Mat]:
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
        for j in range(3):
            right[i, j], right[i, 3 + j] = lower[j, i], lower[bias_at + j, i]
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
        drift = la.add_scaled(drift, la.vec(right[i], 3), right[i, _MEAN] * weight)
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
