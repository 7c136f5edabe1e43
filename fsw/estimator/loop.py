"""The tick: the one kernel through which Python drives the estimator."""

import math

from starloop.fsw.estimator import publication
from starloop.fsw.estimator.fdir import alarms, modes
from starloop.fsw.estimator.filter import noise
from starloop.fsw.estimator.memory import COMMAND
from starloop.fsw.estimator.timeline import motion
from starloop.fsw.estimator.timeline import rewinding as timeline
from starloop.fsw.estimator.timeline.admission import admit
from starloop.fsw.jit import Record, Records, kernel, routine
from starloop.fsw.jit.block import view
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
        begin(memory)
    for count in range(n_ticks + 1):
        while taken < n_inputs and view(memory.inputs)[taken].tick <= memory.tick:
            admit(memory, view(memory.inputs)[taken])
            taken += 1
        if count < n_ticks:
            tick(memory, view(memory.attitudes)[count])
    if flush:
        _retire(memory, flush)
        publication.sum_up(memory)
    return memory.n_innovations, memory.n_events, memory.n_statuses


@routine
def tick(memory: Record, attitude: Record) -> None:
    timeline.catch_up(memory)
    publication.publish(memory, attitude)
    _retire(memory, False)
    alarms.check_stale(memory)
    due = memory.statuses.rows and memory.tick % memory.settings.status_ticks == 0
    if due and memory.estimate.state.started:
        publication.write_status(memory)
    memory.tick += 1
    memory.now = memory.tick / memory.settings.rate_hz


@routine
def begin(memory: Record) -> None:
    """Lay the first checkpoint, far enough back for anything that may be on its way."""
    line, state = memory.timeline, memory.estimate.state
    modes.forget(memory)
    if memory.identifier.filters.rows:
        noise.conclude(memory)
    memory.now = memory.tick / memory.settings.rate_hz
    state.t = memory.now - timeline.reach(memory)
    state.lost_t = state.t
    first = timeline.entry_at(line, line.end)
    first.t, first.sensor = state.t, COMMAND
    state.done = line.unreported = line.end = 1
    timeline.save(memory.estimate, timeline.checkpoint(line, 0), view(line.covariances), 0)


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
            alarms.report(memory, entry)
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
