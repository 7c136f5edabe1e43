"""The smoother on arrays: the two passes, block by block."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.maths.jit import Records, aligned_zeros
from starloop.fsw.maths.simd import WIDTH
from starloop.fsw.maths.statistics import chi2_limits
from starloop.fsw.units import DEG, TIME_TOLERANCE_S
from starloop.tools.analysis.measurements.samples import Rates, Samples, check_samples
from starloop.tools.analysis.smooth.backward import SCRATCH, run_backward
from starloop.tools.analysis.smooth.forward import COV, TRACE, run_forward
from starloop.tools.analysis.smooth.prior import States, initial_pass
from starloop.tools.analysis.smooth.restarts import Restarts
from starloop.tools.analysis.smooth.steps import Timeline, timeline

# The forward pass keeps its state once a block and is run again from there, so that the
# covariances of only one block are ever in memory.
_BLOCK: Final = 1024
_FORWARD_SHARE: Final = 0.2


@dataclass(frozen=True)
class Smoothed:
    """A row for each of `t`: `q`, the gyro's `bias`, and `cov` (N, 3, 3) in body axes."""

    t: Floats
    q: Floats
    bias: Floats
    cov: Floats
    valid: NDArray[np.bool_]
    fused: dict[str, NDArray[np.bool_]]
    """Which of each sensor's samples passed the gate."""
    restarts: list[float]
    """The times at which the attitude was lost and found afresh."""


def smooth_attitude(
    sensors: Mapping[str, Samples],
    gyro: Rates,
    t: Floats,
    states: States = 15,
    *,
    misalignment_sigma: Mapping[str, Floats | float] | None = None,
    false_alarm: float = 1e-6,
    lost_after_s: float = 1.0,
    valid_sigma: float = 10 * DEG,
    acceleration: float = 1e-3 * DEG,
    done: Callable[[float], None] = lambda _: None,
) -> Smoothed:
    """The best attitude at the times `t`, from all the data before and after (Sedlak).

    Beside the attitude and the gyro's bias, 9 states hold its scale factors and 15 its whole
    matrix. There are more for each sensor in `misalignment_sigma`, and for a magnetometer that
    has a `bias_sigma`. The other options are the estimator's, in SI units. `done` is told the
    fraction that is done.
    """
    t = _checked(sensors, gyro, t, states)
    passes = initial_pass(sensors, gyro, states, misalignment_sigma or {})
    gates = passes["gate"]
    gates["limits"], gates["lost_after"] = chi2_limits(false_alarm, 3), lost_after_s
    line = timeline(list(sensors.values()), gyro, t, acceleration)
    restarts = Restarts(line, list(sensors.values()), gyro)
    q, bias, cov, fused = run_passes(passes, line, restarts, done)
    valid = restarts.sound()[line.steps["output"] >= 0] & (cov[:, ::4].sum(axis=1) < valid_sigma**2)
    # Each quaternion takes the sign of the one before.
    q[1:] *= np.cumprod(np.where(np.einsum("ij,ij->i", q[1:], q[:-1]) < 0, -1, 1))[:, None]
    by_sensor = {name: fused[places] for name, places in zip(sensors, line.places, strict=True)}
    return Smoothed(t, q, bias, cov.reshape(-1, 3, 3), valid, by_sensor, restarts.times[1:])


def run_passes(
    passes: Records,
    line: Timeline,
    restarts: Restarts,
    done: Callable[[float], None],
) -> tuple[Floats, Floats, Floats, NDArray[np.bool_]]:
    """The outputs' `q`, `bias` and `cov`, and whether each step fused a measurement."""
    steps, n = line.steps, int(passes["filter"]["n"][0])
    fused, blocks = np.zeros(len(steps), bool), -(-len(steps) // _BLOCK)
    traces, tables = np.zeros(_BLOCK, TRACE), _padded(n, _BLOCK, COV + n)
    state, saved = np.asarray(passes.base), list[Records]()

    def forward(block: int, tracing: bool) -> int:
        state[:] = saved[block]
        span = block * _BLOCK, min((block + 1) * _BLOCK, len(steps))
        data = steps, line.measurements, restarts.records, fused
        return run_forward(passes, *data, *span, traces[: tracing * _BLOCK], tables)

    block = 0
    while block < blocks:
        if block == len(saved):
            saved.append(state.copy())
        if (lost := forward(block, tracing=False)) < 0:
            block += 1
            done(_FORWARD_SHARE * block / blocks)
        else:
            block = restarts.add(lost, fused) // _BLOCK
            del saved[block + 1 :]

    count = int(steps["output"].max()) + 1
    outputs = np.empty((count, 4)), np.empty((count, 3)), np.empty((count, 9))
    memory = _padded(n, n + 1), _padded(n, SCRATCH, n)
    for block in reversed(range(blocks)):
        forward(block, tracing=True)
        rows = slice(block * _BLOCK, (block + 1) * _BLOCK)
        data = steps[rows], restarts.records, fused[rows], traces, tables
        run_backward(passes, *data, *memory, *outputs)
        done(1 - (1 - _FORWARD_SHARE) * block / blocks)
    return *outputs, fused


def _checked(sensors: Mapping[str, Samples], gyro: Rates, t: Floats, states: int) -> Floats:
    if states not in (6, 9, 15):
        raise InputError(f"states must be 6, 9 or 15, not {states}")
    for name, samples in sensors.items():
        check_samples(name, samples)
    check_samples("gyro", gyro)
    if not len(gyro.t) or not any(len(samples.t) for samples in sensors.values()):
        raise InputError("the smoother needs samples of a gyro and of an attitude sensor")
    t = np.array(t, float)
    if t.ndim != 1 or not len(t) or not np.isfinite(t).all():
        raise InputError("t must be a list of one time or more")
    if np.any(np.diff(t) <= 10 * TIME_TOLERANCE_S):
        raise InputError("t must increase")
    return t


def _padded(n: int, *shape: int) -> Floats:
    """Zeros with rows of n columns or more, each a whole number of lanes."""
    width = -(-n // WIDTH) * WIDTH
    return aligned_zeros(int(np.prod(shape)) * width, np.dtype(float)).reshape(*shape, width)
