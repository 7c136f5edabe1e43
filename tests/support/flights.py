"""Simulated and real flights for the tests of the ground tools."""

import numpy as np
from harness import outside_data, starloop
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from starloop.bus.recording import Recorder
from starloop.fsw.emulators import emulator_of
from starloop.fsw.scenario import load_scenario
from starloop.tools.validation.papers.figures import fly


def flight_of(*settings, name="demo", estimate=False):
    return fly(load_scenario(name, settings), estimate)


def true_errors(flight, sensor):
    return emulator_of(flight.scenario, sensor).true_errors


def record(flight, path):
    with Recorder(path, flight.scenario.header()) as recorder:
        recorder.write_batches(list(flight.topics.values()))
    return path


def import_sentinel2(path, scene="S2A_20201031"):
    files = {"gyro": "gyro", "st1": "str1", "st2": "str2", "truth": "onboard"}
    folder = outside_data("sentinel2", scene)
    data = [f"--data={name}={folder / file}.csv" for name, file in files.items()]
    starloop("import", "sentinel2", *data, "--out", path)
    return path


def misaligned(mount, theta):
    return Rotation.from_rotvec(-np.asarray(theta)) * Rotation.from_quat(mount)


def assert_chi2(value, dof):
    """Passes 9,998 times in 10,000."""
    assert chi2.ppf(1e-4, dof) < value < chi2.isf(1e-4, dof)
