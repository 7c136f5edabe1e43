"""What a tick publishes: the attitude with all that is in doubt, and the events of the filter."""

import math
from typing import Final

from starloop.fsw.estimator import memory as code
from starloop.fsw.estimator.fdir import alarms, explanations, redundancy, rejections
from starloop.fsw.estimator.fdir.records import CAUSES, UNCLEAR
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.timeline import rewinding as timeline
from starloop.fsw.estimator.timeline.fusion import advance
from starloop.fsw.jit import Record, routine
from starloop.fsw.jit.block import view
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.units import TIME_TOLERANCE_S

# A magnetometer alone may need minutes to start the filter. After this long, it says why it waits.
_PATIENCE_S: Final = 300.0


@routine
def publish(memory: Record, out: Record) -> None:
    """The estimate at this tick. What lies past the last whole gyro sample is not kept."""
    estimate, settings = memory.estimate, memory.settings
    state, bank = estimate.state, estimate.bank
    spare = view(memory.timeline.checkpoints)[memory.timeline.checkpoints.rows - 1]
    ahead = state.t < memory.now - TIME_TOLERANCE_S
    if ahead:
        timeline.save(estimate, spare, view(memory.scratch), 0)
        advance(memory, memory.now)
    q, cov, rate, bias = banks.blend(memory.model, bank, estimate.motion)
    cov = la.mat_add_scaled(
        cov, la.EYE, settings.quantum_variance + rejections.disputed_variance(memory)
    )
    if estimate.integrity.contradicted:
        cov = la.mat_add_scaled(cov, explanations.ambiguity(memory, rate), 1.0)
    if estimate.integrity.disputed:
        cov = la.mat_add_scaled(cov, redundancy.ambiguity(memory), 1.0)
    if ahead:
        timeline.restore(spare, view(memory.scratch), estimate)

    inv_cov, variance = la.inverse_spd(cov), la.trace(cov)
    known = state.started and math.isfinite(la.trace(inv_cov) + q[3] + rate[0] + bias[0])
    if not known:
        q, cov, inv_cov = rot.IDENTITY, la.mat_scale(la.EYE, math.pi**2), la.NONE
        if not math.isfinite(la.norm(rate) + la.norm(bias)):
            rate = bias = la.ZERO
    valid = known and variance < settings.valid_variance
    if valid and estimate.motion.coasting and not memory.was_valid:  # one attitude gives no rate
        rate_cov = states.block_cov(banks.leader(bank), memory.model.at.rate)
        valid = la.trace(rate_cov) < (0.2 * settings.unknown_rate) ** 2
    out.t, out.valid = memory.now, valid
    rot.put_quat(out.q, q)
    la.put(out.rate, rate)
    la.put(out.bias, bias)
    la.put_mat(out.cov, cov)
    la.put_mat(out.inv_cov, inv_cov)
    for k in range(settings.count):
        out.mode_prob[k] = 1.0 * (k == settings.count - 1) if bank.wide else bank.weights[k]
    _announce_attitude(memory, known, valid, variance)
    _announce_integrity(memory)


@routine
def sum_up(memory: Record) -> None:
    """At the end of a run, say what was still to be said."""
    if memory.estimate.integrity.contradicted and not memory.announced_causes:
        memory.estimate.integrity.named |= 1 << UNCLEAR
        _announce_integrity(memory)
    if not (memory.estimate.state.starts or memory.announced_wait):
        alarms.announce(memory, code.COMMAND, code.IS_WAITING, memory.estimate.state.obstacle)


@routine
def _announce_attitude(memory: Record, known: bool, valid: bool, variance: float) -> None:
    state = memory.estimate.state
    if state.starts > memory.announced_starts:
        alarms.announce(memory, code.COMMAND, code.HAS_STARTED, state.cause)
        memory.is_lost = memory.announced_wait = False
    elif memory.was_valid and not valid and not memory.is_lost:
        alarms.announce(
            memory, code.COMMAND, code.IS_LOST, code.UNCERTAIN if known else state.cause
        )
        memory.is_lost = True
    elif memory.is_lost and valid and variance < 0.5 * memory.settings.valid_variance:
        alarms.announce(memory, code.COMMAND, code.RECOVERED, code.IS_LOST)
        memory.is_lost = False
    elif not (state.started or memory.announced_wait) and memory.now - state.lost_t > _PATIENCE_S:
        alarms.announce(memory, code.COMMAND, code.IS_WAITING, state.obstacle)
        memory.announced_wait = True
    memory.announced_starts, memory.was_valid = state.starts, valid


@routine
def _announce_integrity(memory: Record) -> None:
    """An anomaly is announced at once, and each cause when it is known, until all are gone."""
    integrity = memory.estimate.integrity
    if integrity.anomalies > memory.announced_anomalies:
        alarms.announce(memory, integrity.trigger, code.IS_ANOMALOUS, 0)
    memory.announced_anomalies = integrity.anomalies
    news = integrity.named & ~memory.announced_causes
    for cause in range(CAUSES if news else 0):
        if news >> cause & 1:
            finding = integrity.findings[cause]
            sensor = integrity.trigger if cause == UNCLEAR else finding.sensor
            alarms.announce(memory, sensor, code.IS_INCONSISTENT, cause)
            event = view(memory.events)[memory.n_events - 1]
            event.other, event.size = finding.other, finding.size
    memory.announced_causes |= news
    was_in_doubt, memory.in_doubt = memory.in_doubt, integrity.named > 0 or integrity.contradicted
    if was_in_doubt and not memory.in_doubt:
        alarms.announce(memory, code.COMMAND, code.RECOVERED, code.IS_INCONSISTENT)
        view(memory.events)[memory.n_events - 1].other = memory.announced_causes
        memory.announced_causes = 0
    for k in range(memory.tracks.rows if memory.estimate.units.rows > 1 else 0):
        isolated, channel = False, -1
        for unit in view(memory.estimate.units):
            if unit.gyro == k and unit.isolated:
                isolated, channel = True, unit.channel
        alarms.set_alarm(memory, view(memory.model.gyros)[k], code.IS_ISOLATED, isolated, channel)


@routine
def write_status(memory: Record) -> None:
    bank, out = memory.estimate.bank, view(memory.statuses)[memory.n_statuses]
    f = banks.leader(bank) if bank.wide else view(bank.filters)[bank.count - 1]
    memory.n_statuses += 1
    out[0], at = memory.now, code.STATUS_HEAD
    for i in range(9):
        out[1 + i] = memory.identifier.estimate[i]
    for number in range(memory.monitors.rows):
        monitor = view(memory.monitors)[number]
        ratio, error = alarms.noise_ratio(monitor)
        out[at] = sigma = monitor.vendor_sigma * math.sqrt(ratio)
        out[at + 1] = 0.5 * sigma * error
        at += 2
    for i in range(f.x.rows):
        out[at] = view(f.x)[i]
        for j in range(3):
            out[at + 1 + j] = view(f.cov)[i, i + j] if i + j < f.n else 0.0
        at += 4
