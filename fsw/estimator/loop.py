"""The estimator's memory, and the tick: the one kernel through which Python drives it."""

import math

from starloop.fsw.estimator import publication
from starloop.fsw.estimator.codes import COMMAND
from starloop.fsw.estimator.fdir import alarms, modes
from starloop.fsw.estimator.fdir.alarms import Health
from starloop.fsw.estimator.fdir.estimate import Core
from starloop.fsw.estimator.filter import noise
from starloop.fsw.estimator.filter.noise import Identifier
from starloop.fsw.estimator.publication import Announced, Attitude
from starloop.fsw.estimator.timeline import identification, motion, rewinding
from starloop.fsw.estimator.timeline.admission import Admission, Input, admit
from starloop.fsw.estimator.timeline.rewinding import Timeline
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Array, Matrix, Record
from starloop.fsw.units import TIME_TOLERANCE_S


class Memory(Record):
    """All that the kernel reads and writes. `io.sizing` sizes it, and `io.configure` fills it."""

    core: Core
    timeline: Timeline
    admission: Admission
    health: Health
    identifier: Identifier
    announced: Announced
    tick: int
    # For one call of the kernel.
    inputs: Array[Input]
    attitudes: Array[Attitude]
    statuses: Matrix
    n_statuses: int
    reports_are_out: bool  # on board: the caller has had its chance to read them


@kernel
def run(memory: Memory, n_inputs: int, n_ticks: int, flush: bool) -> tuple[int, int, int]:
    """Run so many ticks. Inputs left over are admitted for the tick after them.

    Returns how many innovations, events and statuses it has written. `flush` also reports the
    measurements whose outcome could still change.
    """
    core, timeline, health = memory.core, memory.timeline, memory.health
    health.n_innovations = health.n_events = memory.n_statuses = taken = 0
    if timeline.end == 0:
        begin(memory)
    for count in range(n_ticks + 1):
        while taken < n_inputs and memory.inputs[taken].tick <= memory.tick:
            admit(memory.admission, core, timeline, health, memory.inputs[taken])
            taken += 1
        if count < n_ticks:
            tick(memory, memory.attitudes[count])
    if flush:
        _report(timeline, health, timeline.end, math.inf)
        publication.announce_pending(health, memory.announced, core.estimate)
    return health.n_innovations, health.n_events, memory.n_statuses


@routine
def tick(memory: Memory, attitude: Attitude) -> None:
    core, timeline, health = memory.core, memory.timeline, memory.health
    reach_s = rewinding.reach(core.model, core.settings, core.tracks)
    rewinding.catch_up(timeline, core, health.now, reach_s)
    publication.publish(core, timeline, health, memory.announced, attitude)
    # A measurement's outcome is final once a gyro sample covers it, or none can arrive any more.
    horizon, settled = health.now - reach_s, math.inf
    if len(core.tracks):
        settled = max(horizon, motion.last_boundary(core.tracks, math.inf) + TIME_TOLERANCE_S)
    _report(timeline, health, core.estimate.state.done, settled)
    _drop_checkpoints(timeline, core, memory.identifier, horizon)
    alarms.check_stale(health, core.model)
    due = len(memory.statuses) and memory.tick % core.settings.status_ticks == 0
    if due and core.estimate.state.started:
        status = memory.statuses[memory.n_statuses]
        publication.write_status(core.estimate.bank, health, memory.identifier.estimate, status)
        memory.n_statuses += 1
    memory.tick += 1
    health.now = memory.tick / core.settings.rate_hz


@routine
def begin(memory: Memory) -> None:
    """Make the first checkpoint, far enough back for anything that may be on its way."""
    core, timeline, state = memory.core, memory.timeline, memory.core.estimate.state
    modes.reset_to_prior(core.model, core.settings, core.estimate)
    if len(memory.identifier.filters):
        noise.tune(memory.identifier, core.model, core.tracks)
    memory.health.now = memory.tick / core.settings.rate_hz
    state.t = memory.health.now - rewinding.reach(core.model, core.settings, core.tracks)
    state.lost_t = state.t
    first = rewinding.entry_at(timeline, timeline.end)
    first.t, first.sensor = state.t, COMMAND
    state.done = timeline.unreported = timeline.end = 1
    rewinding.save(core.estimate, rewinding.checkpoint(timeline, 0), timeline.covariances, 0)


@routine
def _report(timeline: Timeline, health: Health, end: int, settled_t: float) -> None:
    """Report the entries before `end`, but those after `settled_t` only if room is short."""
    crowded = _crowded(timeline) + timeline.mask // rewinding.BURSTS
    while timeline.unreported < end:
        entry = rewinding.entry_at(timeline, timeline.unreported)
        if entry.t > settled_t and timeline.unreported > crowded:
            break
        if not entry.reported:
            alarms.report(health, entry.innovation)
            entry.reported = True
        timeline.unreported += 1


@routine
def _drop_checkpoints(
    timeline: Timeline, core: Core, identifier: Identifier, horizon: float
) -> None:
    """Keep one from before the horizon, unless room is short."""
    while timeline.oldest < timeline.latest:
        dropped = rewinding.checkpoint(timeline, timeline.oldest).state
        kept = rewinding.checkpoint(timeline, timeline.oldest + 1)
        needed = kept.state.t >= horizon and dropped.done > _crowded(timeline)
        if needed or kept.state.done > timeline.unreported:
            break
        timeline.oldest += 1
        if len(identifier.filters):
            identification.follow(identifier, core, timeline, dropped.done, kept)


@routine
def _crowded(timeline: Timeline) -> int:
    """Entries up to this one must go, so that a quarter stay free for the next tick's arrivals."""
    return timeline.end - 3 * (timeline.mask + 1) // 4
