"""Files that look like one thing and are another, and advice that must work when followed."""

import re
import shlex

import numpy as np
import pytest
from telemetry_files import SCENARIO, START, arcsec, body, imported, rates, stamps, table

from starloop.fsw.scenario import load_scenario
from starloop.fsw.world.environment import Surroundings
from starloop.tools.api import InputError

T = np.arange(40) * 0.5
RATES, Q = rates(T), body(T).as_quat()
W = "wx_rad_s,wy_rad_s,wz_rad_s"
STATED = "data.truth.quaternion_direction=inertial_to_sensor"


def advised(folder, *settings, **files):
    """Import, and do as each refusal says. Returns the result and the refusals."""
    refusals = []
    while len(refusals) < 4:
        try:
            return imported(folder, *settings, **files), refusals
        except InputError as error:
            refusals.append(str(error))
            first = re.findall(r"(?<!or )--set ('[^']*'|\S+?),?(?=\s|$)", str(error))
            settings += tuple(shlex.split(option)[0] for option in first)
    raise AssertionError(refusals)


def bare(values, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in values.tolist())


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("b_w_RS_S_{} [rad s^-1]", "a bias"),
        ("b_gyro_{} [rad/s]", "a bias"),
        ("bg{}_rad_s", "a bias"),
        ("GYROBIAS_{} [rad/s]", "a bias"),
        ("rate_sig_{} [rad/s]", "an uncertainty"),
        ("w_stddev_{} [rad/s]", "an uncertainty"),
        ("rate_setpoint_{} [rad/s]", "a command"),
        ("rate_ref_{} [rad/s]", "a reference"),
        ("imu_accelerometer_{}", "an acceleration"),
        ("a{}", "an acceleration"),
        ("wheel_speed_{} [rad/s]", "an actuator's"),
    ],
)
def test_columns_that_only_look_like_rates(tmp_path, name, what):
    header = ",".join(map(name.format, "xyz"))
    result, refusals = advised(tmp_path, gyro=table(f"utc,{header}", stamps(T), RATES))
    assert f"are named as {what}" in refusals[0]
    np.testing.assert_array_equal(result.gyro.columns["rate"], RATES)
    both = table(f"utc,{header},{W}", stamps(T), np.c_[2 * RATES, RATES])
    np.testing.assert_array_equal(imported(tmp_path, gyro=both).gyro.columns["rate"], RATES)


def test_an_accelerometer_is_not_offered_as_the_magnetometer(tmp_path):
    header = ",".join(f"{name}[{n}]" for name in ("accel_m_s2", "magnetometer_ga") for n in "012")
    text = table(f"utc,{header}", stamps(T), np.tile([0, 0, -9.8, 0.3, 0.1, 0.2], (40, 1)))
    np.testing.assert_allclose(
        imported(tmp_path, mag=text).mag.columns["obs"][0], [3e-5, 1e-5, 2e-5]
    )


def test_columns_whose_names_say_nothing_are_taken_with_a_note(tmp_path):
    text = table("utc,foo_x [rad/s],foo_y [rad/s],foo_z [rad/s]", stamps(T), RATES)
    assert "no name says so" in imported(tmp_path, gyro=text).gyro.assumed[0]


@pytest.mark.parametrize(
    ("name", "per_s", "span", "low"),
    [
        ("time_us", 10**6, 2**32, 0),
        ("time_us", 10**6, 2**32, -(2**31)),
        ("uptime_ms", 1000, 2**16, 0),
        ("time_s", 1, 86_400, 0),
    ],
)
def test_a_clock_that_wraps_goes_on(tmp_path, name, per_s, span, low):
    t = np.arange(400) * 0.5
    ticks = (t * per_s + span - 7 * per_s) % span + low
    gyro = imported(tmp_path, gyro=table(f"{name},{W}", ticks, rates(t))).gyro
    np.testing.assert_allclose(gyro.columns["t"] - gyro.columns["t"][0], t, atol=1e-9)
    np.testing.assert_array_equal(gyro.columns["rate"], rates(t))
    assert "its clock wraps" in str(gyro.assumed)


@pytest.mark.parametrize("again", [T[:15], T[:15] + 0.13, np.arange(15) * 3.0])
def test_a_clock_that_restarts_is_refused(tmp_path, again):
    text = table(f"time_s,{W}", np.r_[T[:25], again], RATES)
    result, (refusal,) = advised(tmp_path, gyro=text)
    assert "line 27: the clock restarts" in refusal
    np.testing.assert_array_equal(result.gyro.columns["rate"], RATES[:25])
    later = imported(tmp_path, "data.gyro.lines=[27,99]", gyro=text).gyro
    np.testing.assert_array_equal(later.columns["rate"], RATES[25:])


def test_a_clock_that_may_have_restarted_or_was_set_back_is_doubted(tmp_path):
    for header, times in (
        ("time_s", np.r_[T[:25] + 900, T[:15]]),
        ("utc", stamps(np.r_[T[:25], T[25:] - 5.2])),
    ):
        gyro = imported(tmp_path, gyro=table(f"{header},{W}", times, RATES)).gyro
        assert "line 27: the time steps back" in gyro.warnings[0]


def test_late_and_resent_rows_are_no_restart(tmp_path):
    order = np.r_[0:5, 9:30, 5:9, 0:40]
    gyro = imported(tmp_path, gyro=table(f"time_s,{W}", T[order], RATES[order])).gyro
    np.testing.assert_array_equal(gyro.columns["rate"], RATES)
    assert not gyro.warnings


def test_gps_seconds_name_their_origin(tmp_path):
    text = table(f"gps_time,{W}", 600_000_000 + T, RATES)
    assert re.search("1980.*time_format=j2000", str(imported(tmp_path, gyro=text).gyro.assumed))
    assert (
        imported(tmp_path, "data.gyro.time_format=j2000", gyro=text).epoch == "2019-01-05T22:39:42Z"
    )


def clocks(header, first, second):
    return table(f"{header},{W}", map("{},{}".format, first, second), RATES)


def test_a_local_time_gives_way_to_the_unix_time_beside_it(tmp_path):
    text = clocks("TIMEFORMATTED,unix", stamps(T + 19_800), START.timestamp() + T)
    gyro = imported(tmp_path, gyro=text).gyro
    np.testing.assert_array_equal(gyro.t, T)
    assert "5.5 h" in gyro.warnings[0]


@pytest.mark.parametrize(
    ("header", "second", "warning"),
    [
        ("utc,unix", START.timestamp() + T + 18, "are 18 s apart"),
        ("utc,uptime_s", 100 + 1.5 * T, "drift apart"),
        ("utc,gps_time", stamps(T), "are 18 s apart"),
        ("utc,gps_time", stamps(T + 18), None),
        ("utc,uptime_s", 100 + T, None),
        ("utc,received_time", stamps(T + 500), None),
    ],
)
def test_two_clocks_are_compared(tmp_path, header, second, warning):
    gyro = imported(tmp_path, gyro=clocks(header, stamps(T), second)).gyro
    np.testing.assert_array_equal(gyro.t, T)
    assert warning in gyro.warnings[0] if warning else not gyro.warnings


@pytest.mark.parametrize("settings", [(), ("data.truth.columns.values=[1,2,3,4]",)])
def test_a_value_is_never_the_time(tmp_path, settings):
    result, refusals = advised(tmp_path, *settings, truth=bare(Q))
    assert "has no time" in refusals[0]
    assert arcsec(result.truth.columns["q"], body(T)) < 1e-6
    np.testing.assert_allclose(result.truth.columns["t"], np.arange(40) * 0.1)


@pytest.mark.parametrize("columns", ["values=[1,2,3]", "values=[2,2,3]", "valid=2"])
def test_no_column_has_two_roles(tmp_path, columns):
    with pytest.raises(InputError, match="would be read as"):
        imported(tmp_path, f"data.gyro.columns.{columns}", gyro=table(f"time_s,{W}", T, RATES))


def test_two_sensors_from_the_same_columns_are_doubted(tmp_path):
    (path := tmp_path / "both.csv").write_text(table("utc,x,y,z", stamps(T), RATES))
    result = imported(tmp_path, "data.gyro.unit=rad/s", gyro=path, sun=path)
    assert "same columns as gyro" in result.sun.warnings[0]


def test_a_bad_row_keeps_its_place_where_the_times_come_from_elsewhere(tmp_path):
    lines = bare(RATES).splitlines()
    lines[7] = "garbled"
    (tmp_path / "times.txt").write_text("\n".join(["utc", *stamps(T)]))
    for option in "period_s=0.5", "time_file=times.txt":
        settings = f"data.gyro.{option}", "data.gyro.unit=rad/s", f"epoch={START.isoformat()}"
        gyro = imported(tmp_path, *settings, gyro="\n".join(lines)).gyro
        np.testing.assert_array_equal(gyro.t, np.delete(T, 7))
        np.testing.assert_array_equal(gyro.columns["rate"], np.delete(RATES, 7, axis=0))
    with pytest.raises(InputError, match=r"has 39 rows, but .*times.txt has 40 times"):
        imported(tmp_path, *settings, gyro=bare(RATES[1:]))


PARAMETERS = "".join(f"P{n},none,part {n},FLOAT,0.9,0.1,0.{n}\n" for n in range(150))
ABOVE = {
    "counts of the same width": "# Names:\nA1,A2,A3,A4\n# Counts:\n40,40,40,40,160\n# ",
    "a long list of parameters": f"name,unit,text,type,max,min,first time\n{PARAMETERS}\n",
    "a table of one row": "Start time,End time,rows,kB\n2024-02-13 10:00,2024-02-13 11:00,40,3\n",
    "settings": "Mission: X\nsample rate = 2 Hz\nmount,0,0,0,1\n\n",
}


@pytest.mark.parametrize("case", ABOVE)
def test_a_block_of_metadata_is_passed_over(tmp_path, case):
    truth = imported(
        tmp_path, STATED, truth=ABOVE[case] + table("utc,qx,qy,qz,qw", stamps(T), Q)
    ).truth
    assert arcsec(truth.columns["q"], body(T)) < 1e-6 and not truth.skipped
    np.testing.assert_array_equal(truth.t, T)


def test_a_key_names_the_line_of_the_header(tmp_path):
    text = table("t,a,b,c,d", T[:5], Q[:5]) + table("utc,qx,qy,qz,qw", stamps(T), Q)
    truth = imported(tmp_path, STATED, "data.truth.header_line=7", truth=text).truth
    np.testing.assert_array_equal(truth.t, T)


def test_a_yaml_header_above_columns_without_names(tmp_path):
    header = (
        "header:\n  epoch_time: 2000-01-01T12:00:00\n  variables:\n    - gps_time:\nEND OF HEADER\n"
    )
    rows = bare(np.c_[761_090_418 + T, np.full(40, 23), Q, np.full(40, 1e-5)])
    result, refusals = advised(tmp_path, truth=header + rows)
    assert "columns.values=[3,4,5,6]" in refusals[0]
    assert arcsec(result.truth.columns["q"], body(T)) < 1e-6
    np.testing.assert_array_equal(result.truth.t, T)


@pytest.mark.parametrize(
    "text",
    [
        table(W, stamps(T, "%Y-%m-%dT%H:%M:%S.%fZ"), RATES),
        table(f"time_s,{W}", range(1, 41), np.c_[T, RATES]),
        table(f"time_s,{W}", T, np.c_[RATES, np.ones(40)]),
        table("# " + W.replace(",", " "), T, RATES, separator=" "),
        table(f"time_s,{W}", range(1, 41), np.c_[T, RATES]).replace("\n", ",\n"),
    ],
    ids=[
        "no name for the time",
        "row numbers",
        "no name for the last",
        "in a comment",
        "commas at the end",
    ],
)
def test_a_header_that_is_one_name_short(tmp_path, text):
    gyro = imported(tmp_path, gyro=text).gyro
    np.testing.assert_array_equal(gyro.columns["rate"], RATES)
    np.testing.assert_array_equal(gyro.columns["t"], T)
    assert "one name short" in gyro.assumed[0]


def test_three_columns_are_never_advised_as_a_quaternion(tmp_path):
    angles = body(T).as_euler("ZYX")
    result, _ = advised(tmp_path, truth=table("utc,one_rad,two_rad,three_rad", stamps(T), angles))
    assert arcsec(result.truth.columns["q"], body(T)) < 1e-6


def test_the_orbit_is_named_and_checked_against_the_field(tmp_path):
    t = np.arange(0, 3000, 50.0)
    path = tmp_path / "orbit.toml"
    path.write_text(f"epoch = {START.isoformat()}\n[orbit]\ninclination_deg = 51.6\n{SCENARIO}")
    field = body(t).inv().apply(Surroundings(load_scenario(str(path))).at(t).field)
    text = table("utc,bx_T,by_T,bz_T", stamps(t), field)
    for anomaly, doubted in (0, False), (60, True):
        mag = imported(tmp_path, f"orbit.mean_anomaly_deg={anomaly}", scenario=path, mag=text).mag
        assert re.search(r"\[orbit\].*inclination_deg = 51.6", str(mag.assumed))
        assert ("does not match the model's" in str(mag.warnings)) == doubted
