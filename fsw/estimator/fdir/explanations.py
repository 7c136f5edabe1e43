"""The explanations of a contradiction, as states that are opened, and closed again.

An open explanation has a variance, sized from the discrepancy that was seen. The filter then weighs
it against the others, and its covariance covers all that the data has not yet ruled out.
"""

import math
from typing import Final

from starloop.fsw.estimator.fdir import modes
from starloop.fsw.estimator.fdir.estimate import Core, Estimate, RunState, Workspace
from starloop.fsw.estimator.fdir.records import (
    CLOCK,
    DRIFT,
    GAIN,
    GYRO_AXES,
    MOUNT,
    VECTOR_BIAS,
    Integrity,
    Watch,
)
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.model import dynamics, gyro, states
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.records import GYRO, Model
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, clear
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec

# The filter stays nearly linear with errors up to this (rad, 1σ).
LINEAR: Final = 0.1
_LIVE_PERIODS: Final = 2.5
# A test that fails after so many quiet measurements is a new anomaly.
NEW_ANOMALY: Final = 128
_LONGEST_CLOCK_S: Final = 0.5
# A disagreement of up to so many σ is taken to be shaped like the noise.
_LIKE_NOISE: Final = 4.0
# The first levels of the filters that try more noise, and the factor by which they grow.
FIRST_GYRO_NOISE: Final = 16.0
_FIRST_CORRELATED: Final = 1.0
_MORE_NOISE: Final = 4.0
_MOST_CORRELATED: Final = 64.0
MOST_NOISE: Final = 1e10


@routine
def is_live(model: Model, state: RunState, sensor: int, last_t: float) -> bool:
    period = model.sensors[sensor].period
    return state.t - last_t < _LIVE_PERIODS * period


@routine
def witnesses(model: Model, watches: Array[Watch]) -> int:
    """How many attitude sensors in good standing have been heard since the start."""
    count = 0
    for k in range(len(model.sensors)):
        count += _is_witness(model, watches, k)
    return count


@routine
def gyro_scatter(tracks: Array[Track], motion: Motion) -> float:
    """How many times the stated variance the gyros' own samples show, if that is far more."""
    ratio = 1.0
    for k in range(len(tracks)):
        track, reading = tracks[k], motion.readings[k]
        if reading.share and track.arw:
            stated = gyro.noise_variance(track, gyro.sample(track, reading.sample).dt)
            ratio = max(ratio, reading.scatter / stated if reading.scatter > 2 * stated else 1.0)
    return ratio


@routine
def seems_correlated(estimate: Estimate) -> bool:
    """Whether correlated errors of a plausible size explain the data best."""
    leads = banks.leading(estimate.bank) == modes.MORE_CORRELATED and not estimate.motion.coasting
    return leads and estimate.integrity.correlated < _MOST_CORRELATED


@routine
def contradict(core: Core, sensor: int) -> None:
    """A test of this sensor has failed. If more noise explained the data best, try still more."""
    integrity, bank = core.estimate.integrity, core.estimate.bank
    if not integrity.contradicted:
        integrity.contradicted, integrity.age = True, 0
        integrity.gyro_noise, integrity.correlated = FIRST_GYRO_NOISE, _FIRST_CORRELATED
        la.put(integrity.mean_weights, (1.0, 0.0, 0.0))
        integrity.gyro_noise = max(
            integrity.gyro_noise, gyro_scatter(core.tracks, core.estimate.motion)
        )
        integrity.quiet = NEW_ANOMALY
    elif not core.estimate.motion.coasting:
        if banks.leading(bank) == modes.MORE_GYRO_NOISE:
            integrity.gyro_noise = min(_MORE_NOISE * integrity.gyro_noise, MOST_NOISE)
        elif seems_correlated(core.estimate):
            integrity.correlated *= _MORE_NOISE
    integrity.anomalies += integrity.quiet >= NEW_ANOMALY
    integrity.trigger, integrity.quiet = sensor, 0
    for k in range(len(core.estimate.watches)):
        clear(core.estimate.watches[k].tests)
    modes.configure_filters(core.model, core.settings, core.estimate)


@routine
def open_gyro(
    model: Model, tracks: Array[Track], estimate: Estimate, sensor: int, size: float, drift: float
) -> None:
    """The gyros may be off by this rate, constant or in proportion, and the attitude by this size.

    At a constant rate the two are the same, so the gain stays closed.
    """
    at, period = model.at, model.sensors[sensor].period
    if estimate.motion.coasting or not drift:
        return
    _open(
        estimate.bank,
        estimate.integrity,
        DRIFT,
        at.undeclared_drift,
        3,
        min(drift, LINEAR / period),
    )
    f = banks.leader(estimate.bank)
    rate = la.norm(dynamics.significant_rate(model, f, estimate.motion))
    watch = estimate.watches[sensor]
    rate = min(rate, la.norm(la.sub(la.vec(watch.rate), la.vec(watch.stepped))))
    if drift < 3 * rate and is_manoeuvring(model, estimate, sensor):
        errors = la.mat_add_scaled(dynamics.undeclared_gain(model, f), la.EYE, -1.0)
        found = math.sqrt(la.trace(la.congruent(errors, la.EYE)))
        # Given room, the gain of a noisy gyro would shrink to hide the noise.
        room = 10 * found if found else 1.0 if gyro_scatter(tracks, estimate.motion) == 1 else 0.01
        sigma = max(min(3 * drift / rate, room), found)
        _open(
            estimate.bank,
            estimate.integrity,
            GAIN,
            at.undeclared_gain,
            9,
            min(sigma, 1.0, LINEAR / (rate * period)),
        )
    loosen(estimate.bank, la.mat_scale(la.EYE, min(size, LINEAR) ** 2))


@routine
def open_clocks(model: Model, estimate: Estimate, sensor: int, size: float, change: float) -> None:
    """Time tags may be off. That shows only by a change of the rate."""
    rate = steady_rate(model, estimate.bank, estimate.motion)
    if estimate.motion.coasting:
        f = banks.leader(estimate.bank)
        noise = la.trace(states.block_cov(f, model.at.rate))
        change = (
            change if witnesses(model, estimate.watches) > 1 and change**2 > 1000 * noise else 0.0
        )
    elif change < 0.1 * la.norm(rate):
        change = 0.0
    if size >= change * _LONGEST_CLOCK_S:
        return
    sigma = min(3 * size / change, _LONGEST_CLOCK_S, LINEAR / la.norm(rate))
    for k in range(len(model.sensors)):
        if _is_party(model, estimate.watches, k, sensor, size) and not _has_clock(
            model, estimate.bank, estimate.watches, k
        ):
            _open(
                estimate.bank,
                estimate.integrity,
                CLOCK,
                model.sensors[k].at.undeclared_clock,
                1,
                sigma,
            )
    if estimate.integrity.open >> CLOCK & 1:  # the estimate has been following those tags
        loosen(estimate.bank, la.mat_scale(la.outer(rate, rate), 9 * sigma**2))


@routine
def _has_clock(model: Model, bank: Bank, watches: Array[Watch], number: int) -> bool:
    """Whether a declared clock offset, still within its prior, already does the same job."""
    at = model.sensors[number].at.clock_offset
    if not at and len(model.gyros) and witnesses(model, watches) < 2:
        at = model.sensors[model.gyros[0]].at.clock_offset
    found = banks.leader(bank).x[at]
    return bool(found**2 < 9 * model.prior_variance[at])


@routine
def open_mounts(model: Model, estimate: Estimate, sensor: int, size: float, sigmas: float) -> None:
    """The sensors may disagree by this angle, which is so many σ of this sensor's noise.

    A small error is taken to be shaped like each sensor's noise. Of a large one, each sensor may
    have a share in proportion to its noise, whatever its place in the scenario.
    """
    sensors = model.sensors
    bank, watches = estimate.bank, estimate.watches
    own = la.mat(watches[sensor].cov)
    found = la.scale(states.value(banks.leader(bank), sensors[sensor].at.undeclared_mount), 2.0)
    size = max(size, la.norm(found))
    sigmas = max(sigmas, la.norm(la.apply(la.whitener(own), found)))
    beyond_noise = (size * max(1 - _LIKE_NOISE / sigmas, 0.0)) ** 2
    alone, spread = watches[sensor].outvoted, la.NONE
    for number in range(len(sensors) if witnesses(model, watches) + alone > 1 else 0):
        if number == sensor or (not alone and _is_party(model, watches, number, sensor, size)):
            noise = la.mat(watches[number].cov)
            share = min(beyond_noise * la.trace(noise) / la.trace(own), LINEAR**2 / 3)
            cov = la.mat_add_scaled(
                la.mat_scale(noise, min(sigmas, _LIKE_NOISE) ** 2), la.EYE, share
            )
            estimate.integrity.open |= 1 << MOUNT
            if number == sensor and not alone:
                spread = cov
            for k in range(bank.running):
                f, at = bank.filters[k], sensors[number].at.undeclared_mount
                # It is learnt afresh, or else what the sensors share would wander off.
                kept = alone or size > 2 * LINEAR
                ekf.set_block(f, at, states.value(f, at) if kept else la.ZERO, cov)
    if not alone:
        # The estimate has been following the sensors, so it cannot be the judge between them.
        spread = la.mat_add_scaled(spread, la.EYE, min(size, LINEAR) ** 2 / 3)
        loosen(bank, la.mat_scale(spread, min(9.0, 6 * LINEAR**2 / la.trace(spread))))


@routine
def open_vector_bias(
    model: Model, bank: Bank, integrity: Integrity, sensor: int, size: float
) -> None:
    """`size` is in the sensor's own unit."""
    at = model.sensors[sensor].at.undeclared_bias
    if at:
        _open(bank, integrity, VECTOR_BIAS, at, 3, size)


@routine
def turn_mount(model: Model, bank: Bank, sensor: int, turn: Vec) -> None:
    """Let a sensor's mount take up a turn (body axes) that is too large to be learnt linearly."""
    at = model.sensors[sensor].at.undeclared_mount
    for k in range(bank.running):
        f = bank.filters[k]
        mount = rot.compose(
            rot.from_rotvec(la.scale(states.value(f, at), -1.0)), rot.from_rotvec(turn)
        )
        la.put(f.x, la.scale(rot.to_rotvec(mount), -1.0), at)


@routine
def match_rate(model: Model, bank: Bank, motion: Motion, rate: Vec) -> None:
    """Let the drift, or the filter's own rate, take up an error too large to be learnt linearly."""
    for k in range(bank.running):
        f = bank.filters[k]
        if motion.coasting:
            la.put(f.x, rate, model.at.rate)
        else:
            error = la.sub(dynamics.body_rate(model, f, motion, False), rate)
            drift = la.add(states.value(f, model.at.undeclared_drift), error)
            la.put(f.x, drift, model.at.undeclared_drift)


@routine
def select(model: Model, bank: Bank, work: Workspace, causes: int, but: int) -> int:
    """List the states of some causes in `chosen`, without those of the sensor `but`."""
    count, at = 0, model.at
    if causes >> DRIFT & 1:
        count = _choose(bank, work, count, at.undeclared_drift, 3)
    if causes >> GAIN & 1:
        count = _choose(bank, work, count, at.undeclared_gain, 9)
    for number in range(len(model.sensors)):
        of_sensor = model.sensors[number].at
        if number != but:
            count = _choose(
                bank, work, count, of_sensor.undeclared_mount, 3 * (causes >> MOUNT & 1)
            )
            count = _choose(bank, work, count, of_sensor.undeclared_clock, causes >> CLOCK & 1)
            count = _choose(
                bank, work, count, of_sensor.undeclared_bias, 3 * (causes >> VECTOR_BIAS & 1)
            )
    return count


@routine
def significance(bank: Bank, work: Workspace, count: int) -> float:
    """The χ² of the chosen states against zero: how much worse the data fits without them."""
    f, chosen, m = banks.leader(bank), work.chosen, work.scratch[0]
    # `m` is their covariance, row by row, with their estimates as one more row.
    for i in range(count):
        m[count * count + i] = f.x[chosen[i]]
        for j in range(i + 1):
            m[i * count + j] = f.cov[chosen[i], chosen[j]]
    total = 0.0
    for k in range(count):
        pivot = m[k * count + k]
        if pivot > 1e-13 * f.cov[chosen[k], chosen[k]]:
            total += m[count * count + k] ** 2 / pivot
            for i in range(k + 1, count + 1):
                for j in range(k + 1, min(i + 1, count)):
                    m[i * count + j] -= m[i * count + k] * m[j * count + k] / pivot
    return total


@routine
def resolved(bank: Bank, integrity: Integrity, work: Workspace, cause: int, count: int) -> float:
    """How many of a cause's chosen states the data has determined: its degrees of freedom."""
    p, opened = banks.leader(bank).cov, integrity.opened[cause]
    total = float(count)
    for i in work.chosen[: count if opened else 0]:
        total -= min(p[i, i] / opened, 1.0)
    return total


@routine
def close(model: Model, bank: Bank, work: Workspace, count: int) -> None:
    """Tell every filter that the chosen states are zero, which gives back what they had cost."""
    for k in range(bank.running):
        f = bank.filters[k]
        for i in range(count):
            ekf.pin(f, work.chosen[i])
        ekf.absorb(model, f)


@routine
def ambiguity(model: Model, estimate: Estimate, rate: Vec) -> Mat:
    """What the published covariance needs beyond the filter's, since any one side may be right.

    That holds for each sensor's frame and clock, and for the gyro's axes, unless several sensors
    agree against them.
    """
    total = la.NONE
    f, named = banks.leader(estimate.bank), estimate.integrity.named
    for number in range(len(model.sensors)):
        at = model.sensors[number].at
        if not estimate.watches[number].outvoted:
            turn = states.value(f, at.undeclared_mount)
            lag = la.scale(rate, f.x[at.undeclared_clock])
            total = la.mat_add_scaled(total, la.outer(turn, turn), 1.0)
            total = la.mat_add_scaled(total, la.outer(lag, lag), 1.0)
    if named & (1 << GAIN | 1 << GYRO_AXES) and (
        named >> MOUNT & 1 or witnesses(model, estimate.watches) < 2
    ):
        total = la.mat_add_scaled(total, la.EYE, _gyro_turn(model, estimate, f) ** 2)
    return total


@routine
def _gyro_turn(model: Model, estimate: Estimate, f: Filter) -> float:
    """The angle between the gyro's axes and the body's. No mount explains a proven mirror image."""
    gain, at = dynamics.undeclared_gain(model, f), model.at.undeclared_gain
    if not estimate.integrity.open >> GAIN & 1:
        read = dynamics.significant_rate(model, f, estimate.motion)
        return la.angle_between(read, steady_rate(model, estimate.bank, estimate.motion))
    unknown = 0.0
    for i in range(at, at + 9):
        unknown = max(unknown, f.cov[i, i])
    mirrored = la.dot(gain[0], la.cross(gain[1], gain[2])) < -0.5 and unknown < LINEAR**2
    return 0.0 if mirrored else float(estimate.integrity.gyro_turn)


@routine
def steady_rate(model: Model, bank: Bank, motion: Motion) -> Vec:
    return dynamics.body_rate(model, banks.leader(bank), motion, True)


@routine
def read_rate(model: Model, bank: Bank, motion: Motion) -> Vec:
    """The steady rate as the gyros give it, whatever has been learnt of their errors."""
    if motion.coasting:
        return steady_rate(model, bank, motion)
    f = banks.leader(bank)
    return dynamics.mean_rate(model, f, motion, True)


@routine
def manoeuvre(motion: Motion, watches: Array[Watch], sensor: int) -> float:
    """By how much the rate has been changing, leaving out what a fault of the gyro could feign."""
    watch = watches[sensor]
    stepped, corrected, scatter = la.vec(watch.stepped), la.vec(watch.corrected_change), 0.0
    smooth = la.norm(la.sub(la.vec(watch.change), stepped))
    smooth = min(smooth, la.norm(la.sub(corrected, stepped)), la.norm(corrected))
    for reading in motion.readings:
        scatter += reading.share * reading.scatter
    return smooth if smooth**2 > 50 * scatter else 0.0


@routine
def is_manoeuvring(model: Model, estimate: Estimate, sensor: int) -> bool:
    f = banks.leader(estimate.bank)
    rate = la.norm(dynamics.significant_rate(model, f, estimate.motion))
    return 0 < 0.1 * rate < manoeuvre(estimate.motion, estimate.watches, sensor)


@routine
def _is_witness(model: Model, watches: Array[Watch], number: int) -> bool:
    watch = watches[number]
    aiding = model.sensors[number].kind != GYRO
    return aiding and watch.heard_t > -math.inf and not (watch.isolated or watch.outvoted)


@routine
def _is_party(model: Model, watches: Array[Watch], number: int, sensor: int, size: float) -> bool:
    """Whether a sensor is fine enough to have a part in a discrepancy of this size."""
    noise, own = la.trace(la.mat(watches[number].cov)), la.trace(la.mat(watches[sensor].cov))
    return number == sensor or (
        _is_witness(model, watches, number) and noise < 100 * max(size**2, own)
    )


@routine
def loosen(bank: Bank, cov: Mat) -> None:
    """Add to the covariance of the attitude."""
    for k in range(bank.running):
        ekf.add_noise(bank.filters[k], 0, cov)


@routine
def _open(bank: Bank, integrity: Integrity, cause: int, at: int, count: int, sigma: float) -> None:
    if cause == GAIN and not integrity.open >> GAIN & 1:
        integrity.gyro_turn = 0.0
    integrity.opened[cause] = max(integrity.opened[cause] * (integrity.open >> cause & 1), sigma**2)
    integrity.open |= 1 << cause
    for k in range(bank.running):
        p = bank.filters[k].cov
        for i in range(at, at + count):
            # What the data cannot see would otherwise grow with every alarm.
            p[i, i] += sigma**2 if p[i, i] < 4 * sigma**2 else 0.0


@routine
def _choose(bank: Bank, work: Workspace, count: int, at: int, size: int) -> int:
    p = banks.leader(bank).cov
    for i in range(at, at + size if at else at):
        if p[i, i] > 0:
            work.chosen[count] = i
            count += 1
    return count
