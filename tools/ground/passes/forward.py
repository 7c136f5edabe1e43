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
    Motion,
    Reading,
    body_rate,
    calibration_variance,
    gyro_rate,
    transition,
)
from starloop.fsw.estimator.model.measurements import degrees_of_freedom, linearise
from starloop.fsw.estimator.model.records import QUATERNION, Measurement, Model
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Record
from starloop.fsw.jit.simd import WIDTH, load, store
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.tools.ground.passes.coverage import LINEAR_ANGLE
from starloop.tools.ground.passes.parity import ComparedGyro, linearise_comparison


class Step(Record):
    """In order: the motion that ends at `t`, a restart, the measurement, the output."""

    t: float
    dt: float
    guess: float  # in a gap of the gyros: the variance per axis that the guessed rate adds
    jerk: float  # in an outage of the gyros: the jerk level
    restart: int  # an index into the restarts, or -1; likewise the others
    outage: int
    sensor: int
    sample: int  # among those of all the sensors, and then the comparisons of gyros
    measurement: int  # in its part; with no sensor, an index into the comparisons or the outages
    output: int  # in its part


class Outage(Record):
    """An outage of all the gyros, with the variances of the motion at its start."""

    begin: float
    end: float
    rate_variance: float
    acceleration_variance: float
    least_jerk: float  # what it takes to join the motions at its two ends
    # The gyro whose sample ends it, or -1, and that sample.
    gyro: int
    reading: Floats3
    reading_dt: float
    reading_variance: float


class Restart(Record):
    q: Floats4
    variance: float
    bias_variance: float
    rate: Floats3  # these three only while the gyros are out
    rate_variance: float
    acceleration_variance: float


class Residual(Record):
    residual: Floats3
    whitened: Floats3
    log_likelihood: float


class Gate(Record):
    limits: Floats4  # of the NIS, by degrees of freedom
    excess: Floats  # each sensor's factor on them
    lost_after: float
    ceiling: float  # the attitude variance beyond which the filter's linearisation fails
    ungated: bool  # the first measurement after a restart is not gated
    quiet_until: float
    # The current run of rejections: where it began, and what its latest one says of the attitude.
    rejections: int
    first: int
    first_t: float
    sensor: int
    error: Floats3


class Pass(Record):
    """All that a pass changes as it goes."""

    model: Model
    filter: states.Filter
    motion: Motion
    gate: Gate
    size: int  # the number of states while a gyro gives the rate


class Trace(Record):
    """What the backward pass needs of a step. The measurement is whitened by its own noise."""

    size_before: int  # the number of states before the step, and in it
    size: int
    rate_variance: float  # with which an outage begins
    noise: Floats9
    residual: Floats3
    reoriented: bool
    q: Floats4
    bias: Floats3


# Beside it each step has a table: three rows of H, then these. PHI is the attitude's rows of Φ.
CORRECTION: Final = 3
PHI: Final = 4
COV: Final = 7

# The `sensor` of the step that measures the rate at the end of an outage.
OUTAGE_END: Final = -2

_REJECTIONS_UNTIL_LOST: Final = 5
# One sample in 10,000 is taken to be an outlier, which may lie anywhere within about a radian.
_OUTLIER_LOG_DENSITY: Final = math.log(1e-4)


@kernel
def start(sweep: Pass) -> None:
    ekf.reset(sweep.model, sweep.filter, sweep.size)


@kernel
def run_forward(
    sweep: Pass,
    steps: Array[Step],
    readings: Array[Array[Reading]],
    measurements: Array[Measurement],
    comparisons: Array[Array[ComparedGyro]],
    restarts: Array[Restart],
    outages: Array[Outage],
    offset: int,
    first: int,
    end: int,
    fused: NDArray[np.bool_],
    innovations: Array[Residual],
    covariances: Floats,
    traces: Array[Trace],
    tables: Floats,
) -> int:
    """Run from step `first` to `end`, and trace each step if `traces` is not empty.

    Unless it is empty, `covariances` gets that of each whitened innovation with the states.

    The steps, their readings and `fused` are those from number `offset` on. Returns -1, or as soon
    as the attitude is lost, the number of the step at which that began.
    """
    model, f, motion, gate = sweep.model, sweep.filter, sweep.motion, sweep.gate
    tracing = len(traces) > 0
    for k in range(first, end):
        step, row = steps[k], k - first
        size_before, rate_variance = f.n, 0.0
        if step.outage >= 0 and not motion.coasting:
            rate_variance = begin_coasting(model, f, motion, outages[step.outage])
        elif step.outage < 0 and motion.coasting:
            ekf.resize(model, f, sweep.size)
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
            gate.ungated, gate.rejections = True, 0
        if step.measurement >= 0:
            innovation, reorient = innovations[step.sample], False
            if step.sensor >= 0:
                if not gate.ungated and la.trace(states.block_cov(f, 0)) > gate.ceiling:
                    return offset + k
                m = measurements[step.measurement]
                linear = linearise(model, f, motion, model.sensors[step.sensor], m)
                innovation.log_likelihood = log_likelihood(ekf.predict(model, f, linear), m)
                limit = gate.limits[degrees_of_freedom(m)] * gate.excess[step.sensor]
                fused[k] = _passes(f, gate, linear, limit, step, offset + k)
                reorient = m.kind != QUATERNION
                if not fused[k] and _is_lost(gate, step.t):
                    return int(gate.first)
            else:
                if step.sensor == OUTAGE_END:
                    linear = _linearise_reading(model, f, outages[step.measurement])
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
                    covariances[step.sample, i, j] = f.rows[i, j] if fused[k] else 0.0
        if tracing and step.output >= 0:
            _trace_state(model, f, traces[row], tables[row])
    return -1


@routine
def log_likelihood(predicted: float, m: Measurement) -> float:
    """A measurement's log density, from what `predict` returns: the normal one or an outlier's.

    The filter pads a direction and a cosine to three numbers, and the padding must not count.
    """
    dof = degrees_of_freedom(m)
    density = predicted - 0.5 * dof * math.log(2 * math.pi)
    if dof < 3:
        density += 0.5 * (3 - dof) * math.log(m.cov[0])
    return density if density > _OUTLIER_LOG_DENSITY else _OUTLIER_LOG_DENSITY


@routine
def gyro_bias_at(model: Model, k: int) -> int:
    """0 if there is no such gyro."""
    return int(model.sensors[model.gyros[k]].at.bias) if k < len(model.gyros) else 0


@routine
def restart(model: Model, f: states.Filter, start: Restart) -> None:
    ekf.set_attitude(f, rot.quat(start.q), la.mat_scale(la.EYE, start.variance))
    for k in range(len(model.gyros)):
        ekf.add_noise(f, gyro_bias_at(model, k), la.mat_scale(la.EYE, start.bias_variance))
    if states.has(f, model.at.rate):
        _set_rate(model, f, la.vec(start.rate), start.rate_variance, start.acceleration_variance)


@routine
def begin_coasting(model: Model, f: states.Filter, motion: Motion, outage: Outage) -> float:
    """Let the filter estimate the rate, from the last one that was read. Returns its variance."""
    rate, variance = body_rate(model, f, motion, False), outage.rate_variance
    for k in range(len(motion.readings)):
        share = motion.readings[k].share
        variance += share * calibration_variance(model, f, k, la.dot(rate, rate), False)
    ekf.resize(model, f, len(f.cov))
    _set_rate(model, f, rate, variance, outage.acceleration_variance)
    return float(variance)


@routine
def _linearise_reading(model: Model, f: states.Filter, outage: Outage) -> states.Linearised:
    """The gyro's first sample after an outage, as a measurement of the filter's own motion."""
    rate, lag = gyro_rate(model, f, outage.gyro, la.vec(outage.reading)), 0.5 * outage.reading_dt
    variance = calibration_variance(model, f, outage.gyro, la.dot(rate, rate), False)
    acceleration, model.n_terms = states.value(f, model.at.acceleration), 0
    states.add_terms(model, model.at.rate, la.EYE)
    states.add_terms(model, model.at.acceleration, la.mat_scale(la.EYE, lag))
    residual = la.sub(rate, la.add_scaled(states.value(f, model.at.rate), acceleration, lag))
    cov = la.mat_scale(la.EYE, variance + outage.reading_variance)
    return states.Linearised(residual, cov, la.NONE)


@routine
def _set_rate(
    model: Model, f: states.Filter, rate: la.Vec, variance: float, acceleration_variance: float
) -> None:
    ekf.set_block(f, model.at.rate, rate, la.mat_scale(la.EYE, variance))
    ekf.set_block(f, model.at.acceleration, la.ZERO, la.mat_scale(la.EYE, acceleration_variance))


@routine
def _set_motion(f: states.Filter, motion: Motion, step: Step, readings: Array[Reading]) -> None:
    motion.dt, motion.coasting, f.levels[JERK] = step.dt, step.outage >= 0, step.jerk
    for k in range(len(readings)):
        motion.readings[k] = readings[k]
    la.put(motion.gap_error_step, la.scale((1.0, 1.0, 1.0), math.sqrt(step.guess)))


@routine
def _is_lost(gate: Gate, t: float) -> bool:
    return bool(gate.rejections >= _REJECTIONS_UNTIL_LOST and t - gate.first_t >= gate.lost_after)


@routine
def _passes(
    f: states.Filter, gate: Gate, linear: states.Linearised, limit: float, step: Step, k: int
) -> bool:
    """A run of rejections ends at a good measurement, if it is sensitive to their error.

    A coarse sensor is not, and nor is one that cannot see a turn about the axis in question.
    """
    if gate.ungated:
        gate.ungated, gate.quiet_until = False, step.t + gate.lost_after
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
def _trace_motion(
    model: Model, f: states.Filter, motion: Motion, trace: Trace, table: Floats
) -> None:
    turn, noise = transition(model, f, motion)
    la.put_mat(trace.noise, noise)
    _put_jacobian(model, la.EYE, rot.matrix(turn), table, PHI)


@routine
def _trace_update(
    model: Model,
    f: states.Filter,
    linear: states.Linearised,
    reorient: bool,
    trace: Trace,
    table: Floats,
) -> None:
    """Use the measurement, and note it together with the correction that it brought."""
    whiten, x, before = la.whitener(linear.cov), f.x, rot.quat(f.q)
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
def _put_jacobian(model: Model, left: la.Mat, own: la.Mat, table: Floats, row: int) -> None:
    """Write out three rows: `left` times the attitude's own columns and the model's terms."""
    block = la.product(left, own)
    for i in range(3):
        for j in range(table.shape[1]):
            table[row + i, j] = 0.0
        la.put(table[row + i], block[i])
    for k in range(model.n_terms):
        term = model.terms[k]
        column = la.apply(left, la.vec(term.column))
        for i in range(3):
            table[row + i, term.at] += column[i]


@routine
def _trace_state(model: Model, f: states.Filter, trace: Trace, table: Floats) -> None:
    rot.put_quat(trace.q, rot.quat(f.q))
    la.put(trace.bias, states.value(f, gyro_bias_at(model, 0)))
    for i in range(f.n):
        for c in range(0, f.n, WIDTH):
            store(table, COV + i, c, load(f.cov, i, c))
