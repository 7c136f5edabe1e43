"""A scenario with a calibration applied."""

import json
from typing import Any

import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.fsw.units import ARCSEC, NT, PPM, URAD
from starloop.tools.analysis.align.estimate import Alignment
from starloop.tools.ground.samples import OFF_DIAGONAL


def corrected_scenario(scenario: Scenario, alignment: Alignment) -> Scenario:
    """Estimates become the known values, and their 1σ the new priors.

    The emulators take the corrected mounts as true, and draw no new misalignment.
    """
    tables = json.loads(scenario.to_json())
    sensors = tables["sensors"]
    sigmas = np.sqrt(np.diag(alignment.absolute_cov).clip(0)).reshape(-1, 3)
    for name, theta, sigma in zip(alignment.names, alignment.absolute, sigmas, strict=True):
        sensor, turn = sensors[name], Rotation.from_rotvec(-theta)
        sensor["mount"] = (turn * Rotation.from_quat(sensor["mount"])).as_quat().tolist()
        sensor["misalignment_sigma_arcsec"] = _listed(sigma / ARCSEC)
        sensor["true_misalignment_arcsec"] = [0.0, 0.0, 0.0]
    for name, (bias, scale) in alignment.magnetometers.items():
        sensors[name] |= {
            "bias_nt": _listed(bias.value / NT),
            "bias_sigma_nt": _listed(bias.sigma / NT),
            "scale_ppm": _listed(scale.value / PPM),
            "scale_sigma_ppm": _listed(scale.sigma / PPM),
        }
    if (gyro := alignment.gyro_matrix) is not None:
        by_sensing_axis = np.where(np.eye(3, dtype=bool), 0, gyro.sigma).max(axis=1)
        sensors[scenario.gyro_name] |= {
            "scale_ppm": _listed(np.diag(gyro.value) / PPM),
            "scale_sigma_ppm": _listed(np.diag(gyro.sigma) / PPM),
            "misalignment_urad": _listed(gyro.value[OFF_DIAGONAL] / URAD),
            "misalignment_sigma_urad": _listed(by_sensing_axis / URAD),
        }
    return parse_scenario(tables, origin="the corrected scenario")


def to_toml(scenario: Scenario) -> str:
    tables: dict[str, Any] = json.loads(scenario.to_json())
    return "# A scenario as corrected by `starloop align`.\n" + tomli_w.dumps(tables)


def _listed(values: Floats) -> list[float]:
    """Without the digits that are only rounding."""
    return [round(value, 6) + 0.0 for value in values.tolist()]
