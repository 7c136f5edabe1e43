"""Making the world and the sensor emulators of a scenario."""

from starloop.bus.messages import Message
from starloop.fsw.devices.directions import MagEmulator, SunEmulator
from starloop.fsw.devices.gyro import GyroEmulator
from starloop.fsw.devices.sensor import Emulator
from starloop.fsw.devices.trackers import QuaternionEmulator, StarEmulator, TrackerEmulator
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.sensors import Gyro, Mag, Star, Sun, Tracker
from starloop.fsw.world.world import World


def make_world(
    scenario: Scenario, start_s: float = 0.0, last_truth: Message | None = None
) -> World:
    """The world, from `start_s` on.

    To resume a run, push its earlier commands before the first step. A rigid body, whose state
    depends on every torque so far, goes on from `last_truth`.
    """
    return World(scenario, start_s, last_truth)


def make_sensor(scenario: Scenario, name: str, start_s: float = 0.0) -> Emulator:
    """A sensor's emulator, from `start_s` on, with the errors and `seq` of a run from 0."""
    match sensor := scenario.sensors[name]:
        case Gyro():
            return GyroEmulator(scenario, name, sensor, start_s)
        case Tracker():
            model = QuaternionEmulator if sensor.output == "quaternion" else TrackerEmulator
            return model(scenario, name, sensor, start_s)
        case Star():
            return StarEmulator(scenario, name, sensor, start_s)
        case Sun():
            return SunEmulator(scenario, name, sensor, start_s)
        case Mag():
            return MagEmulator(scenario, name, sensor, start_s)
