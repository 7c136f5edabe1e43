"""What a file leaves open is settled against the gyro, aloud, or not at all."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from telemetry_files import MOUNT, arcsec, body, imported, rates, stamps, table, tracker

from starloop.tools.api import InputError

T = np.arange(400) * 0.5
RAD_PER_S = "time,wx_rad_s,wy_rad_s,wz_rad_s"
GYRO = table(RAD_PER_S, stamps(T), rates(T))
ORDERS = {"scalar last": [0, 1, 2, 3], "scalar first": [3, 0, 1, 2]}
DIRECTIONS = {"inertial to sensor": [1, 1, 1, 1], "sensor to inertial": [-1, -1, -1, 1]}


def quaternions(q, names="q0,q1,q2,q3", t=T, cell="{}"):
    return table(f"time,{names}", stamps(t), q, cell)


def rough(t, seed=1):
    """A tracker with noise, flips of sign, 5% of wild frames and a lasting jump."""
    rng = np.random.default_rng(seed)
    seen = body(t) * MOUNT * Rotation.from_rotvec(rng.normal(0, 1e-4, (len(t), 3)))
    jump = Rotation.from_rotvec(np.outer(t > t[-1] / 2, [0.2, 0, 0.1]))
    q = (jump * seen).as_quat() * rng.choice([-1, 1], (len(t), 1))
    wild = rng.random(len(t)) < 0.05
    q[wild] = Rotation.random(wild.sum(), rng).as_quat()
    return q


@pytest.mark.parametrize(("order", "direction"), list(itertools.product(ORDERS, DIRECTIONS)))
@pytest.mark.parametrize(("names", "cell"), [("q0,q1,q2,q3", "{}"), ("Q1,Q2,Q3,Q4", "{:.3f}")])
def test_the_gyro_tells_order_and_direction(tmp_path, order, direction, names, cell):
    q = rough(T)
    saved = (q * DIRECTIONS[direction])[:, ORDERS[order]]
    read = imported(tmp_path, gyro=GYRO, st=quaternions(saved, names, cell=cell)).st
    assert f"quaternions {order}, {direction}, the one reading that fits the gyro" in read.assumed
    # Rounding moves q by at most 0.001, which is an angle of twice that.
    assert arcsec(read.columns["q"], Rotation.from_quat(q)) < (1e-6 if cell == "{}" else 413)
    np.testing.assert_allclose(np.linalg.norm(read.columns["q"], axis=1), 1, atol=1e-14)
    assert any("have 3 digits" in warning for warning in read.warnings) == (cell != "{}")


@pytest.mark.parametrize(
    ("values", "reading"),
    [
        (rates(T), "rates in rad/s"),
        (np.degrees(rates(T)), "rates in deg/s"),
        (np.degrees(rates(T)) * 3600, "rates in deg/h"),
        (np.degrees(rates(T)) * 0.5, "increments in deg"),
        (np.cumsum(rates(T) * 0.5, axis=0), "accumulated angles in rad"),
    ],
)
def test_quaternions_tell_the_gyro_unit_while_their_own_order_is_open(tmp_path, values, reading):
    gyro = table("time,gyro_x,gyro_y,gyro_z", stamps(T), values)
    result = imported(tmp_path, gyro=gyro, st=quaternions(rough(T)[:, [3, 0, 1, 2]]))
    assert f"{reading}, the one reading that fits the quaternions" in result.gyro.assumed
    np.testing.assert_allclose(result.gyro.columns["rate"], rates(result.gyro.t), atol=1e-12)


def test_counts_of_unknown_size_are_not_taken_for_the_nearest_unit(tmp_path):
    gyro = table("time,gyro_x,gyro_y,gyro_z", stamps(T), rates(T) * 70)
    with pytest.raises(InputError, match="does not state its unit"):
        imported(tmp_path, gyro=gyro, st=quaternions(tracker(T)))


def test_without_evidence_it_stops_and_the_options_that_it_names_work(tmp_path):
    text = quaternions(tracker(T)[:, [3, 0, 1, 2]])
    with pytest.raises(InputError, match=r"st.quaternion_order=.*st.quaternion_direction="):
        imported(tmp_path, st=text)
    options = "quaternion_order=scalar_first", "quaternion_direction=inertial_to_sensor"
    read = imported(tmp_path, *(f"data.st.{option}" for option in options), st=text).st
    assert arcsec(read.columns["q"], body(T) * MOUNT) < 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_noise_at_rest_is_no_evidence(tmp_path, seed):
    rng = np.random.default_rng(seed)
    gyro = table(RAD_PER_S, stamps(T), rng.normal(1e-5, 1e-5, (400, 3)))
    q = (body(0) * Rotation.from_rotvec(rng.normal(0, 2e-5, (400, 3)))).as_quat()
    with pytest.raises(InputError, match="no reading clearly fits the gyro"):
        imported(tmp_path, gyro=gyro, st=quaternions(q))


def test_one_short_slew_in_a_long_rest_is_evidence(tmp_path):
    moving = np.clip(T, 100, 110)
    turned = (body(np.clip(T - 0.5, 100, 110)).inv() * body(moving)).as_rotvec()
    noise = np.random.default_rng(1).normal(0, 2e-5, (2, 400, 3))
    q = (body(moving) * MOUNT * Rotation.from_rotvec(noise[0])).as_quat()
    gyro = table(RAD_PER_S, stamps(T), turned / 0.5 + noise[1])
    read = imported(tmp_path, gyro=gyro, st=quaternions(q[:, [3, 0, 1, 2]])).st
    assert arcsec(read.columns["q"], Rotation.from_quat(q)) < 1e-6


def test_a_frame_that_is_not_inertial_is_doubted(tmp_path):
    text = quaternions(tracker(T), "q_ecef_x,q_ecef_y,q_ecef_z,q_ecef_w")
    assert "name the frame ECEF" in imported(tmp_path, gyro=GYRO, st=text).st.warnings[0]


@pytest.mark.parametrize("names", ["qw,qx,qy,qz", "Q_S,Q_I,Q_J,Q_K", "q0 (scalar),q1,q2,q3"])
def test_named_parts_without_a_gyro_are_read_as_messages_with_a_warning(tmp_path, names):
    read = imported(tmp_path, st=quaternions(tracker(T)[:, [3, 0, 1, 2]], names)).st
    assert arcsec(read.columns["q"], body(T) * MOUNT) < 1e-6
    assert "data.st.quaternion_direction=" in read.warnings[0]


def test_a_stated_convention_is_kept_but_doubted(tmp_path):
    options = (
        "data.st.quaternion_order=scalar_last",
        "data.st.quaternion_direction=sensor_to_inertial",
    )
    read = imported(tmp_path, *options, gyro=GYRO, st=quaternions(tracker(T))).st
    assert arcsec(read.columns["q"], (body(T) * MOUNT).inv()) < 1e-6
    assert "would fit: --set data.st.quaternion_direction=inertial_to_sensor" in read.warnings[0]


def test_misnamed_parts_are_doubted(tmp_path):
    text = quaternions(tracker(T)[:, [3, 0, 1, 2]], "qx,qy,qz,qw")
    (warning,) = imported(tmp_path, gyro=GYRO, st=text).st.warnings
    assert "would fit: --set data.st.quaternion_order=scalar_first" in warning


def test_a_stated_unit_is_kept_but_doubted(tmp_path):
    gyro = table(RAD_PER_S, stamps(T), np.degrees(rates(T)))
    read = imported(tmp_path, gyro=gyro, st=quaternions(tracker(T), "qx,qy,qz,qw")).gyro
    np.testing.assert_allclose(read.columns["rate"], np.degrees(rates(T)))
    assert "would fit: --set data.gyro.unit=deg/s" in read.warnings[0]


def test_a_wrong_mount_is_doubted(tmp_path):
    text = quaternions(tracker(T), "qx,qy,qz,qw")
    read = imported(tmp_path, "sensors.st.mount=[0,0,0,1]", gyro=GYRO, st=text).st
    assert any("check the mounts" in warning for warning in read.warnings)


@pytest.mark.parametrize("offset", [0, 0.13, -0.7, 18])
def test_the_time_offset_is_found_to_within_what_it_says(tmp_path, offset):
    text = quaternions(rough(T), "qx,qy,qz,qw", T + offset)
    read = imported(tmp_path, gyro=GYRO, st=text).st
    (note,) = (note for note in read.read if note.startswith("time offset"))
    assert abs(read.time_offset_s - offset) <= float(note.split()[-2]) <= 0.1
    assert any("data.st.time_offset_s=" in warning for warning in read.warnings) == bool(offset)


def test_a_steady_turn_shows_no_time_offset(tmp_path):
    rate = np.array([0.001, 0.002, -0.001])
    noise = np.random.default_rng(1).normal(0, 1e-5, (400, 3))
    q = (body(0) * Rotation.from_rotvec(np.outer(T, rate) + noise) * MOUNT).as_quat()
    gyro = table(RAD_PER_S, stamps(T), np.tile(rate, (400, 1)))
    read = imported(tmp_path, gyro=gyro, st=quaternions(q, "qx,qy,qz,qw", T + 0.3)).st
    assert read.time_offset_s is None


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_gyro_in_a_steady_turn_shows_no_time_offset(tmp_path, seed):
    rng, rate, t = np.random.default_rng(seed), np.array([0, -0.0011, 0]), np.arange(1500.0)
    q = body(0) * Rotation.from_rotvec(np.outer(t, rate) + rng.normal(0, 1e-5, (len(t), 3))) * MOUNT
    gyro = table(RAD_PER_S, stamps(t), rate + rng.normal(0, 3e-5, (len(t), 3)))
    read = imported(tmp_path, gyro=gyro, st=quaternions(q.as_quat(), "qx,qy,qz,qw", t)).st
    assert read.time_offset_s is None


@pytest.mark.parametrize(
    ("settings", "advised"),
    [
        (["st.clock_offset_s=0.3"], None),
        (["gyro.clock_offset_s=-0.3"], None),
        (["st.clock_offset_sigma_s=0.15"], None),
        (["gyro.clock_offset_sigma_s=0.15"], None),
        (["st.clock_offset_sigma_s=0.05"], -0.3),
        (["st.clock_offset_s=0.3", "gyro.clock_offset_s=0.5"], -0.5),
    ],
)
def test_only_an_undeclared_time_offset_is_warned_of(tmp_path, settings, advised):
    text = quaternions(tracker(T), "qx,qy,qz,qw", T + 0.3)
    read = imported(tmp_path, *(f"sensors.{s}" for s in settings), gyro=GYRO, st=text).st
    advice = [float(w.split("=")[-1].split(";")[0]) for w in read.warnings if "time_offset_s=" in w]
    assert advice == pytest.approx([advised] if advised else [], abs=0.01)
