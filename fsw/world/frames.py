"""The Earth's axes of date, which precession and nutation turn away from the inertial ones."""

from collections.abc import Callable
from typing import Final

import erfa

from starloop.bus.batch import Floats


def teme_from_inertial(jd: float, tt: Floats) -> Floats:
    """True equator and mean equinox, the axes of SGP4."""
    matrices: Floats = erfa.rz(erfa.ee00b(jd, tt), erfa.pnm00b(jd, tt))
    return matrices


# Each gives the matrices from inertial axes, by IAU 2000B, at the Julian dates `jd + tt` in TT.
AXES_OF_DATE: Final[dict[str, Callable[[float, Floats], Floats]]] = {
    "MOD": erfa.pmat00,
    "TOD": erfa.pnm00b,
    "TEME": teme_from_inertial,
}
