"""What a fused measurement tells of the scenario: its tests, and what their failure opens."""

import math
from typing import Final

from starloop.fsw.estimator.fdir import explanations, modes, whiteness
from starloop.fsw.estimator.fdir.diagnosis import assess
from starloop.fsw.estimator.fdir.estimate import Core, Estimate
from starloop.fsw.estimator.fdir.records import CLOCK, DRIFT, GAIN, GYROS_DISAGREE, HORIZONS, Watch
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.model import dynamics
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.measurements import degrees_of_freedom
from starloop.fsw.estimator.model.records import Measurement, Model
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.linear import Mat

# A sensor's noise factor follows its innovations over about so many samples.
_NOISE_SAMPLES: Final = 32.0
# From this share of its limit on, a mean counts in `cov`, as a slow drift takes long to be proven.
_SUSPICION: Final = 0.4
# The sensors disagree with each other if no error of the attitude explains this much χ².
_DISAGREEMENT: Final = 16.0
# An uncertain filter shows its own error to the first sensor only, which looks like disagreement.
_OWN_SHARE: Final = 0.3
_LEAST_WHITE: Final = math.log(0.2)
_MOST_AGILITY: Final = math.log(1e16)


@routine
def monitored_filter(bank: Bank, coasting: bool) -> Filter:
    """The filter whose innovations are tested. With no gyro, only the most agile does not lag."""
    return banks.largest(bank) if coasting else banks.reference(bank)


@routine
def note_rate(core: Core, number: int) -> None:
    """Call this before each measurement is weighed."""
    watch = core.estimate.watches[number]
    rate = explanations.read_rate(core.model, core.estimate.bank, core.estimate.motion)
    known = watch.heard_t > -math.inf and not core.estimate.state.rate_unknown
    step, keep = la.sub(rate, la.vec(watch.rate)) if known else la.ZERO, 1 - 1 / HORIZONS[1]
    abrupt = la.norm(step) > 5 * watch.step
    keep = 1.0 if abrupt else keep  # so that a spike leaves nothing behind
    la.put(watch.change, la.add_scaled(step, la.vec(watch.change), keep))
    la.put(watch.stepped, la.add_scaled(step if abrupt else la.ZERO, la.vec(watch.stepped), keep))
    la.put(watch.rate, rate)
    size, wide = la.norm(step), core.estimate.bank.wide
    corrected = (
        explanations.steady_rate(core.model, core.estimate.bank, core.estimate.motion)
        if wide
        else rate
    )
    # The way back from a spike is as abrupt as the way there.
    watch.step = max(2 * watch.step, 0.05 * size) if abrupt else size
    step = la.sub(corrected, la.vec(watch.corrected_rate)) if known else la.ZERO
    la.put(watch.corrected_change, la.add_scaled(step, la.vec(watch.corrected_change), keep))
    la.put(watch.corrected_rate, corrected)
    # A step in the reading of a gyro that is known to drift may be the gyro's own.
    integrity, motion = core.estimate.integrity, core.estimate.motion
    drifts = (integrity.named & integrity.open) >> DRIFT & 1
    if abrupt and drifts and size**2 > 100 * motion.readings[0].scatter:
        explanations.contradict(core, number)
        explanations.open_gyro(
            core.model,
            core.tracks,
            core.estimate,
            number,
            size * core.model.sensors[number].period,
            size,
        )


@routine
def watch_fused(core: Core, number: int, m: Measurement, f: Filter, h: Mat) -> None:
    """Call this after the update. `f` is the monitored filter, `h` its attitude Jacobian."""
    estimate, settings = core.estimate, core.settings
    watch, integrity = estimate.watches[number], estimate.integrity
    tests, w, dof = watch.tests, la.mat(f.whitener), degrees_of_freedom(m)
    z, coasting = la.apply(w, la.vec(f.residual)), estimate.motion.coasting
    if estimate.bank.wide:
        adapt_agility(core, z, la.vec(tests.last), dof)
    # A guessed rate errs the same way from one measurement to the next, and so does a faulty gyro.
    if estimate.state.rate_unknown or (
        integrity.disputed and not integrity.named >> GYROS_DISAGREE & 1
    ):
        return

    la.put_mat(tests.jacobian, la.product(w, h))
    horizon, chi2 = whiteness.watch_mean(tests, z)
    mean = la.vec(tests.means[horizon])
    regressor = la.apply(
        la.mat(tests.jacobian), _clear_change(core.model, estimate.motion, f, watch)
    )
    along_rate = whiteness.watch_along_rate(tests, z, regressor, settings.test_limits[1])
    lagging = whiteness.watch_lag(tests, z, dof, settings.test_sigmas)
    # A large innovation like the one before is no white noise of the sensor.
    echo = integrity.contradicted and la.angle_between(z, la.vec(tests.last)) < 0.5
    nis = min(f.nis, dof) if echo and dof > 1 else f.nis
    la.put(tests.last, z)
    if coasting:  # what all sensors share could be the body's own motion
        along_rate, lagging = la.ZERO, False
        chi2 = min(chi2, 2 * whiteness.split_means(estimate.watches, horizon)[1])
    suspect = horizon > 0 and chi2 > _SUSPICION * settings.test_limits[dof]
    la.put(tests.suspicion, whiteness.as_turn(tests, mean) if suspect else la.ZERO)
    if (
        chi2 > settings.test_limits[dof]
        or la.norm(along_rate) > 0
        or _is_masked(core.model, core.tracks, estimate, number)
    ):
        mean = along_rate if la.norm(along_rate) > la.norm(mean) else mean
        size = la.norm(la.apply(la.inverse(w), mean))
        along = la.apply_transposed(w, la.unit(mean))
        own = (
            1.0
            if explanations.seems_correlated(estimate)
            else la.dot(along, la.apply(la.mat(m.cov), along))
        )
        _explain(core, number, m, horizon, 2 * size, 2 * la.norm(mean), own)
    elif watch_noise(settings, estimate, number, nis, dof) or lagging:
        explanations.contradict(core, number)
    trigger = integrity.trigger
    heard = explanations.is_live(
        core.model, estimate.state, trigger, estimate.watches[trigger].fused_t
    )
    if integrity.contradicted and (number == trigger or not heard):
        assess(core)


@routine
def watch_noise(settings: Settings, estimate: Estimate, number: int, nis: float, dof: int) -> bool:
    """Returns whether the sensor has just turned out noisier than the scenario says.

    From then on, its noise is scaled to what its innovations show.
    """
    watch = estimate.watches[number]
    if not estimate.integrity.contradicted:
        return whiteness.watch_variance(watch.tests, nis, dof, settings.test_sigmas)
    # Where part of the stated noise is correlated, less of it is white.
    least = _LEAST_WHITE if explanations.seems_correlated(estimate) else min(watch.noise + 0.1, 0.0)
    watch.noise = max(watch.noise + whiteness.excess(nis, dof) / _NOISE_SAMPLES, least)
    raise_noise(watch, 0.0)
    return False


@routine
def raise_noise(watch: Watch, logarithm: float) -> None:
    most = math.log(explanations.LINEAR**2 / la.trace(la.mat(watch.cov)))
    watch.noise = min(watch.noise + logarithm, max(most, 0.0))


@routine
def adapt_agility(core: Core, z: la.Vec, before: la.Vec, dof: int) -> None:
    """Raise the jerk or the gyro's noise while even the most agile filter lags, or let it sink."""
    integrity, weights = core.estimate.integrity, core.estimate.bank.weights
    lag = la.dot(z, before) / max(la.norm(z) * la.norm(before), 1e-300)
    # Correlated errors of a sensor look like a lag too, but they are small.
    step = 0.5 * lag * weights[2] * (la.dot(z, z) > 2 * dof) - 0.005 - 0.02 * weights[0]
    if core.estimate.motion.coasting:
        integrity.agility = min(max(integrity.agility + step, 0.0), _MOST_AGILITY)
    else:
        level = integrity.gyro_noise * math.exp(step if weights[modes.PLAIN] > 0.99 else 0.2 * step)
        level = max(level, explanations.gyro_scatter(core.tracks, core.estimate.motion))
        integrity.gyro_noise = min(
            max(level, explanations.FIRST_GYRO_NOISE), explanations.MOST_NOISE
        )
    modes.configure_filters(core.model, core.settings, core.estimate)


@routine
def _clear_change(model: Model, motion: Motion, f: Filter, watch: Watch) -> la.Vec:
    """The change of the rate, or zero if it may be a gyro's error, which the innovations share."""
    change, variance = la.vec(watch.change), 0.0
    for k in range(len(model.gyros)):
        reading = motion.readings[k]
        own = reading.scatter + dynamics.calibration_variance(model, f, k, 0.0, False)
        variance += reading.share * own
    return change if la.dot(change, change) > 1000 * variance else la.ZERO


@routine
def _is_masked(model: Model, tracks: Array[Track], estimate: Estimate, number: int) -> bool:
    """Whether more noise may be hiding a new error, or one that a manoeuvre shows."""
    integrity, bank = estimate.integrity, estimate.bank
    if not integrity.contradicted or estimate.motion.coasting or bank.weights[modes.PLAIN] > 0.01:
        return False
    if integrity.mean_weights[modes.PLAIN] > 0.5 and integrity.quiet >= explanations.NEW_ANOMALY:
        return True
    tried = integrity.open & (1 << CLOCK | 1 << GAIN) or integrity.quiet < HORIZONS[0]
    plain = explanations.gyro_scatter(tracks, estimate.motion) == 1
    return not tried and plain and explanations.is_manoeuvring(model, estimate, number)


@routine
def _explain(
    core: Core, number: int, m: Measurement, horizon: int, size: float, sigmas: float, own: float
) -> None:
    """Open whatever could cause a mean innovation of this angle, which is so many σ.

    `own` is the share of its variance that is the sensor's.
    """
    estimate, period = core.estimate, core.model.sensors[number].period
    common, apart, turn = whiteness.split_means(estimate.watches, horizon)
    disagree = apart > max(_DISAGREEMENT, 2 * common) and own > _OWN_SHARE
    # Correlated errors are the commonest cause and the cheapest to allow for, so they come first.
    patient = not estimate.integrity.contradicted or explanations.seems_correlated(estimate)
    patient = patient and not explanations.is_manoeuvring(core.model, estimate, number)
    explanations.contradict(core, number)
    outvoted = estimate.watches[number].outvoted
    if not (outvoted or patient):
        explanations.open_clocks(
            core.model,
            estimate,
            number,
            size,
            explanations.manoeuvre(estimate.motion, estimate.watches, number),
        )
        if common > apart / 3 or not disagree:
            seconds = period * math.sqrt(HORIZONS[0] * HORIZONS[horizon])
            # About this sensor's weak axis, another may know better how far off the attitude is.
            shared = min(max(2 * turn, 0.1 * size), size)
            explanations.open_gyro(
                core.model, core.tracks, estimate, number, shared, shared / seconds
            )
    if horizon > 0 or not patient:
        explanations.open_vector_bias(
            core.model, estimate.bank, estimate.integrity, number, size * la.norm(la.vec(m.ref))
        )
        if outvoted or disagree:
            explanations.open_mounts(core.model, estimate, number, size, sigmas)
