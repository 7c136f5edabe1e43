"""What a tick publishes: the attitude with its whole uncertainty, events and the status."""

import math
from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator import codes as code
from starloop.fsw.estimator.fdir import alarms, explanations, redundancy, rejections
from starloop.fsw.estimator.fdir.alarms import Health
from starloop.fsw.estimator.fdir.estimate import Core, Estimate, RunState
from starloop.fsw.estimator.fdir.records import CAUSES, UNCLEAR, Integrity, Unit
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.estimator.timeline import rewinding
from starloop.fsw.estimator.timeline.fusion import advance
from starloop.fsw.estimator.timeline.rewinding import Timeline
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.units import TIME_TOLERANCE_S

# A magnetometer alone may need minutes to start the filter. After this long, an event says why.
_LONG_WAIT_S: Final = 300.0


class Attitude(Record):
    t: float
    valid: float
    q: Floats4
    rate: Floats3
    bias: Floats3
    cov: Floats9
    inv_cov: Floats9
    mode_prob: Floats3


class Status(Record):
    """The start of a row of the status.

    The precision of each sensor follows, with its error. Then each state has its estimate, and
    three columns of its row of the covariance, from the diagonal on.
    """

    t: float
    noise: Floats9  # each noise level with its two bounds


STATUS_HEAD: Final = Status.dtype.itemsize // 8


class Announced(Record):
    """What the events so far have reported. The estimate can be rewound, but they cannot."""

    starts: int
    causes: int  # a bit for each
    anomalies: int
    waiting: bool
    inconsistent: bool
    valid: bool
    lost: bool


@routine
def publish(
    core: Core, timeline: Timeline, health: Health, announced: Announced, out: Attitude
) -> None:
    """The estimate at this tick. What lies past the last whole gyro sample is not kept."""
    model, settings, estimate = core.model, core.settings, core.estimate
    state, bank = estimate.state, estimate.bank
    spare = timeline.checkpoints[len(timeline.checkpoints) - 1]
    ahead = state.t < health.now - TIME_TOLERANCE_S
    if ahead:
        rewinding.save(estimate, spare, core.work.scratch, 0)
        advance(core, health.now)
    q, cov, rate, bias = banks.blend(model, bank, estimate.motion)
    disputed = rejections.disputed_variance(model, estimate)
    cov = la.mat_add_scaled(cov, la.EYE, settings.quantum_variance + disputed)
    if estimate.integrity.contradicted:
        cov = la.mat_add_scaled(cov, explanations.ambiguity(model, estimate, rate), 1.0)
    if estimate.integrity.disputed:
        cov = la.mat_add_scaled(cov, redundancy.ambiguity(estimate.units), 1.0)
    if ahead:
        rewinding.restore(spare, core.work.scratch, estimate)

    inv_cov, variance = la.inverse_spd(cov), la.trace(cov)
    known = state.started and math.isfinite(la.trace(inv_cov) + q[3] + rate[0] + bias[0])
    if not known:
        q, cov, inv_cov = rot.IDENTITY, la.mat_scale(la.EYE, math.pi**2), la.NONE
        if not math.isfinite(la.norm(rate) + la.norm(bias)):
            rate = bias = la.ZERO
    valid = known and variance < settings.valid_variance
    if valid and estimate.motion.coasting and not announced.valid:  # one attitude gives no rate
        rate_cov = states.block_cov(banks.leader(bank), model.at.rate)
        valid = la.trace(rate_cov) < (0.2 * settings.unknown_rate) ** 2
    out.t, out.valid = health.now, valid
    rot.put_quat(out.q, q)
    la.put(out.rate, rate)
    la.put(out.bias, bias)
    la.put_mat(out.cov, cov)
    la.put_mat(out.inv_cov, inv_cov)
    for k in range(settings.count):
        out.mode_prob[k] = 1.0 * (k == settings.count - 1) if bank.wide else bank.weights[k]
    _announce_attitude(health, announced, settings, state, known, valid, variance)
    _announce_integrity(health, announced, estimate.integrity)
    if len(estimate.units) > 1:
        _announce_isolated_gyros(health, model, estimate.units)


@routine
def announce_pending(health: Health, announced: Announced, estimate: Estimate) -> None:
    """At the end of a run, announce an anomaly with no cause yet, or a failure to start."""
    if estimate.integrity.contradicted and not announced.causes:
        estimate.integrity.named |= 1 << UNCLEAR
        _announce_integrity(health, announced, estimate.integrity)
    if not (estimate.state.starts or announced.waiting):
        alarms.add_event(health, code.COMMAND, code.IS_WAITING, estimate.state.acquisition.obstacle)


@routine
def _announce_attitude(
    health: Health,
    announced: Announced,
    settings: Settings,
    state: RunState,
    known: bool,
    valid: bool,
    variance: float,
) -> None:
    if state.starts > announced.starts:
        alarms.add_event(health, code.COMMAND, code.HAS_STARTED, state.cause)
        announced.lost = announced.waiting = False
    elif announced.valid and not valid and not announced.lost:
        cause = code.UNCERTAIN if known else state.cause
        alarms.add_event(health, code.COMMAND, code.IS_LOST, cause)
        announced.lost = True
    elif announced.lost and valid and variance < 0.5 * settings.valid_variance:
        alarms.add_event(health, code.COMMAND, code.RECOVERED, code.IS_LOST)
        announced.lost = False
    elif not (state.started or announced.waiting) and health.now - state.lost_t > _LONG_WAIT_S:
        alarms.add_event(health, code.COMMAND, code.IS_WAITING, state.acquisition.obstacle)
        announced.waiting = True
    announced.starts, announced.valid = state.starts, valid


@routine
def _announce_integrity(health: Health, announced: Announced, integrity: Integrity) -> None:
    """An anomaly is announced at once, and each cause when it is known."""
    if integrity.anomalies > announced.anomalies:
        alarms.add_event(health, integrity.trigger, code.IS_ANOMALOUS, 0)
    announced.anomalies = integrity.anomalies
    news = integrity.named & ~announced.causes
    for cause in range(CAUSES if news else 0):
        if news >> cause & 1:
            finding = integrity.findings[cause]
            sensor = integrity.trigger if cause == UNCLEAR else finding.sensor
            alarms.add_event(health, sensor, code.IS_INCONSISTENT, cause)
            event = health.events[health.n_events - 1]
            event.other, event.size = finding.other, finding.size
    announced.causes |= news
    inconsistent = integrity.named > 0 or integrity.contradicted
    if announced.inconsistent and not inconsistent:
        alarms.add_event(health, code.COMMAND, code.RECOVERED, code.IS_INCONSISTENT)
        health.events[health.n_events - 1].other = announced.causes
        announced.causes = 0
    announced.inconsistent = inconsistent


@routine
def _announce_isolated_gyros(health: Health, model: Model, units: Array[Unit]) -> None:
    for k in range(len(model.gyros)):
        isolated, channel = False, -1
        for unit in units:
            if unit.gyro == k and unit.isolated:
                isolated, channel = True, unit.channel
        alarms.set_alarm(health, model.gyros[k], code.IS_ISOLATED, isolated, channel)


@routine
def write_status(bank: Bank, health: Health, noise: Floats, out: Floats) -> None:
    f = banks.leader(bank) if bank.wide else bank.filters[bank.count - 1]
    out[0], at = health.now, STATUS_HEAD
    for i in range(9):
        out[1 + i] = noise[i]
    for monitor in health.monitors:
        ratio, error = alarms.noise_ratio(monitor)
        out[at] = sigma = monitor.vendor_sigma * math.sqrt(ratio)
        out[at + 1] = 0.5 * sigma * error
        at += 2
    for i in range(len(f.x)):
        out[at] = f.x[i]
        for j in range(3):
            out[at + 1 + j] = f.cov[i, i + j] if i + j < f.n else 0.0
        at += 4
