"""When the sensors fix all three axes by themselves, as they must while no gyro gives the rate."""

from collections.abc import Collection, Mapping
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.units import DEG
from starloop.tools.ground.samples import (
    Aiding,
    Attitudes,
    Mask,
    Rates,
    cross_matrix,
    sample_period,
)
from starloop.tools.ground.track import GyroTrack, common_outages

# A sensor counts as present within this many of its own periods of a sample.
_REACH_PERIODS: Final = 5
_WIDEST_FIX: Final = 10 * DEG
# The filter is linear in an attitude error up to about this (rad).
LINEAR_ANGLE: Final = 0.15


def usable(
    sensors: Mapping[str, Aiding], gyros: Collection[Rates], acceleration: float
) -> dict[str, Mask]:
    """The samples to use. Without a gyro, a turn about a lone direction goes unseen.

    So one is left out where the gyros are out for so long that such a turn could be large.
    """
    begins, ends = common_outages([GyroTrack(gyro).gaps for gyro in gyros])
    is_long = ends - begins > (2 * LINEAR_ANGLE / max(acceleration, 1e-300)) ** 0.5
    edges = np.column_stack([begins, ends])[is_long].ravel()
    found = {name: edges.searchsorted(one.t) % 2 == 0 for name, one in sensors.items()}
    for name, rows in found.items():
        if not rows.all():
            rows[~rows] = fixed(sensors.values(), sensors[name].t[~rows])
    return found


def fixed(sensors: Collection[Aiding], t: Floats) -> NDArray[np.bool_]:
    """Whether at each time there is a tracker, or two directions that are not parallel."""
    is_fixed = tracked(sensors, t)
    rest = t[~is_fixed]
    information = np.zeros((len(rest), 3, 3))
    for one in sensors:
        if not isinstance(one, Attitudes) and len(one.t):
            rows, present = _nearest(one.t, rest)
            root = cross_matrix((one.ref / np.reshape(one.sigma, (-1, 1)))[rows[present]])
            information[present] += root.mT @ root * _angles(one) / 2
    is_fixed[~is_fixed] = np.linalg.eigvalsh(information)[:, 0] > _WIDEST_FIX**-2
    return is_fixed


def tracked(sensors: Collection[Aiding], t: Floats) -> NDArray[np.bool_]:
    """Whether at each time there is a sensor of the whole attitude."""
    present = np.zeros(len(t), bool)
    for one in sensors:
        if isinstance(one, Attitudes) and len(one.t):
            present |= _nearest(one.t, t)[1]
    return present


def fix_period(sensors: Collection[Aiding]) -> float:
    """How often the fastest sensors give three angles between them."""
    slowest, angles = 1.0, 0
    for slowest, dof in sorted(
        (sample_period(one.t), _angles(one)) for one in sensors if len(one.t) > 1
    ):
        if (angles := angles + dof) >= 3:
            return slowest
    return slowest


def _angles(samples: Aiding) -> int:
    return 3 if isinstance(samples, Attitudes) else min(samples.dof, 2)


def _nearest(own: Floats, t: Floats) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    rows = np.searchsorted((own[1:] + own[:-1]) / 2, t)
    return rows, np.abs(own[rows] - t) <= _REACH_PERIODS * sample_period(own, lone=0.0)
