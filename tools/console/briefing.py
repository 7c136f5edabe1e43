"""What the page needs to know of a scenario."""

from collections.abc import Iterator
from typing import Any, Final, get_args

from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.testing import Fault, FaultKind

# The key that says how large a fault is, with its label; by kind, then by the sensor's type.
_ANGLE: Final = ("size_arcsec", "Size, arcsec")
_OFFSET: Final = {
    "gyro": ("size_deg_per_h", "Size, deg/h"), "mag": ("size_nt", "Size, nT"), "": _ANGLE,
}  # fmt: skip
_SHARE: Final = {"": ("probability", "Share, 0 to 1")}
_SIZES: Final = {
    "spike": _OFFSET,
    "bias_step": _OFFSET,
    "bias_ramp": _OFFSET,
    "noise_growth": {"": ("factor", "Factor")},
    "scale_step": {"": ("size_ppm", "Size, ppm")},
    "saturation": {"gyro": ("limit_deg_per_s", "Limit, deg/s"), "": ("limit_nt", "Limit, nT")},
    "misalignment_step": {"": _ANGLE},
    "clock_offset": {"": ("offset_s", "Offset, s")},
    "clock_drift": {"": ("drift_ppm", "Drift, ppm")},
    "delay": {"": ("delay_s", "Delay, s")},
    "loss": _SHARE,
    "duplication": _SHARE,
    "reordering": _SHARE,
}


def briefing(scenario: Scenario, replay: Any) -> dict[str, Any]:
    kind, world = scenario.estimator.kind, scenario.world
    filters = [kind] if kind.startswith("mekf") else ["mekf6", "mekf9", "mekf15"]
    return {
        "epoch_ms": scenario.start.timestamp() * 1000,
        "estimator": f"{kind.upper()} at {scenario.estimator.rate_hz:g} Hz",
        "filters": [f"{name.removeprefix('mekf')}-state" for name in filters],
        "replay": replay,
        "can_slew": not world.external and world.dynamics == "profile",
        "sensors": [_sensor(scenario, name) for name in scenario.sensors],
    }


def _sensor(scenario: Scenario, name: str) -> dict[str, Any]:
    sensor = scenario.sensors[name]
    keys = {"type", "mount", "rate_hz", "fov_deg", "attitude_sigma_arcsec", "output"}
    faults = [] if sensor.external else list(_faults(scenario, name))
    return {"name": name, "faults": faults, **sensor.model_dump(include=keys)}


def _faults(scenario: Scenario, name: str) -> Iterator[dict[str, Any]]:
    for kind in get_args(FaultKind):
        fault = Fault(sensor=name, kind=kind)
        try:
            scenario.check_fault(fault)
        except ValueError:
            continue
        if (sizes := _SIZES.get(kind)) is None:
            yield {"kind": kind}
            continue
        key, label = sizes.get(scenario.sensors[name].type, sizes[""])
        size = getattr(fault, key)
        size = size[0] if isinstance(size, tuple) else size
        yield {"kind": kind, "key": key, "label": label, "size": size}
