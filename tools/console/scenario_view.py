"""What the page needs to know of a scenario."""

from collections.abc import Iterator
from typing import Any

from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.kinds import ScaledSensor
from starloop.fsw.devices.plugins import load_installed
from starloop.fsw.scenario import Scenario


def scenario_view(scenario: Scenario, replay: Any) -> dict[str, Any]:
    load_installed()  # for their error models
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
    return {
        "name": name,
        "faults": faults,
        "sees_stars": sensor.sees_stars,
        "shown_unit": sensor.shown_unit if isinstance(sensor, ScaledSensor) else None,
        **sensor.model_dump(include=keys),
    }


def _faults(scenario: Scenario, name: str) -> Iterator[dict[str, Any]]:
    sensor = scenario.sensors[name]
    for kind, model in Fault.registry.items():
        fault = model.model_construct(sensor=name, kind=kind)
        if not fault.fits(sensor):
            continue
        if (key := fault.size_key(sensor)) is None:
            yield {"kind": kind}
            continue
        size = getattr(fault, key.name)
        size = size[0] if isinstance(size, tuple) else size
        yield {"kind": kind, "key": key.name, "label": key.label, "size": size}
