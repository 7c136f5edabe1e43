"""What the page needs to know of a scenario."""

from collections.abc import Iterable, Iterator

from starloop.bus.messages import Message
from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.kinds import ScaledSensor
from starloop.fsw.devices.plugins import load_installed
from starloop.fsw.devices.sensor import SizeKey
from starloop.fsw.scenario import Scenario


def scenario_view(scenario: Scenario, replay: Message | None) -> Message:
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
        "actuators": [_actuator(scenario, name) for name in scenario.actuators],
    }


def _sensor(scenario: Scenario, name: str) -> Message:
    sensor = scenario.sensors[name]
    keys = {"type", "mount", "rate_hz", "fov_deg", "attitude_sigma_arcsec", "output"}
    fitting = (fault for fault in _faults(name, Fault.registry) if fault.fits(sensor))
    return {
        "name": name,
        "faults": [] if sensor.external else [_offer(f, f.size_key(sensor)) for f in fitting],
        "is_used": sensor.measures != "rate" or name in scenario.gyros,
        "sees_stars": sensor.sees_stars,
        "shown_unit": sensor.shown_unit if isinstance(sensor, ScaledSensor) else None,
        **sensor.model_dump(include=keys),
    }


def _actuator(scenario: Scenario, name: str) -> Message:
    actuator = scenario.actuators[name]
    faults = _faults(name, () if scenario.world.external else actuator.own_faults)
    return {
        "name": name,
        "faults": [_offer(fault, fault.size_key(None)) for fault in faults],
        **actuator.model_dump(include={"type", "max_momentum_nms", "max_dipole_am2"}),
    }


def _faults(name: str, kinds: Iterable[str]) -> Iterator[Fault]:
    return (Fault.registry[kind].model_construct(sensor=name, kind=kind) for kind in kinds)


def _offer(fault: Fault, key: SizeKey | None) -> Message:
    if key is None:
        return {"kind": fault.kind}
    size = getattr(fault, key.name)
    size = size[0] if isinstance(size, tuple) else size
    return {"kind": fault.kind, "key": key.name, "label": key.label, "size": size}
