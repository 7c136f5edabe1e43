"""Where the reference vector of a sensor will come from, and whether the data agrees with it."""

from typing import Final

import numpy as np

from starloop.bus.errors import InputError
from starloop.fsw.devices.kinds import ReferenceSensor
from starloop.fsw.scenario import Scenario
from starloop.tools.files.series import Series
from starloop.tools.ground.samples import norms

_SAMPLES: Final = 40
# Beyond the sensor's stated errors. The field models are good to about 1% in low orbit.
_TOLERANCE: Final = 0.05


def check_reference(series: Series, scenario: Scenario) -> None:
    """`scenario` has the recording's epoch."""
    report, sensor = series.report, scenario.sensors.get(series.report.name)
    if not isinstance(sensor, ReferenceSensor) or not len(series):
        return
    rows = series["valid"]
    if "ref" in series.columns:
        rows = rows & np.isnan(series["ref"][:, 0])
    if not rows.any():
        return
    if scenario.orbit is None:
        if sensor.needs_orbit:
            report.warnings.append("it has no reference vector, and the scenario no [orbit]")
        else:
            report.assumed.append("its reference vector is computed from the date, with no [orbit]")
        return
    keys = scenario.orbit.model_dump(exclude_none=True)
    orbit = "its TLE" if scenario.orbit.tle else ", ".join(f"{k} = {v}" for k, v in keys.items())
    report.assumed.append(
        f"the scenario's [orbit] ({orbit}) is the spacecraft's: the file has no reference vector, "
        "so that is computed from it"
    )
    if sensor.measures == "vector" and not sensor.is_stand_in:
        _check_length(series, np.flatnonzero(rows), sensor, scenario)


def _check_length(
    series: Series, rows: np.ndarray, sensor: ReferenceSensor, scenario: Scenario
) -> None:
    """The length does not depend on the attitude, so it tests the orbit and the date alone."""
    from starloop.fsw.world.environment import Surroundings, reference_of

    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLES).astype(int))]
    try:
        model = norms(reference_of(sensor, Surroundings(scenario).at(series["t"][rows])))
    except InputError as error:
        series.report.warnings.append(f"its reference vector cannot be computed: {error}")
        return
    bias, scale = sensor.errors()["bias"], sensor.errors()["scale"]
    seen = series["obs"][rows] - np.multiply(bias.mean, bias.unit)
    seen = norms(seen / (1 + np.multiply(scale.mean, scale.unit)))
    allowed = (_TOLERANCE + 3 * max(scale.sigma) * scale.unit) * model
    allowed += 3 * (max(bias.sigma) * bias.unit + sensor.noise)
    if (off := abs(seen - model) > allowed).mean() > 0.25:
        worst = int(np.argmax(np.where(off, abs(seen - model), 0)))
        series.report.warnings.append(
            f"its length does not match the model's along [orbit] in {off.mean():.0%} of the rows "
            f"tried: at t = {series['t'][rows[worst]]:.6g} s it is {seen[worst]:.3g} and the "
            f"model's {model[worst]:.3g} {sensor.unit}; check [orbit], the dates, unit and bias"
        )
