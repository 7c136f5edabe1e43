"""Any registered type of sensor is imported, and a file can tell its own type."""

import numpy as np
import pytest
from harness import ROOT, starloop
from telemetry_files import START, arcsec, body, rates, stamps, table

from starloop.tools.api import InputError, read_topic
from starloop.tools.files.importing.loading import read_series

T = np.arange(40) * 0.5
DIRECTIONS = body(T).inv().apply([0, 0, 1])
COSINES = np.sin(T / 3).clip(0)
PLUGIN = """
from typing import ClassVar
from starloop.tools.api import CosineSensor, QuaternionSensor, VectorSensor, register

@register
class Compass(QuaternionSensor):
    type: str = "compass"

@register
class Accel(VectorSensor):
    type: str = "accel"
    unit: ClassVar[str] = "m/s^2"

@register
class Diode(CosineSensor):
    type: str = "diode"
"""


def test_the_sensors_of_plug_ins_import_from_csv(tmp_path):
    files = {
        "horizon": table("utc,nadir_x,nadir_y,nadir_z", stamps(T), 7 * DIRECTIONS),
        "compass": table("utc,qw,qx,qy,qz", stamps(T), body(T).as_quat(scalar_first=True)),
        "accel": table(
            "utc,accel_x [m/s²],accel_y [m/s²],accel_z [m/s²]", stamps(T), 9 * DIRECTIONS
        ),
        "diode": table("utc,reading", stamps(T), 800 * COSINES[:, None]),
    }
    (tmp_path / "mine.py").write_text(PLUGIN)
    (tmp_path / "s.toml").write_text("".join(f'[sensors.{n}]\ntype = "{n}"\n' for n in files))
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    args = "import", "s.toml", *(f"--data={name}={name}.csv" for name in files), "--out=a.mcap"
    args += "--plugin=mine.py", f"--plugin={ROOT}/docs/examples/horizon.py"
    assert "full_scale" in starloop(*args, status=2, cwd=tmp_path).stderr
    starloop(*args, "--set=data.diode.full_scale=800", cwd=tmp_path)
    read = {name: read_topic(tmp_path / "a.mcap", f"{name}/{name}") for name in files}
    np.testing.assert_allclose(read["horizon"]["obs"], DIRECTIONS)
    np.testing.assert_allclose(read["accel"]["obs"], 9 * DIRECTIONS)
    np.testing.assert_allclose(read["diode"]["cosine"], COSINES)
    assert arcsec(read["compass"]["q"], body(T)) < 1e-6


@pytest.mark.parametrize(
    ("name", "header", "values", "kind"),
    [
        ("a", "wx_rad_s,wy_rad_s,wz_rad_s", rates(T), "gyro"),
        ("a", "q0,q1,q2,q3,rate_x,rate_y,rate_z", np.c_[body(T).as_quat(), rates(T)], "tracker"),
        ("imu", "q0,q1,q2,q3,rate_x,rate_y,rate_z", np.c_[body(T).as_quat(), rates(T)], "gyro"),
        ("a", "roll_deg,pitch_deg,yaw_deg", rates(T), "tracker"),
        ("a", "bx_nT,by_nT,bz_nT", 3e4 * DIRECTIONS, "mag"),
        ("a", "x [uT],y [uT],z [uT]", 30 * DIRECTIONS, "mag"),
        ("a", "sun_x,sun_y,sun_z", DIRECTIONS, "sun"),
        ("css2", "x,y,z", DIRECTIONS, "sun"),
        ("truth", "qx,qy,qz,qw", body(T).as_quat(), "truth"),
    ],
)
def test_a_file_tells_its_type_without_a_scenario(tmp_path, name, header, values, kind):
    (path := tmp_path / "file").write_text(table(f"utc,{header}", stamps(T), values))
    series = read_series(name, path)
    assert series.kind.name == kind and series.absolute
    np.testing.assert_array_equal(series.ns / 1e9, START.timestamp() + 37 + T)


def test_a_file_that_does_not_show_its_type_is_refused(tmp_path):
    (path := tmp_path / "file").write_text(table("utc,x,y,z", stamps(T), DIRECTIONS))
    with pytest.raises(InputError, match="call the sensor after its type"):
        read_series("a", path)
