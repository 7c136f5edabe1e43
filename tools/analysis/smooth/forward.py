"""The forward pass: the flight filter, with a gate that notices when the attitude is lost."""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator import filter as ekf
from starloop.fsw.estimator.measurements import DIRECTION, QUATERNION, linearise
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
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

# What the backward pass needs of a step. The measurement is whitened by its own noise.
TRACE: Final = record_type(
    turn=(float, 9),
    g=(float, 9),
    regressor=(float, 3),
    residual=(float, 3),
    reoriented=bool,
    q=(float, 4),
    bias=(float, 3),
)
# Beside it each step has a table: three rows of H, then these.
CORRECTION: Final = 3
COV: Final = 4

_REJECTIONS_UNTIL_LOST: Final = 5
_LINEAR_VARIANCE: Final = 0.15**2


@kernel
def run_forward(
    filters: Records,
    gates: Records,
    sensors: Records,
    steps: Records,
    measurements: Records,
    restarts: Records,
    fused: NDArray[np.bool_],
    start: int,
    end: int,
    traces: Records,
    tables: Floats,
) -> int:
    """Run from step `start` to `end`, and trace each step if `traces` is not empty.

    Returns -1, or as soon as the attitude is lost, the step at which that began.
    """
    f, gate, tracing = filters[0], gates[0], len(traces) > 0
    for k in range(start, end):
        step, row = steps[k], k - start
        if step.dt > 0:
            guess = la.scale((1.0, 1.0, 1.0), np.sqrt(step.guess))
            motion = ekf.Motion(step.dt, la.vec(step.rate), la.vec(step.steady), la.ZERO, guess)
            if tracing:
                _trace_motion(f, motion, traces[row])
            ekf.propagate(f, motion)
        if step.restart >= 0:
            _restart(f, gate, restarts[step.restart])
        if step.sensor >= 0:
            if not gate.trusting and la.trace(ekf.attitude_cov(f)) > gate.ceiling:
                return k
            m = measurements[step.measurement]
            linear = linearise(f, sensors[step.sensor], m)
            ekf.predict(f, linear)
            fused[k] = _passes(
                f, gate, linear, gate.limits[2 if m.kind == DIRECTION else 3], step, k
            )
            if fused[k] and tracing:
                _trace_update(f, linear, m.kind != QUATERNION, traces[row], tables[row])
            elif fused[k]:
                ekf.correct(f, m.kind != QUATERNION)
            elif gate.rejections >= _REJECTIONS_UNTIL_LOST and (
                step.t - gate.first_t >= gate.lost_after
            ):
                return int(gate.first)
        if tracing and step.output >= 0:
            _trace_state(f, traces[row], tables[row])
    return -1


@routine
def _restart(f: Record, gate: Record, restart: Record) -> None:
    ekf.set_attitude(f, rot.quat(restart.q), la.mat_scale(la.EYE, restart.variance))
    for i in range(ekf.BIAS, ekf.BIAS + 3):
        f.cov[i, i] += restart.bias_variance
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
def _trace_motion(f: Record, motion: ekf.Motion, trace: Record) -> None:
    turn, g, regressor = ekf.transition(f, motion)
    la.put_mat(trace.turn, rot.matrix(turn))
    la.put_mat(trace.g, g)
    la.put(trace.regressor, regressor)


@routine
def _trace_update(
    f: Record, linear: ekf.Linearised, reorient: bool, trace: Record, table: Floats
) -> None:
    """Use the measurement, and note it together with the correction that it brought."""
    whiten = la.whitener(linear.cov)
    h = la.product(whiten, linear.h)
    la.put(trace.residual, la.apply(whiten, linear.residual))
    for i in range(3):
        for j in range(table.shape[1]):
            table[i, j] = 0.0
        la.put(table[i], h[i])
        if linear.align_at:
            la.put(table[i], la.scale(h[i], -1.0), linear.align_at)
        if linear.bias_at:
            la.put(table[i], la.times(whiten[i], linear.h_bias), linear.bias_at)
    before = rot.quat(f.q)
    for j in range(f.n):
        table[CORRECTION, j] = -f.x[j]
    ekf.correct(f, reorient)
    for j in range(f.n):
        table[CORRECTION, j] += f.x[j]
    la.put(table[CORRECTION], rot.difference(rot.quat(f.q), before))
    trace.reoriented = reorient


@routine
def _trace_state(f: Record, trace: Record, table: Floats) -> None:
    rot.put_quat(trace.q, rot.quat(f.q))
    la.put(trace.bias, la.vec(f.x, ekf.BIAS))
    for i in range(f.n):
        for c in range(0, f.n, WIDTH):
            store(table, COV + i, c, load(f.cov, i, c))
