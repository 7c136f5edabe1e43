"""Samples of several sensors gathered into frames of one instant."""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.tools.ground.samples import Samples
from starloop.tools.ground.track import GyroTrack

# Without a gyro, samples this close count as simultaneous. With one, they are moved this far.
SIMULTANEOUS_S: Final = 1e-3
MAX_MOVE_S: Final = 10.0

Indices = NDArray[np.int64]


class Member(NamedTuple):
    """One sensor's part: its samples, the frame of each, and the body's turn from that frame.

    `blur` is the variance of that turn, which the samples' noise includes.
    """

    samples: Samples
    frames: Indices
    turns: Floats
    blur: Floats


class Frames(NamedTuple):
    t: Floats
    members: list[Member]

    def part(self, span: slice) -> "Frames":
        """Some frames, numbered from 0."""
        if span.stop - span.start >= len(self.t):
            return self
        members = []
        for samples, frames, turns, blur in self.members:
            rows = np.flatnonzero((frames >= span.start) & (frames < span.stop))
            own = frames[rows] - span.start
            members.append(Member(samples.take(rows), own, turns[rows], blur[rows]))
        return Frames(self.t[span], members)

    @property
    def longest_move_s(self) -> float:
        moves = (np.abs(member.samples.t - self.t[member.frames]) for member in self.members)
        return max(float(move.max(initial=0)) for move in moves)


def gather(sensors: Sequence[Samples], track: GyroTrack | None) -> Frames:
    """Frames of at least two sensors, with at most one sample of each.

    From the busiest sensor down, each sample joins the nearest frame or else starts one. The
    gyro's random walk over the time that a sample is moved adds to its noise.
    """
    t = np.empty(0)
    frame_of = [np.empty(0, np.int64)] * len(sensors)
    for index in sorted(range(len(sensors)), key=lambda index: -len(sensors[index].t)):
        times = sensors[index].t
        frames = frame_of[index] = _join(times, t, track)
        alone = frames < 0
        frames[alone] = len(t) + np.arange(alone.sum())
        t = np.concatenate([t, times[alone]])
    shared = np.bincount(np.concatenate(frame_of)) > 1
    renumbered = np.cumsum(shared) - 1
    members = []
    for sensor, frames in zip(sensors, frame_of, strict=True):
        rows = shared[frames]
        start, end = t[frames[rows]], sensor.t[rows]
        turns, blur = np.broadcast_to(np.eye(3), (len(end), 3, 3)), np.zeros(len(end))
        moved = start != end
        if track is not None and moved.any() and (moved := moved & track.links(start, end)).any():
            turns = turns.copy()
            turns[moved] = track.turn(start[moved], end[moved])
            blur[moved] = track.walk_variance(start[moved], end[moved])
        members.append(Member(sensor.take(rows, blur), renumbered[frames[rows]], turns, blur))
    return Frames(t[shared], members)


def _nearest(times: Floats, among: Floats) -> Indices:
    """For each time, the index of the nearest of `among`, which is sorted."""
    return np.searchsorted((among[:-1] + among[1:]) / 2, times)


def _join(times: Floats, frame_times: Floats, track: GyroTrack | None) -> Indices:
    """The frame that each sample joins, or -1."""
    joined = np.full(len(times), -1)
    if not len(frame_times):
        return joined
    order = np.argsort(frame_times)
    # Nudged, so that samples midway between frames all go the same way despite rounding.
    frames = order[_nearest(times - SIMULTANEOUS_S / 100, frame_times[order])]
    apart = np.abs(times - frame_times[frames])
    reachable = apart <= SIMULTANEOUS_S
    if track is not None and not reachable.all():
        reachable |= (apart <= MAX_MOVE_S) & track.links(times, frame_times[frames])
    candidates = np.flatnonzero(reachable)[np.argsort(apart[reachable], kind="stable")]
    winners = candidates[np.unique(frames[candidates], return_index=True)[1]]
    joined[winners] = frames[winners]
    return joined
