"""The next step of the motion, from whichever gyros cover it."""

import math
from typing import Final

from starloop.fsw.estimator.fdir.estimate import Estimate
from starloop.fsw.estimator.fdir.records import Unit
from starloop.fsw.estimator.model import gyro
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array
from starloop.fsw.maths import linear as la
from starloop.fsw.units import DEG, TIME_TOLERANCE_S

# What the rate may be, 1σ, before any gyro's first sample.
_UNKNOWN_RATE: Final = 1.0 * DEG
_ALL_AXES: Final = (1.0, 1.0, 1.0)


@routine
def next_step(
    tracks: Array[Track], units: Array[Unit], motion: Motion, t: float, end: float
) -> tuple[float, bool]:
    """Fill in `motion` from t towards `end`. Returns its end, and whether a gyro covers it."""
    readings, stop = motion.readings, math.inf
    for k in range(len(tracks)):
        index = gyro.seek(tracks[k], t)
        if gyro.covers(tracks[k], index, t):
            ends = gyro.sample(tracks[k], index).t
            stop = min(stop, ends if ends < end + TIME_TOLERANCE_S else end)
        elif index < tracks[k].end:
            stop = min(stop, end, gyro.sample(tracks[k], index).start)
    stop = end if stop == math.inf else stop
    motion.dt = stop - t
    la.put(motion.gap_error, la.ZERO)
    la.put(motion.gap_error_step, la.ZERO)

    total, saturated = 0.0, -1
    for k in range(len(tracks)):
        track, readings[k].share = tracks[k], 0.0
        la.put(readings[k].extra_walk, la.ZERO)
        readings[k].sample = -1
        if gyro.covers(track, track.cursor, t):
            gyro.read(track, track.cursor, t, stop, readings[k])
            if units[k].isolated:
                continue
            if gyro.is_saturated(track, la.vec(gyro.sample(track, track.cursor).rate)):
                saturated = k
            else:
                readings[k].share = 1.0 / (track.arw**2 + track.quantum**2 + 1e-30)
                total += readings[k].share
    if total > 0:
        for k in range(len(tracks)):
            readings[k].share /= total
    elif saturated >= 0:
        readings[saturated].share = 1.0
        la.put(motion.gap_error, la.scale(_ALL_AXES, math.inf))
        la.put(motion.gap_error_step, la.scale(_ALL_AXES, tracks[saturated].saturation * motion.dt))
    else:
        _hold(tracks, units, motion, t, stop)
    return stop, total > 0 or saturated >= 0


@routine
def gyros_are_out(model: Model, tracks: Array[Track], estimate: Estimate) -> bool:
    """Whether every gyro is isolated or overdue, and not merely between two samples."""
    state = estimate.state
    for k in range(len(tracks)):
        track, period = tracks[k], model.sensors[model.gyros[k]].period
        index, last_t = gyro.seek(track, state.t - 2 * TIME_TOLERANCE_S), state.started_t
        if index > gyro.oldest(track):
            last_t, period = gyro.sample(track, index - 1).t, gyro.sample(track, index - 1).dt
        is_live = (
            gyro.covers(track, index, state.t) or state.t - last_t <= 2.5 * period + track.latency
        )
        if is_live and not estimate.units[k].isolated:
            return False
    return True


@routine
def last_boundary(tracks: Array[Track], t: float) -> float:
    """The end of the last gyro sample that is complete at t."""
    latest = -math.inf
    for k in range(len(tracks)):
        latest = max(latest, gyro.last_boundary(tracks[k], t))
    return latest


@routine
def _hold(tracks: Array[Track], units: Array[Unit], motion: Motion, t: float, stop: float) -> None:
    """Hold the rate of the newest sample of any gyro."""
    newest, newest_t = -1, -math.inf
    for k in range(len(tracks)):
        ended = gyro.last_boundary(tracks[k], t)
        if ended > newest_t and not units[k].isolated:
            newest, newest_t = k, ended
    if newest < 0:
        la.put(motion.gap_error, la.scale(_ALL_AXES, math.inf))
        la.put(motion.gap_error_step, la.scale(_ALL_AXES, _UNKNOWN_RATE * motion.dt))
        if len(tracks):
            reading = motion.readings[0]
            reading.share, reading.sample = 1.0, 0
            for values in (reading.rate, reading.steady, reading.slope, reading.steady_slope):
                la.put(values, la.ZERO)
        return
    track, reading = tracks[newest], motion.readings[newest]
    last, reading.share = gyro.sample(track, track.cursor - 1), 1.0
    gyro.hold(track, track.cursor - 1, reading)
    error = gyro.held_error(track, last, max(t - last.t, 0.0))
    la.put(motion.gap_error, error)
    la.put(motion.gap_error_step, la.sub(gyro.held_error(track, last, stop - last.t), error))
