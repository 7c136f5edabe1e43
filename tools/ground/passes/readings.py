"""What the gyros say of each step: their readings and shares, and where all of them are out."""

from collections.abc import Sequence
from functools import cached_property
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model.dynamics import Reading
from starloop.fsw.jit.records import Array
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.ground.passes.forward import Outage, Step
from starloop.tools.ground.samples import Mask
from starloop.tools.ground.track import GapMotion, Gaps, GyroTrack, common_outages

_LEAST_VARIANCE: Final = 1e-11**2


class Disagreement(NamedTuple):
    """From `start` to `end` the rate may be wrong by this variance per axis, beyond its noise."""

    start: float
    end: float
    variance: float


class GyroReader:
    """The gyros that cover a step share it by their noise.

    If none does, the one whose gap is the least harmful is interpolated, unless all are out.
    """

    def __init__(
        self,
        tracks: Sequence[GyroTrack],
        t: Floats,
        sensed: Floats,
        acceleration: float,
        disagreements: Sequence[Disagreement],
    ) -> None:
        """`t` has the ends of all the steps, and `sensed` the times of the attitude samples."""
        self.tracks, self._acceleration, self._disagreements = tracks, acceleration, disagreements
        self._t, self._fixes = t, np.concatenate([[-np.inf], sensed, [np.inf]])
        self.outages = self._outages()

    def read(self, steps: Array[Step]) -> Array[Array[Reading]]:
        """A Reading for each step and gyro. It also sets each step's `outage` and `guess`."""
        readings = Reading.grid(len(steps), len(self.tracks))
        if not self.tracks:
            steps["outage"] = 0
            return readings
        # A step that takes no time has the readings of the last one that did.
        t = self._t
        moved = np.maximum(t.searchsorted(steps["t"]), t.searchsorted(t[0], "right"))
        middles = t[moved] - (t[moved] - t[moved - 1]) / 2
        near = [one.near(middles[0], middles[-1]) for one in self.tracks]
        in_gap = np.column_stack(
            [_read(one, middles, readings[:, k]) for k, one in enumerate(near)]
        )
        weights = ~in_gap * np.array([one.weight for one in near])
        if len(rows := np.flatnonzero(in_gap.all(axis=1))):
            densities = np.empty((len(rows), len(near)))
            for k, ((begins, ends, _), motion) in enumerate(self._gaps):
                at = np.searchsorted(begins, middles[rows]).clip(1) - 1
                variances = motion.bridged(ends - begins)[at]
                densities[:, k] = variances * self._unseen(middles[rows], begins[at], ends[at])
            weights[rows, densities.argmin(axis=1)] = 1.0
            steps["guess"][rows] = densities.min(axis=1) * steps["dt"][rows]
            number = self.outages["begin"].searchsorted(middles[rows]) - 1
            ends = np.append(self.outages["end"], -np.inf)[number]
            steps["outage"][rows] = np.where(middles[rows] < ends, number, -1)
        for start, end, variance in self._disagreements:
            span = slice(*np.searchsorted(middles, [start, end]))
            unseen = self._unseen(middles[span], start, end)
            steps["guess"][span] += variance * unseen * steps["dt"][span]
        readings["share"] = weights / weights.sum(axis=1, keepdims=True)
        return readings

    def _unseen(self, t: Floats, begins: Floats | float, ends: Floats | float) -> Floats:
        """A wrong rate acts unseen from one measurement to the next."""
        after, fixes = np.searchsorted(self._fixes, t), self._fixes
        return np.asarray(np.minimum(fixes[after], ends) - np.maximum(fixes[after - 1], begins))

    def _within_steps(self, track: GyroTrack) -> Gaps:
        begins, ends = np.clip(track.gaps[:2], self._t[0], self._t[-1])
        return Gaps(begins, ends, ends - begins > track.longest_bridge)

    @cached_property
    def _gaps(self) -> list[tuple[Gaps, GapMotion]]:
        # By a copy of each track, so that its long arrays are not kept.
        return [
            (
                self._within_steps(one),
                GyroTrack(one.gyro, one.period).gap_motion(self._acceleration),
            )
            for one in self.tracks
        ]

    def _outages(self) -> Array[Outage]:
        """Without a gyro, the whole flight is one."""
        begins, ends = common_outages(map(self._within_steps, self.tracks))
        # A shorter one would have no step.
        rows = ends - begins > 2 * TIME_TOLERANCE_S
        outages = Outage.zeros(rows.sum())
        outages["begin"], outages["end"] = np.clip([begins[rows], ends[rows]], *self._t[[0, -1]])
        outages["gyro"] = -1
        for k, ((begins, ends, _), motion) in enumerate(self._gaps if len(outages) else ()):
            track, at = (
                self.tracks[k],
                ends[:-1].searchsorted(outages["end"]).clip(max=len(ends) - 2),
            )
            at = at[own_rows := ends[at] == outages["end"]]
            after = track.gyro.take(track.after_gaps[at])
            outages["gyro"][own_rows], outages["reading"][own_rows] = k, after.rate
            outages["reading_dt"][own_rows] = after.dt
            outages["reading_variance"][own_rows] = motion.rate[at] + _LEAST_VARIANCE
            # Its start is described by the gyro that was the last to go out.
            at = begins.searchsorted(outages["begin"], "right") - 1
            at = at[own_rows := begins[at] == outages["begin"]]
            outages["rate_variance"][own_rows] = motion.rate[at]
            outages["acceleration_variance"][own_rows] = motion.acceleration[at]
            outages["least_jerk"][own_rows] = motion.jerk(
                np.maximum(ends - begins, TIME_TOLERANCE_S)
            )[at]
        return outages


def _read(track: GyroTrack, t: Floats, readings: Array[Reading]) -> Mask:
    """Fill in the readings at these times, and return which lie in a gap."""
    gyro, in_gap = track.gyro, ~track.covers(t)
    sample = gyro.t[:-1].searchsorted(t)
    slopes = track.slopes[sample]
    readings["rate"] = gyro.rate[sample] + slopes * (t - track.centres[sample])[:, None]
    readings["slope"], readings["steady"] = slopes, track.steady[sample]
    if gyro.steady_s:
        readings["steady"] = track.interpolated(t, track.steady)
    if gyro.clock_offset_sigma:
        readings["steady_slope"] = track.gradient(track.steady)[sample]
    if in_gap.any():
        guessed = track.interpolated(t[in_gap], gyro.rate)
        readings["rate"][in_gap] = readings["steady"][in_gap] = guessed
        readings["slope"][in_gap] = readings["steady_slope"][in_gap] = 0.0
    return in_gap
