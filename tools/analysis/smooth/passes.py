"""The smoother on arrays: the two passes, block by block."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.maths.jit import aligned_zeros
from starloop.fsw.maths.simd import WIDTH
from starloop.fsw.units import DEG, TIME_TOLERANCE_S
from starloop.tools.analysis.measurements.samples import Aiding, Rates
from starloop.tools.analysis.smooth.backward import SCRATCH, run_backward
from starloop.tools.analysis.smooth.coverage import fixed
from starloop.tools.analysis.smooth.filtering import BLOCK, ForwardPass, Gyros, Options, checked
from starloop.tools.analysis.smooth.forward import COV, TRACE
from starloop.tools.analysis.smooth.prior import States, last_tier, layout_of
from starloop.tools.analysis.smooth.redundancy import screen_gyros

_FORWARD_SHARE: Final = 0.2
# The filter is linear in a clock offset, so it is run again on corrected time tags, until no
# offset moves by more than its σ or this many seconds.
_MOST_RETIMINGS: Final = 5
_SETTLED_S: Final = 1e-3
_NOTABLE_SHARE: Final = 0.05


@dataclass(frozen=True)
class Smoothed:
    """A row for each of `t`: `q`, the first gyro's `bias`, and `cov` (N, 3, 3) in body axes."""

    t: Floats
    q: Floats
    bias: Floats
    cov: Floats
    valid: NDArray[np.bool_]
    fused: dict[str, NDArray[np.bool_]]
    """Which of each sensor's samples passed the gate."""
    restarts: list[float]
    """The times at which the attitude was lost and found afresh."""
    clock_offsets: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each sensor with a `clock_offset_sigma`: its `t` less the true time, and the 1σ."""
    warnings: list[str] = field(default_factory=list)
    """What was left out and why, and where gyros disagree."""


def smooth_attitude(
    sensors: Mapping[str, Aiding],
    gyro: Gyros,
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

    `gyro` is one gyro, several by name, or None. Every error that has a sigma is estimated: those
    of the samples, and the misalignment of each sensor in `misalignment_sigma`. With 9 `states` the
    gyro's misalignments only count in `cov`, and with 6 its scale factors too. The other options
    are the estimator's, in SI units. `done` is told the fraction that is done.
    """
    gyros, t, sigmas = checked(sensors, gyro), _checked_times(t), misalignment_sigma or {}
    options = Options(15, sigmas, false_alarm, lost_after_s, acceleration)
    layout = layout_of(sensors, list(gyros.values()), sigmas)
    runs = 1 if last_tier(layout, states) == last_tier(layout, 15) else 2
    used, doubts, warnings = screen_gyros(sensors, gyros, options)
    usable = {name: np.ones(len(one.t), bool) for name, one in sensors.items()}
    if not used:
        usable = _fixing(sensors, warnings)
        sensors = {name: one.take(usable[name]) for name, one in sensors.items()}
    options = _retimed(sensors, used, replace(options, doubts=doubts))
    result = _smooth(sensors, used, t, options, lambda part: done(part / runs))
    if runs == 2:
        options = replace(options, states=states)
        result = _judged(_smooth(sensors, used, t, options, lambda p: done((1 + p) / 2)), result)
    if (first := next(iter(gyros), None)) != next(iter(used), None) or not used:
        result.bias[:] = 0.0 if first is None else gyros[first].bias
    valid = result.valid & (np.trace(result.cov, axis1=1, axis2=2) < valid_sigma**2)
    for name, fused in result.fused.items():
        usable[name][usable[name]] = fused
        if np.sum(~fused) > _NOTABLE_SHARE * len(fused):
            warnings.append(
                f"the smoother rejects {1 - fused.mean():.0%} of the samples of {name}; "
                "`starloop align` and `starloop precision` check its mount and its noise"
            )
    return replace(result, valid=valid, fused=usable, warnings=warnings)


def run_passes(
    forward: ForwardPass, done: Callable[[float], None] = lambda _: None
) -> tuple[Floats, Floats, Floats]:
    """The outputs' `q`, `bias` and `cov`."""
    forward.run(lambda part: done(_FORWARD_SHARE * part))
    steps, n = forward.line.steps, forward.n
    traces, tables = np.zeros(BLOCK, TRACE), _padded(n, BLOCK, COV + n)
    count = int(steps["output"].max()) + 1
    outputs = np.empty((count, 4)), np.empty((count, 3)), np.empty((count, 9))
    memory = _padded(n, n + 1), _padded(n, SCRATCH, n)
    for block in reversed(range(forward.blocks)):
        forward.run_block(block, traces, tables)
        rows = slice(block * BLOCK, (block + 1) * BLOCK)
        data = steps[rows], forward.restarts.records, forward.fused[rows], traces, tables
        run_backward(forward.passes, *data, *memory, *outputs)
        done(1 - (1 - _FORWARD_SHARE) * block / forward.blocks)
    return outputs


def forward_covariances(forward: ForwardPass) -> Floats:
    """The filter's own attitude covariance (N, 3, 3) at the outputs."""
    forward.run()
    traces, tables = np.zeros(BLOCK, TRACE), _padded(forward.n, BLOCK, COV + forward.n)
    found = []
    for block in range(forward.blocks):
        forward.run_block(block, traces, tables)
        outputs = forward.line.steps["output"][block * BLOCK : (block + 1) * BLOCK]
        found.append(tables[np.flatnonzero(outputs >= 0), COV : COV + 3, :3])
    return np.concatenate(found)


def _smooth(
    sensors: Mapping[str, Aiding],
    gyros: Mapping[str, Rates],
    t: Floats,
    options: Options,
    done: Callable[[float], None],
) -> Smoothed:
    forward = ForwardPass(sensors, gyros, options, t)
    q, bias, cov = run_passes(forward, done)
    # Each quaternion takes the sign of the one before.
    q[1:] *= np.cumprod(np.where(np.einsum("ij,ij->i", q[1:], q[:-1]) < 0, -1, 1))[:, None]
    valid, end = forward.restarts.sound()[forward.line.steps["output"] >= 0], forward.result()
    return Smoothed(
        t, q, bias, cov.reshape(-1, 3, 3), valid, end.fused, end.restarts, end.clock_offsets
    )


def _fixing(sensors: Mapping[str, Aiding], warnings: list[str]) -> dict[str, NDArray[np.bool_]]:
    """The samples to use without a gyro. About a lone direction, any turn would go unseen."""
    usable = {name: fixed(sensors.values(), one.t) for name, one in sensors.items()}
    if not any(rows.any() for rows in usable.values()):
        raise InputError(
            "the data never fixes all three axes: without a gyro that takes a tracker, or two "
            "directions at once that are not parallel"
        )
    warnings += [
        f"{1 - rows.mean():.0%} of the samples of {name} are left out: without a gyro, one "
        "direction alone does not fix the attitude"
        for name, rows in usable.items()
        if np.sum(~rows) > _NOTABLE_SHARE * len(rows)
    ]
    return usable


def _retimed(
    sensors: Mapping[str, Aiding], gyros: Mapping[str, Rates], options: Options
) -> Options:
    """The options, with a guess of each clock offset that is to be estimated."""
    if not any(one.clock_offset_sigma for one in (*sensors.values(), *gyros.values())):
        return options
    for _ in range(_MOST_RETIMINGS):
        forward, before = ForwardPass(sensors, gyros, options), options.clock_guesses
        forward.run()
        found = forward.result().clock_offsets
        options = replace(options, clock_guesses={name: one[0] for name, one in found.items()})
        moves = ((abs(one[0] - before.get(name, 0.0)), one[1]) for name, one in found.items())
        if all(move < max(sigma, _SETTLED_S) for move, sigma in moves):
            break
    return options


def _judged(small: Smoothed, full: Smoothed) -> Smoothed:
    """An estimate that leaves errors out errs by the full one's error and its distance from it."""
    apart = (Rotation.from_quat(small.q).inv() * Rotation.from_quat(full.q)).as_rotvec()
    cov = full.cov + apart[:, :, None] * apart[:, None, :]
    return replace(small, cov=cov, valid=small.valid & full.valid)


def _checked_times(t: Floats) -> Floats:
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
