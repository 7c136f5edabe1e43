"""The recent `truth` messages, and the attitude at any time between them."""

import math
from typing import Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import Message
from starloop.fsw.jit import kernel, routine
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Vec
from starloop.fsw.units import TIME_TOLERANCE_S

# A row is t, q and rate.
_Q: Final = 1
_RATE: Final = 5
_NO_RATE: Final = (math.nan,) * 3


class TruthTrack:
    """Keeps truth from `keep_from` on. A message that is not newer than the last is ignored."""

    def __init__(self) -> None:
        self.first_t = math.inf
        self.last_t = -math.inf
        self.keep_from = -math.inf
        self._rows = np.empty((64, 8))
        self._count = 0

    def push(self, batch: Batch) -> None:
        t = batch["t"]
        newer = t > np.maximum.accumulate(np.concatenate([[self.last_t], t[:-1]]))
        if not newer.all():
            batch = batch.take(newer)
        if len(batch):
            rows = self._extend(len(batch), float(batch["t"][0]), float(batch["t"][-1]))
            rows[:, 0], rows[:, _Q:_RATE] = batch["t"], batch["q"]
            rows[:, _RATE:] = batch.columns.get("rate", math.nan)

    def push_message(self, message: Message) -> None:
        t = message["t"]
        if t > self.last_t:
            self._extend(1, t, t)[0] = t, *message["q"], *(message.get("rate") or _NO_RATE)

    def sample(self, times: Floats, reach_s: float = 0.0) -> tuple[Floats, Floats]:
        """The attitude and body rate at these times; NaN where there is no truth.

        A time less than `reach_s` after a message is extrapolated from it, whether or not the
        next one has come, so that the result does not depend on that.
        """
        q, rate = np.empty((len(times), 4)), np.empty((len(times), 3))
        _sample(self._rows, self._count, times, reach_s, q, rate)
        return q, rate

    def _extend(self, count: int, first_t: float, last_t: float) -> Floats:
        if self._count + count > len(self._rows):
            held = self._rows[: self._count]
            kept = held[max(0, int(np.searchsorted(held[:, 0], self.keep_from)) - 2) :]
            if 2 * len(kept) + count > len(self._rows):
                self._rows = np.empty((2 * (len(kept) + count), 8))
            self._count = len(kept)
            self._rows[: self._count] = kept
        self.first_t, self.last_t = min(self.first_t, first_t), last_t
        self._count += count
        return self._rows[self._count - count : self._count]


@kernel
def _sample(rows: Floats, count: int, times: Floats, reach: float, q: Floats, rate: Floats) -> None:
    at = -1
    for i in range(len(times)):
        t = times[i]
        at = _last_at_or_before(rows, count, t + TIME_TOLERANCE_S, at + 1)
        past = t - rows[at, 0] if at >= 0 else math.inf
        exact, extrapolated = past <= TIME_TOLERANCE_S, past < reach
        if at < 0 or not (exact or extrapolated or at + 1 < count):
            rot.put_quat(q[i], (math.nan, math.nan, math.nan, math.nan))
            la.put(rate[i], _NO_RATE)
            continue
        attitude, omega = _attitude(rows, at), la.vec(rows[at], _RATE)
        if (exact or extrapolated) and at == 0:
            omega = omega if omega[0] == omega[0] else la.ZERO
            attitude = attitude if exact else rot.turned(attitude, la.scale(omega, past))
        elif not exact or omega[0] != omega[0]:
            start = at - 1 if exact or extrapolated else at
            turn, omega = _hermite(rows, start, t)
            attitude = attitude if exact else rot.turned(_attitude(rows, start), turn)
        rot.put_quat(q[i], attitude)
        la.put(rate[i], omega)


@routine
def _last_at_or_before(rows: Floats, count: int, t: float, guess: int) -> int:
    if guess + 1 < count and rows[guess, 0] <= t < rows[guess + 1, 0]:
        return guess
    low, high = -1, count
    while high - low > 1:
        middle = (low + high) // 2
        if rows[middle, 0] <= t:
            low = middle
        else:
            high = middle
    return low


@routine
def _attitude(rows: Floats, at: int) -> rot.Quat:
    return rot.normalise((rows[at, _Q], rows[at, _Q + 1], rows[at, _Q + 2], rows[at, _Q + 3]))


@routine
def _hermite(rows: Floats, at: int, t: float) -> tuple[Vec, Vec]:
    """The turn from row `at` and the body rate at t, by a cubic in the rotation vector.

    Without rates it is the parabola through the row before, which needs no later truth.
    """
    span = rows[at + 1, 0] - rows[at, 0]
    origin = _attitude(rows, at)
    chord = rot.difference(_attitude(rows, at + 1), origin)
    first = la.scale(la.vec(rows[at], _RATE), span)
    last = la.apply(la.inverse(rot.jacobian(chord)), la.scale(la.vec(rows[at + 1], _RATE), span))
    if not math.isfinite(first[0] + last[0]):
        first = chord
        if at > 0:
            before = rows[at, 0] - rows[at - 1, 0]
            earlier = la.scale(rot.difference(origin, _attitude(rows, at - 1)), span / before)
            first = la.add_scaled(chord, la.sub(earlier, chord), span / (span + before))
        last = la.sub(la.scale(chord, 2.0), first)
    u = (t - rows[at, 0]) / span
    cubic = la.add_scaled(la.add(first, last), chord, -2.0)
    square = la.sub(la.sub(chord, first), cubic)
    turn = la.scale(la.add_scaled(first, la.add_scaled(square, cubic, u), u), u)
    slope = la.add_scaled(first, la.add_scaled(square, cubic, 1.5 * u), 2.0 * u)
    return turn, la.scale(la.apply(rot.jacobian(turn), slope), 1.0 / span)
