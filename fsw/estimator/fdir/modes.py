"""Which filters run: those of `estimator.kind`, or three wide ones.

Wide filters have every state, and differ in their noise. They run while the data contradicts the
scenario, and while there is no gyro.
"""

import math
from typing import Final

from starloop.fsw.estimator.fdir.estimate import Core, Estimate, RunState
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter import ekf, mixing
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.model import dynamics, gyro, states
from starloop.fsw.estimator.model.blocks import ARW, JERK, UNMODELLED
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import clear
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot

# The three wide filters, while there is a gyro.
PLAIN, MORE_CORRELATED, MORE_GYRO_NOISE = range(3)
# Without one, each has this many times the jerk (1σ) of the one before.
_JERK_STEP: Final = 30.0
# A wide filter is expected to stay the right one for so many measurements.
_MEAN_STAY: Final = 2000.0
# When the scenario's filters run again, the bank gives each smaller filter this weight.
_RETURN_WEIGHT: Final = 1e-3


@routine
def reset_to_prior(model: Model, settings: Settings, estimate: Estimate) -> None:
    bank = estimate.bank
    clear(estimate.integrity)
    for watch in estimate.watches:
        clear(watch)
        watch.heard_t = watch.fused_t = -math.inf
    for unit in estimate.units:
        unit.isolated = False
    bank.count, bank.running, bank.wide = settings.count, settings.running, False
    for k in range(bank.running):
        ekf.reset(model, bank.filters[k], settings.sizes[k])
    for k in range(bank.count):
        bank.weights[k] = 1.0 / bank.count
    estimate.motion.coasting = not len(model.gyros)
    configure_filters(model, settings, estimate)


@routine
def configure_filters(model: Model, settings: Settings, estimate: Estimate) -> None:
    """Run the filters, and set the noise levels, that fault detection calls for."""
    bank, integrity = estimate.bank, estimate.integrity
    coasting = estimate.motion.coasting
    if bank.wide != (coasting or integrity.contradicted):
        _replace_filters(model, settings, bank)
    jerk = settings.top_jerk**2 * math.exp(integrity.agility)
    for k in range(bank.running):
        levels = bank.filters[k].levels
        correlated = integrity.contradicted and (coasting or k == MORE_CORRELATED)
        levels[UNMODELLED] = integrity.correlated if correlated else 0.0
        levels[ARW] = integrity.gyro_noise if bank.wide and k == MORE_GYRO_NOISE else 1.0
        levels[JERK] = jerk / _JERK_STEP ** (4.0 - 2.0 * k)


@routine
def switch(core: Core, elapsed: float) -> None:
    """The IMM's step after a measurement, which came `elapsed` after the one before."""
    settings, mixer, bank = core.settings, core.work.mixer, core.estimate.bank
    if bank.wide or settings.mean_stay:
        mixing.set_transition(mixer, 1 / _MEAN_STAY if bank.wide else elapsed / settings.mean_stay)
    else:
        for i in range(3):
            la.put(mixer.transition[i], la.vec(settings.transition[i]))
    if bank.wide or settings.switches:
        mixing.mix(core.model, mixer, bank, bank.wide or settings.mixes_states)


@routine
def begin_coasting(core: Core) -> None:
    """The gyros are out, so let the filters estimate the rate, from the last one that was read."""
    model, estimate = core.model, core.estimate
    motion, bank = estimate.motion, estimate.bank
    rate = dynamics.body_rate(model, banks.reference(bank), motion, False)
    rate_sigma, acceleration_sigma = core.settings.unknown_rate, 0.0
    for k in range(len(core.tracks)):
        track = core.tracks[k]
        index = gyro.seek(track, estimate.state.t)
        if motion.readings[k].share > 0 and index > gyro.oldest(track):
            last = gyro.sample(track, index - 1)
            held_s = estimate.state.t - last.t
            rate_sigma = 2 * la.norm(gyro.held_error(track, last, held_s)) / held_s
            acceleration_sigma = la.norm(la.vec(last.trend)) + track.acceleration
    motion.coasting = True
    configure_filters(model, core.settings, estimate)
    la.put(bank.weights, (1 / 3, 1 / 3, 1 / 3))
    set_motion(model, bank, rate, rate_sigma, acceleration_sigma)


@routine
def end_coasting(model: Model, settings: Settings, estimate: Estimate) -> None:
    set_motion(model, estimate.bank, la.ZERO, 0.0, 0.0)
    estimate.motion.coasting = False
    configure_filters(model, settings, estimate)


@routine
def set_motion(
    model: Model, bank: Bank, rate: la.Vec, rate_sigma: float, acceleration_sigma: float
) -> None:
    at = model.at
    for k in range(bank.running):
        f = bank.filters[k]
        ekf.set_block(f, at.rate, rate, la.mat_scale(la.EYE, rate_sigma**2))
        ekf.set_block(f, at.acceleration, la.ZERO, la.mat_scale(la.EYE, acceleration_sigma**2))


@routine
def restart_from_guard(model: Model, state: RunState, bank: Bank) -> None:
    """Restart the bank's filters from their guard, when an error that they lack made them diverge.

    Only their bias can absorb such an error, so its variance grows by the drift that they showed.
    """
    guard, elapsed = banks.largest(bank), max(state.t - state.guard_restart_t, 1.0)
    error = rot.difference(rot.quat(guard.q), rot.quat(banks.leader(bank).q))
    room, state.guard_restart_t = la.mat_scale(la.EYE, la.dot(error, error) / elapsed), state.t
    for k in range(bank.count):
        f = bank.filters[k]
        ekf.set_attitude(f, rot.quat(guard.q), states.block_cov(guard, 0))
        for g in range(len(model.gyros)):
            ekf.add_noise(f, model.sensors[model.gyros[g]].at.bias, room)


@routine
def _replace_filters(model: Model, settings: Settings, bank: Bank) -> None:
    """Wide filters by the scenario's, or the reverse. Each starts from the best estimate."""
    best, filters = banks.reference(bank), bank.filters
    bank.wide = not bank.wide
    bank.count, bank.running = (3, 3) if bank.wide else (settings.count, settings.running)
    for k in range(bank.running):
        ekf.copy(best, filters[k], best.n)
    for k in range(bank.running):
        ekf.resize(model, filters[k], len(best.cov) if bank.wide else settings.sizes[k])
    for k in range(bank.count):
        bank.weights[k] = 1 / 3 if bank.wide else _RETURN_WEIGHT
    if not bank.wide:
        bank.weights[bank.count - 1] = 1.0 - _RETURN_WEIGHT * (bank.count - 1)
