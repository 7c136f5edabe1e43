"""The recent measurements in time order, each with the estimate as it stood just after it.

A late measurement or gyro sample takes the estimate back to the entry before it, and what follows
is run again. So the result does not depend on the order of arrival, and nothing waits.
"""

from typing import Final

from starloop.fsw.estimator import gyro
from starloop.fsw.estimator.filter import recalibrate
from starloop.fsw.estimator.fusion import advance, fuse
from starloop.fsw.estimator.memory import DUPLICATE, LATE, WAITING, WAYPOINT
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.jit import Record, routine
from starloop.fsw.maths.simd import WIDTH, load, store
from starloop.fsw.units import TIME_TOLERANCE_S

# Between measurements, empty entries this far apart keep the way back short.
WAYPOINT_S: Final = 0.05


@routine
def entry_at(line: Record, index: int) -> Record:
    return line.entries[index & line.mask]


@routine
def insert(memory: Record, new: Record) -> int:
    """Add an entry. Returns WAITING, or the reason why it cannot be taken."""
    line = memory.timeline
    index = line.end
    while index > line.first and _precedes(new, entry_at(line, index - 1)):
        index -= 1
    if index == line.first or line.end - line.first > line.mask:
        return LATE
    if not _precedes(entry_at(line, index - 1), new):
        return DUPLICATE
    for later in range(line.end, index, -1):
        line.entries[later & line.mask] = entry_at(line, later - 1)
    line.entries[index & line.mask] = new
    line.end += 1
    line.unreported = min(line.unreported, index)
    if index < line.done or new.t < memory.state.t - TIME_TOLERANCE_S:
        line.done, line.outdated = min(line.done, index), True
    return WAITING


@routine
def invalidate(memory: Record, t: float) -> None:
    """The motion after t has changed."""
    line = memory.timeline
    if t < memory.state.t - TIME_TOLERANCE_S:
        line.outdated = True
        while line.done > line.first + 1 and entry_at(line, line.done - 1).t > t + TIME_TOLERANCE_S:
            line.done -= 1


@routine
def catch_up(memory: Record) -> None:
    """Run every entry that is due, and go on to the end of the last whole gyro sample."""
    line, state = memory.timeline, memory.state
    if line.outdated:
        restore(memory, (line.done - 1) & line.mask)
        line.outdated = False
    while line.done < line.end and entry_at(line, line.done).t <= memory.now + TIME_TOLERANCE_S:
        entry = entry_at(line, line.done)
        advance(memory, entry.t)
        fuse(memory, entry)
        save(memory, line.done & line.mask)
        line.done += 1
    advance(memory, gyro.last_boundary(memory.track, state.cursor, memory.now))
    if state.t - entry_at(line, line.done - 1).t >= WAYPOINT_S - TIME_TOLERANCE_S:
        waypoint = memory.incoming
        waypoint.t, waypoint.sensor, waypoint.reported = state.t, WAYPOINT, True
        if insert(memory, waypoint) == WAITING:
            save(memory, line.done & line.mask)
            line.done += 1


@routine
def save(memory: Record, slot: int) -> None:
    line, bank, pool = memory.timeline, memory.bank, memory.pool
    line.states[slot] = memory.state
    for number in range(memory.settings.n_sensors):
        line.watches[slot * memory.settings.n_sensors + number] = memory.watches[number]
    row = slot * line.slot_rows
    for k in range(bank.count - 1, -1, -1):
        f = bank.filters[k]
        pool[row, 0], pool[row, 1], pool[row, 2], pool[row, 3] = f.q[0], f.q[1], f.q[2], f.q[3]
        pool[row, 4] = bank.weights[k]
        row += 1
        for c in range(0, f.n, WIDTH):
            for j in range(WIDTH):
                pool[row, j] = f.x[c + j]
            for i in range(f.n):
                store(pool, row + 1 + i, 0, load(f.cov, i, c))
            row += 1 + f.n


@routine
def restore(memory: Record, slot: int) -> None:
    line, bank = memory.timeline, memory.bank
    memory.state = line.states[slot]
    for number in range(memory.settings.n_sensors):
        memory.watches[number] = line.watches[slot * memory.settings.n_sensors + number]
    row = slot * line.slot_rows
    for k in range(bank.count - 1, -1, -1):
        bank.weights[k] = memory.pool[row, 4]
        row = restore_filter(memory, row, bank.filters[k])


@routine
def restore_filter(memory: Record, row: int, f: Record) -> int:
    """Read one filter from the pool, and return the row of the next. A slot's largest is first."""
    pool = memory.pool
    f.q[0], f.q[1], f.q[2], f.q[3] = pool[row, 0], pool[row, 1], pool[row, 2], pool[row, 3]
    row += 1
    for c in range(0, f.n, WIDTH):
        for j in range(WIDTH):
            f.x[c + j] = pool[row, j]
        for i in range(f.n):
            store(f.cov, i, c, load(pool, row + 1 + i, 0))
        row += 1 + f.n
    recalibrate(f)
    return row


def saved_rows(n: int) -> int:
    """The rows of the pool that a filter of n states takes."""
    return 1 + (1 + n) * -(-n // WIDTH)


@routine
def _precedes(a: Record, b: Record) -> bool:
    """By time, then by sensor. One sensor may report several stars at once."""
    if abs(a.t - b.t) > TIME_TOLERANCE_S:
        return bool(a.t < b.t)
    if a.sensor != b.sensor or a.sensor < 0:
        return bool(a.sensor < b.sensor)
    return la.vec(a.measurement.ref) < la.vec(b.measurement.ref)
