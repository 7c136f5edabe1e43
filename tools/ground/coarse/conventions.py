"""How well a gyro's turns match those between quaternions, in a way that outliers cannot sway.

Turns are compared over windows of several lengths, since a short one drowns in noise and a long
one meets jumps, and over several selections of them, since most of a file may be at rest. Each
such trial gives a misfit: the median difference as a fraction of the median turn.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.tools.files.importing.gyro import Rates
from starloop.tools.files.importing.rows import norms
from starloop.tools.files.series import Mask
from starloop.tools.files.times import Ints

FIT_ADVICE: Final = "`starloop fit` finds the mounts, axes and clock offsets from the data"
GOOD_FIT: Final = 0.25
CLEAR_TURN_RAD: Final = 0.01
_WINDOWS: Final = 1500
# Beyond this, summed rates are no longer the rotation vector of the turn.
_MAX_TURN_RAD: Final = 0.2


class Turns:
    """The angle that a gyro has turned through, in body axes, as a function of time."""

    def __init__(self, rates: Rates, mount: Rotation) -> None:
        known = np.isfinite(rates.rate).all(axis=1) & (rates.dt > 0)
        t, dt = rates.t[known], rates.dt[known]
        self._t = np.r_[t[:1] - dt[:1], t] if len(t) else np.zeros(1)
        steps = np.diff(self._t)
        self.period_s = float(np.median(dt)) if len(t) else 1.0
        # A gap is bridged with the rate after it; `covers` tells how much of a window is gap.
        angles = rates.rate[known] @ mount.as_matrix().T * steps[:, None]
        self._angle = np.cumsum(np.c_[np.zeros(3), angles.T], axis=1)
        self._covered = np.r_[0, np.cumsum(np.minimum(2 * dt, steps))]

    def between(self, start: Floats, end: Floats) -> Floats:
        axes = [np.interp(end, self._t, a) - np.interp(start, self._t, a) for a in self._angle]
        return np.stack(axes, axis=1)

    def covers(self, start: Floats, end: Floats) -> Mask:
        covered = np.interp(end, self._t, self._covered) - np.interp(start, self._t, self._covered)
        inside = (start >= self._t[0] - 1e-6) & (end <= self._t[-1] + 1e-6)
        mask: Mask = inside & (covered > 0.7 * (end - start)) & (end > start)
        return mask


@dataclass
class Windows:
    """Stretches of time, and for each reading of the quaternions the turn over each, body axes."""

    start: Floats
    end: Floats
    turns: list[Floats]


def turns_between(q: Floats, first: Ints, last: Ints, mount: Rotation) -> Floats:
    in_sensor = (Rotation.from_quat(q[first]).inv() * Rotation.from_quat(q[last])).as_rotvec()
    in_body: Floats = mount.apply(in_sensor)
    return in_body


def reread(q: Floats, scalar_first: bool, conjugate: bool) -> Floats:
    q = np.roll(q, -1, axis=1) if scalar_first else q
    return q * [-1, -1, -1, 1] if conjugate else q


def make_windows(
    t: Floats, q: Floats, readings: Sequence[tuple[bool, bool]], mount: Rotation, gyro: Turns
) -> list[Windows]:
    """Windows of growing length that the gyro covers."""
    found, lag = [], 1
    inside = np.flatnonzero(gyro.covers(t[:-1], t[1:]))
    while len(inside) and (lag == 1 or lag < len(inside) / 2):
        first = inside[np.unique(np.linspace(0, len(inside) - lag, _WINDOWS).astype(int))]
        first = first[gyro.covers(t[first], t[first + lag])]
        if len(first) < 2:
            break
        ends, rows = q[np.r_[first, first + lag]], np.arange(len(first))
        turns = [turns_between(reread(ends, *r), rows, rows + len(rows), mount) for r in readings]
        found.append(Windows(t[first], t[first + lag], turns))
        if np.median(norms(turns[0])) > _MAX_TURN_RAD / 2:
            break
        lag *= 4
    return found


@dataclass
class Trial:
    """The turns of one selection of windows: `seen` by each reading of the quaternions."""

    seen: list[Floats]
    rows: Ints
    windows: Windows
    # Chosen for large turns of the quaternions, which favours their noise and jumps.
    biased: bool

    def __post_init__(self) -> None:
        self.size = float(np.median(norms(self.seen[0])))

    def misfits(self, gyro: Floats) -> list[float]:
        return [float(np.median(norms(seen - gyro))) / self.size for seen in self.seen]

    def size_misfit(self, gyro: Floats) -> float:
        """By the angles alone, which no mount, order or direction changes. Noise cannot fit."""
        if self.biased or self.size < CLEAR_TURN_RAD:
            return np.inf
        return 3 * float(np.median(abs(norms(self.seen[0]) - norms(gyro)))) / self.size

    def scale(self, gyro: Floats) -> float:
        return float(np.median(norms(gyro))) / self.size

    def gyro(self, turns: Turns) -> Floats:
        return turns.between(self.windows.start[self.rows], self.windows.end[self.rows])


def make_trials(windows: list[Windows], gyro: Turns) -> Iterator[Trial]:
    for some in windows:
        count = len(some.start)
        selections = [(np.arange(count), False)]
        for biased, turns in ((False, gyro.between(some.start, some.end)), (True, some.turns[0])):
            order = np.argsort(-norms(turns))
            selections += [(order[: count // n], biased) for n in (4, 20) if count // n >= 5]
        for rows, biased in selections:
            trial = Trial([turns[rows] for turns in some.turns], rows, some, biased)
            if trial.size > 1e-9:
                yield trial


def survivors(misfits: Floats) -> list[int]:
    """The columns that no trial (a row) rules out; none if no trial has a good fit."""
    telling = misfits[misfits.min(axis=1) < GOOD_FIT] if len(misfits) else misfits
    if not len(telling):
        return []
    ruled_out = telling > 3 * telling.min(axis=1, keepdims=True) + 0.05
    return [int(column) for column in np.flatnonzero(~ruled_out.any(axis=0))]
