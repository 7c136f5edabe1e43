"""Rates, increments and counts, on any channels, give the same mean rates."""

import json

import msgpack
import numpy as np
import pytest
from telemetry_files import imported, rates, stamps, table

from starloop.bus.recording import Recording
from starloop.tools.api import InputError

T = np.arange(200) * 0.5
RATES = rates(T)
TOTALS = np.cumsum(RATES * 0.5, axis=0)
AXES = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
SKEWED = f"channel_axes={AXES.tolist()}"
COUNTS_PER_RAD = 1e6
COUNTED = ("angles=accumulated", f"counts_per_rad={COUNTS_PER_RAD}")


def read(folder, header, values, *options, t=T):
    text = table(f"time,{header}", stamps(t), values)
    return imported(folder, *(f"data.gyro.{option}" for option in options), gyro=text).gyro


def counts(angles, bits=16, signed=False):
    return np.floor(angles * COUNTS_PER_RAD).astype(int) % 2**bits - signed * 2 ** (bits - 1)


def test_increments(tmp_path):
    gyro = read(tmp_path, "dtheta_x_urad,dtheta_y_urad,dtheta_z_urad", RATES * 0.5e6)
    np.testing.assert_allclose(gyro.columns["rate"], RATES, rtol=1e-12)


def test_an_increment_after_a_gap_covers_only_its_own_interval(tmp_path):
    kept = np.delete(np.arange(200), np.s_[50:60])
    gyro = read(tmp_path, "dx_rad,dy_rad,dz_rad", RATES[kept] * 0.5, t=T[kept])
    np.testing.assert_allclose(gyro.columns["rate"], RATES[kept], rtol=1e-12)
    np.testing.assert_array_equal(gyro.columns["dt"], 0.5)
    assert "1 gap, the longest 5.5 s before line 52" in " ".join(gyro.read)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("rollover", [(), ("rollover=65536",)])
def test_counts_that_roll_over(tmp_path, signed, rollover):
    gyro = read(tmp_path, "cnt_x,cnt_y,cnt_z", counts(TOTALS, 16, signed), *COUNTED, *rollover)
    np.testing.assert_array_equal(gyro.t, T[1:])
    np.testing.assert_allclose(gyro.columns["rate"], RATES[1:], atol=2 / COUNTS_PER_RAD)
    assert any("a rollover at 65536" in note for note in gyro.assumed) == (not rollover)


def test_a_gap_in_a_counter_loses_no_angle(tmp_path):
    kept = np.delete(np.arange(200), np.s_[50:60])
    gyro = read(tmp_path, "cnt_x,cnt_y,cnt_z", counts(TOTALS, 32)[kept], *COUNTED, t=T[kept])
    turned = gyro.columns["dt"] @ gyro.columns["rate"]
    np.testing.assert_allclose(turned, TOTALS[-1] - TOTALS[0], atol=1 / COUNTS_PER_RAD)


def test_a_gap_in_which_the_counter_may_have_wrapped_is_not_bridged(tmp_path):
    kept = np.delete(np.arange(200), np.s_[50:60])
    values = counts(TOTALS)[kept]
    gyro = read(tmp_path, "cnt_x,cnt_y,cnt_z", values, *COUNTED, "rollover=65536", t=T[kept])
    assert gyro.skipped == {"the angle jumps": [52]}


def test_a_reset_of_the_counter_is_no_rate(tmp_path):
    values = counts(TOTALS + 1000, 32)
    values[120:] -= values[120]
    gyro = read(tmp_path, "cnt_x,cnt_y,cnt_z", values, *COUNTED, "rollover=4294967296")
    assert gyro.skipped == {"the angle jumps": [122]}


def test_skewed_channels_of_which_one_fails(tmp_path):
    channels = RATES @ AXES.T
    channels[100:, 1] = np.nan
    gyro = read(tmp_path, "ch1_rad_s,ch2_rad_s,ch3_rad_s,ch4_rad_s", channels, SKEWED)
    np.testing.assert_allclose(gyro.columns["rate"], RATES, atol=1e-15)


def test_a_row_for_each_channel_in_any_order(tmp_path):
    values = np.c_[np.tile([1, 2, 3, 4], 200), counts(TOTALS @ AXES.T).ravel()]
    rows = np.random.default_rng(1).permutation(800)
    t = np.repeat(T, 4)[rows]
    gyro = read(tmp_path, "channel,counts", values[rows], SKEWED, *COUNTED, t=t)
    np.testing.assert_allclose(gyro.columns["rate"], RATES[1:], atol=4 / COUNTS_PER_RAD)


@pytest.mark.parametrize(
    "labels", [("roll", "pitch", "yaw"), [f"ADCS_IMU_BODY_RATE_{a}" for a in "XYZ"]]
)
def test_a_row_for_each_named_axis(tmp_path, labels):
    values = np.c_[np.tile(np.array(labels, dtype=object), 200), RATES.ravel()]
    gyro = read(tmp_path, "axis,value [rad/s]", values, t=np.repeat(T, 3))
    np.testing.assert_array_equal(gyro.columns["rate"], RATES)


def test_an_option_that_contradicts_the_names_wins_with_a_warning(tmp_path):
    gyro = read(tmp_path, "dx_rad,dy_rad,dz_rad", TOTALS, "angles=accumulated")
    np.testing.assert_allclose(gyro.columns["rate"], RATES[1:], atol=1e-14)
    assert "named as increments, but are read as accumulated" in gyro.warnings[0]


def test_a_channel_of_the_wrong_sign_shows_in_the_residual(tmp_path):
    channels = RATES @ AXES.T * [1, 1, 1, -1]
    gyro = read(tmp_path, "ch1_rad_s,ch2_rad_s,ch3_rad_s,ch4_rad_s", channels, SKEWED)
    assert "check their axes and order" in gyro.warnings[0]


@pytest.mark.parametrize(("turning", "sign"), [(60, 1), (10, 1), (0, 1), (60, -1), (10, -1)])
def test_channels_are_judged_where_the_body_turns(tmp_path, turning, sign):
    channels = (RATES * (np.arange(200) < turning)[:, None]) @ AXES.T * [1, 1, 1, sign]
    channels += np.random.default_rng(1).normal(5e-6, 1e-5, channels.shape)
    gyro = read(tmp_path, "ch1_rad_s,ch2_rad_s,ch3_rad_s,ch4_rad_s", channels, SKEWED)
    assert any("check their axes" in warning for warning in gyro.warnings) == (sign < 0)


@pytest.mark.parametrize(
    ("header", "values", "options", "cause"),
    [
        ("ch1,ch2,ch3,ch4", RATES @ AXES.T, ["unit=rad/s"], "4 channels.*channel_axes"),
        ("ch1,ch2,ch3", RATES, ["unit=rad/s", SKEWED], "3 channels, but .* has 4 rows"),
        ("x,y,z", RATES, ["unit=rad/s", "channel_axes=[[1,0,0],[0,1,0],[1,1,0]]"], "one plane"),
        ("cnt_x,cnt_y,cnt_z", counts(TOTALS), ["angles=accumulated"], "counts_per_rad"),
        ("angle_x_rad,angle_y_rad,angle_z_rad", TOTALS, [], "increments or totals.*gyro.angles="),
        ("x,y,z", RATES, ["unit=nT"], "'nT' is not a unit such as deg/s"),
    ],
)
def test_what_is_missing_is_named(tmp_path, header, values, options, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, header, values, *options)


@pytest.mark.parametrize("where", ["data.gyro", "sensors.gyro"])
def test_raw_channels_reach_the_estimator(tmp_path, where):
    channels = RATES @ AXES.T
    channels[5, 2] = np.nan
    text = table("time,ch1,ch2,ch3,ch4", stamps(T), np.degrees(channels))
    result = imported(tmp_path, "data.gyro.unit=deg/s", f"{where}.{SKEWED}", gyro=text)
    recording = Recording(result.out)
    axes = json.loads(recording.header.scenario)["sensors"]["gyro"]["channel_axes"]
    np.testing.assert_allclose(axes, AXES)
    messages = [msgpack.unpackb(payload) for _, _, payload in recording.entries()]
    assert "channels" not in messages.pop(5)
    written = [message["channels"] for message in messages]
    np.testing.assert_allclose(written, np.delete(channels, 5, axis=0))
    np.testing.assert_allclose(result.gyro.columns["rate"], RATES)
