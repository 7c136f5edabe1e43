"""Flight telemetry, as it comes."""

from pathlib import Path

import numpy as np
import pytest
from harness import outside_data
from scipy.spatial.transform import Rotation
from telemetry_files import arcsec, imported

from starloop.bus.recording import Recording
from starloop.fsw.estimator.estimator import Estimator
from starloop.tools.files.recordings.origin import recorded_scenario

FLIGHTS = ["S2A_20200816", "S2A_20201031"]


def flight(folder, name, gyro="gyro.csv"):
    files = {"gyro": gyro, "st1": "str1.csv", "st2": "str2.csv", "truth": "onboard.csv"}
    paths = {sensor: outside_data("sentinel2", name, file) for sensor, file in files.items()}
    return imported(folder, scenario="sentinel2", **paths)


@pytest.mark.parametrize("name", FLIGHTS)
def test_every_row_is_read_without_a_doubt(tmp_path, name):
    result = flight(tmp_path, name)
    for report in result.gyro, result.st1, result.st2, result.truth:
        assert report.messages == len(Path(report.path).read_text().splitlines()) - 1
        assert report.columns.get("valid", np.True_).all()
        assert any("dates in GPS" in note for note in report.read)
    assert not result.st1.warnings + result.st2.warnings + result.truth.warnings
    # The scenario describes the gyro's raw counts, and this file has rates.
    unused = "angles", "rollover", "counts_per_rad"
    assert result.gyro.warnings == [f"data.gyro.{key} has no effect on this file" for key in unused]


@pytest.mark.parametrize("name", FLIGHTS)
def test_raw_counts_turn_as_the_rates_do(tmp_path, name):
    rates, counts = (flight(tmp_path, name, file).gyro for file in ("gyro.csv", "imu_counts.csv"))
    np.testing.assert_array_equal(counts.t, rates.t)
    assert not counts.warnings
    turns = [
        np.cumsum(g.columns["rate"] * g.columns["dt"][:, None], axis=0) for g in (rates, counts)
    ]
    assert np.degrees(abs(turns[0] - turns[1]).max()) * 3600 < 0.1


def estimated(path):
    """The times and quaternions of the valid ticks."""
    recording = Recording(path)
    scenario = recorded_scenario(recording)
    estimator = Estimator(scenario)
    for batch in recording.batches(estimator.inputs):
        estimator.push(batch)
    batches = [b for b in estimator.advance(scenario.duration_s) if b.topic == "attitude"]
    return [np.concatenate([b[name][b["valid"]] for b in batches]) for name in ("t", "q")]


@pytest.mark.parametrize("name", FLIGHTS)
def test_raw_counts_give_the_attitude_that_the_rates_give(tmp_path, name):
    by_rates = flight(tmp_path, name)
    t, q = estimated(by_rates.out)
    t_counts, q_counts = estimated(flight(tmp_path, name, "imu_counts.csv").out)
    assert len(t) > 0.95 * by_rates.st1.messages
    np.testing.assert_array_equal(t_counts, t)
    assert arcsec(q_counts, Rotation.from_quat(q)) < 0.1


def test_unnamed_conventions_are_found_in_flight_data(tmp_path):
    folder = outside_data("sentinel2", FLIGHTS[0])
    rows = [line.split(",") for line in (folder / "str1.csv").read_text().splitlines()[1:]]
    q = np.array([row[1:5] for row in rows], dtype=float)
    saved = (q * [-1, -1, -1, 1])[:, [3, 0, 1, 2]]
    lines = [
        f"{row[0]},{','.join(map(str, parts))}" for row, parts in zip(rows, saved, strict=True)
    ]
    st1 = "\n".join(["gps_time,q0,q1,q2,q3", *lines, ""])
    gyro = (folder / "gyro.csv").read_text().replace("_rad_s", "")
    result = imported(tmp_path, scenario="sentinel2", gyro=gyro, st1=st1)
    assert arcsec(result.st1.columns["q"], Rotation.from_quat(q)) < 1e-6
    assert result.gyro.assumed == ["rates in rad/s, the one reading that fits the quaternions"]
