"""Which filters run: those of `estimator.kind`, or three wide ones.

Wide filters have every state, and differ in their noise. They run while the data contradicts the
scenario, and while there is no gyro.
"""

import math
from typing import Final

from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter import ekf, mixing
from starloop.fsw.estimator.model import dynamics, gyro, states
from starloop.fsw.estimator.model.blocks import ARW, JERK, UNMODELLED
from starloop.fsw.jit import Record, routine
from starloop.fsw.jit.block import view
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot

# The three wide filters, while there is a gyro.
PLAIN, MORE_CORRELATED, MORE_GYRO_NOISE = range(3)
# Without one, each has this many times the jerk (1σ) of the one before.
_JERK_STEP: Final = 30.0
# A wide filter is expected to stay the right one for so many measurements.
_MEAN_STAY: Final = 2000.0
# On its return, the bank gives each smaller filter this weight.
_DOUBTED: Final = 1e-3


@routine
def forget(memory: Record) -> None:
    """Return to the prior."""
    estimate, settings = memory.estimate, memory.settings
    bank, estimate.integrity = estimate.bank, memory.blank.integrity
    for k in range(estimate.watches.rows):
        view(estimate.watches)[k] = memory.blank.watch
    for k in range(estimate.units.rows):
        view(estimate.units)[k].isolated = False
    bank.count, bank.running, bank.wide = settings.count, settings.running, False
    for k in range(bank.running):
        ekf.reset(memory.model, view(bank.filters)[k], settings.sizes[k])
    for k in range(bank.count):
        bank.weights[k] = 1.0 / bank.count
    estimate.motion.coasting = not memory.tracks.rows
    settle(memory)


@routine
def settle(memory: Record) -> None:
    """Run the filters, and set the noise levels, that the state of integrity calls for."""
    bank, integrity = memory.estimate.bank, memory.estimate.integrity
    coasting = memory.estimate.motion.coasting
    if bank.wide != (coasting or integrity.contradicted):
        _replace_filters(memory)
    jerk = memory.settings.top_jerk**2 * math.exp(integrity.agility)
    for k in range(bank.running):
        levels = view(bank.filters)[k].levels
        correlated = integrity.contradicted and (coasting or k == MORE_CORRELATED)
        levels[UNMODELLED] = integrity.correlated if correlated else 0.0
        levels[ARW] = integrity.gyro_noise if bank.wide and k == MORE_GYRO_NOISE else 1.0
        levels[JERK] = jerk / _JERK_STEP ** (4.0 - 2.0 * k)


@routine
def switch(memory: Record, elapsed: float) -> None:
    """The IMM's step after a measurement, which came `elapsed` after the one before."""
    settings, mixer, bank = memory.settings, memory.mixer, memory.estimate.bank
    if bank.wide or settings.mean_stay:
        mixing.set_transition(mixer, 1 / _MEAN_STAY if bank.wide else elapsed / settings.mean_stay)
    else:
        for i in range(3):
            la.put(mixer.transition[i], la.vec(settings.transition[i]))
    if bank.wide or settings.switches:
        mixing.mix(memory.model, mixer, bank, bank.wide or settings.mixes_states)


@routine
def begin_coasting(memory: Record) -> None:
    """The gyros are out, so let the filters estimate the rate, from the last one that was read."""
    model, estimate = memory.model, memory.estimate
    motion, bank = estimate.motion, estimate.bank
    rate = dynamics.body_rate(model, banks.reference(bank), motion, False)
    rate_sigma, acceleration_sigma = memory.settings.unknown_rate, 0.0
    for k in range(memory.tracks.rows):
        track = view(memory.tracks)[k]
        index = gyro.seek(track, estimate.state.t)
        if view(motion.readings)[k].share > 0 and index > gyro.oldest(track):
            last = gyro.sample(track, index - 1)
            held_s = estimate.state.t - last.t
            rate_sigma = 2 * la.norm(gyro.held_error(track, last, held_s)) / held_s
            acceleration_sigma = la.norm(la.vec(last.trend)) + track.acceleration
    motion.coasting = True
    settle(memory)
    la.put(bank.weights, (1 / 3, 1 / 3, 1 / 3))
    set_motion(memory, rate, rate_sigma, acceleration_sigma)


@routine
def end_coasting(memory: Record) -> None:
    set_motion(memory, la.ZERO, 0.0, 0.0)
    memory.estimate.motion.coasting = False
    settle(memory)


@routine
def set_motion(memory: Record, rate: la.Vec, rate_sigma: float, acceleration_sigma: float) -> None:
    at, bank = memory.model.at, memory.estimate.bank
    for k in range(bank.running):
        f = view(bank.filters)[k]
        ekf.set_block(f, at.rate, rate, la.mat_scale(la.EYE, rate_sigma**2))
        ekf.set_block(f, at.acceleration, la.ZERO, la.mat_scale(la.EYE, acceleration_sigma**2))


@routine
def rescue(memory: Record) -> None:
    """Start the bank's filters again from their guard, as the errors that they lack misled them.

    Only their bias can take up such an error, so it is given room for the drift that they showed.
    """
    model, bank, state = memory.model, memory.estimate.bank, memory.estimate.state
    guard, elapsed = banks.largest(bank), max(state.t - state.rescued_t, 1.0)
    error = rot.difference(rot.quat(guard.q), rot.quat(banks.leader(bank).q))
    room, state.rescued_t = la.mat_scale(la.EYE, la.dot(error, error) / elapsed), state.t
    for k in range(bank.count):
        f = view(bank.filters)[k]
        ekf.set_attitude(f, rot.quat(guard.q), states.block_cov(guard, 0))
        for g in range(model.gyros.rows):
            ekf.add_noise(f, view(model.sensors)[view(model.gyros)[g]].at.bias, room)


@routine
def _replace_filters(memory: Record) -> None:
    """Wide filters by the scenario's, or the reverse. Each starts from the best estimate."""
    bank, settings = memory.estimate.bank, memory.settings
    best, filters = banks.reference(bank), view(bank.filters)
    bank.wide = not bank.wide
    bank.count, bank.running = (3, 3) if bank.wide else (settings.count, settings.running)
    for k in range(bank.running):
        ekf.copy(best, filters[k], best.n)
    for k in range(bank.running):
        ekf.resize(memory.model, filters[k], best.cov.rows if bank.wide else settings.sizes[k])
    for k in range(bank.count):
        bank.weights[k] = 1 / 3 if bank.wide else _DOUBTED
    if not bank.wide:
        bank.weights[bank.count - 1] = 1.0 - _DOUBTED * (bank.count - 1)
