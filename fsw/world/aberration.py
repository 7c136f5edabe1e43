"""Stellar aberration, as the turn that it gives to a tracker's attitude."""

from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.jit import kernel
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot

_LIGHT_M_PER_S: Final = 299_792_458.0


@kernel
def aberrate(q: Floats, velocity: Floats) -> None:
    """Turn true attitudes into those that the stars at +z suggest. The reversed velocity undoes it.

    The stars seem to be moved towards the velocity, so the tracker seems to look away from it.
    """
    for i in range(len(q)):
        attitude = rot.normalise(rot.quat(q[i]))
        x, y, _ = la.apply(rot.matrix(attitude), la.scale(la.vec(velocity[i]), 1 / _LIGHT_M_PER_S))
        rot.put_quat(q[i], rot.turned(attitude, (y, -x, 0.0)))
