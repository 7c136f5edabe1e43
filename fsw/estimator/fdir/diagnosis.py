"""Which explanation the data supports. The others are closed, the weakest first."""

import math
from typing import Final

from starloop.fsw.estimator.fdir import modes
from starloop.fsw.estimator.fdir import records as cause
from starloop.fsw.estimator.fdir.estimate import Core, Estimate, Workspace
from starloop.fsw.estimator.fdir.explanations import (
    close,
    is_manoeuvring,
    resolved,
    select,
    significance,
    steady_rate,
    witnesses,
)
from starloop.fsw.estimator.fdir.records import Integrity, Watch
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.model import dynamics, states
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array
from starloop.fsw.maths import linear as la

# All counts are in measurements of the sensor whose test failed last.
_BETWEEN_ASSESSMENTS: Final = 8
_UNTIL_SETTLED: Final = 64  # a cause that another has beaten is closed, and a tie is decided
_UNTIL_UNCLEAR: Final = 160
_UNTIL_CLEARED: Final = 1024  # every cause that is not needed is closed
# A cause is named when it has been the likeliest in so many assessments in a row.
_STREAK: Final = 3
# Each state must improve the χ² by this much to earn its place, and a cause by this much more.
_PER_STATE: Final = 3.0
_PER_CAUSE: Final = 12.0
# One cause has beaten another if it is so much better.
_LEAD: Final = 15.0
# A sensor is outvoted when blaming any other fits worse by this χ².
_DECISIVE: Final = 1000.0
# A rate error of more than this share is a wrong sign or axis, not a wrong scale factor.
_GROSS_GAIN: Final = 0.1
_NOBODY, _UNDECIDED = -1, -2


@routine
def assess(core: Core) -> None:
    """Call this after each measurement of the trigger, while the data contradicts the scenario."""
    integrity, bank = core.estimate.integrity, core.estimate.bank
    integrity.quiet += 1
    integrity.age += 1
    weights = la.vec(integrity.mean_weights)
    la.put(
        integrity.mean_weights,
        la.add_scaled(weights, la.sub(la.vec(bank.weights), weights), 1 / 32),
    )
    if integrity.age % _BETWEEN_ASSESSMENTS:
        return
    _vote(core.model, core.estimate, core.work)
    likeliest, weakest = _rank(core.model, core.estimate, core.work)
    if likeliest == _NOBODY:
        likeliest = _noisy_cause(core.estimate)
    if likeliest >= 0:
        likeliest = _describe(core.model, core.estimate, likeliest)
    for k in range(cause.CAUSES):
        integrity.findings[k].streak = integrity.findings[k].streak + 1 if k == likeliest else 0
    if likeliest >= 0 and integrity.findings[likeliest].streak >= _STREAK:
        integrity.named |= 1 << likeliest
    elif integrity.age >= _UNTIL_UNCLEAR and not integrity.named:
        integrity.named |= 1 << cause.UNCLEAR

    if weakest != _NOBODY:
        close(
            core.model, bank, core.work, select(core.model, bank, core.work, 1 << weakest, _NOBODY)
        )
        integrity.open &= ~(1 << weakest)
    elif not integrity.open and likeliest == _NOBODY and integrity.quiet >= _patience(integrity):
        integrity.contradicted = False
        integrity.named &= 1 << cause.JUMP | 1 << cause.GYROS_DISAGREE
        for k in range(len(core.model.sensors)):
            core.estimate.watches[k].noise = 0.0
            core.estimate.watches[k].outvoted = False
        modes.configure_filters(core.model, core.settings, core.estimate)


@routine
def _patience(integrity: Integrity) -> int:
    """A drift that has ended is soon forgotten. Other causes come and go, so they are not."""
    return 3 * _UNTIL_SETTLED if integrity.named == 1 << cause.DRIFT else _UNTIL_CLEARED


@routine
def _rank(model: Model, estimate: Estimate, work: Workspace) -> tuple[int, int]:
    """The likeliest cause with states, and the one to close. Either may be nobody.

    A cause is as likely as it explains the data alone. Where several are needed, each has its turn.
    """
    integrity = estimate.integrity
    whole = significance(
        estimate.bank, work, select(model, estimate.bank, work, integrity.open, _NOBODY)
    )
    likeliest, best, second, unnamed = _NOBODY, 0.0, -math.inf, _NOBODY
    weakest, its_merit, ruled_out = _NOBODY, 0.0, False
    for k in range(cause.WITH_STATES):
        if integrity.open >> k & 1:
            without = significance(
                estimate.bank,
                work,
                select(model, estimate.bank, work, integrity.open & ~(1 << k), _NOBODY),
            )
            count = select(model, estimate.bank, work, 1 << k, _NOBODY)
            # At a constant rate a gain is a drift, and the simpler cause is preferred.
            known = resolved(estimate.bank, integrity, work, k, count)
            price = _PER_CAUSE * (1 + (k == cause.GAIN)) + _PER_STATE * known
            merit = whole - without - price
            needed = significance(estimate.bank, work, count) - price
            second = max(second, min(merit, best))
            if merit > best:
                likeliest, best = k, merit
            if needed < 0 and (weakest == _NOBODY or merit < its_merit):
                weakest, its_merit = k, merit
                ruled_out = known > 0.9 * count
                if k == cause.MOUNT:  # what the sensors share is never resolved
                    ruled_out = integrity.mean_weights[modes.PLAIN] > 0.8
            if (
                needed > _DECISIVE
                and not integrity.named >> max(_describe(model, estimate, k), 0) & 1
            ):
                unnamed = k
    beaten = integrity.quiet >= _UNTIL_SETTLED and best > max(its_merit, 0.0) + _LEAD
    beaten = beaten or (ruled_out and its_merit < 0 and integrity.quiet >= 2 * _UNTIL_SETTLED)
    if unnamed != _NOBODY and integrity.named:
        likeliest = unnamed
    elif best < second + _LEAD and integrity.quiet < 2 * _UNTIL_SETTLED:
        likeliest = _UNDECIDED if likeliest != _NOBODY else _NOBODY
    return likeliest, weakest if beaten or integrity.quiet >= _UNTIL_CLEARED else _NOBODY


@routine
def _noisy_cause(estimate: Estimate) -> int:
    integrity = estimate.integrity
    if estimate.watches[_noisiest(estimate.watches)].noise > math.log(2.0):
        return cause.SENSOR_NOISE
    if estimate.motion.coasting or integrity.mean_weights[modes.PLAIN] > 0.4:
        return _NOBODY
    weights = integrity.mean_weights
    gyro = weights[modes.MORE_GYRO_NOISE] > weights[modes.MORE_CORRELATED]
    return cause.GYRO_NOISE if gyro else cause.CORRELATED


@routine
def _noisiest(watches: Array[Watch]) -> int:
    found = 0
    for k in range(len(watches)):
        if watches[k].noise > watches[found].noise:
            found = k
    return found


@routine
def _describe(model: Model, estimate: Estimate, found: int) -> int:
    """Note whom a cause concerns and how large it is. Its size may give it a better name."""
    integrity = estimate.integrity
    f, watches = banks.leader(estimate.bank), estimate.watches
    sensor, other, size = integrity.trigger, _NOBODY, 0.0
    if found in (cause.MOUNT, cause.CLOCK, cause.VECTOR_BIAS):
        sensor, other, size = _furthest(model, estimate.bank, watches, found)
    if found == cause.MOUNT and watches[sensor].outvoted:
        found = cause.OUTVOTED
    elif found == cause.MOUNT:
        noise = la.trace(la.mat(watches[sensor].cov)) + la.trace(la.mat(watches[max(other, 0)].cov))
        if size**2 < 4 * noise and integrity.age < _UNTIL_SETTLED:
            return _UNDECIDED
        if size**2 < 4 * noise and integrity.mean_weights[modes.PLAIN] < 0.5:
            found = cause.CORRELATED
    elif found == cause.CLOCK:
        at = model.sensors[sensor].at.undeclared_clock
        if size**2 < 25 * f.cov[at, at] and not estimate.motion.coasting:
            return _UNDECIDED
    elif found == cause.SENSOR_NOISE:
        sensor = _noisiest(watches)
        size = math.exp(0.5 * watches[sensor].noise)
        if integrity.age < _UNTIL_SETTLED:  # the factor is still on its way
            return _UNDECIDED
    elif found == cause.DRIFT:
        size = la.norm(states.value(f, model.at.undeclared_drift))
        rate = la.norm(steady_rate(model, estimate.bank, estimate.motion))
        read = la.norm(dynamics.significant_rate(model, f, estimate.motion))
        # The right rate about the wrong axis.
        turned = size > _GROSS_GAIN * rate and abs(read - rate) < 0.1 * size
        if turned and not (integrity.named >> found & 1 or is_manoeuvring(model, estimate, sensor)):
            found = cause.GYRO_AXES
    elif found == cause.GAIN:
        axes, at = la.mat(model.sensors[model.gyros[0]].axes), model.at.undeclared_gain
        errors = la.congruent(
            axes, (states.value(f, at), states.value(f, at + 3), states.value(f, at + 6))
        )
        # It is known only for the axes that the body has turned about.
        turned_about = la.unit(la.sub(la.vec(watches[sensor].rate), la.vec(watches[sensor].change)))
        size, variance = la.norm(la.apply(errors, la.apply(axes, turned_about))), 0.0
        for row in range(at, at + 9, 3):
            variance += la.dot(turned_about, la.apply(states.block_cov(f, row), turned_about))
        if not size**2 > 9 * variance:
            return _UNDECIDED
        turned_to = la.apply(dynamics.undeclared_gain(model, f), turned_about)
        integrity.gyro_turn = max(integrity.gyro_turn, la.angle_between(turned_about, turned_to))
        for axis in range(3):
            other = axis if errors[axis][axis] < -1.5 else other
        gross = size > _GROSS_GAIN or integrity.named >> cause.GYRO_AXES & 1
        found = cause.GYRO_AXES if gross else found
    finding = integrity.findings[found]
    finding.sensor, finding.other, finding.size = sensor, other, size
    return found


@routine
def _furthest(
    model: Model, bank: Bank, watches: Array[Watch], found: int
) -> tuple[int, int, float]:
    """The sensor with the largest error, the one that is furthest from it, and how far."""
    first, second, size, apart = 0, _NOBODY, -1.0, -1.0
    for k in range(len(watches)):
        error = la.norm(_error(model, bank, k, found))
        if error > size and watches[k].heard_t > -math.inf:
            first, size = k, error
    if found == cause.CLOCK:
        return first, _NOBODY, _error(model, bank, first, found)[0]
    if found == cause.VECTOR_BIAS or watches[first].outvoted:
        return first, _NOBODY, size
    for k in range(len(watches)):
        gap = la.norm(la.sub(_error(model, bank, k, found), _error(model, bank, first, found)))
        if k != first and gap > apart and watches[k].heard_t > -math.inf:
            second, apart = k, gap
    return first, second, max(apart, size)


@routine
def _error(model: Model, bank: Bank, sensor: int, found: int) -> la.Vec:
    f, at = banks.leader(bank), model.sensors[sensor].at
    if found == cause.CLOCK:
        return f.x[at.undeclared_clock], 0.0, 0.0
    return states.value(f, at.undeclared_mount if found == cause.MOUNT else at.undeclared_bias)


@routine
def _vote(model: Model, estimate: Estimate, work: Workspace) -> None:
    """Among three sensors or more, one may be shown to be wrong while all the others agree."""
    watches = estimate.watches
    if witnesses(model, watches) < 3 or not estimate.integrity.open >> cause.MOUNT & 1:
        return
    blamed, best, second = _NOBODY, math.inf, math.inf
    for k in range(len(watches)):
        if watches[k].heard_t > -math.inf:
            count = select(model, estimate.bank, work, 1 << cause.MOUNT, k)
            misfit = significance(estimate.bank, work, count) - _PER_STATE * count
            second = min(second, max(misfit, best))
            if misfit < best:
                blamed, best = k, misfit
    if best < _PER_CAUSE and second > _DECISIVE:
        close(
            model, estimate.bank, work, select(model, estimate.bank, work, 1 << cause.MOUNT, blamed)
        )
        watches[blamed].outvoted = True
