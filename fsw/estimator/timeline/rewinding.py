"""The recent measurements in time order, with checkpoints of the estimate among them.

A late measurement or gyro sample takes the estimate back to a checkpoint before it, and what
follows is run again. So the result does not depend on the order of arrival, and nothing waits.
"""

from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.codes import DUPLICATE, LATE, WAITING
from starloop.fsw.estimator.fdir.estimate import Core, Estimate, RunState
from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.model import gyro
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.estimator.timeline import motion
from starloop.fsw.estimator.timeline.fusion import Entry, advance, fuse
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Matrix, Record
from starloop.fsw.jit.simd import WIDTH
from starloop.fsw.maths import linear as la
from starloop.fsw.units import TIME_TOLERANCE_S

# Checkpoints this far apart keep the way back short. They are further apart if they must be to
# span the timeline or to fit, and there is also one whenever 1/BURSTS of the entries have run.
CHECKPOINT_S: Final = 0.05
BURSTS: Final = 4


class Timeline(Record):
    """Entries and checkpoints are numbered from the first ever, and the oldest are overwritten."""

    entries: Array[Entry]
    checkpoints: Array[Estimate]  # the last is not part of the ring
    covariances: Matrix  # theirs, packed into one row
    unreported: int
    end: int
    mask: int
    oldest: int
    latest: int
    outdated: bool  # the estimate must go back to the latest checkpoint


@routine
def entry_at(timeline: Timeline, index: int) -> Entry:
    return timeline.entries[index & timeline.mask]


@routine
def checkpoint(timeline: Timeline, index: int) -> Estimate:
    return timeline.checkpoints[index % (len(timeline.checkpoints) - 1)]


@routine
def reach(model: Model, settings: Settings, tracks: Array[Track]) -> float:
    """How far back an input may change the estimate. A gyro sample starts well before its tag."""
    longest = 0.0
    for k in range(len(tracks)):
        track = tracks[k]
        longest = max(longest, model.sensors[model.gyros[k]].period)
        if track.end:
            longest = max(longest, gyro.sample(track, track.end - 1).dt)
    return min(settings.window + 1.5 * longest, settings.max_window)


@routine
def insert(timeline: Timeline, state: RunState, new: Entry) -> int:
    """Add an entry. Returns WAITING, or the reason why it cannot be taken."""
    oldest, index = checkpoint(timeline, timeline.oldest).state, timeline.end
    while index >= oldest.done and _precedes(new, entry_at(timeline, index - 1)):
        index -= 1
    if index < oldest.done or new.t < oldest.t - TIME_TOLERANCE_S:
        return LATE
    if is_full(timeline):
        return LATE
    if not _precedes(entry_at(timeline, index - 1), new):
        return DUPLICATE
    for later in range(timeline.end, index, -1):
        timeline.entries[later & timeline.mask] = entry_at(timeline, later - 1)
    timeline.entries[index & timeline.mask] = new
    timeline.end += 1
    timeline.unreported = min(timeline.unreported, index)
    rewind(timeline, state, new.t, index)
    return WAITING


@routine
def is_full(timeline: Timeline) -> bool:
    return timeline.end - checkpoint(timeline, timeline.oldest).state.done >= timeline.mask


@routine
def rewind(timeline: Timeline, state: RunState, t: float, index: int) -> None:
    """What happened after t, or from that entry on, has changed."""
    if _is_past(state, t, index):
        timeline.outdated = True
        while timeline.latest > timeline.oldest:
            if not _is_past(checkpoint(timeline, timeline.latest).state, t, index):
                break
            timeline.latest -= 1


@routine
def catch_up(timeline: Timeline, core: Core, now: float, reach_s: float) -> None:
    """Run every entry that is due, and go on to the end of the last whole gyro sample."""
    state = core.estimate.state
    if timeline.outdated:
        restore(checkpoint(timeline, timeline.latest), timeline.covariances, core.estimate)
        timeline.outdated = False
    slots = len(timeline.checkpoints) - 1
    regular = max(slots - BURSTS - 3, (slots + 1) // 2)  # the rest are kept for bursts
    spacing = max(CHECKPOINT_S, reach_s / regular) - TIME_TOLERANCE_S
    more = True
    while more:
        entry = entry_at(timeline, state.done)
        more = state.done < timeline.end and entry.t <= now + TIME_TOLERANCE_S
        advance(core, entry.t if more else motion.last_boundary(core.tracks, now))
        if more:
            fuse(core, entry)
            state.done += 1
        latest = checkpoint(timeline, timeline.latest).state
        burst = BURSTS * (state.done - latest.done) > timeline.mask
        if (
            state.t - latest.t >= spacing or burst
        ) and timeline.latest + 1 - timeline.oldest < slots:
            _add_checkpoint(timeline, core.estimate)


@routine
def _add_checkpoint(timeline: Timeline, estimate: Estimate) -> None:
    """Nothing is added while the covariances have no room."""
    bank = estimate.bank
    ring, at = timeline.covariances, checkpoint(timeline, timeline.latest).packed_end
    first = checkpoint(timeline, timeline.oldest).bank.filters[0].packed_at
    room = first - at + (ring.shape[1] if first < at else 0)
    room -= banks.largest(bank).n + 2 * WIDTH  # see `pack`
    for k in range(bank.running):
        room -= bank.filters[k].n * (bank.filters[k].n + 1) // 2
    if room > 0:
        timeline.latest += 1
        save(estimate, checkpoint(timeline, timeline.latest), ring, at)


@routine
def save(estimate: Estimate, saved: Estimate, ring: Floats, at: int) -> None:
    """Copy the estimate, with its covariances into a ring of floats from `at` on."""
    _copy(estimate, saved)
    for k in range(estimate.bank.running):
        saved.bank.filters[k].packed_at = at
        at = ekf.pack(estimate.bank.filters[k], ring, at)
    saved.packed_end = at


@routine
def restore(saved: Estimate, ring: Floats, estimate: Estimate) -> None:
    _copy(saved, estimate)
    for k in range(saved.bank.running):
        ekf.unpack(ring, saved.bank.filters[k].packed_at, estimate.bank.filters[k])


@routine
def _copy(source: Estimate, target: Estimate) -> None:
    target.state, target.integrity = source.state, source.integrity
    banks.copy(source.bank, target.bank)
    for k in range(len(source.watches)):
        target.watches[k] = source.watches[k]
    for k in range(len(source.units)):
        target.units[k] = source.units[k]
    target.motion.coasting = source.motion.coasting
    for k in range(len(source.motion.readings)):
        target.motion.readings[k] = source.motion.readings[k]


@routine
def _is_past(state: RunState, t: float, index: int) -> bool:
    return state.t > t + TIME_TOLERANCE_S or state.done > index


@routine
def _precedes(a: Entry, b: Entry) -> bool:
    """By time, then by sensor. One sensor may report several stars at once."""
    if abs(a.t - b.t) > TIME_TOLERANCE_S:
        return a.t < b.t
    if a.sensor != b.sensor or a.sensor < 0:
        return a.sensor < b.sensor
    return la.vec(a.measurement.ref) < la.vec(b.measurement.ref)
