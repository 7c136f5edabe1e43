"""The tick: the one kernel through which Python drives the estimator."""

import math

from starloop.fsw.estimator import bank as banks
from starloop.fsw.estimator import monitors, motion, noise, timeline
from starloop.fsw.estimator.admission import admit
from starloop.fsw.estimator.fusion import advance, forget
from starloop.fsw.estimator.memory import (
    COMMAND,
    HAS_STARTED,
    IS_LOST,
    RECOVERED,
    STATUS_HEAD,
    UNCERTAIN,
)
from starloop.fsw.estimator.recovery import disputed_variance
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.arena import view
from starloop.fsw.maths.jit import Record, Records, kernel, routine
from starloop.fsw.units import TIME_TOLERANCE_S


@kernel
def run(memories: Records, n_inputs: int, n_ticks: int, flush: bool) -> tuple[int, int, int]:
    """Run so many ticks. Inputs left over are admitted for the tick after them.

    Returns how many innovations, events and statuses it has written. `flush` also reports the
    measurements whose outcome could still change.
    """
    memory = memories[0]
    memory.n_innovations = memory.n_events = memory.n_statuses = taken = 0
    if memory.timeline.end == 0:
        _begin(memory)
    for count in range(n_ticks + 1):
        memory.now = memory.tick / memory.settings.rate_hz
        while taken < n_inputs and view(memory.inputs)[taken].tick <= memory.tick:
            admit(memory, view(memory.inputs)[taken])
            taken += 1
        if count == n_ticks:
            break
        timeline.catch_up(memory)
        _publish(memory, view(memory.attitudes)[count])
        _retire(memory, False)
        monitors.check_stale(memory)
        if memory.tick % memory.settings.status_ticks == 0 and memory.estimate.state.started:
            _write_status(memory)
        memory.tick += 1
    if flush:
        _retire(memory, flush)
    return memory.n_innovations, memory.n_events, memory.n_statuses


@routine
def _begin(memory: Record) -> None:
    """Lay the first checkpoint, far enough back for anything that may be on its way."""
    line, state = memory.timeline, memory.estimate.state
    forget(memory)
    if memory.identifier.filters.rows:
        noise.conclude(memory)
    state.t = memory.tick / memory.settings.rate_hz - timeline.reach(memory)
    first = timeline.entry_at(line, line.end)
    first.t, first.sensor = state.t, COMMAND
    state.done = line.unreported = line.end = 1
    timeline.copy(memory.estimate, timeline.checkpoint(line, line.oldest))


@routine
def _publish(memory: Record, out: Record) -> None:
    """The estimate at this tick. What lies past the last whole gyro sample is not kept."""
    state, bank, settings = memory.estimate.state, memory.estimate.bank, memory.settings
    spare = view(memory.timeline.checkpoints)[memory.timeline.checkpoints.rows - 1]
    ahead = state.t < memory.now - TIME_TOLERANCE_S
    if ahead:
        timeline.copy(memory.estimate, spare)
        advance(memory, memory.now)
    q, cov, rate, bias = banks.blend(memory.model, bank, memory.estimate.motion)
    if ahead:
        timeline.copy(spare, memory.estimate)

    cov = la.mat_add_scaled(cov, la.EYE, settings.quantum_variance + disputed_variance(memory))
    inv_cov, variance = la.inverse_spd(cov), la.trace(cov)
    known = state.started and math.isfinite(la.trace(inv_cov) + q[3] + rate[0] + bias[0])
    if not known:
        q, cov, inv_cov = rot.IDENTITY, la.mat_scale(la.EYE, math.pi**2), la.mat_scale(la.EYE, 0.0)
        if not math.isfinite(la.norm(rate) + la.norm(bias)):
            rate = bias = la.ZERO
    valid = known and variance < settings.valid_variance
    out.t, out.valid = memory.now, valid
    rot.put_quat(out.q, q)
    la.put(out.rate, rate)
    la.put(out.bias, bias)
    la.put_mat(out.cov, cov)
    la.put_mat(out.inv_cov, inv_cov)
    la.put(out.mode_prob, la.vec(bank.weights))

    if state.starts > memory.announced_starts:
        monitors.announce(memory, COMMAND, HAS_STARTED, state.cause)
        memory.is_lost = False
    elif memory.was_valid and not valid and not memory.is_lost:
        monitors.announce(memory, COMMAND, IS_LOST, UNCERTAIN if known else state.cause)
        memory.is_lost = True
    elif memory.is_lost and known and variance < 0.5 * settings.valid_variance:
        monitors.announce(memory, COMMAND, RECOVERED, IS_LOST)
        memory.is_lost = False
    memory.announced_starts, memory.was_valid = state.starts, valid


@routine
def _retire(memory: Record, flush: bool) -> None:
    """Report the measurements that a gyro has caught up with, and drop old checkpoints."""
    line, done = memory.timeline, memory.estimate.state.done
    # A quarter of the entries stay free for the next tick's arrivals.
    crowded = line.end - 3 * (line.mask + 1) // 4
    horizon, settled = memory.now - timeline.reach(memory), math.inf
    if memory.tracks.rows and not flush:
        settled = max(horizon, motion.last_boundary(memory, math.inf) + TIME_TOLERANCE_S)
    while line.unreported < (line.end if flush else done):
        entry = timeline.entry_at(line, line.unreported)
        if entry.t > settled and line.unreported > crowded + line.mask // timeline.BURSTS:
            break
        if not entry.reported:
            monitors.report(memory, entry)
        line.unreported += 1
    while line.oldest < line.latest:
        dropped = timeline.checkpoint(line, line.oldest).state
        kept = timeline.checkpoint(line, line.oldest + 1)
        if kept.state.done > line.unreported or (
            kept.state.t >= horizon and dropped.done > crowded
        ):
            break
        line.oldest += 1
        if memory.identifier.filters.rows:
            noise.digest(memory, dropped.done, kept)


@routine
def _write_status(memory: Record) -> None:
    bank, out = memory.estimate.bank, view(memory.statuses)[memory.n_statuses]
    f = view(bank.filters)[bank.count - 1]
    memory.n_statuses += 1
    out[0], at = memory.now, STATUS_HEAD
    for i in range(9):
        out[1 + i] = memory.identifier.estimate[i]
    for number in range(memory.monitors.rows):
        monitor = view(memory.monitors)[number]
        ratio, error = monitors.noise_ratio(monitor)
        out[at] = sigma = monitor.vendor_sigma * math.sqrt(ratio)
        out[at + 1] = 0.5 * sigma * error
        at += 2
    for i in range(f.x.rows):
        out[at] = view(f.x)[i]
        for j in range(3):
            out[at + 1 + j] = view(f.cov)[i, i + j] if i + j < f.n else 0.0
        at += 4
