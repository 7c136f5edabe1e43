"""Whether the files' attitudes agree with the scenario's clock offsets and mounts."""

import math
from typing import Final

import numpy as np

from starloop.fsw.devices.kinds import QuaternionSensor
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG
from starloop.tools.files.importing.conventions import FIT_ADVICE, as_attitudes
from starloop.tools.files.series import Series
from starloop.tools.ground.coarse.links import FEWEST, of_attitudes
from starloop.tools.ground.coarse.offset import offset_from_gyro
from starloop.tools.ground.samples import matrix, rotation_vector
from starloop.tools.ground.track import GyroTrack

_SIGMAS: Final = 10.0


def report_offset(series: Series, gyro: GyroTrack, scenario: Scenario, of_gyro: Sensor) -> None:
    """Warn of what the two sensors' declared clock offsets leave unexplained."""
    report, own = series.report, scenario.sensors.get(series.report.name)
    found = offset_from_gyro(as_attitudes(series, scenario), gyro)
    if found is None:
        report.read.append("no time offset from the gyro can be seen in this motion")
        return
    offset, resolution = found
    report.time_offset_s = offset
    note = f"time offset: its tags are {offset:+.3f} s from the gyro's, to within {resolution:g} s"
    known = (own.clock_offset_s if own else 0.0) - of_gyro.clock_offset_s
    sigma = math.hypot(own.clock_offset_sigma_s if own else 0.0, of_gyro.clock_offset_sigma_s)
    if known:
        note += f", of which clock_offset_s declares {known:+.3f} s"
    report.read.append(note)
    if abs(rest := offset - known) > max(resolution, 0.02, 3 * sigma):
        option = report.option("time_offset_s", round(series.spec.time_offset_s - rest, 3))
        scales = ", and check the time scales" if abs(rest) > 10 else ""
        what = "the rest" if known else "it"
        report.warnings.append(f"{note}; to remove {what}, {option}{scales}; {FIT_ADVICE}")


def check_mounts(everything: list[Series], scenario: Scenario) -> None:
    attitudes = [s for s in everything if "q" in s.columns and s["valid"].sum() >= FEWEST]
    for series in attitudes[1:]:
        first = attitudes[0]
        own, other = (as_attitudes(one, scenario) for one in (first, series))
        own, other = (one.take(np.diff(one.t, prepend=-np.inf) > 0) for one in (own, other))
        if min(len(own.t), len(other.t)) < FEWEST or not (link := of_attitudes(own, other)(0.0)):
            continue
        angle = float(
            np.linalg.norm(rotation_vector(matrix(own.mount) @ link.turn @ matrix(other.mount).T))
        )
        allowed = max(link.misfit, *(_allowed(one, scenario) for one in (first, series)))
        if angle > _SIGMAS * allowed:
            series.report.warnings.append(
                f"with the scenario's mounts its attitude is {angle / DEG:.3g}° from that of "
                f"{first.report.name}; {FIT_ADVICE}"
            )


def _allowed(series: Series, scenario: Scenario) -> float:
    sensor = scenario.sensors.get(series.report.name)
    if not isinstance(sensor, QuaternionSensor):
        return ARCSEC
    return max(sensor.noise, max(sensor.misalignment_sigma_arcsec) * ARCSEC)
