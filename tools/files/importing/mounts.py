"""Whether the attitudes of several files agree with the scenario's mounts."""

from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.fsw.devices.kinds import QuaternionSensor
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG
from starloop.tools.files.importing.conventions import mount_of
from starloop.tools.files.importing.evidence import FIT_ADVICE
from starloop.tools.files.series import Series

_SAMPLES: Final = 200
_FEWEST: Final = 10
_SIGMAS: Final = 10.0


def check_mounts(everything: list[Series], scenario: Scenario) -> None:
    attitudes = [s for s in everything if "q" in s.columns and s["valid"].sum() >= _FEWEST]
    for series in attitudes[1:]:
        first = attitudes[0]
        if (turns := _turns(first, series, scenario)) is None:
            continue
        mean = np.median(turns, axis=0)
        scatter = np.median(np.linalg.norm(turns - mean, axis=1))
        allowed = max(scatter, *(_allowed(one, scenario) for one in (first, series)))
        if (angle := float(np.median(np.linalg.norm(turns, axis=1)))) > _SIGMAS * allowed:
            series.report.warnings.append(
                f"with the scenario's mounts its attitude is {angle / DEG:.3g}° from that of "
                f"{first.report.name}; {FIT_ADVICE}"
            )


def _turns(first: Series, other: Series, scenario: Scenario) -> np.ndarray | None:
    """From one's body attitude to the other's, as rotation vectors, at times that both cover."""
    t, q = first["t"][first["valid"]], first["q"][first["valid"]]
    inside = np.flatnonzero(other["valid"] & (other["t"] > t[0]) & (other["t"] < t[-1]))
    rows = inside[:: len(inside) // _SAMPLES + 1]
    after = np.searchsorted(t, other["t"][rows])
    steps = t[after] - t[after - 1]
    if len(rows) < _FEWEST or (near := steps < 3 * np.median(np.diff(t))).sum() < _FEWEST:
        return None
    rows, after, steps = rows[near], after[near], steps[near]
    before, share = Rotation.from_quat(q[after - 1]), (other["t"][rows] - t[after - 1]) / steps
    step = (before.inv() * Rotation.from_quat(q[after])).as_rotvec()
    own = before * Rotation.from_rotvec(step * share[:, None]) * mount_of(first, scenario).inv()
    theirs = Rotation.from_quat(other["q"][rows]) * mount_of(other, scenario).inv()
    return np.asarray((own.inv() * theirs).as_rotvec())


def _allowed(series: Series, scenario: Scenario) -> float:
    sensor = scenario.sensors.get(series.report.name)
    if not isinstance(sensor, QuaternionSensor):
        return ARCSEC
    return max(sensor.noise, max(sensor.misalignment_sigma_arcsec) * ARCSEC)
