"""The sensors' emulators, which turn the truth into their messages."""

from starloop.fsw.devices.gyro import Gyro
from starloop.fsw.devices.photodiodes import Photodiodes
from starloop.fsw.devices.star import Star
from starloop.fsw.devices.tracker import Tracker
from starloop.fsw.emulators.emulator import Emulator
from starloop.fsw.emulators.general import EMULATORS
from starloop.fsw.emulators.gyro import GyroEmulator
from starloop.fsw.emulators.photodiodes import PhotodiodesEmulator
from starloop.fsw.emulators.star_field import StarEmulator
from starloop.fsw.emulators.tracker import QuaternionTrackerEmulator, TrackerEmulator
from starloop.fsw.scenario import Scenario


def emulator_of(scenario: Scenario, name: str, start_s: float = 0.0) -> Emulator:
    """A sensor's emulator from `start_s` on, with the errors and `seq` of a run from 0."""
    sensor = scenario.sensors[name]
    if make := getattr(sensor, "emulator", None):  # a plug-in may bring its own
        own: Emulator = make(scenario, name, start_s)
        return own
    match sensor:
        case Gyro():
            return GyroEmulator(scenario, name, sensor, start_s)
        case Tracker() if sensor.camera:
            from starloop.fsw.emulators.camera import PixelEmulator  # it is slow to import

            return PixelEmulator(scenario, name, sensor, start_s)
        case Tracker(output="quaternion"):
            return QuaternionTrackerEmulator(scenario, name, sensor, start_s)
        case Tracker():
            return TrackerEmulator(scenario, name, sensor, start_s)
        case Star():
            return StarEmulator(scenario, name, sensor, start_s)
        case Photodiodes():
            return PhotodiodesEmulator(scenario, name, sensor, start_s)
    return EMULATORS[sensor.measures](scenario, name, start_s)
