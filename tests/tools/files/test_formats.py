"""Each format and each form of attitude, written by other libraries and imported again."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.spatial.transform import Rotation
from telemetry_files import arcsec, body, imported, rates, stamps, table
from telemetry_formats import GENERAL, TYPED, write

from starloop.tools.api import InputError

T = np.arange(40) * 0.5
STATED = "data.truth.quaternion_direction=inertial_to_sensor"
SEQUENCES = [f"{a}{b}{c}" for a in "123" for b in "123" for c in "123" if a != b != c]
FEW = settings(max_examples=3, deadline=None, derandomize=True, database=None)


def turn(axis, angle):
    """The textbook's attitude matrix for a turn of the axes."""
    i, j = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[[i, i, j, j], [i, j, i, j]] = np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)
    return matrix


def euler_matrices(sequence, angles):
    axes = [int(digit) - 1 for digit in sequence]
    return np.array([np.linalg.multi_dot([*map(turn, axes, row)][::-1]) for row in angles])


def forms(sequence, angles):
    """The attitude of these Euler angles as columns in each form, and the options they need."""
    matrix = euler_matrices(sequence, angles)
    q = Rotation.from_matrix(matrix.transpose(0, 2, 1)).as_quat(canonical=True)
    v, w = q[:, :3], q[:, 3:]
    elements = {f"c{i + 1}{j + 1}": matrix[:, i, j] for i in range(3) for j in range(3)}
    return q, {
        "named parts": ({f"q{a}": q[:, "xyzw".index(a)] for a in "wxyz"}, [STATED]),
        "an array": ({"quat": np.c_[w, v]}, [STATED, "data.truth.quaternion_order=scalar_first"]),
        "a named direction": (
            {"q_body2eci": np.c_[-v, w]},
            ["data.truth.quaternion_order=scalar_last"],
        ),
        "Euler angles": (
            {"euler_deg": np.degrees(angles)},
            [STATED, f"data.truth.euler_sequence={sequence}"],
        ),
        "a named sequence": (
            {f"euler{sequence}_{n + 1}_rad": angles[:, n] for n in range(3)},
            [STATED],
        ),
        "MRPs": ({"sigma_BN": v / (1 + w)}, []),
        "shadow MRPs": ({"mrp": -v / (1 - w)}, [STATED]),
        "a Gibbs vector": ({"gibbs": v / w}, [STATED]),
        "a rotation vector": ({"rotvec_rad": 2 * np.arccos(w) * v / np.sqrt(1 - w**2)}, [STATED]),
        "a matrix": ({"dcm": matrix}, [STATED]),
        "its elements": (elements, [STATED]),
        "its transpose": ({"dcm_body_to_inertial": matrix.transpose(0, 2, 1)}, []),
    }


@pytest.mark.parametrize("name", GENERAL)
@FEW
@given(seed=st.integers(0, 2**32), rows=st.integers(5, 130), sequence=st.sampled_from(SEQUENCES))
def test_each_form_of_attitude_comes_back(tmp_path_factory, name, seed, rows, sequence):
    folder, random = tmp_path_factory.mktemp("trip"), np.random.default_rng(seed)
    t = np.cumsum(random.integers(1, 9, rows)) / 8
    q, written = forms(sequence, random.uniform(-3, 3, (rows, 3)))
    for form, (columns, options) in written.items():
        GENERAL[name](folder / "file", t, columns)
        truth = imported(folder, *options, truth=folder / "file").truth
        assert arcsec(truth.columns["q"], Rotation.from_quat(q)) < 1e-6, form
        assert abs(truth.t - t).max() < 1e-6, form
        assert not truth.warnings and not truth.skipped, form


@pytest.mark.parametrize("name", [*GENERAL, *TYPED])
@FEW
@given(start=st.integers(0, 5000), rows=st.integers(5, 130))
def test_rates_and_quaternions_come_back_without_options(tmp_path_factory, name, start, rows):
    folder, t = tmp_path_factory.mktemp("trip"), start + np.arange(rows) * 0.5
    path = write(name, folder / "file", t, body(t).as_quat(), rates(t))
    result = imported(folder, gyro=path, truth=path)
    assert arcsec(result.truth.columns["q"], body(t)) < 1e-8
    np.testing.assert_allclose(result.gyro.columns["rate"], rates(t), rtol=1e-14)
    assert abs(result.gyro.t - t).max() < 1e-6 and abs(result.truth.t - t).max() < 1e-6
    assert not result.gyro.warnings and not result.truth.warnings


@pytest.mark.parametrize("sequence", ["321", "312", "123"])
def test_roll_pitch_and_yaw_are_about_their_own_axes(tmp_path, sequence):
    angles = np.random.default_rng(1).uniform(-1, 1, (len(T), 3))
    text = table("utc,yaw [rad],roll [rad],pitch [rad]", stamps(T), angles[:, [2, 0, 1]])
    truth = imported(tmp_path, STATED, f"data.truth.euler_sequence={sequence}", truth=text).truth
    expected = euler_matrices(sequence, angles[:, [int(axis) - 1 for axis in sequence]])
    assert arcsec(truth.columns["q"], Rotation.from_matrix(expected).inv()) < 1e-6


def test_a_sequence_or_a_unit_that_is_not_stated_is_not_passed_over(tmp_path):
    angles = body(T).as_euler("ZYX", degrees=True)
    truth = imported(tmp_path, STATED, truth=table("utc,yaw,pitch,roll", stamps(T), angles)).truth
    assert arcsec(truth.columns["q"], body(T)) < 1e-6
    assert "taken as 3-2-1" in truth.warnings[0] and "degrees" in str(truth.assumed)
    with pytest.raises(InputError, match="unit of its angles"):
        imported(tmp_path, truth=table("utc,yaw,pitch,roll", stamps(T), angles / 100))
    with pytest.raises(InputError, match="does not state the sequence"):
        imported(tmp_path, truth=table("utc,phi_deg,theta_deg,psi_deg", stamps(T), angles))


@pytest.mark.parametrize(
    "cell", ['"{} {} {} {}"', "[{},{},{},{}]", '"({}, {}, {}, {})"', "{};{};{};{}"]
)
def test_a_quaternion_may_stand_in_one_cell(tmp_path, cell):
    rows = (f"{at},{cell.format(*q)}" for at, q in zip(stamps(T), body(T).as_quat(), strict=True))
    text = "\n".join(["utc,attitude (xyzw)", *rows])
    assert arcsec(imported(tmp_path, STATED, truth=text).truth.columns["q"], body(T)) < 1e-6


def test_the_gyro_overrules_a_name_with_a_warning(tmp_path):
    header = "utc," + ",".join(f"q_body2eci_{axis}" for axis in "xyzw")
    gyro = table("utc,wx_rad_s,wy_rad_s,wz_rad_s", stamps(T), rates(T))
    truth = imported(tmp_path, gyro=gyro, truth=table(header, stamps(T), body(T).as_quat())).truth
    assert arcsec(truth.columns["q"], body(T)) < 1e-6
    assert "names of its columns say the other direction" in truth.warnings[0]


def test_of_several_tables_none_is_taken_by_chance(tmp_path):
    with h5py.File(path := tmp_path / "two.h5", "w") as file:
        for group, factor in ("first", 1), ("second", 2):
            file[f"{group}/omega"] = factor * rates(T)
            file[f"{group}/omega"].attrs["units"] = "rad s-1"
    with pytest.raises(InputError, match=r"several tables .*'first', 'second'.*table=first"):
        imported(tmp_path, gyro=path)
    with pytest.raises(InputError, match=r"has no time .*period_s"):
        imported(tmp_path, "data.gyro.table=second", gyro=path)
    for choice in "table=second", 'columns.values=["second/omega"]':
        gyro = imported(tmp_path, f"data.gyro.{choice}", "data.gyro.period_s=0.5", gyro=path).gyro
        assert (gyro.columns["rate"] == 2 * rates(T)).all() and (gyro.columns["t"] == T).all()


@pytest.mark.parametrize("scale", ["utc", "tai", "tt"])
def test_astropy_times_and_units_are_read(tmp_path, scale):
    time = getattr(Time(stamps(T), scale="utc"), scale)
    data = Table({"time": time, "omega": np.degrees(rates(T))}, units={"omega": "deg/s"})
    data["time"] = time
    data.write(path := tmp_path / "rates.fits")
    gyro = imported(tmp_path, gyro=path).gyro
    np.testing.assert_allclose(gyro.columns["rate"], rates(T))
    assert abs(gyro.t - T).max() < 1e-6


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_days_are_not_taken_for_seconds(tmp_path, version):
    days = 739_295 + (36_000 + T) / 86_400
    savemat(path := tmp_path / "a.mat", {"log": np.c_[days, rates(T)]}, format=version)
    with pytest.raises(InputError, match="time_format=datenum"):
        imported(tmp_path, "data.gyro.unit=rad/s", gyro=path)
    gyro = imported(
        tmp_path, "data.gyro.unit=rad/s", "data.gyro.time_format=datenum", gyro=path
    ).gyro
    assert abs(gyro.t - T).max() < 2e-5 and (gyro.columns["rate"] == rates(T)).all()


def test_the_signals_of_simulink_go_by_their_labels(tmp_path):
    signals = [(body(T).as_quat(scalar_first=True), "quat"), (rates(T), "omega")]
    log = {"time": T, "signals": np.array(signals, [("values", "O"), ("label", "O")])}
    savemat(path := tmp_path / "a.mat", {"simout": log})
    result = imported(tmp_path, gyro=path, truth=path)
    assert arcsec(result.truth.columns["q"], body(T)) < 1e-6


def test_the_titles_and_notes_of_tables_count(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["time_s"], file["gyro_bias/omega_rad_s"] = T, 2 * rates(T)
        file["quat"] = body(T).as_quat(scalar_first=True)
        file["quat"].attrs["description"] = "Attitude, scalar first"
    assert "is named as a bias" in imported(tmp_path, gyro=path).gyro.warnings[0]
    assert arcsec(imported(tmp_path, STATED, truth=path).truth.columns["q"], body(T)) < 1e-6
    with h5py.File(path, "a") as file:
        file["fog/omega_rad_s"] = rates(T)
    assert (imported(tmp_path, gyro=path).gyro.columns["rate"] == rates(T)).all()


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_named_and_not_loaded(tmp_path):
    import pickle

    with pytest.raises(InputError, match="a Python pickle"):
        imported(tmp_path, gyro=pickle.dumps(Trap(tmp_path / "loaded")))
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [
        ("HDF5", "h5py", "hdf5"),
        ("FITS", "astropy.io", "fits"),
        ("Excel", "python_calamine", "excel"),
        ("Parquet", "pyarrow", "parquet"),
        ("ULog", "pyulog", "ulog"),
        ("ROS 1", "rosbags.typesys", "ros"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, library, extra):
    path = write(name, tmp_path / "file", T, body(T).as_quat(), rates(T))
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"starloop.tools.files.reading.binary.{extra}", raising=False)
    with pytest.raises(InputError, match=rf"{name}.*pip install 'starloop\[{extra}\]'"):
        imported(tmp_path, gyro=path)


def test_help_loads_no_library_of_a_format():
    code = "from starloop.tools.cli.main import main; main()"
    command = [sys.executable, "-X", "importtime", "-c", code, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "click" in loaded and "import" in done.stdout
    assert not loaded & {
        "h5py",
        "astropy",
        "python_calamine",
        "pyarrow",
        "pyulog",
        "rosbags",
        "lz4",
    }
