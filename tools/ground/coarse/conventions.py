"""How well a gyro's turns match those between quaternions, in a way that outliers cannot sway.

Turns are compared over windows of several lengths, since a short one drowns in noise and a long
one meets jumps, and over several selections of them, since most of a file may be at rest. Each
such trial gives a misfit: the median difference as a fraction of the median turn.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.spans import Ints
from starloop.tools.ground.samples import Attitudes, matrix, norms, turns_between, unit
from starloop.tools.ground.signals import evenly
from starloop.tools.ground.track import GyroTrack

GOOD_FIT: Final = 0.25
CLEAR_TURN_RAD: Final = 0.01
_WINDOWS: Final = 1500
# Beyond this, summed rates are no longer the rotation vector of the turn.
_MAX_TURN_RAD: Final = 0.2


class Convention(NamedTuple):
    """How a file has its quaternions, in the words of the keys that state it."""

    order: str
    direction: str

    def read(self, q: Floats) -> Floats:
        """Its quaternions as messages have them."""
        q = np.roll(q, -1, axis=1) if self.order == "scalar_first" else q
        return q * [-1, -1, -1, 1] if self.direction == "sensor_to_inertial" else q


# Each with the most usual first.
ORDERS: Final = ("scalar_last", "scalar_first")
DIRECTIONS: Final = ("inertial_to_sensor", "sensor_to_inertial")
CONVENTIONS: Final = tuple(Convention(*pair) for pair in product(ORDERS, DIRECTIONS))


@dataclass
class Windows:
    """Stretches of time, and for each of CONVENTIONS the turn over each, in body axes."""

    start: Floats
    end: Floats
    turns: list[Floats]


def make_windows(tracker: Attitudes, gyro: GyroTrack) -> list[Windows]:
    """Windows of growing length that the gyro covers. The tracker's `q` is as its file has it."""
    found, lag, t, to_body = [], 1, tracker.t, matrix(tracker.mount)
    inside = np.flatnonzero(gyro.links(t[:-1], t[1:]) & (t[1:] > t[:-1]))
    while len(inside) and (lag == 1 or lag < len(inside) / 2):
        first = inside[evenly(len(inside) - lag + 1, _WINDOWS)]
        first = first[gyro.links(t[first], t[first + lag])]
        if len(first) < 2:
            break
        a, b = unit(tracker.q[first]), unit(tracker.q[first + lag])
        turns = [turns_between(one.read(a), one.read(b)) @ to_body.T for one in CONVENTIONS]
        found.append(Windows(t[first], t[first + lag], turns))
        if np.median(norms(turns[0])) > _MAX_TURN_RAD / 2:
            break
        lag *= 4
    return found


@dataclass
class Trial:
    """The turns of one selection of windows: `seen` by each of CONVENTIONS."""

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

    def gyro(self, track: GyroTrack) -> Floats:
        start, end = self.windows.start[self.rows], self.windows.end[self.rows]
        return track.summed(start, end) @ track.to_body.T


def make_trials(windows: list[Windows], gyro: GyroTrack) -> Iterator[Trial]:
    for some in windows:
        count = len(some.start)
        selections = [(np.arange(count), False)]
        for biased, turns in ((False, gyro.summed(some.start, some.end)), (True, some.turns[0])):
            order = np.argsort(-norms(turns))
            selections += [(order[: count // n], biased) for n in (4, 20) if count // n >= 5]
        for rows, biased in selections:
            trial = Trial([turns[rows] for turns in some.turns], rows, some, biased)
            if trial.size > 1e-9:
                yield trial


def not_ruled_out(misfits: Floats) -> list[int]:
    """The columns that no trial (a row) rules out; none if no trial has a good fit."""
    telling = misfits[misfits.min(axis=1) < GOOD_FIT] if len(misfits) else misfits
    if not len(telling):
        return []
    ruled_out = telling > 3 * telling.min(axis=1, keepdims=True) + 0.05
    return [int(column) for column in np.flatnonzero(~ruled_out.any(axis=0))]
