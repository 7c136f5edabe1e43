"""Each sensor's health: alarms that are raised once and cleared on recovery."""

import math
from typing import Annotated, Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.codes import (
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
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Floats4, Record
from starloop.fsw.maths import rotations as rot

_STALE_PERIODS: Final = 5.0
_LEAST_STALE_S: Final = 0.25
_INVALID_SAMPLES: Final = 3
# Rejections add 1 to the score and fusions take off a half; the alarm clears at 0.
_REJECTED_SCORE: Final = 5.0
# The running precision remembers about this many degrees of freedom: it is good to 1%.
_TASTE_MEMORY: Final = 3000.0


# What Python reads from the kernel is all floats: numpy moves plain matrices far faster.
class Innovation(Record):
    sensor: float
    t: float
    residual: Floats3
    variance: Floats3
    nis: float
    dof: float
    reason: float


class Event(Record):
    t: float
    sensor: float
    what: float
    detail: float
    other: float
    size: float


class Monitor(Record):
    """A sensor's health, by its messages as they arrive."""

    disabled: bool
    alarms: int  # a bit for each
    arrived_t: float
    last_t: float
    intervals: Annotated[Floats, 2]  # between its last three time tags
    last: Floats4
    changes: int  # of its value, in a row
    repeats: int
    invalids: int
    score: float
    taste: float  # this and the next two are fading sums
    dof: float
    dof_weight: float
    vendor_sigma: float


class Health(Record):
    """The sensors' monitors, and the reports that wait to be read. None of it is ever rewound."""

    now: float  # the time of the current tick
    monitors: Array[Monitor]
    innovations: Array[Innovation]
    n_innovations: int
    events: Array[Event]
    n_events: int


@routine
def add_event(health: Health, sensor: int, what: int, detail: int) -> None:
    if health.n_events < len(health.events):
        event = health.events[health.n_events]
        event.t, event.sensor, event.what, event.detail = health.now, sensor, what, detail
        event.other = event.size = 0.0
        health.n_events += 1


@routine
def set_alarm(health: Health, sensor: int, alarm: int, on: bool, detail: int = 0) -> None:
    monitor = health.monitors[sensor]
    if on != bool(monitor.alarms >> alarm & 1):
        monitor.alarms ^= 1 << alarm
        add_event(health, sensor, alarm if on else RECOVERED, detail if on else alarm)


@routine
def note_arrival(health: Health, sensor: int, t: float, valid: bool) -> None:
    monitor = health.monitors[sensor]
    monitor.arrived_t = health.now
    if t > monitor.last_t:
        monitor.intervals[1], monitor.intervals[0] = monitor.intervals[0], t - monitor.last_t
        monitor.last_t = t
    monitor.invalids = 0 if valid else monitor.invalids + 1
    set_alarm(health, sensor, IS_STALE, False, 0)
    set_alarm(health, sensor, IS_INVALID, monitor.invalids >= _INVALID_SAMPLES, 0)


@routine
def check_stale(health: Health, model: Model) -> None:
    for sensor in range(len(health.monitors)):
        monitor = health.monitors[sensor]
        silence = health.now - monitor.arrived_t
        if silence > _LEAST_STALE_S and not monitor.disabled:
            # Real data may be slower than the scenario says; one long gap does not show that.
            seen = min(monitor.intervals[0], monitor.intervals[1])
            period = max(model.sensors[sensor].period, seen if seen < math.inf else 0.0)
            if silence > _STALE_PERIODS * period:
                set_alarm(health, sensor, IS_STALE, True, 0)


@routine
def count_repeats(health: Health, sensor: int, value: rot.Quat, changes: int, alarm_at: int) -> int:
    """How often a value has repeated, if it changed in each of so many samples before that.

    A sensor without noise, or with coarse counts, repeats itself and is not stuck.
    """
    monitor = health.monitors[sensor]
    if value == rot.quat(monitor.last):
        monitor.repeats += 1
    else:
        monitor.changes = 1 if monitor.repeats else monitor.changes + 1
        monitor.repeats = 0
        rot.put_quat(monitor.last, value)
    count = monitor.repeats if monitor.changes >= changes else 0
    set_alarm(health, sensor, IS_STUCK, count >= alarm_at, 0)
    return count


@routine
def report(health: Health, innovation: Innovation) -> None:
    """Publish a measurement's outcome, and count it towards the alarm on rejections."""
    if health.n_innovations < len(health.innovations):
        health.innovations[health.n_innovations] = innovation
        health.n_innovations += 1

    sensor, reason = int(innovation.sensor), int(innovation.reason)
    monitor = health.monitors[sensor]
    if reason in (FUSED, STARTED):
        monitor.score = max(monitor.score - 0.5, 0.0)
    elif reason in (OUTLIER, TASTE, COVARIANCE, LATE, EARLY):
        monitor.score = min(monitor.score + 1.0, _REJECTED_SCORE)
    if monitor.score == 0 or monitor.score == _REJECTED_SCORE:
        set_alarm(health, sensor, IS_REJECTED, monitor.score > 0, reason)


@routine
def note_taste(monitor: Monitor, taste: float, dof: int, limit: float) -> None:
    """Shuster and Freesland eq. 26 with a fading memory. One bad frame counts for little."""
    ratio = max(monitor.taste / monitor.dof, 1.0) if monitor.dof else math.inf
    keep = max(1.0 - dof / _TASTE_MEMORY, 0.0)
    monitor.taste = keep * monitor.taste + min(taste, limit * min(ratio, 1e6))
    monitor.dof = keep * monitor.dof + dof
    monitor.dof_weight = keep * keep * monitor.dof_weight + dof


@routine
def noise_ratio(monitor: Monitor) -> tuple[float, float]:
    """The true variance over the vendor's, and that figure's relative 1σ."""
    return monitor.taste / monitor.dof, math.sqrt(2 * monitor.dof_weight) / monitor.dof
