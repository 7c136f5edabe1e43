"""The frames that CCSDS (the SANA registries) and STK name, and what can be done with each."""

import re
from enum import Enum, auto
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from starloop.bus.batch import Floats
from starloop.fsw.world.frames import AXES_OF_DATE
from starloop.tools.files.times import DAY, SECOND, Ints


class Role(Enum):
    INERTIAL = auto()
    OF_DATE = auto()
    # Fixed to a planet or to the orbit, or of another epoch: converting it needs more than a file.
    OTHER_REFERENCE = auto()
    BODY = auto()
    TRACKER = auto()
    EQUIPMENT = auto()
    UNKNOWN = auto()


CONVERTIBLE: Final = "ICRF, J2000 or the Earth's axes of date"
_OF_DATE: Final = {
    "MOD": "MOD", "MOD_EARTH": "MOD", "MEANOFDATE": "MOD",
    "TOD": "TOD", "TOD_EARTH": "TOD", "TRUEOFDATE": "TOD",
    "TEME": "TEME", "TEMEOFDATE": "TEME",
}  # fmt: skip
# The first that matches the start of a name counts. A number or another word may follow.
_NAMES: Final = {
    # These differ by 0.023 arcsec at most, and are one frame here.
    Role.INERTIAL: r"(ICRF|GCRF)[123]?$|EME2000$|J2000$",
    Role.BODY: r"SC_BODY|(SC_?|SPACECRAFT_)?BODY",
    Role.TRACKER: r"STAR_?TRACKER|AST",
    Role.EQUIPMENT: r"ACC|ACTUATOR|CSS|DSS|ESA|GYRO|IMU|INSTRUMENT|MTA|RW|SA|SENSOR|TAM",
    Role.OTHER_REFERENCE: (
        # Fixed to the Earth or another body.
        r"ITR[FS]|GTOD|TDR|GRC|EFG|ECE?F|ECR|PEF|TIRS|WGS|FIXED|IAU|MOON|MARS|EARTH|MCI|MCMF|"
        # Relative to the orbit or the horizon.
        r"LVLH|VVLH|QSW|RSW|RTN|RIC|TNW|NTW|NSW|VN[BC]|TVN|UVW|EQW|PQW|SEZ|NED|ENU|ORBIT(AL)?|"
        # Other celestial axes.
        r"[MT]O[DE]|(TEME|MEAN|TRUE)(OF\w+)?|[BJM]\d+|EME|[IGB]CR[FS]|CIRS|ECI|INERTIAL|"
        r"ECLIP\w*|ALIGN\w*|DTRF|FK[45]|GALACTIC|GS[EM]"
    ),
}


def role_of(frame: str, centre: str = "EARTH") -> Role:
    """`centre` is the central body, whose equator the axes of date follow."""
    frame = frame.upper()
    if frame in _OF_DATE and (centre.upper() == "EARTH" or frame.endswith("EARTH")):
        return Role.OF_DATE
    roles = (role for role, names in _NAMES.items() if re.match(f"(?:{names})(?![A-Z])", frame))
    return next(roles, Role.UNKNOWN)


def from_inertial(frame: str, instants: Ints, q: Floats) -> Floats:
    """Stretch from the axes of date, as attitudes from the inertial ones."""
    # The series is slow, and interpolating it over an hour errs by less than 0.0001 arcsec.
    hours = (instants + 32.184 * SECOND) / (DAY / 24)
    knots = np.union1d(np.floor(hours), np.floor(hours) + 1)
    matrices = AXES_OF_DATE[_OF_DATE[frame.upper()]](2440587.5, knots / 24)
    axes = Slerp(knots, Rotation.from_matrix(matrices).inv())(hours)
    # The length is kept, so that a quaternion which is not of unit length is still noticed.
    lengths = np.linalg.norm(q, axis=1, keepdims=True)
    units = Rotation.from_quat(np.where(lengths > 0, q, 1.0))
    turned: Floats = (axes * units).as_quat() * lengths
    return turned
