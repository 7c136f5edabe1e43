"""Files that other people's tools wrote."""

import numpy as np
import pytest
from harness import outside_data
from scipy.spatial.transform import Rotation
from telemetry_files import arcsec, imported


def test_px4(tmp_path):
    path = outside_data("formats", "px4_sample.ulg")
    result = imported(tmp_path, gyro=path, truth=path)
    assert result.gyro.messages == 17_070
    first = result.gyro.columns["rate"][0]
    np.testing.assert_allclose(first, [-0.0019249, -0.0033102, -0.0032386], atol=1e-7)
    assert "quaternions scalar first, inertial to sensor" in result.truth.read
    assert not result.truth.warnings  # so the gyro agrees


def test_fermi(tmp_path):
    result = imported(
        tmp_path, truth=outside_data("formats", "glg_trigdat_all_bn080916009_v02.fit")
    )
    assert result.truth.messages == 157
    # The trigger of GRB 080916C, at 00:12:45.6 UTC, is 133.6 s after the first row.
    assert result.epoch == "2008-09-16T00:10:31Z"
    assert result.truth.columns["t"][0] == pytest.approx(0.98, abs=0.01)


def test_suchai(tmp_path):
    path = outside_data("formats", "suchai3_20230824.xlsx")
    gyro = 'data.gyro.columns.values=["acc_x","acc_y","acc_z"]', "data.gyro.unit=deg/s"
    result = imported(tmp_path, *gyro, "data.mag.unit=mG", gyro=path, mag=path)
    assert result.gyro.messages == result.mag.messages == 3161
    speed = np.degrees(np.linalg.norm(result.gyro.columns["rate"], axis=1))
    assert np.median(speed) == pytest.approx(46, abs=0.5) and result.epoch.startswith("2023-08-24")


def test_ros2(tmp_path):
    path = outside_data("formats", "nav2_turtlebot.mcap")
    result = imported(tmp_path, "data.truth.table=/odom", gyro=path, truth=path)
    assert result.gyro.messages == result.truth.messages == 2639
    assert not result.truth.warnings


def test_nasa42(tmp_path):
    folder = outside_data("formats", "nasa42")
    result = imported(tmp_path, gyro=folder / "wbn.42", truth=folder / "qbn.42")
    np.testing.assert_array_equal(result.gyro.columns["rate"], np.loadtxt(folder / "wbn.42"))
    np.testing.assert_array_equal(result.truth.columns["t"], np.loadtxt(folder / "time.42"))
    assert (
        arcsec(result.truth.columns["q"], Rotation.from_quat(np.loadtxt(folder / "qbn.42"))) < 1e-6
    )
    result = imported(tmp_path, truth=folder / "socket.txt")
    assert (result.truth.messages, result.epoch) == (20, "2024-04-08T00:00:00Z")


def test_broad(tmp_path):
    (path,) = outside_data("broad").glob("*.hdf5")
    result = imported(tmp_path, gyro=path, truth=path)
    np.testing.assert_allclose(result.gyro.columns["t"], np.arange(53_240) * 0.0035)
    assert "quaternions scalar first, inertial to sensor" in str(result.truth.assumed)
    assert result.truth.time_offset_s == pytest.approx(-0.0022, abs=5e-4)
