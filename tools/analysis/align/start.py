"""The start of every method: the closed form, wherever the stated mounts are far from it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.units import DEG
from starloop.tools.ground.coarse.links import FEWEST
from starloop.tools.ground.coarse.placement import Data, place
from starloop.tools.ground.samples import (
    Attitudes,
    Rates,
    Samples,
    matrix,
    quaternion,
    rotation_vector,
)

# The estimators are linear enough up to here.
FAR: Final = 5 * DEG
_GYRO: Final = "/gyro"


class FirstMounts(NamedTuple):
    sensors: dict[str, Samples]
    turns: dict[str, Floats]
    """From the stated mount to the one in `sensors`. Empty if the stated ones will do."""
    left_handed_gyro: bool = False


def start_of(sensors: Mapping[str, Samples], gyro: Rates | None) -> FirstMounts:
    """The gyro keeps its mount, or without one the first sensor."""
    usable = {name: one for name, one in sensors.items() if len(one.t) > 2 * FEWEST}
    known: dict[str, Data] = dict(sorted(usable.items(), key=lambda s: type(s[1]) is not Attitudes))
    if gyro is not None and len(gyro.t) > 2 * FEWEST:
        known[_GYRO] = replace(gyro, rate=gyro.rate - gyro.bias) if np.any(gyro.bias) else gyro
    stated = {name: matrix(one.mount) for name, one in known.items()}
    mounts = _placed(known) or _placed({n: one for n, one in known.items() if n != _GYRO})
    left_handed = _GYRO in mounts and bool(np.linalg.det(mounts[_GYRO]) < 0)
    mounts = {name: mount for name, mount in mounts.items() if np.linalg.det(mount) > 0}
    if not mounts:
        return FirstMounts(dict(sensors), {})
    turns = {name: mount @ stated[name].T for name, mount in mounts.items()}
    common = next(turns[name] for name in sensors if name in turns)
    if _GYRO in turns and _angle(common.T @ turns[_GYRO]) > FAR:
        common = turns[_GYRO]
    turns = {name: common.T @ turns[name] if name in turns else np.eye(3) for name in sensors}
    if max(map(_angle, turns.values())) < FAR:
        return FirstMounts(dict(sensors), {}, left_handed)
    moved = {
        n: replace(s, mount=quaternion(turns[n] @ matrix(s.mount))) for n, s in sensors.items()
    }
    return FirstMounts(moved, turns, left_handed)


def _placed(known: dict[str, Data]) -> dict[str, Floats]:
    """Empty if the closed form has no answer; the estimators then say what the data lacks."""
    if len(known) < 2 or next(iter(known)) == _GYRO:
        return {}
    for _ in range(4):
        try:
            mounts = {name: at.mount for name, at in place(known, as_stated=True).items()}
        except InputError:
            return {}
        # The stated mounts hold the answer back, so it is sought again from where it has come.
        proper = {name: mount for name, mount in mounts.items() if np.linalg.det(mount) > 0}
        if max(_angle(mount @ matrix(known[n].mount).T) for n, mount in proper.items()) < FAR:
            break
        known = known | {n: replace(known[n], mount=quaternion(m)) for n, m in proper.items()}
    return mounts


def _angle(turn: Floats) -> float:
    return float(np.linalg.norm(rotation_vector(turn)))
