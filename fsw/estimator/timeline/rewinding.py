"""The recent measurements in time order, with checkpoints of the estimate among them.

A late measurement or gyro sample takes the estimate back to a checkpoint before it, and what
follows is run again. So the result does not depend on the order of arrival, and nothing waits.
"""

from typing import Final

from starloop.fsw.estimator.filter import bank as banks
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.memory import DUPLICATE, LATE, WAITING
from starloop.fsw.estimator.timeline import motion
from starloop.fsw.estimator.timeline.fusion import advance, fuse
from starloop.fsw.jit import Record, routine
from starloop.fsw.jit.block import view
from starloop.fsw.jit.simd import WIDTH
from starloop.fsw.maths import linear as la
from starloop.fsw.units import TIME_TOLERANCE_S

# Checkpoints this far apart keep the way back short. They are further apart if they must be to
# span the timeline or to fit, and there is also one after every so-manyth part of the entries.
CHECKPOINT_S: Final = 0.05
BURSTS: Final = 4


@routine
def entry_at(line: Record, index: int) -> Record:
    return view(line.entries)[index & line.mask]


@routine
def checkpoint(line: Record, index: int) -> Record:
    return view(line.checkpoints)[index % (line.checkpoints.rows - 1)]


@routine
def reach(memory: Record) -> float:
    """How far back an input may change the estimate. A gyro sample starts well before its tag."""
    longest = 0.0
    for k in range(memory.tracks.rows):
        track = view(memory.tracks)[k]
        longest = max(longest, view(memory.specs)[view(memory.model.gyros)[k]].period)
        if track.end:
            longest = max(longest, view(track.samples)[(track.end - 1) & track.mask].dt)
    return float(min(memory.settings.window + 1.5 * longest, memory.settings.max_window))


@routine
def insert(memory: Record, new: Record) -> int:
    """Add an entry. Returns WAITING, or the reason why it cannot be taken."""
    line = memory.timeline
    oldest, index = checkpoint(line, line.oldest).state, line.end
    while index >= oldest.done and _precedes(new, entry_at(line, index - 1)):
        index -= 1
    if index < oldest.done or new.t < oldest.t - TIME_TOLERANCE_S:
        return LATE
    if is_full(line):
        return LATE
    if not _precedes(entry_at(line, index - 1), new):
        return DUPLICATE
    for later in range(line.end, index, -1):
        view(line.entries)[later & line.mask] = entry_at(line, later - 1)
    view(line.entries)[index & line.mask] = new
    line.end += 1
    line.unreported = min(line.unreported, index)
    rewind(memory, new.t, index)
    return WAITING


@routine
def is_full(line: Record) -> bool:
    return bool(line.end - checkpoint(line, line.oldest).state.done >= line.mask)


@routine
def rewind(memory: Record, t: float, index: int) -> None:
    """What happened after t, or from that entry on, has changed."""
    line = memory.timeline
    if _is_past(memory.estimate.state, t, index):
        line.outdated = True
        while line.latest > line.oldest and _is_past(checkpoint(line, line.latest).state, t, index):
            line.latest -= 1


@routine
def catch_up(memory: Record) -> None:
    """Run every entry that is due, and go on to the end of the last whole gyro sample."""
    line, state = memory.timeline, memory.estimate.state
    if line.outdated:
        restore(checkpoint(line, line.latest), view(line.covariances), memory.estimate)
        line.outdated = False
    slots = line.checkpoints.rows - 1
    regular = max(slots - BURSTS - 3, (slots + 1) // 2)  # the rest are kept for bursts
    spacing = max(CHECKPOINT_S, reach(memory) / regular) - TIME_TOLERANCE_S
    more = True
    while more:
        entry = entry_at(line, state.done)
        more = state.done < line.end and entry.t <= memory.now + TIME_TOLERANCE_S
        advance(memory, entry.t if more else motion.last_boundary(memory, memory.now))
        if more:
            fuse(memory, entry)
            state.done += 1
        latest = checkpoint(line, line.latest).state
        due = state.t - latest.t >= spacing or BURSTS * (state.done - latest.done) > line.mask
        if due and line.latest + 1 - line.oldest < slots:
            _add_checkpoint(memory)


@routine
def _add_checkpoint(memory: Record) -> None:
    """Nothing is added while the covariances have no room."""
    line, bank = memory.timeline, memory.estimate.bank
    ring, at = view(line.covariances), checkpoint(line, line.latest).packed_end
    first = view(checkpoint(line, line.oldest).bank.filters)[0].packed_at
    room = first - at + (ring.shape[1] if first < at else 0)
    room -= banks.largest(bank).n + 2 * WIDTH  # see `pack`
    for k in range(bank.running):
        room -= view(bank.filters)[k].n * (view(bank.filters)[k].n + 1) // 2
    if room > 0:
        line.latest += 1
        save(memory.estimate, checkpoint(line, line.latest), ring, at)


@routine
def save(estimate: Record, saved: Record, ring: Record, at: int) -> None:
    """Copy the estimate, with its covariances into a ring of floats from `at` on."""
    _copy(estimate, saved)
    for k in range(estimate.bank.running):
        view(saved.bank.filters)[k].packed_at = at
        at = ekf.pack(view(estimate.bank.filters)[k], ring, at)
    saved.packed_end = at


@routine
def restore(saved: Record, ring: Record, estimate: Record) -> None:
    _copy(saved, estimate)
    for k in range(saved.bank.running):
        ekf.unpack(ring, view(saved.bank.filters)[k].packed_at, view(estimate.bank.filters)[k])


@routine
def _copy(source: Record, target: Record) -> None:
    target.state, target.integrity = source.state, source.integrity
    banks.copy(source.bank, target.bank)
    for k in range(source.watches.rows):
        view(target.watches)[k] = view(source.watches)[k]
    for k in range(source.units.rows):
        view(target.units)[k] = view(source.units)[k]
    target.motion.coasting = source.motion.coasting
    for k in range(source.motion.readings.rows):
        view(target.motion.readings)[k] = view(source.motion.readings)[k]


@routine
def _is_past(state: Record, t: float, index: int) -> bool:
    return bool(state.t > t + TIME_TOLERANCE_S or state.done > index)


@routine
def _precedes(a: Record, b: Record) -> bool:
    """By time, then by sensor. One sensor may report several stars at once."""
    if abs(a.t - b.t) > TIME_TOLERANCE_S:
        return bool(a.t < b.t)
    if a.sensor != b.sensor or a.sensor < 0:
        return bool(a.sensor < b.sensor)
    return la.vec(a.measurement.ref) < la.vec(b.measurement.ref)
