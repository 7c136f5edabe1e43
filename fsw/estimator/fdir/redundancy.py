"""Which gyro or channel is wrong when they disagree.

Each unit stands for the hypothesis that it alone is faulty, with the attitude that leaving it out
would have given. The attitude sensors weigh these, and `cov` covers them until one has won.
"""

import math
from typing import Final

from starloop.fsw.estimator.fdir.estimate import Core, Estimate
from starloop.fsw.estimator.fdir.records import GYROS_DISAGREE, Integrity, Unit
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.model import dynamics, gyro
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec

_SMOOTHING_S: Final = 0.5
# The log-odds at which a unit is left out for the time being, and at which it is isolated. Neither
# one measurement nor a jump in a unit's own reading decides alone.
_FAVOURED: Final = 2.5
_ISOLATED: Final = 18.0
_ONE_VOTE: Final = 10.0
# An undecided dispute is dropped after so long in agreement, and announced after so long in all.
_CALM_S: Final = 10.0
_UNDECIDED_S: Final = 30.0
# A scale error shows only in a slew, so an isolated unit must agree for long to be used again.
_ISOLATION_S: Final = 600.0


@routine
def compare(core: Core) -> None:
    """Check the stretch in `motion`, and take the units that are left out off its readings."""
    estimate = core.estimate
    integrity, motion, units = estimate.integrity, estimate.motion, estimate.units
    f, t = banks.reference(estimate.bank), estimate.state.t
    for unit in units:
        unit.isolated = unit.isolated and t - unit.isolated_t < _ISOLATION_S
        if unit.isolated and unit.channel >= 0:
            _leave_out(core.tracks, motion, unit)
    rate = dynamics.mean_rate(core.model, f, motion, False)
    share = min(motion.dt / _SMOOTHING_S, 1.0)
    discord = False
    for unit in units:
        change, allowed = _change(core, f, unit, rate)
        mean = la.add_scaled(
            la.vec(unit.mean_change), la.sub(change, la.vec(unit.mean_change)), share
        )
        la.put(unit.change, change)
        la.put(unit.mean_change, mean if allowed < math.inf else la.ZERO)
        compared = allowed < math.inf and not unit.isolated
        unit.suspected = compared or (unit.suspected and integrity.disputed)
        if la.dot(mean, mean) > allowed:
            discord, unit.isolated_t = discord or compared, t
    if discord:
        integrity.discord_t = t
        if not integrity.disputed:
            _begin_dispute(estimate, rate)
    la.put(integrity.last_rate, rate)
    if not integrity.disputed:
        return

    taken = la.vec(units[integrity.favourite].change) if integrity.favourite >= 0 else la.ZERO
    for unit in units:
        offset = la.vec(unit.offset)
        gained = la.sub(la.sub(la.vec(unit.change), taken), la.cross(rate, offset))
        la.put(unit.offset, la.add_scaled(offset, gained, motion.dt))
    if la.norm(taken) > 0:
        _leave_out(core.tracks, motion, units[integrity.favourite])
    if t - integrity.discord_t > _CALM_S:
        _end_dispute(integrity)
    elif t - integrity.disputed_t > _UNDECIDED_S:
        integrity.named |= 1 << GYROS_DISAGREE


@routine
def vote(model: Model, settings: Settings, estimate: Estimate, h: Mat) -> bool:
    """Weigh the units by the measurement in hand. Returns whether that moved the attitude."""
    integrity, units, f = estimate.integrity, estimate.units, banks.reference(estimate.bank)
    least = math.inf
    for unit in units:
        least = min(least, _misfit(f, h, unit) if unit.suspected else math.inf)
    if not least < 4 * settings.limits[3]:  # an outlier, which says nothing of them
        return False
    for unit in units:
        unit.log_odds -= min(0.5 * (_misfit(f, h, unit) - least), _ONE_VOTE)
    best, lead = _leading(units)
    moved = lead > _FAVOURED and best != integrity.favourite
    if moved:
        _favour(estimate, best)
    if lead > _ISOLATED:
        _isolate(model, estimate, units[best])
    return moved


@routine
def follow(units: Array[Unit], f: Filter, h: Mat) -> None:
    """After an update of f: each hypothesis would have been corrected by the same gain."""
    v = f.rows
    gain = la.vec(v[0]), la.vec(v[1]), la.vec(v[2])
    for unit in units:
        seen = la.apply(la.mat(f.whitener), la.apply(h, la.vec(unit.offset)))
        la.put(unit.offset, la.sub(la.vec(unit.offset), la.apply_transposed(gain, seen)))


@routine
def ambiguity(units: Array[Unit]) -> Mat:
    """The spread of the hypotheses about the attitude."""
    total, weights = la.NONE, 0.0
    best = units[_leading(units)[0]].log_odds
    for unit in units:
        if unit.suspected:
            weight, offset = math.exp(unit.log_odds - best), la.vec(unit.offset)
            total = la.mat_add_scaled(total, la.outer(offset, offset), weight)
            weights = weights + weight
    return la.mat_scale(total, 1 / weights)


@routine
def _change(core: Core, f: Filter, unit: Unit, rate: Vec) -> tuple[Vec, float]:
    """What leaving a unit out would add to the rate, and how large its smoothed square may be.

    That is infinite if the unit is not in use, or if nothing is left to compare it with.
    """
    model, motion = core.model, core.estimate.motion
    reading, track = motion.readings[unit.gyro], core.tracks[unit.gyro]
    limit, speed = core.settings.test_limits[3], la.dot(rate, rate)
    watched = unit.isolated and reading.sample >= 0 and la.norm(la.vec(motion.gap_error_step)) == 0
    if not (watched or 0 < reading.share < (1 - 1e-9 if unit.channel < 0 else 2)):
        return la.ZERO, math.inf
    if unit.channel < 0:
        own = dynamics.gyro_rate(model, f, unit.gyro, la.vec(reading.rate))
        variance = timing_error(core.tracks, motion) ** 2
        for k in range(len(model.gyros)):
            weight = (k == unit.gyro) - motion.readings[k].share
            variance += weight**2 * gyro.noise_variance(core.tracks[k], 2 * _SMOOTHING_S)
            variance += dynamics.calibration_variance(model, f, k, speed, False) if weight else 0.0
        gain = 1.0 if unit.isolated else reading.share / (1 - reading.share)
        return la.scale(la.sub(rate, own), gain), limit * gain**2 * variance
    residual = track.residuals[reading.sample & track.mask, unit.channel]
    if math.isnan(residual) or (la.norm(la.vec(reading.extra_walk)) > 0 and not unit.isolated):
        return la.ZERO, math.inf
    # The filter's states are of the three axes, so they say nothing of the channels' differences.
    variance = unit.noise**2 / (2 * _SMOOTHING_S) + (track.quantum / _SMOOTHING_S) ** 2
    variance += dynamics.calibration_variance(model, f, unit.gyro, speed, True)
    lever = la.scale(
        la.apply(la.mat(f.gyros[unit.gyro].to_body), la.vec(unit.lever)), reading.share
    )
    return la.scale(lever, -residual), limit * la.dot(lever, lever) * variance


@routine
def timing_error(tracks: Array[Track], motion: Motion) -> float:
    """By how much gyros may differ because they sample a changing rate at different times."""
    acceleration, longest = math.inf, 0.0
    for k in range(len(tracks)):
        reading = motion.readings[k]
        if reading.share:
            sample = gyro.sample(tracks[k], reading.sample)
            # A unit that jumps must not excuse itself, so the calmest counts.
            acceleration = min(acceleration, la.norm(la.vec(sample.trend)))
            longest = max(longest, 0.05 * sample.dt + tracks[k].clock_sigma)
    return acceleration * longest


@routine
def _leave_out(tracks: Array[Track], motion: Motion, unit: Unit) -> None:
    readings = motion.readings
    reading, track = readings[unit.gyro], tracks[unit.gyro]
    if unit.channel < 0:
        rest, reading.share = 1 - reading.share, 0.0
        for other in readings:
            other.share /= rest
    elif reading.share:
        residual = track.residuals[reading.sample & track.mask, unit.channel]
        if not math.isnan(residual):
            la.put(reading.rate, la.add_scaled(la.vec(reading.rate), la.vec(unit.lever), -residual))
            la.put(
                reading.steady, la.add_scaled(la.vec(reading.steady), la.vec(unit.lever), -residual)
            )
            la.put(reading.extra_walk, la.scale(la.vec(unit.lever), unit.noise))


@routine
def _begin_dispute(estimate: Estimate, rate: Vec) -> None:
    """A body's rate does not jump. If it seems to, the unit that made it jump is the favourite."""
    integrity, units = estimate.integrity, estimate.units
    integrity.disputed, integrity.disputed_t, integrity.favourite = True, integrity.discord_t, -1
    jump = la.sub(rate, la.vec(integrity.last_rate))
    share = estimate.motion.dt / _SMOOTHING_S
    for unit in units:
        before = la.add_scaled(la.vec(unit.mean_change), la.vec(unit.change), -min(share, 1.0))
        la.put(unit.offset, la.scale(before, _SMOOTHING_S))
        smooth = la.norm(la.add(jump, la.vec(unit.change))) < 0.2 * la.norm(jump)
        unit.log_odds = _ONE_VOTE if smooth else 0.0
    best, lead = _leading(units)
    if lead > _FAVOURED:
        _favour(estimate, best)


@routine
def _end_dispute(integrity: Integrity) -> None:
    integrity.disputed = False
    integrity.named &= ~(1 << GYROS_DISAGREE)


@routine
def _misfit(f: Filter, h: Mat, unit: Unit) -> float:
    z = la.apply(la.mat(f.whitener), la.sub(la.vec(f.residual), la.apply(h, la.vec(unit.offset))))
    return la.dot(z, z)


@routine
def _leading(units: Array[Unit]) -> tuple[int, float]:
    """The likeliest unit, and its lead over the next."""
    best, first, second = 0, -math.inf, -math.inf
    for k in range(len(units)):
        if units[k].suspected:
            second = max(second, min(units[k].log_odds, first))
            if units[k].log_odds > first:
                best, first = k, units[k].log_odds
    return best, first - second


@routine
def _favour(estimate: Estimate, best: int) -> None:
    bank, units = estimate.bank, estimate.units
    turn, estimate.integrity.favourite = la.vec(units[best].offset), best
    for k in range(bank.running):
        f = bank.filters[k]
        rot.put_quat(f.q, rot.turned(rot.quat(f.q), turn))
    for unit in units:
        la.put(unit.offset, la.sub(la.vec(unit.offset), turn))


@routine
def _isolate(model: Model, estimate: Estimate, unit: Unit) -> None:
    bank = estimate.bank
    unit.isolated, unit.isolated_t = True, estimate.state.t
    _end_dispute(estimate.integrity)
    # The other channels have a calibration of their own.
    at = model.sensors[model.gyros[unit.gyro]].at
    for k in range(bank.running if unit.channel >= 0 else 0):
        f = bank.filters[k]
        for first, size in ((at.bias, 3), (at.scale, 3), (at.misalignment, 6)):
            for i in range(first, min(first + size, f.n)):
                f.cov[i, i] += model.prior_variance[i]
