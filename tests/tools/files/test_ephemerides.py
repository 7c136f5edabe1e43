"""CCSDS AEM and STK attitude files."""

import re

import numpy as np
import pytest
from harness import outside_data
from scipy.spatial.transform import Rotation
from skyfield import framelib, sgp4lib
from skyfield.api import load
from telemetry_files import START, arcsec, body, imported, moments, stamps

from starloop.tools.api import InputError

T = np.arange(5.0)
Q = body(T).as_quat()


def passive(sequence, angles_deg):
    """The rotation whose attitude matrix is the product of the standard's elementary ones."""
    matrix = np.eye(3)
    for axis, angle in zip(sequence, np.radians(angles_deg), strict=True):
        i, j = int(axis) % 3, (int(axis) + 1) % 3
        step = np.eye(3)
        step[[i, i, j, j], [i, j, i, j]] = (
            np.cos(angle),
            np.sin(angle),
            -np.sin(angle),
            np.cos(angle),
        )
        matrix = step @ matrix
    return Rotation.from_matrix(matrix.T)


def segment(rows, t=T, **keys):
    usual = {
        "REF_FRAME_A": "EME2000",
        "REF_FRAME_B": "SC_BODY_1",
        "TIME_SYSTEM": "UTC",
        "ATTITUDE_TYPE": "QUATERNION",
    }
    metadata = "".join(f"{key} = {value}\n" for key, value in (usual | keys).items())
    pairs = zip(stamps(t), np.asarray(rows).tolist(), strict=True)
    data = "".join(f"{stamp} {' '.join(map(str, row))}\n" for stamp, row in pairs)
    return f"META_START\n{metadata}META_STOP\nDATA_START\n{data}DATA_STOP\n"


def aem(*segments, version=2):
    return f"CCSDS_AEM_VERS = {version}.0\nORIGINATOR = X\n" + "".join(segments)


def xml(states, kind="QUATERNION", extra=""):
    return (
        '<?xml version="1.0"?>\n<aem xmlns="urn:ccsds:schema:ndmxml" version="2.0"><body><segment>'
        "<metadata><REF_FRAME_A>ICRF</REF_FRAME_A><REF_FRAME_B>SC_BODY_1</REF_FRAME_B>"
        f"<TIME_SYSTEM>UTC</TIME_SYSTEM><ATTITUDE_TYPE>{kind}</ATTITUDE_TYPE>{extra}</metadata><data>"
        + "".join(
            f"\n<attitudeState><state><EPOCH>{stamp}</EPOCH>"
            + "".join(f"<{tag}>{value}</{tag}>" for tag, value in state.items())
            + "</state></attitudeState>"
            for stamp, state in zip(stamps(T), states, strict=True)
        )
        + "</data></segment></body></aem>"
    )


def stk(rows, form="AttitudeTimeQuaternions", keys="", t=T):
    pairs = zip(t, np.asarray(rows).tolist(), strict=True)
    data = "".join(f"{time} {' '.join(map(str, row))}\n" for time, row in pairs)
    head = "stk.v.11.0\nBEGIN Attitude\nScenarioEpoch 13 Feb 2024 10:00:00.0\n"
    return f"{head}{keys}\n{form}\n{data}END Attitude\n"


BACKWARD = {"REF_FRAME_A": "SC_BODY_1", "REF_FRAME_B": "ICRF"}
LAST, FIRST = {"QUATERNION_TYPE": "LAST"}, {"QUATERNION_TYPE": "FIRST"}
INVERSE = body(T).inv().as_quat()
ANGLES = body(T).as_euler("ZXY", degrees=True)
EULER = {"ATTITUDE_TYPE": "EULER_ANGLE", "EULER_ROT_SEQ": "ZXY"}
FILES = {
    "AEM 2": aem(segment(Q)),
    "AEM 2 from the body": aem(segment(INVERSE, **BACKWARD)),
    "AEM 2 in GPS time": aem(segment(Q, T + 18, TIME_SYSTEM="GPS")),
    "AEM 2 in UTF-16": aem(segment(Q)).replace("\n", "\r\n").encode("utf-16"),
    "AEM 1": aem(segment(np.roll(Q, 1, axis=1), ATTITUDE_DIR="A2B", **FIRST), version=1),
    "AEM 1, B to A": aem(segment(INVERSE, ATTITUDE_DIR="B2A", **LAST), version=1),
    "AEM 1, reversed twice": aem(segment(Q, ATTITUDE_DIR="B2A", **BACKWARD, **LAST), version=1),
    "Euler angles from the body": aem(
        segment(body(T).inv().as_euler("ZXY", degrees=True), **EULER, **BACKWARD)
    ),
    "segments that share a time": aem(segment(Q[:3], T[:3]), segment(ANGLES[2:], T[2:], **EULER)),
    "XML": xml([{"QC": w, "Q1": x, "Q2": y, "Q3": z} for x, y, z, w in Q]),
    "XML with Euler angles": xml(
        [{f"ANGLE_{n}": angle for n, angle in enumerate(row, 1)} for row in ANGLES],
        "EULER_ANGLE",
        "<EULER_ROT_SEQ>ZXY</EULER_ROT_SEQ>",
    ),
    "STK": stk(Q),
    "STK, scalar first": stk(np.roll(Q, 1, axis=1), "AttitudeTimeQuatScalarFirst"),
    "STK with Euler angles": stk(ANGLES, "AttitudeTimeEulerAngles", "Sequence 312"),
    "STK with Euler angles in its default sequence": stk(
        body(T).as_euler("ZXZ", degrees=True), "AttitudeTimeEulerAngles"
    ),
    "segments in three forms": aem(
        segment(np.roll(INVERSE[:2], 1, axis=1), T[:2], ATTITUDE_DIR="B2A", **FIRST),
        segment(Q[2:4], T[2:4], ATTITUDE_DIR="A2B", **LAST),
        segment(ANGLES[4:], T[4:], ATTITUDE_DIR="A2B", **EULER),
        version=1,
    ),
    "STK with dates": stk(Q, keys="TimeFormat UTCG", t=stamps(T, "%d %b %Y %H:%M:%S")),
}


@pytest.mark.parametrize("form", FILES)
def test_each_form_gives_the_same_attitude(tmp_path, form):
    truth = imported(tmp_path, truth=FILES[form]).truth
    np.testing.assert_array_equal(truth.t, T)
    assert arcsec(truth.columns["q"], body(T)) < 1e-6
    assert not truth.warnings


def test_the_check_vector_of_the_standard(tmp_path):
    q = [0, 0, np.sin(np.radians(15)), np.cos(np.radians(15))]
    for text in aem(segment([q], [0])), aem(segment([[30, 0, 0]], [0], **EULER)):
        to_inertial = Rotation.from_quat(imported(tmp_path, truth=text).truth.columns["q"][0])
        np.testing.assert_allclose(to_inertial.inv().apply([1, 0, 0]), [0.866, -0.5, 0], atol=1e-4)


def test_other_frames_are_skipped_by_name(tmp_path):
    text = aem(segment(Q, T + 10, REF_FRAME_A="LVLH"), segment(Q))
    truth = imported(tmp_path, truth=text).truth
    np.testing.assert_array_equal(truth.t, T)
    ((reason, lines),) = truth.skipped.items()
    assert "'LVLH'" in reason and lines == [10, 11, 12, 13, 14]


NO_BODIES = (
    "LVLH LVLH_ROTATING RSW_INERTIAL QSW TNW ITRF ITRF-93 ITRF2014 GTOD TDR MCI MOON_PA B1950 "
    "J2000_ECLIPTIC TEMEOFEPOCH TOD_MOON ICRF TEME TOD"
)


@pytest.mark.parametrize("frame", NO_BODIES.split())
def test_a_reference_frame_is_never_taken_for_the_body(tmp_path, frame):
    for frames in {"REF_FRAME_B": frame}, {"REF_FRAME_A": frame, "REF_FRAME_B": "ICRF"}:
        with pytest.raises(InputError, match=f"'{frame}'"):
            imported(tmp_path, truth=aem(segment(Q, **frames)))


def from_axes_of_date(frame, t):
    """The body's attitude from those axes, by Skyfield's own precession and nutation."""
    axes = {
        "MOD": framelib.mean_equator_and_equinox_of_date,
        "TOD": framelib.true_equator_and_equinox_of_date,
        "TEME": sgp4lib.TEME,
    }[frame]
    when = load.timescale(builtin=True).from_datetimes(moments(t))
    return Rotation.from_matrix(np.moveaxis(axes.rotation_at(when), 2, 0)) * body(t)


@pytest.mark.parametrize(
    ("frame", "in_stk"), [("MOD", "MeanOfDate"), ("TOD", "TrueOfDate"), ("TEME", "TEMEOfDate")]
)
def test_axes_of_date_are_converted(tmp_path, frame, in_stk):
    t = np.array([0, 1000, 5000, 400_000, 9_000_000.0])
    turn = from_axes_of_date(frame, t)
    assert arcsec(turn.as_quat(), body(t)) > 1000
    backward = np.roll(turn.inv().as_quat(), 1, axis=1)
    for text in (
        aem(segment(turn.as_quat(), t, REF_FRAME_A=frame)),
        aem(segment(backward, t, REF_FRAME_A=frame, ATTITUDE_DIR="B2A", **FIRST), version=1),
        stk(turn.as_quat(), keys=f"CoordinateAxes {in_stk}", t=t),
    ):
        truth = imported(tmp_path, truth=text).truth
        # Skyfield's TEME has the sidereal time of 1982, whose equinox is 0.05 arcsec off.
        assert arcsec(truth.columns["q"], body(t)) < (0.1 if frame == "TEME" else 0.005)
        assert any(note.startswith("converted from") for note in truth.read)


def test_a_frame_of_the_mission_is_taken_for_the_body_and_named(tmp_path):
    truth = imported(tmp_path, truth=aem(segment(Q, REF_FRAME_B="MODULE_BUS"))).truth
    assert arcsec(truth.columns["q"], body(T)) < 1e-6
    assert any("'MODULE_BUS'" in note for note in truth.assumed)


def advice(text):
    return re.search(r"--set (data[^ ')]+)", text)[1]


@pytest.mark.parametrize("key", ["OBJECT_ID", "OBJECT_NAME"])
def test_two_spacecraft_are_not_merged(tmp_path, key):
    text = aem(segment(Q, **{key: "2024-001A"}), segment(INVERSE, T + 10, **{key: "2024-001B"}))
    with pytest.raises(InputError, match=r"2 spacecraft.*2024-001A.*2024-001B") as refusal:
        imported(tmp_path, truth=text)
    first = imported(tmp_path, advice(str(refusal.value)), truth=text).truth
    assert arcsec(first.columns["q"], body(T)) < 1e-6
    second = imported(tmp_path, "data.truth.table=2024-001b", truth=text).truth
    np.testing.assert_array_equal(second.t, T + 10)
    with pytest.raises(InputError, match="no spacecraft or frame 'C'; choose from '2024-001A'"):
        imported(tmp_path, "data.truth.table=C", truth=text)


def test_two_names_for_one_id_are_one_spacecraft_with_a_warning(tmp_path):
    parts = (segment(Q, T + n, OBJECT_ID="2024-001A", OBJECT_NAME=f"SAT{n}") for n in (0, 10))
    truth = imported(tmp_path, truth=aem(*parts)).truth
    assert len(truth.t) == 10 and "'SAT0' and 'SAT10'" in truth.warnings[0]


def test_of_several_frames_the_one_that_suits_is_read(tmp_path):
    frames = "STARTRACKER_1", "SC_BODY_1", "STARTRACKER_2"
    text = aem(*(segment(Q, T + n, REF_FRAME_B=frame) for n, frame in enumerate(frames)))
    result = imported(tmp_path, truth=text, st=text)
    assert (result.st.t[0], result.truth.t[0]) == (0, 1)
    assert not result.st.warnings + result.truth.warnings
    assert imported(tmp_path, "data.st.table=STARTRACKER_2", st=text).st.t[0] == 2


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        ("st", FILES["AEM 2"], "the body's attitude, but is read as the tracker's"),
        ("st", FILES["STK"], "the body's attitude, but is read as the tracker's"),
        ("truth", aem(segment(Q, REF_FRAME_B="STARTRACKER_2")), "a tracker .* as the body's"),
        ("truth", aem(segment(Q, REF_FRAME_B="INSTRUMENT_A")), "'INSTRUMENT_A'.* as the body's"),
    ],
    ids=["AEM", "STK", "tracker", "instrument"],
)
def test_the_attitude_of_another_frame_is_warned_of(tmp_path, name, text, warning):
    (found,) = getattr(imported(tmp_path, **{name: text}), name).warnings
    assert re.search(warning, found)


@pytest.mark.parametrize("form", ["AEM 1", "STK, scalar first"])
def test_the_report_and_the_option_mean_the_order_of_the_file(tmp_path, form):
    truth = imported(tmp_path, "data.truth.quaternion_order=scalar_first", truth=FILES[form]).truth
    assert arcsec(truth.columns["q"], body(T)) < 1e-6 and not truth.warnings
    read = " ".join(imported(tmp_path, truth=FILES[form]).truth.read)
    assert "scalar first" in read and "scalar last" not in read
    truth = imported(tmp_path, "data.truth.quaternion_order=scalar_last", truth=FILES[form]).truth
    np.testing.assert_allclose(truth.columns["q"], np.roll(Q, 1, axis=1))
    assert "it says scalar_first" in truth.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (aem(segment(Q)).removesuffix("DATA_STOP\n"), "line 14: the file ends before DATA_STOP"),
        (aem(segment(Q[:, :3])), "line 10: has 3 values after the time, not 4"),
        (aem(segment(Q), version=3), "line 1: AEM version .* is not 1.0 or 2.0"),
        (aem(segment(Q, ATTITUDE_DIR="A2B"), version=1), "lacks QUATERNION_TYPE"),
        (aem(segment(Q, TIME_SYSTEM="SCLK")), "the time system 'SCLK'"),
        (aem(segment(Q)).replace("AEM", "OEM"), "line 1: an AEM begins with CCSDS_AEM_VERS"),
        (FILES["XML"][:-20], "line 7: is not valid XML"),
        ("<html><body>Not found</body></html>", "not a CCSDS AEM"),
        (stk(Q, keys="CoordinateAxes Fixed"), "line 4: the axes 'Fixed' are not ICRF, J2000"),
        (stk(Q, keys="CentralBody Mars\nCoordinateAxes TrueOfDate"), "'TrueOfDate' of 'Mars'"),
        (stk(Q, keys="CoordinateAxes TrueOfDate").replace("Scen", "#"), "add a line ScenarioEpoch"),
        (aem(segment(Q, REF_FRAME_A="TOD", CENTER_NAME="MARS")), "'TOD' is no body and cannot"),
        (aem(segment(Q * 2, REF_FRAME_A="TEME")), "not a unit quaternion"),
        (stk(Q, "AttitudeTimeDCM"), "line 5: 'AttitudeTimeDCM' is not one of"),
    ],
    ids=lambda value: value[-25:],
)
def test_an_invalid_file_is_refused_with_line_and_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        imported(tmp_path, truth=text)


def orekit_states(path):
    """Each state of a KVN file that is not a spin, as Unix time and rotation, by the plain text."""
    for block in path.read_text().upper().split("META_START")[1:]:
        keys = dict(re.findall(r"(\w+) *= *(\S+)", block))
        for stamp, *cells in map(str.split, re.findall(r"^ *\d{4}-.*", block, re.M)):
            day, clock = stamp.removesuffix("Z").split("T")
            days = int(day[5:]) - 1 if len(day) == 8 else 0
            moment = np.datetime64(f"{day[:4]}-01-01T{clock}" if len(day) == 8 else stamp, "us")
            unix = moment.astype(int) / 1e6 + 86_400 * days - 37 * (keys["TIME_SYSTEM"] == "TAI")
            values = np.array(cells, dtype=float)
            if keys["ATTITUDE_TYPE"].startswith("EULER"):
                yield unix, passive(keys["EULER_ROT_SEQ"].replace("ZXZ", "313"), values[:3])
            elif keys["ATTITUDE_TYPE"].startswith("QUATERNION"):
                first = keys.get("QUATERNION_TYPE") == "FIRST"
                yield unix, Rotation.from_quat(np.roll(values[:4], -first))


@pytest.mark.parametrize(
    "name",
    [f"AEMExample{n:02}.txt" for n in (1, 2, 4, 5, 7, 10, 14, 15, 17)] + ["aemLowerCaseValue.aem"],
)
def test_orekit_files_give_each_inertial_state(tmp_path, name):
    path = outside_data("aem", name)
    expected = {}
    for unix, rotation in orekit_states(path):
        expected.setdefault(unix, rotation)  # of two segments for one time, the first
    truth = imported(tmp_path, truth=path).truth
    np.testing.assert_allclose(truth.t + START.timestamp(), sorted(expected), rtol=0, atol=1e-6)
    rotations = Rotation.concatenate([expected[unix] for unix in sorted(expected)])
    assert arcsec(truth.columns["q"], rotations) < 1e-6


def test_orekit_euler_angles_and_quaternions_of_one_spin_agree(tmp_path):
    head, *segments = outside_data("aem", "AEMExample14.txt").read_text().split("META_START")
    by_q, by_angles = (
        imported(tmp_path, truth=f"{head}META_START{text}").truth.columns for text in segments[3:]
    )
    # Six decimals of q are good to 0.4 arcsec.
    assert arcsec(by_q["q"], Rotation.from_quat(by_angles["q"])) < 0.4
    np.testing.assert_allclose(np.degrees(by_q["rate"][0]), [-0.021029, 0.023643, 18.288407])


def test_orekit_xml(tmp_path):
    path = outside_data("aem", "AEMExample11.xml")
    angles = np.array(re.findall(r'_ANGLE"[^>]*>([^<]+)', path.read_text()), float).reshape(2, 3)
    result = imported(tmp_path, truth=path)
    assert result.epoch == "2020-03-30T05:00:00Z"
    assert result.truth.columns["t"].tolist() == [0.071, 0.946]
    expected = Rotation.concatenate([passive("123", row) for row in angles])
    assert arcsec(result.truth.columns["q"], expected) < 1e-6


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("AEMExample03.txt", "type SPIN: lines 22"),
        ("AEMExample03.xml", "type SPIN: lines 32"),
        ("AEMExample06a.txt", "type SPIN/NUTATION: lines 22"),
        ("AEMExample06b.txt", "type SPIN/NUTATION_MOM: lines 22"),
        ("AEMExample08.txt", "'GTOD'.*lines 24"),
        ("AEMExample09.txt", "'ITRF-93'.*lines 26"),
        ("AEMExample12.txt", "'ITRF-93'.*lines 24"),
        ("AEMExample13.xml", "'LVLH'.*lines 26"),
        ("AEMExample16.txt", "type SPIN/NUTATION_MOM: lines 20"),
        ("AEM-ephemeris-number-format-error.txt", "line 28: 'this-is-not-a-number' is not a"),
        ("AEM-inconsistent-direction.txt", "line 14: 'ATTITUDE_DIR' .* version 2 lacks it"),
        ("AEM-inconsistent-quaternion-type.txt", "line 20: 'QUATERNION_TYPE' .* version 2"),
        ("AEM-inconsistent-rotation-sequence.txt", "line 22: '7051995' is not an Euler sequence"),
        ("AEM-keyword-within-ephemeris.txt", "line 29: expected a line of data"),
        ("AEM-missing-attitude-type.txt", "line 23: the metadata lacks ATTITUDE_TYPE"),
        ("AEM-wrong-keyword.txt", "line 24: 'WRONG_KEYWORD' is not a metadata keyword"),
        ("spurious-metadata.txt", "line 26: expected DATA_START"),
    ],
)
def test_orekit_files_that_are_invalid_or_leave_nothing(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        imported(tmp_path, truth=outside_data("aem", name))


def test_the_stk_file_turns_as_its_own_rates_say(tmp_path):
    path = outside_data("stk", "feedback.a")
    points = np.loadtxt(re.findall(r"^ \d.*", path.read_text(), re.M))
    result = imported(tmp_path, truth=path)
    t, q, rate = (result.truth.columns[name] for name in ("t", "q", "rate"))
    assert result.epoch == "2013-04-13T04:00:00Z"
    np.testing.assert_allclose(t, points[:, 0], rtol=0, atol=1e-9)
    assert arcsec(q, Rotation.from_quat(points[:, 1:5])) < 1e-6
    turned = (Rotation.from_quat(q[:-1]).inv() * Rotation.from_quat(q[1:])).as_rotvec()
    by_rates = (rate[1:] + rate[:-1]) / 2 * np.diff(t)[:, None]
    assert np.linalg.norm(turned - by_rates) < 0.05 * np.linalg.norm(turned)
