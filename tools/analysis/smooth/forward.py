"""The forward pass: the flight filter, with a gate that notices when the attitude is lost."""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator import filter as ekf
from starloop.fsw.estimator.dynamics import MOTION, propagate, transition
from starloop.fsw.estimator.measurements import degrees_of_freedom, linearise
from starloop.fsw.estimator.model import MODEL, QUATERNION
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.arena import view
from starloop.fsw.maths.jit import Record, Records, kernel, record_type, routine
from starloop.fsw.maths.simd import WIDTH, load, store

RESTART: Final = record_type(q=(float, 4), variance=float, bias_variance=float)

GATE: Final = record_type(
    limits=(float, 4),  # of the NIS, by degrees of freedom
    lost_after=float,
    ceiling=float,  # the attitude variance beyond which the filter's linearisation fails
    trusting=bool,  # the first measurement after a restart is not gated
    quiet_until=float,
    # The current run of rejections: where it began, and what its latest one says of the attitude.
    rejections=int,
    first=int,
    first_t=float,
    sensor=int,
    error=(float, 3),
)

# All that a pass changes as it goes.
PASS: Final = record_type(model=MODEL, filter=ekf.FILTER, motion=MOTION, gate=GATE)

# What the backward pass needs of a step. The measurement is whitened by its own noise.
TRACE: Final = record_type(
    noise=(float, 9),
    residual=(float, 3),
    reoriented=bool,
    q=(float, 4),
    bias=(float, 3),
)
# Beside it each step has a table: three rows of H, then these. PHI is the attitude's rows of Φ.
CORRECTION: Final = 3
PHI: Final = 4
COV: Final = 7

_REJECTIONS_UNTIL_LOST: Final = 5
_LINEAR_VARIANCE: Final = 0.15**2


@kernel
def start(passes: Records, n: int) -> None:
    ekf.reset(passes[0].model, passes[0].filter, n)


@kernel
def run_forward(
    passes: Records,
    steps: Records,
    measurements: Records,
    restarts: Records,
    fused: NDArray[np.bool_],
    first: int,
    end: int,
    traces: Records,
    tables: Floats,
) -> int:
    """Run from step `first` to `end`, and trace each step if `traces` is not empty.

    Returns -1, or as soon as the attitude is lost, the step at which that began.
    """
    model, f, motion, gate = passes[0].model, passes[0].filter, passes[0].motion, passes[0].gate
    tracing = len(traces) > 0
    for k in range(first, end):
        step, row = steps[k], k - first
        if step.dt > 0:
            _set_motion(motion, step)
            if tracing:
                _trace_motion(model, f, motion, traces[row], tables[row])
            propagate(model, f, motion)
        if step.restart >= 0:
            _restart(model, f, gate, restarts[step.restart])
        if step.sensor >= 0:
            if not gate.trusting and la.trace(ekf.block_cov(f, 0)) > gate.ceiling:
                return k
            m = measurements[step.measurement]
            linear = linearise(model, f, motion, view(model.sensors)[step.sensor], m)
            ekf.predict(model, f, linear)
            fused[k] = _passes(f, gate, linear, gate.limits[degrees_of_freedom(m)], step, k)
            if fused[k] and tracing:
                _trace_update(model, f, linear, m.kind != QUATERNION, traces[row], tables[row])
            elif fused[k]:
                ekf.correct(model, f, m.kind != QUATERNION)
            elif gate.rejections >= _REJECTIONS_UNTIL_LOST and (
                step.t - gate.first_t >= gate.lost_after
            ):
                return int(gate.first)
        if tracing and step.output >= 0:
            _trace_state(model, f, traces[row], tables[row])
    return -1


@routine
def gyro_bias_at(model: Record, k: int) -> int:
    return int(view(model.sensors)[view(model.gyros)[k]].at.bias)


@routine
def _set_motion(motion: Record, step: Record) -> None:
    reading = view(motion.readings)[0]
    motion.dt, reading.share = step.dt, 1.0
    la.put(reading.rate, la.vec(step.rate))
    la.put(reading.steady, la.vec(step.steady))
    la.put(motion.straying, la.scale((1.0, 1.0, 1.0), np.sqrt(step.guess)))


@routine
def _restart(model: Record, f: Record, gate: Record, restart: Record) -> None:
    ekf.set_attitude(f, rot.quat(restart.q), la.mat_scale(la.EYE, restart.variance))
    for k in range(model.gyros.rows):
        ekf.add_noise(f, gyro_bias_at(model, k), la.mat_scale(la.EYE, restart.bias_variance))
    gate.ceiling = _LINEAR_VARIANCE + 6 * restart.variance
    gate.trusting, gate.rejections = True, 0


@routine
def _passes(
    f: Record, gate: Record, linear: ekf.Linearised, limit: float, step: Record, k: int
) -> bool:
    """A run of rejections ends at a good measurement, but only at one that could disprove it.

    A coarse sensor, or one that is blind about the axis in question, vouches for nothing.
    """
    if gate.trusting:
        gate.trusting, gate.quiet_until = False, step.t + gate.lost_after
        return True
    if f.nis < limit:
        if gate.rejections:
            seen = la.apply(la.mat(f.whitener), la.apply(linear.h, la.vec(gate.error)))
            if step.sensor == gate.sensor or la.dot(seen, seen) > limit:
                gate.rejections = 0
        return True
    if step.t >= gate.quiet_until:
        if not gate.rejections:
            gate.first, gate.first_t = k, step.t
        gate.rejections += 1
        gate.sensor = step.sensor
        la.put(gate.error, la.apply_transposed(linear.h, linear.residual))
    return False


@routine
def _trace_motion(model: Record, f: Record, motion: Record, trace: Record, table: Floats) -> None:
    turn, noise = transition(model, f, motion)
    la.put_mat(trace.noise, noise)
    _put_jacobian(model, la.EYE, rot.matrix(turn), table, PHI)


@routine
def _trace_update(
    model: Record, f: Record, linear: ekf.Linearised, reorient: bool, trace: Record, table: Floats
) -> None:
    """Use the measurement, and note it together with the correction that it brought."""
    whiten, x, before = la.whitener(linear.cov), view(f.x), rot.quat(f.q)
    la.put(trace.residual, la.apply(whiten, linear.residual))
    _put_jacobian(model, whiten, linear.h, table, 0)
    for j in range(f.n):
        table[CORRECTION, j] = -x[j]
    ekf.correct(model, f, reorient)
    for j in range(f.n):
        table[CORRECTION, j] += x[j]
    la.put(table[CORRECTION], rot.difference(rot.quat(f.q), before))
    trace.reoriented = reorient


@routine
def _put_jacobian(model: Record, left: la.Mat, own: la.Mat, table: Floats, row: int) -> None:
    """Write out three rows: `left` times the attitude's own columns and the model's terms."""
    block = la.product(left, own)
    for i in range(3):
        for j in range(table.shape[1]):
            table[row + i, j] = 0.0
        la.put(table[row + i], block[i])
    for k in range(model.n_terms):
        term = view(model.terms)[k]
        column = la.apply(left, la.vec(term.column))
        for i in range(3):
            table[row + i, term.at] += column[i]


@routine
def _trace_state(model: Record, f: Record, trace: Record, table: Floats) -> None:
    rot.put_quat(trace.q, rot.quat(f.q))
    la.put(trace.bias, ekf.value(f, gyro_bias_at(model, 0)))
    for i in range(f.n):
        for c in range(0, f.n, WIDTH):
            store(table, COV + i, c, load(view(f.cov), i, c))
