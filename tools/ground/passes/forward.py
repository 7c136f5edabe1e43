"""The forward pass: the flight filter, with a gate that notices when the attitude is lost."""

import math
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.filter.propagation import propagate
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.blocks import JERK
from starloop.fsw.estimator.model.dynamics import (
    MOTION,
    body_rate,
    calibration_variance,
    transition,
)
from starloop.fsw.estimator.model.measurements import degrees_of_freedom, linearise
from starloop.fsw.estimator.model.records import MODEL, QUATERNION
from starloop.fsw.jit import Record, Records, kernel, record_type, routine
from starloop.fsw.jit.block import span, view
from starloop.fsw.jit.simd import WIDTH, load, store
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.tools.ground.passes.coverage import LINEAR_ANGLE
from starloop.tools.ground.passes.parity import linearise_comparison

RESTART: Final = record_type(
    q=(float, 4),
    variance=float,
    bias_variance=float,
    rate=(float, 3),  # these three only while the gyros are out
    rate_variance=float,
    acceleration_variance=float,
)
INNOVATION: Final = record_type(residual=(float, 3), whitened=(float, 3), log_likelihood=float)

GATE: Final = record_type(
    limits=(float, 4),  # of the NIS, by degrees of freedom
    excess=span(float),  # each sensor's factor on them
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
PASS: Final = record_type(
    model=MODEL,
    filter=states.FILTER,
    motion=MOTION,
    gate=GATE,
    size=int,  # the number of states while a gyro gives the rate
)

# What the backward pass needs of a step. The measurement is whitened by its own noise.
TRACE: Final = record_type(
    size_before=int,  # the number of states before the step, and in it
    size=int,
    rate_variance=float,  # with which an outage begins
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
# One sample in 10,000 is taken to be an outlier, which may lie anywhere within about a radian.
_OUTLIER_LOG_DENSITY: Final = math.log(1e-4)


@kernel
def start(passes: Records) -> None:
    ekf.reset(passes[0].model, passes[0].filter, passes[0].size)


@kernel
def run_forward(
    passes: Records,
    steps: Records,
    readings: Records,
    measurements: Records,
    comparisons: Records,
    restarts: Records,
    outages: Records,
    offset: int,
    first: int,
    end: int,
    fused: NDArray[np.bool_],
    innovations: Records,
    covariances: Floats,
    traces: Records,
    tables: Floats,
) -> int:
    """Run from step `first` to `end`, and trace each step if `traces` is not empty.

    Unless it is empty, `covariances` gets that of each whitened innovation with the states.

    The steps, their readings and `fused` are those from number `offset` on. Returns -1, or as soon
    as the attitude is lost, the number of the step at which that began.
    """
    model, f, motion, gate = passes[0].model, passes[0].filter, passes[0].motion, passes[0].gate
    tracing = len(traces) > 0
    for k in range(first, end):
        step, row = steps[k], k - first
        size_before, rate_variance = f.n, 0.0
        if step.outage >= 0 and not motion.coasting:
            rate_variance = begin_coasting(model, f, motion, outages[step.outage])
        elif step.outage < 0 and motion.coasting:
            ekf.resize(model, f, passes[0].size)
        _set_motion(f, motion, step, readings[k])
        if tracing:
            traces[row].size_before, traces[row].size = size_before, f.n
            traces[row].rate_variance = rate_variance
        if step.dt > 0:
            if tracing:
                _trace_motion(model, f, motion, traces[row], tables[row])
            propagate(model, f, motion)
        if step.restart >= 0:
            restart(model, f, restarts[step.restart])
            gate.ceiling = LINEAR_ANGLE**2 + 6 * restarts[step.restart].variance
            gate.trusting, gate.rejections = True, 0
        if step.measurement >= 0:
            innovation, reorient = innovations[step.sample], False
            if step.sensor >= 0:
                if not gate.trusting and la.trace(states.block_cov(f, 0)) > gate.ceiling:
                    return offset + k
                m = measurements[step.measurement]
                linear = linearise(model, f, motion, view(model.sensors)[step.sensor], m)
                innovation.log_likelihood = log_likelihood(ekf.predict(model, f, linear), m)
                limit = gate.limits[degrees_of_freedom(m)] * view(gate.excess)[step.sensor]
                fused[k] = _passes(f, gate, linear, limit, step, offset + k)
                reorient = m.kind != QUATERNION
                if not fused[k] and _is_lost(gate, step.t):
                    return int(gate.first)
            else:
                linear = linearise_comparison(model, f, comparisons[step.measurement])
                ekf.predict(model, f, linear)
                fused[k] = f.nis < gate.limits[3]
            la.put(innovation.residual, linear.residual)
            la.put(innovation.whitened, la.apply(la.mat(f.whitener), linear.residual))
            if fused[k] and tracing:
                _trace_update(model, f, linear, reorient, traces[row], tables[row])
            elif fused[k]:
                ekf.correct(model, f, reorient)
            for i in range(3 if len(covariances) else 0):
                for j in range(covariances.shape[2]):
                    covariances[step.sample, i, j] = view(f.rows)[i, j] if fused[k] else 0.0
        if tracing and step.output >= 0:
            _trace_state(model, f, traces[row], tables[row])
    return -1


@routine
def log_likelihood(predicted: float, m: Record) -> float:
    """A measurement's log density, from what `predict` returns: the normal one or an outlier's.

    The filter pads a direction and a cosine to three numbers, and the padding must not count.
    """
    dof = degrees_of_freedom(m)
    density = predicted - 0.5 * dof * math.log(2 * math.pi)
    if dof < 3:
        density += 0.5 * (3 - dof) * math.log(m.cov[0])
    return density if density > _OUTLIER_LOG_DENSITY else _OUTLIER_LOG_DENSITY


@routine
def gyro_bias_at(model: Record, k: int) -> int:
    """0 if there is no such gyro."""
    return int(view(model.sensors)[view(model.gyros)[k]].at.bias) if k < model.gyros.rows else 0


@routine
def restart(model: Record, f: Record, start: Record) -> None:
    ekf.set_attitude(f, rot.quat(start.q), la.mat_scale(la.EYE, start.variance))
    for k in range(model.gyros.rows):
        ekf.add_noise(f, gyro_bias_at(model, k), la.mat_scale(la.EYE, start.bias_variance))
    if states.has(f, model.at.rate):
        _set_rate(model, f, la.vec(start.rate), start.rate_variance, start.acceleration_variance)


@routine
def begin_coasting(model: Record, f: Record, motion: Record, outage: Record) -> float:
    """Let the filter estimate the rate, from the last one that was read. Returns its variance."""
    rate, variance = body_rate(model, f, motion, False), outage.rate_variance
    for k in range(motion.readings.rows):
        share = view(motion.readings)[k].share
        variance += share * calibration_variance(model, f, k, la.dot(rate, rate), False)
    ekf.resize(model, f, f.cov.rows)
    _set_rate(model, f, rate, variance, outage.acceleration_variance)
    return float(variance)


@routine
def _set_rate(
    model: Record, f: Record, rate: la.Vec, variance: float, acceleration_variance: float
) -> None:
    ekf.set_block(f, model.at.rate, rate, la.mat_scale(la.EYE, variance))
    ekf.set_block(f, model.at.acceleration, la.ZERO, la.mat_scale(la.EYE, acceleration_variance))


@routine
def _set_motion(f: Record, motion: Record, step: Record, readings: Records) -> None:
    motion.dt, motion.coasting, f.levels[JERK] = step.dt, step.outage >= 0, step.jerk
    for k in range(len(readings)):
        view(motion.readings)[k] = readings[k]
    la.put(motion.gap_error_step, la.scale((1.0, 1.0, 1.0), math.sqrt(step.guess)))


@routine
def _is_lost(gate: Record, t: float) -> bool:
    return bool(gate.rejections >= _REJECTIONS_UNTIL_LOST and t - gate.first_t >= gate.lost_after)


@routine
def _passes(
    f: Record, gate: Record, linear: states.Linearised, limit: float, step: Record, k: int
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
    model: Record,
    f: Record,
    linear: states.Linearised,
    reorient: bool,
    trace: Record,
    table: Floats,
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
    la.put(trace.bias, states.value(f, gyro_bias_at(model, 0)))
    for i in range(f.n):
        for c in range(0, f.n, WIDTH):
            store(table, COV + i, c, load(view(f.cov), i, c))
