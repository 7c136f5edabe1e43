"""The air through which the spacecraft flies."""

import math
from typing import Final

from starloop.fsw.jit import routine
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.linear import Vec
from starloop.fsw.world.ephemeris import EARTH_RADIUS_M

_EARTH_RATE: Final = (0.0, 0.0, 7.292115e-5)
# Heights in km and densities in kg/m³: the exponential atmosphere for mean solar activity
# (CIRA-72, as Wertz and Vallado tabulate it).
_LAYERS: Final = (
    (100.0, 5.297e-7), (110.0, 9.661e-8), (120.0, 2.438e-8), (130.0, 8.484e-9), (140.0, 3.845e-9),
    (150.0, 2.070e-9), (180.0, 5.464e-10), (200.0, 2.789e-10), (250.0, 7.248e-11),
    (300.0, 2.418e-11), (350.0, 9.518e-12), (400.0, 3.725e-12), (450.0, 1.585e-12),
    (500.0, 6.967e-13), (600.0, 1.454e-13), (700.0, 3.614e-14), (800.0, 1.170e-14),
    (900.0, 5.245e-15), (1000.0, 3.019e-15),
)  # fmt: skip


@routine
def density(position: Vec) -> float:
    """It falls exponentially within each layer, and the last layer goes on upwards."""
    height, layer = (la.norm(position) - EARTH_RADIUS_M) / 1e3, 0
    while layer < len(_LAYERS) - 2 and height > _LAYERS[layer + 1][0]:
        layer += 1
    (low, below), (high, above) = _LAYERS[layer], _LAYERS[layer + 1]
    return below * math.pow(above / below, (height - low) / (high - low))


@routine
def airspeed(position: Vec, velocity: Vec) -> Vec:
    """The velocity through air that turns with the Earth."""
    return la.sub(velocity, la.cross(_EARTH_RATE, position))
