"""Several gyros calibrate each other: their mean rates over an epoch must be the same.

The filter turns by their weighted mean, whose noise is independent of these differences.
"""

from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.fdir.estimate import Core
from starloop.fsw.estimator.fdir.redundancy import timing_error
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.model import dynamics, gyro, states
from starloop.fsw.jit import routine
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.linear import Vec

_EPOCH_S: Final = 0.5


@routine
def gather(core: Core) -> None:
    """Add the step in `motion` to the epoch, and fuse the epoch when it is complete."""
    estimate = core.estimate
    integrity, motion, units = estimate.integrity, estimate.motion, estimate.units
    readings, covering, count, first, epoch_s = motion.readings, 0, 0, 0, _EPOCH_S
    for k in range(len(readings) - 1, -1, -1):
        if readings[k].share and not integrity.disputed:
            covering, count, first = covering | 1 << k, count + 1, k
            epoch_s = max(epoch_s, 2 * gyro.sample(core.tracks[k], readings[k].sample).dt)
    kept = 1.0 if covering == integrity.epoch_gyros and integrity.epoch_s else 0.0
    integrity.epoch_gyros, integrity.epoch_s = covering, kept * integrity.epoch_s + motion.dt
    for k in range(len(readings)):
        unit, reading = units[k], readings[k]
        _integrate(unit.angle, kept, la.vec(reading.rate), motion.dt)
        _integrate(unit.steady_angle, kept, la.vec(reading.steady), motion.dt)
        _integrate(unit.speed_up, kept, la.vec(reading.slope), motion.dt)
        _integrate(unit.steady_speed_up, kept, la.vec(reading.steady_slope), motion.dt)
    if integrity.epoch_s < epoch_s * (1 - 1e-6):
        return
    for k in range(first + 1, len(readings)):
        if covering >> k & 1:
            _fuse(core, first, k, count - 1)
    integrity.epoch_s = 0.0


@routine
def _integrate(total: Floats, kept: float, value: Vec, dt: float) -> None:
    la.put(total, la.add_scaled(la.scale(la.vec(total), kept), value, dt))


@routine
def _fuse(core: Core, first: int, second: int, uses: int) -> None:
    """The first gyro is in `uses` comparisons, so its variance is multiplied by that."""
    model, bank, epoch_s = core.model, core.estimate.bank, core.estimate.integrity.epoch_s
    variance = uses * gyro.noise_variance(core.tracks[first], epoch_s)
    variance += gyro.noise_variance(core.tracks[second], epoch_s)
    noise = la.mat_scale(
        la.EYE, variance + timing_error(core.tracks, core.estimate.motion) ** 2 + 1e-24
    )
    for number in range(bank.running):
        f, residual, model.n_terms = bank.filters[number], la.ZERO, 0
        for k, sign in ((first, 1.0), (second, -1.0)):
            unit, per_s = core.estimate.units[k], 1 / epoch_s
            rate = dynamics.on_time(model, f, k, la.vec(unit.angle), la.vec(unit.speed_up))
            residual = la.add_scaled(
                residual, dynamics.gyro_rate(model, f, k, la.scale(rate, per_s)), -sign
            )
            per_bias = la.mat_scale(la.mat(f.gyros[k].to_body), -sign)
            steady, slope = la.vec(unit.steady_angle), la.vec(unit.steady_speed_up)
            dynamics.add_gyro_terms(
                model, f, k, per_bias, la.scale(steady, per_s), la.scale(slope, per_s)
            )
        ekf.predict(model, f, states.Linearised(residual, noise, la.NONE))
        if f.nis < core.settings.limits[3]:
            ekf.correct(model, f, False)
