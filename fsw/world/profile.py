"""Prescribed attitude: segments of a base motion, each blended in by a quintic offset."""

import itertools
import math
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Floats3, Floats4, Record
from starloop.fsw.keys import IDENTITY, normalised
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Vec
from starloop.fsw.maths.rotations import Quat
from starloop.fsw.scenario.world import Hold, Nadir, Segment, Slew, Spin, World
from starloop.fsw.units import DEG
from starloop.fsw.world.ephemeris import POSITION, VELOCITY, Ephemeris


class _Leg(Record):
    """A base motion that starts at `q` and turns at `rate`.

    The attitude starts `offset` away from it and `excess_rate` faster, and joins it in `blend_s`.
    """

    start_s: float
    blend_s: float
    q: Floats4
    rate: Floats3
    offset: Floats3
    excess_rate: Floats3


_NADIR_STEP_S: Final = 0.05
_STEADY: Final = np.empty((0, 7))


class Profile:
    """The attitude of `[[world.profile]]`, at times that only move forward."""

    def __init__(self, world: World, initial_q: Quat, ephemeris: Ephemeris) -> None:
        segments = world.profile or [Hold()]
        repeat = world.repeat and bool(world.profile)
        self._segments = itertools.cycle(segments) if repeat else iter(segments)
        self._ephemeris = ephemeris
        self._leg = _Leg.new()
        self._previous_q = np.array(initial_q)
        self._off_nadir = np.zeros(3)
        self._commanded: list[tuple[float, Slew]] = []

        # The first segment is already under way, unless it has somewhere to go.
        first, rate = next(self._segments), la.ZERO
        if isinstance(first, Spin):
            rate = la.scale(la.vec(first.rate_deg_per_s), DEG)
        elif isinstance(first, Nadir) and world.initial_q == IDENTITY:
            initial_q, rate = self._aim(first, 0.0)
        self._begin(first, 0.0, initial_q, rate)

    def slew(self, t: float, slew: Slew) -> None:
        """Leave the profile at t for this slew, and hold where it ends."""
        self._commanded.append((t, slew))
        self._commanded.sort(key=lambda entry: entry[0])

    def skip_to(self, t: float) -> None:
        while self._change_s <= t:
            self._change()

    def run(self, times: Floats) -> tuple[Floats, Floats]:
        q, rate = np.empty((len(times), 4)), np.empty((len(times), 3))
        done = 0
        while times[-1] >= self._change_s:
            end = int(np.searchsorted(times, self._change_s))
            self._evaluate(times[done:end], q[done:end], rate[done:end])
            self._change()
            done = end
        self._evaluate(times[done:], q[done:], rate[done:])
        return q, rate

    @property
    def _change_s(self) -> float:
        return min(self._end_s, self._commanded[0][0]) if self._commanded else self._end_s

    def _change(self) -> None:
        t = max(self._change_s, self._leg.start_s)
        if self._commanded and self._commanded[0][0] <= t:
            self._segments = iter([self._commanded.pop(0)[1]])
        segment = next(self._segments, None)
        if segment is None:
            self._end_s = math.inf
            return
        q, rate = np.empty((1, 4)), np.empty((1, 3))
        self._evaluate(np.array([t]), q, rate)
        self._begin(segment, t, rot.quat(q[0]), la.vec(rate[0]))

    def _begin(self, segment: Segment, t: float, q: Quat, rate: Vec) -> None:
        blend_s = segment.duration_s if isinstance(segment, Slew) else segment.transition_s
        base_rate = la.ZERO
        if isinstance(segment, Nadir):
            base_q, base_rate = self._aim(segment, t)
            offset = rot.difference(q, base_q)
        elif isinstance(segment, Slew) and segment.q is not None:
            offset = rot.difference(q, rot.quat(normalised(segment.q)))
        elif isinstance(segment, Slew):
            offset = la.scale(la.vec(normalised(segment.axis)), -segment.angle_deg * DEG)
        else:
            if isinstance(segment, Spin):
                base_rate = la.scale(la.vec(segment.rate_deg_per_s), DEG)
            # The lead that a change of rate builds up; with it the rate does not overshoot.
            offset = la.scale(la.sub(base_rate, rate), blend_s / 2)
        excess_rate = la.sub(rate, la.apply(rot.matrix(rot.from_rotvec(offset)), base_rate))
        base_q = rot.turned(q, la.scale(offset, -1.0))
        leg = self._leg
        leg.start_s, leg.blend_s, leg.q[:], leg.rate[:] = t, blend_s, base_q, base_rate
        leg.offset[:], leg.excess_rate[:] = offset, excess_rate
        self._follows_nadir = isinstance(segment, Nadir)
        self._end_s = t + (segment.duration_s or math.inf)

    def _evaluate(self, times: Floats, q: Floats, rate: Floats) -> None:
        base = self._nadir(times) if self._follows_nadir else _STEADY
        _follow(self._leg, times, base, self._previous_q, q, rate)

    def _nadir(self, times: Floats) -> Floats:
        """Rows of q and rate."""
        around = times[:, None] + [-_NADIR_STEP_S, 0.0, _NADIR_STEP_S]
        base = np.empty((len(times), 7))
        _nadir_motion(self._ephemeris.sample(around.ravel()), self._off_nadir, base)
        return base

    def _aim(self, segment: Nadir, t: float) -> tuple[Quat, Vec]:
        """Take up this segment's offset. Returns its attitude and rate at t."""
        self._off_nadir = np.array(normalised(segment.axis)) * segment.angle_deg * DEG
        row = self._nadir(np.array([t]))[0]
        return rot.quat(row), la.vec(row, 4)


@kernel
def _follow(
    leg: _Leg, times: Floats, base: Floats, previous_q: Floats, out_q: Floats, out_rate: Floats
) -> None:
    """The two terms of a quintic Hermite offset are composed as turns about fixed axes.

    About one axis that is their sum; in general it has no singularity at any angle.
    """
    offset, excess_rate = la.vec(leg.offset), la.vec(leg.excess_rate)
    for i in range(len(times)):
        elapsed = times[i] - leg.start_s
        if len(base):
            q, rate = rot.quat(base[i]), la.vec(base[i], 4)
        else:
            rate = la.vec(leg.rate)
            q = rot.compose(rot.from_rotvec(la.scale(rate, elapsed)), rot.quat(leg.q))
        if elapsed < leg.blend_s:
            u = elapsed / leg.blend_s
            v = 1.0 - u
            left, slope = v * v * v * (1 + u * (3 + 6 * u)), -30 * u * u * v * v / leg.blend_s
            q, rate = _turned(q, rate, offset, left, slope)
            lead, slope = elapsed * v * v * v * (1 + 3 * u), v * v * (1 + u * (2 - 15 * u))
            q, rate = _turned(q, rate, excess_rate, lead, slope)
        # Of q and −q, the one nearer the last, so that a plot has no jumps.
        p = rot.quat(previous_q)
        sign = math.copysign(1.0, q[0] * p[0] + q[1] * p[1] + q[2] * p[2] + q[3] * p[3])
        q = rot.normalise((q[0] * sign, q[1] * sign, q[2] * sign, q[3] * sign))
        rot.put_quat(previous_q, q)
        rot.put_quat(out_q[i], q)
        la.put(out_rate[i], rate)


@routine
def _turned(q: Quat, rate: Vec, axis: Vec, amount: float, slope: float) -> tuple[Quat, Vec]:
    turn = rot.from_rotvec(la.scale(axis, amount))
    return rot.compose(turn, q), la.add_scaled(la.apply(rot.matrix(turn), rate), axis, slope)


@kernel
def _nadir_motion(samples: Floats, offset: Floats, base: Floats) -> None:
    """The rate is a central difference, so it includes the drift of the orbit plane."""
    for i in range(len(base)):
        turn = rot.difference(_nadir_q(samples[3 * i + 2]), _nadir_q(samples[3 * i]))
        rate = la.scale(turn, 0.5 / _NADIR_STEP_S)
        q, rate = _turned(_nadir_q(samples[3 * i + 1]), rate, la.vec(offset), 1.0, 0.0)
        rot.put_quat(base[i], q)
        la.put(base[i], rate, 4)


@routine
def _nadir_q(sample: Floats) -> Quat:
    z = la.unit(la.scale(la.vec(sample, POSITION), -1.0))
    y = la.unit(la.cross(z, la.vec(sample, VELOCITY)))
    return rot.from_matrix((la.cross(y, z), y, z))
