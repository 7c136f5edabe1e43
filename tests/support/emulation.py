"""Running the world and the sensors of a small scenario, without the estimator."""

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Batch
from starloop.fsw.emulators import emulator_of
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.world.world import World

MOUNT = [0.1, -0.5, 0.3, 0.8]
TUMBLE = {"profile": [{"mode": "spin", "rate_deg_per_s": [0.5, -1.0, 0.8]}]}
PERFECT_GYRO = {
    "type": "gyro",
    "arw_rad_per_sqrt_s": 0,
    "rrw_rad_per_s_sqrt_s": 0,
    "bias_sigma_deg_per_h": 0,
}


def scenario_with(sensor=None, **tables):
    """A scenario whose sensor under test is called `it`."""
    sensors = {"it": sensor or {"type": "sun"}, "other": {"type": "sun"}}
    return parse_scenario({"duration_s": 10, "sensors": sensors, **tables})


def truth_of(scenario, inputs=()):
    world = World(scenario)
    for topic, message in inputs:
        world.push_message(topic, message)
    return world.advance(scenario.duration_s)[0]


def output_of(scenario, truth=None, commands=()):
    """The batches of the sensor `it`: its messages, then any events."""
    sensor = emulator_of(scenario, "it")
    for message in commands:
        sensor.push_message("command", message)
    sensor.push(truth_of(scenario) if truth is None else truth)
    return sensor.advance(scenario.duration_s)


def measure(sensor, **tables) -> Batch:
    return output_of(scenario_with(sensor, **tables))[0]


def command(t, name, **args):
    return {"t": t, "seq": 0, "id": "test", "name": name, "args": args}


def turns(q_from, q_to):
    """Rotation vectors, in the axes of the first attitude."""
    return (Rotation.from_quat(q_from).inv() * Rotation.from_quat(q_to)).as_rotvec()


def angles(q_from, q_to):
    return np.linalg.norm(turns(q_from, q_to), axis=-1)
