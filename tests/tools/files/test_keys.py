"""Each key of `[data.NAME]` changes what an import gives, or else is warned of by name."""

import json
import tomllib

import numpy as np
import pytest
from telemetry_files import SCENARIO, START, body, invoke, rates, stamps, table, tracker
from telemetry_formats import GENERAL, TYPED

from starloop.bus.errors import InputError
from starloop.bus.recording import Recording
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.scenario.data import Columns, DataFile
from starloop.tools.api import CosineSensor, register
from starloop.tools.files.importing.importer import import_files

T = np.arange(12) * 0.5
XYZ = dict(zip(("x", "y", "z"), body(T).as_matrix()[:, 0].T, strict=True))
# Values that would change the result, or be refused, for any file that the key applies to.
VALUES = {
    "table": ["other"],
    "header_line": [3],
    "lines": [[3, 6]],
    "partial": [True],
    "encoding": ["utf-16"],
    "decimal": [","],
    "valid_values": [[0]],
    "time_format": ["gps", "mjd"],
    "time_unit": ["ms", "us"],
    "time_scale": ["tai"],
    "start": ["2020-01-01T00:00:00"],
    "period_s": [0.25],
    "time_file": ["none.txt"],
    "date_order": ["dmy", "mdy"],
    "time_offset_s": [0.25],
    "unit": ["mrad/s", "mrad", "uT"],
    "full_scale": [2.0],
    "attitude_form": ["mrp"],
    "euler_sequence": ["312"],
    "quaternion_order": ["scalar_first", "scalar_last"],
    "quaternion_direction": ["sensor_to_inertial"],
    "angles": ["increments", "accumulated"],
    "rollover": [2.0],
    "counts_per_rad": [3e3],
    "channel_axes": [[[0, 1, 0], [1, 0, 0], [0, 0, 1]]],
    "columns.time": ["other"],
    "columns.values": ["other"],
    "columns.ref": ["other"],
    "columns.valid": ["other"],
    "columns.channel": ["other"],
}


def general(form, columns):
    return lambda path: GENERAL[form](path, T, columns)


def text(content):
    return lambda path: path.write_text(content)


def exported(form):
    def write(path):
        log = path.with_name("log.mcap")
        invoke("simulate", "--duration", 1, "--set", "checks=[]", "--out", log)
        invoke("export", log, "--topic", "tracker/st1", "--out", path, "--format", form)

    return write


# With three decimals, so that a decimal comma would make thousands of them.
RATES = np.round(rates(T) * 100 + 3, 3)
QUATERNIONS = dict(zip(("qx", "qy", "qz", "qw"), tracker(T).T, strict=True))
FIELD = {f"b{axis}_nT": np.round(3e4 * part) for axis, part in XYZ.items()}
EULER = np.round(body(T).as_euler("ZYX")[:, ::-1] + 1, 3)
# The sensor, what writes its file, and the keys that the file needs.
FILES = {
    "rates, CSV": ("gyro", text(table("time_s,wx_deg_s,wy_deg_s,wz_deg_s", T, RATES)), {}),
    "counts, CSV": (
        "gyro",
        text(table("unix,counts_1,counts_2,counts_3", START.timestamp() + T, RATES.cumsum(0))),
        {"angles": "accumulated", "counts_per_rad": 1e3},
    ),
    "rates, Parquet": ("gyro", general("Parquet", {"rate_deg_s": RATES, "valid": T > 1}), {}),
    "quaternions, HDF5": ("st", general("HDF5", QUATERNIONS), {"table": "adcs"}),
    "Euler angles, day first": (
        "st",
        text(table("utc,roll_rad,pitch_rad,yaw_rad", stamps(T, "%d/%m/%Y %H:%M:%S.%f"), EULER)),
        {},
    ),
    "field, Excel": ("mag", general("Excel", FIELD), {}),
    "direction, MATLAB": ("sun", general("MATLAB", {f"sun_{k}": v for k, v in XYZ.items()}), {}),
    "cosine, no times": ("css", text("cosine\n" + "1.125\n0.25\n" * 6), {"period_s": 0.5}),
    "rates, ROS": ("gyro", lambda path: TYPED["ROS 1"](path, T, tracker(T), rates(T)), {}),
    "AEM": ("st", exported("aem"), {}),
    "STK": ("st", exported("a"), {}),
    "export": ("st", exported("csv"), {}),
}


@pytest.fixture(autouse=True, scope="module")
def _cosine_sensor():
    @register
    class Cell(CosineSensor):
        """A solar cell."""

        type: str = "cell"


def outcome(name, path, keys):
    """The recording's epoch and messages, or the refusal; and the warnings."""
    tables = tomllib.loads(SCENARIO + '[sensors.css]\ntype = "cell"')
    settings = [f"data.{name}.{key}={json.dumps(value)}" for key, value in keys.items()]
    try:
        scenario = parse_scenario(tables, settings)
        (report,) = import_files(scenario, {name: path}, out := path.with_name("o"), {}).reports
    except InputError as error:
        return str(error), []
    recording = Recording(out)
    return (recording.header.epoch_ns, [*recording.entries()]), report.warnings


def test_every_key_has_its_values():
    keys = {*DataFile.model_fields, *(f"columns.{key}" for key in Columns.model_fields)}
    assert set(VALUES) == keys - {"columns"}


@pytest.mark.parametrize("file", FILES)
def test_a_key_has_an_effect_or_a_warning_and_never_both(file, tmp_path):
    name, write, needed = FILES[file]
    write(path := tmp_path / "data")
    usual, warnings = outcome(name, path, needed)
    assert not isinstance(usual, str) and "no effect" not in str(warnings), (usual, warnings)
    silent, false_alarms = [], []
    for key, values in VALUES.items():
        results = [outcome(name, path, needed | {key: value}) for value in values]
        changed = [result != usual for result, _ in results]
        warned = [f"data.{name}.{key} has no effect" in str(said) for _, said in results]
        if not any(changed) and not all(warned):
            silent.append(key)
        if any(map(all, zip(changed, warned, strict=True))):
            false_alarms.append(key)
    assert (silent, false_alarms) == ([], [])


def test_import_and_fit_print_the_warning_but_none_for_a_default(tmp_path):
    t = np.arange(120) * 0.5
    (tmp_path / "gyro").write_text(table("time_s,wx_rad_s,wy_rad_s,wz_rad_s", t, rates(t)))
    (tmp_path / "st").write_text(table("time_s,qx,qy,qz,qw", t, tracker(t)))
    (scenario := tmp_path / "s.toml").write_text(SCENARIO)
    words = [f"--data={name}={tmp_path / name}" for name in ("gyro", "st")]
    words += [f"--set=data.{key}" for key in ("gyro.rollover=360", "st.partial=false")]
    for command in "import", "fit":
        result = invoke(command, scenario, *words, "--out", tmp_path / command, "--json")
        (warning,) = (text for text in json.loads(result)["warnings"] if "no effect" in text)
        assert "data.gyro.rollover" in warning
