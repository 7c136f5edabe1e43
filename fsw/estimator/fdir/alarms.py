"""Each sensor's health: alarms that are raised once and cleared on recovery."""

import math
from typing import Final

from starloop.fsw.estimator.memory import (
    COVARIANCE,
    EARLY,
    FUSED,
    IS_INVALID,
    IS_REJECTED,
    IS_STALE,
    IS_STUCK,
    LATE,
    OUTLIER,
    RECOVERED,
    STARTED,
    TASTE,
)
from starloop.fsw.jit import Record, routine
from starloop.fsw.jit.block import view
from starloop.fsw.maths import rotations as rot

_STALE_PERIODS: Final = 5.0
_LEAST_STALE_S: Final = 0.25
_INVALID_SAMPLES: Final = 3
# Rejections add 1 to the score and fusions take off a half; the alarm clears at 0.
_REJECTED_SCORE: Final = 5.0
# The running precision remembers about this many degrees of freedom: it is good to 1%.
_TASTE_MEMORY: Final = 3000.0


@routine
def announce(memory: Record, sensor: int, what: int, detail: int) -> None:
    if memory.n_events < memory.events.rows:
        event = view(memory.events)[memory.n_events]
        event.t, event.sensor, event.what, event.detail = memory.now, sensor, what, detail
        event.other = event.size = 0.0
        memory.n_events += 1


@routine
def set_alarm(memory: Record, sensor: int, alarm: int, on: bool, detail: int = 0) -> None:
    monitor = view(memory.monitors)[sensor]
    if on != bool(monitor.alarms >> alarm & 1):
        monitor.alarms ^= 1 << alarm
        announce(memory, sensor, alarm if on else RECOVERED, detail if on else alarm)


@routine
def note_arrival(memory: Record, sensor: int, t: float, valid: bool) -> None:
    monitor = view(memory.monitors)[sensor]
    monitor.arrived_t = memory.now
    if t > monitor.last_t:
        monitor.intervals[1], monitor.intervals[0] = monitor.intervals[0], t - monitor.last_t
        monitor.last_t = t
    monitor.invalids = 0 if valid else monitor.invalids + 1
    set_alarm(memory, sensor, IS_STALE, False, 0)
    set_alarm(memory, sensor, IS_INVALID, monitor.invalids >= _INVALID_SAMPLES, 0)


@routine
def check_stale(memory: Record) -> None:
    for sensor in range(memory.specs.rows):
        monitor = view(memory.monitors)[sensor]
        silence = memory.now - monitor.arrived_t
        if silence > _LEAST_STALE_S and not monitor.disabled:
            # Real data may be slower than the scenario says; one long gap does not make it so.
            seen = min(monitor.intervals[0], monitor.intervals[1])
            period = max(view(memory.specs)[sensor].period, seen if seen < math.inf else 0.0)
            if silence > _STALE_PERIODS * period:
                set_alarm(memory, sensor, IS_STALE, True, 0)


@routine
def repeats(memory: Record, sensor: int, value: rot.Quat, changes: int, alarm_at: int) -> int:
    """How often a value has repeated, if it changed in each of so many samples before that.

    A sensor without noise, or with coarse counts, repeats itself and is not stuck.
    """
    monitor = view(memory.monitors)[sensor]
    if value == rot.quat(monitor.last):
        monitor.repeats += 1
    else:
        monitor.changes = 1 if monitor.repeats else monitor.changes + 1
        monitor.repeats = 0
        rot.put_quat(monitor.last, value)
    count = monitor.repeats if monitor.changes >= changes else 0
    set_alarm(memory, sensor, IS_STUCK, count >= alarm_at, 0)
    return int(count)


@routine
def report(memory: Record, entry: Record) -> None:
    """Publish what became of a measurement."""
    entry.reported = True
    if memory.n_innovations < memory.innovations.rows:
        view(memory.innovations)[memory.n_innovations] = entry.innovation
        memory.n_innovations += 1

    monitor, reason = view(memory.monitors)[entry.sensor], int(entry.innovation.reason)
    if reason in (FUSED, STARTED):
        monitor.score = max(monitor.score - 0.5, 0.0)
    elif reason in (OUTLIER, TASTE, COVARIANCE, LATE, EARLY):
        monitor.score = min(monitor.score + 1.0, _REJECTED_SCORE)
    if monitor.score == 0 or monitor.score == _REJECTED_SCORE:
        set_alarm(memory, entry.sensor, IS_REJECTED, monitor.score > 0, reason)


@routine
def note_taste(monitor: Record, taste: float, dof: int, limit: float) -> None:
    """Shuster and Freesland eq. 26 with a fading memory. One wild frame counts for little."""
    ratio = max(monitor.taste / monitor.dof, 1.0) if monitor.dof else math.inf
    keep = max(1.0 - dof / _TASTE_MEMORY, 0.0)
    monitor.taste = keep * monitor.taste + min(taste, limit * min(ratio, 1e6))
    monitor.dof = keep * monitor.dof + dof
    monitor.dof_weight = keep * keep * monitor.dof_weight + dof


@routine
def noise_ratio(monitor: Record) -> tuple[float, float]:
    """The true variance over the vendor's, and that figure's relative 1σ."""
    return monitor.taste / monitor.dof, math.sqrt(2 * monitor.dof_weight) / monitor.dof
