"""The orbit (SGP4), the Sun (ERFA) and the field (IGRF), tabulated and interpolated."""

import math
import warnings
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, Final

import erfa
import numpy as np
from sgp4.api import SGP4_ERRORS, WGS72, Satrec

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.fsw.jit import kernel, routine
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.linear import Vec
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.world import Orbit
from starloop.fsw.units import DEG
from starloop.fsw.world import frames
from starloop.fsw.world.igrf import igrf
from starloop.fsw.world.validity import TLE_LIFE, date_warnings, tle_age

EARTH_RADIUS_M: Final = 6_378_135.0
EARTH_MU_M3_PER_S2: Final = 3.986008e14

# Columns of a sample: m, m/s, a unit vector and tesla, all in inertial axes.
POSITION: Final = 0
VELOCITY: Final = 3
SUN: Final = 6
FIELD: Final = 9

_HELD_S: Final = 600.0
_KNOT_S: Final = 10.0
_KNOTS_PER_TABLE: Final = 360
_TABLE_S: Final = _KNOT_S * _KNOTS_PER_TABLE
_SGP4_CAUSES: Final = {
    1: "drag has taken the eccentricity out of range, so the orbit has decayed",
    2: "the mean motion is not positive",
    6: "the spacecraft is below the ground: its orbit has decayed, or its perigee is too low",
}


class Ephemeris:
    """Samples the environment at any times."""

    def __init__(self, scenario: Scenario) -> None:
        self._key = ((scenario.orbit or Orbit()).model_dump_json(), scenario.start)
        self.sample(np.zeros(1))
        for warning in date_warnings(scenario):
            _warn_once(warning)

    def sample(self, times: Floats) -> Floats:
        """A row of 12 for each time: POSITION, VELOCITY, SUN and FIELD."""
        samples = np.empty((len(times), 12))
        done = 0
        while done < len(times):
            index = math.floor(times[done] / _TABLE_S)
            done = _interpolate(_table(*self._key, index), index, np.array(times), done, samples)
        return samples


@lru_cache(maxsize=64)
def _warn_once(text: str) -> None:
    log.warning(text)


@routine
def earth_clearance(position: Vec, direction: Vec) -> float:
    """The angle from the Earth's limb up to a direction; negative if the Earth hides it."""
    radius = math.asin(min(1.0, EARTH_RADIUS_M / la.norm(position)))
    return math.pi - la.angle_between(position, direction) - radius


def in_eclipse(samples: Floats) -> Any:
    """For each sample, whether the Earth hides the centre of the Sun."""
    position, sun = samples[:, POSITION : POSITION + 3], samples[:, SUN : SUN + 3]
    along = (position * sun).sum(axis=1)
    return (along < 0) & ((position * position).sum(axis=1) - along**2 < EARTH_RADIUS_M**2)


@kernel
def _interpolate(table: Floats, index: int, times: Floats, first: int, samples: Floats) -> int:
    """Cubic Lagrange interpolation, up to the first time that is not in this table."""
    for i in range(first, len(times)):
        if math.floor(times[i] / _TABLE_S) != index:
            return i
        knots = (times[i] - index * _TABLE_S) / _KNOT_S
        k = min(int(knots), _KNOTS_PER_TABLE - 1)
        u = knots - k
        w0, w1 = -u * (u - 1) * (u - 2) / 6, (u + 1) * (u - 1) * (u - 2) / 2
        w2, w3 = -(u + 1) * u * (u - 2) / 2, (u + 1) * u * (u - 1) / 6
        for j in range(12):
            samples[i, j] = (
                w0 * table[k, j]
                + w1 * table[k + 1, j]
                + w2 * table[k + 2, j]
                + w3 * table[k + 3, j]
            )
        la.put(samples[i], la.unit(la.vec(samples[i], SUN)), SUN)
    return len(times)


@lru_cache(maxsize=64)
def _table(orbit_json: str, epoch: datetime, index: int) -> Floats:
    """One hour of knots, with one more at each end."""
    times = index * _TABLE_S + _KNOT_S * np.arange(-1, _KNOTS_PER_TABLE + 2)
    jd, fraction, to_tt = _dates(epoch)
    fractions = fraction + times / 86400
    orbit, when = Orbit.model_validate_json(orbit_json), epoch + timedelta(seconds=index * _TABLE_S)
    satellite = _satellite(orbit, jd + fraction)
    if orbit.tle_epoch and abs(when - orbit.tle_epoch) > TLE_LIFE:
        _check_reach(satellite, orbit.tle_epoch, when)
    errors, position, velocity = satellite.sgp4_array(np.full(len(times), jd), fractions)
    if errors.any():
        first = int(np.flatnonzero(errors)[0])
        age = f" ({tle_age(orbit.tle_epoch, when)})" if orbit.tle_epoch else ""
        cause = _SGP4_CAUSES.get(errors[first], SGP4_ERRORS[errors[first]])
        raise InputError(f"orbit: at t = {max(times[first], 0):.0f} s{age}, {cause}")

    to_teme = frames.teme_from_inertial(jd, fractions + to_tt)
    position, velocity = (erfa.trxp(to_teme, km) * 1e3 for km in (position, velocity))
    sun = _sun(jd, fractions + to_tt, position)
    return np.hstack([position, velocity, sun, _field(jd, fractions, to_teme, position, when)])


def sun_and_field(epoch: datetime, t: float, position: Floats) -> tuple[Floats, Floats]:
    """The Sun and the field for a spacecraft that is not on the scenario's orbit."""
    jd, fraction, to_tt = _dates(epoch)
    day, when = np.array([fraction + t / 86400]), epoch + timedelta(seconds=t - t % _TABLE_S)
    field = _field(jd, day, frames.teme_from_inertial(jd, day + to_tt), position[None], when)
    return _sun(jd, day + to_tt, position[None])[0], field[0]


def earth_velocity(epoch: datetime, times: Floats) -> Floats:
    """From the solar system's barycentre. It is held for ten minutes, in which it gains 4 m/s."""
    steps, places = np.unique(np.rint(times / _HELD_S), return_inverse=True)
    return np.array([_earth_velocity(epoch, step) for step in steps]).reshape(-1, 3)[places]


@lru_cache(maxsize=8)
def _earth_velocity(epoch: datetime, step: float) -> Any:
    jd, fraction, to_tt = _dates(epoch)
    return erfa.epv00(jd, fraction + to_tt + step * _HELD_S / 86400)[1]["v"] * (erfa.DAU / 86400)


@lru_cache(maxsize=8)
def _dates(epoch: datetime) -> tuple[float, float, float]:
    """The Julian date of the epoch's midnight, the rest of it in UTC, and TT less UTC, in days."""
    day, fraction = divmod(epoch.timestamp() / 86400, 1)
    with warnings.catch_warnings():
        # ERFA calls a year dubious when it cannot know its leap seconds yet.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        leap_s = erfa.dat(epoch.year, epoch.month, epoch.day, 0.0)
    return 2440587.5 + day, fraction, (leap_s + 32.184) / 86400


def _satellite(orbit: Orbit, jd: float) -> Any:
    if orbit.tle:
        return Satrec.twoline2rv(*orbit.tle)
    semi_major_m = EARTH_RADIUS_M + orbit.altitude_km * 1e3
    rad_per_minute = 60 * math.sqrt(EARTH_MU_M3_PER_S2 / semi_major_m**3)
    node = orbit.raan_deg * DEG
    if orbit.ltan_h is not None:  # the node is over the meridian that has this local time now
        node = erfa.anp(erfa.gmst82(jd, 0.0) + math.tau * (orbit.ltan_h / 24 - (jd - 0.5) % 1))
    satellite = Satrec()
    satellite.sgp4init(
        WGS72, "i", 0, jd - 2433281.5, 0.0, 0.0, 0.0, orbit.eccentricity,
        orbit.arg_perigee_deg * DEG, orbit.inclination_deg * DEG, orbit.mean_anomaly_deg * DEG,
        rad_per_minute, node,
    )  # fmt: skip
    return satellite


def _check_reach(satellite: Any, tle_epoch: datetime, when: datetime) -> None:
    """Refuse a date that the elements cannot reach.

    Drag is a polynomial in SGP4. Past the decay, or long before the epoch, it makes the orbit grow
    without limit and reports no error. So the whole way from the TLE's epoch is checked.
    """
    days = np.linspace(0, (when - tle_epoch) / timedelta(days=1), 500)
    jd = np.full(len(days), satellite.jdsatepoch)
    errors, position, _ = satellite.sgp4_array(jd, satellite.jdsatepochF + days)
    # The Moon and the Sun change the eccentricity, but hardly the size of an orbit.
    reach = 1.1 * satellite.a * (2 if satellite.method == "d" else 1 + satellite.ecco)
    if errors.any() or np.linalg.norm(position, axis=1).max() > reach * satellite.radiusearthkm:
        fate = "has decayed" if when > tle_epoch else "cannot be traced back"
        raise InputError(
            f"orbit.tle: {tle_age(tle_epoch, when)}, its orbit {fate}; use a TLE of that date, or "
            f"--set epoch={tle_epoch:%Y-%m-%dT%H:%M:%SZ}"
        )


def _sun(jd: float, tt: Floats, position: Floats) -> Any:
    """The Sun from the spacecraft, with annual aberration."""
    # The series is slow and the Earth's path is smooth, so three points carry an hour.
    nodes = tt[[0, len(tt) // 2, -1]] if len(tt) > 3 else tt
    earth = erfa.epv00(jd, nodes)[0]
    apparent = -earth["p"] + earth["v"] * np.linalg.norm(earth["p"], axis=1)[:, None] / erfa.DC
    sun = apparent * erfa.DAU
    if len(tt) > 3:
        parabola = np.polynomial.polynomial.polyfit(nodes - nodes[1], sun, 2)
        sun = np.polynomial.polynomial.polyval(tt - nodes[1], parabola).T
    sun = sun - position
    return sun / np.linalg.norm(sun, axis=1)[:, None]


def _field(jd: float, utc: Floats, to_teme: Floats, position: Floats, when: datetime) -> Any:
    to_fixed = erfa.rz(erfa.gmst82(jd, utc), to_teme)
    return erfa.trxp(to_fixed, igrf(erfa.rxp(to_fixed, position), when))
