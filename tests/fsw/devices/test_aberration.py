"""Stellar aberration, in the tracker, the estimator and the ground tools."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import GCRS, CartesianRepresentation, SkyCoord
from astropy.time import Time
from emulation import MOUNT, TUMBLE, angles, measure, scenario_with
from estimation import Run, sensed, shipped
from flights import flight_of
from scipy.spatial.transform import Rotation

from starloop.fsw.units import ARCSEC
from starloop.fsw.world.environment import Surroundings
from starloop.tools.analysis.extract import attitude_samples

BOTH = "sensors.st1.aberration=true", "sensors.st2.aberration=true"


@pytest.mark.parametrize("output", ["full", "quaternion"])
def test_the_boresight_is_where_astropy_says_that_the_apparent_place_truly_is(output):
    tracker = {"type": "tracker", "output": output, "rate_hz": 0.02, "mount": MOUNT}
    tracker |= {"sigma_arcsec": 1e-3, "attitude_sigma_arcsec": 1e-3}
    tables = {"orbit": {}, "world": TUMBLE | {"rate_hz": 1}, "duration_s": 6000}
    true, seen = (measure(tracker | {"aberration": on}, **tables) for on in (False, True))
    rows = true["valid"] & seen["valid"]
    scenario = scenario_with(**tables)
    around = Surroundings(scenario).at(true["t"][rows])
    frame = GCRS(
        obstime=Time(
            2440587.5 + (scenario.start.timestamp() + around.t) / 86400, format="jd", scale="tt"
        ),
        obsgeoloc=CartesianRepresentation(around.position.T * units.m),
        obsgeovel=CartesianRepresentation(around.velocity.T * units.m / units.s),
    )
    apparent, reported = (Rotation.from_quat(b["q"][rows]).apply([0, 0, 1]) for b in (true, seen))
    place = SkyCoord(frame.realize_frame(CartesianRepresentation(apparent.T * units.Mpc)))
    expected = place.icrs.cartesian.xyz.to_value(units.Mpc).T
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    assert 20 < angles(true["q"][rows], seen["q"][rows]).max() / ARCSEC < 26
    assert np.linalg.norm(reported - expected, axis=1).max() < 0.03 * ARCSEC


def test_the_estimator_takes_it_out_with_the_frames_velocity_or_with_the_orbits():
    def q(*settings, bare=False):
        data = sensed(scenario := shipped("demo", *settings, duration_s=10))
        for name in ("tracker/st1", "tracker/st2") if bare else ():
            del data[name].columns["velocity"]
        return Run(scenario, data).attitude["q"][500:]

    healthy = q()
    assert angles(q(*BOTH), healthy).max() < 0.1 * ARCSEC
    assert angles(q(*BOTH, bare=True), q(*BOTH)).max() < 1e-6 * ARCSEC
    assert angles(q(*BOTH, "estimator.correct_aberration=false"), healthy).min() > 5 * ARCSEC


def test_the_ground_tools_take_it_out():
    settings = "duration_s=5", "sensors.st1.output=quaternion"
    flights = flight_of(*settings), flight_of(*settings, *BOTH)
    assert angles(*(f.topics["tracker/st1"]["q"] for f in flights)).min() > 5 * ARCSEC
    assert angles(*(attitude_samples(f, "st1").q for f in flights)).max() < 0.01 * ARCSEC
