"""Exports, as other people's readers and Starloop's own importer see them."""

import contextlib
import csv
import json
import random

import ccsds_ndm
import msgpack
import numpy as np
import pyarrow.parquet as pq
import pytest
from harness import starloop
from mcap import records
from mcap.reader import make_reader
from mcap.stream_reader import StreamReader
from sample_messages import sample
from scipy.spatial.transform import Rotation
from telemetry_files import SCENARIO, arcsec, body, imported, invoke, stamps

from starloop.bus.codec import MalformedError, validate
from starloop.bus.messages import KINDS
from starloop.bus.recording import Recorder, Recording
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario
from starloop.tools.api import InputError, read_topic
from starloop.tools.files.layout import column_names

# Six seconds across a leap second, with every kind of sensor and faults that disturb the times.
FLIGHT = """
epoch = "2016-12-31T23:59:57.25Z"
duration_s = 6
orbit = {}
faults = [
    { sensor = "st", kind = "dropout", start_s = 1, duration_s = 1 },
    { sensor = "st", kind = "blinding", start_s = 4, duration_s = 1 },
    { sensor = "gyro", kind = "reordering", start_s = 2, duration_s = 1 },
    { sensor = "mag", kind = "duplication", start_s = 2, duration_s = 1 },
    { sensor = "plain", kind = "clock_offset", start_s = 2, duration_s = 1, offset_s = -0.35 },
]
[sensors]
gyro = { type = "gyro", rate_hz = 30 }
st = { type = "tracker", rate_hz = 7, sun_exclusion_deg = 0, earth_exclusion_deg = 0 }
plain = { type = "tracker", output = "quaternion", phase_s = 0.013, latency_s = 0.1 }
star = { type = "star", sun_exclusion_deg = 0, earth_exclusion_deg = 0 }
sun = { type = "sun" }
mag = { type = "mag" }
"""
T = np.arange(20) * 0.5
LOST = (T >= 3) & (T < 4)


def write(path, scenario, messages):
    with Recorder(path, scenario.header()) as recorder:
        for topic, message in messages:
            recorder.write(topic, message["t"], msgpack.packb(message))
    return path


def decoded(path, topic):
    return [msgpack.unpackb(entry.payload) for entry in Recording(path).entries([topic])]


def export(path, topic, out, *options):
    invoke("export", path, "--topic", topic, "--out", out, *options)
    return out


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    (folder / "flight.toml").write_text(FLIGHT)
    scenario = load_scenario(folder / "flight.toml")
    batches = (batch for block in simulate(scenario, estimate=False) for batch in block)
    messages = ((batch.topic, message) for batch in batches for message in batch.messages())
    return write(folder / "flight.mcap", scenario, messages)


@pytest.fixture
def estimate(tmp_path):
    """An attitude in closed form whose sign flips, and that is invalid for a while."""
    (tmp_path / "mission.toml").write_text(SCENARIO)
    scenario = load_scenario(tmp_path / "mission.toml", ["epoch=2024-02-13T10:00:00Z"])
    q = body(T).as_quat() * np.where(T % 2 < 1, 1, -1)[:, None]
    rest = {"rate": [0.0] * 3, "bias": [0.0] * 3, "cov": [1.0] * 9, "inv_cov": [1.0] * 9}
    messages = [
        ("attitude", {"t": t, "seq": n, "valid": not LOST[n], "q": q[n].tolist(), **rest})
        for n, t in enumerate(T.tolist())
    ]
    event = {"t": 9.5, "seq": 0, "name": "lost", "level": "info", "source": "=1+1", "text": 'a,"b"'}
    return write(tmp_path / "estimate.mcap", scenario, [*messages, ("event", event)])


@pytest.mark.parametrize("extension", ["csv", "tsv", "jsonl", "parquet"])
def test_export_then_import_loses_nothing(flight, tmp_path, extension):
    scenario = load_scenario(flight.with_suffix(".toml"))
    topics = {"truth": "truth"} | {name: scenario.topic(name) for name in scenario.sensors}
    files = {n: export(flight, t, tmp_path / f"{n}.{extension}") for n, t in topics.items()}
    undated = tmp_path / "undated.toml"
    undated.write_text(FLIGHT.replace("epoch", "# epoch"))
    again = imported(tmp_path, scenario=undated, **files).out
    assert Recording(again).header.epoch_ns == Recording(flight).header.epoch_ns
    for topic in topics.values():
        original = decoded(flight, topic)
        assert len(original) >= 6
        assert repr(decoded(again, topic)) == repr(original)
    frames = decoded(flight, "tracker/st")
    assert {frame["valid"] for frame in frames} == {True, False}
    assert any(frame.get("star_obs") for frame in frames)


def test_csv_has_a_column_for_each_part_and_the_leap_second(flight, tmp_path):
    with export(flight, "truth", tmp_path / "truth.csv").open() as file:
        rows = list(csv.DictReader(file))
    truth = decoded(flight, "truth")
    assert [[float(row[f"q_{part}"]) for part in "xyzw"] for row in rows] == [m["q"] for m in truth]
    utc = {float(row["t"]): row["utc"] for row in rows}
    assert utc[3] == "2016-12-31T23:59:60.250000000Z"
    assert utc[4] == "2017-01-01T00:00:00.250000000Z"


def test_text_is_no_formula_in_a_spreadsheet(estimate, tmp_path):
    with export(estimate, "event", tmp_path / "event.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["source"], row["text"]) == ("'=1+1", 'a,"b"')


def test_parquet_holds_typed_columns_and_lists(flight, tmp_path):
    table = pq.read_table(export(flight, "tracker/st", tmp_path / "st.parquet"))
    frames = decoded(flight, "tracker/st")
    for name in "t", "seq", "valid", "star_ids", "star_obs":
        assert table[name].to_pylist() == [frame.get(name) for frame in frames]
    assert table["q_w"].to_pylist() == [frame["q"][3] for frame in frames]
    assert table.schema.field("sigma").metadata[b"unit"] == b"rad"


def test_an_independent_reader_gets_the_attitude_from_the_aem(estimate, tmp_path):
    out = export(estimate, "attitude", tmp_path / "a.aem", "--object-name", "SAT 1")
    segments = ccsds_ndm.from_file(str(out)).segments
    assert len(segments) == 2  # so that nobody interpolates across the invalid stretch
    for segment in segments:
        about = segment.metadata
        assert (about.ref_frame_a, about.ref_frame_b) == ("ICRF", "SC_BODY_1")
        assert (about.time_system, about.object_name) == ("UTC", "SAT 1")
    states = [state for segment in segments for state in segment.data.attitude_states]
    assert [state.epoch for state in states] == [f"{stamp}000" for stamp in stamps(T[~LOST])]
    q = np.array([state.values for state in states])
    assert ((q[1:] * q[:-1]).sum(axis=1) > 0).all()
    # The standard's matrix from frame A to frame B.
    for (*vector, c), expected in zip(q, body(T[~LOST]).inv().as_matrix(), strict=True):
        v = np.array(vector)
        matrix = (c * c - v @ v) * np.eye(3) + 2 * np.outer(v, v) + 2 * c * np.cross(v, np.eye(3))
        np.testing.assert_allclose(matrix, expected, atol=1e-14)


def aem_segments(path, topic, folder):
    out = export(path, topic, folder / "a.aem", "--force")
    return ccsds_ndm.from_file(str(out)).segments


JITTER = np.random.default_rng(1).uniform(-0.01, 0.01, 200)


@pytest.mark.parametrize(
    ("t", "lengths"),
    [
        (np.delete(np.arange(200) * 0.1 + JITTER / 2, [50, *range(100, 130)]), [50, 49, 70]),
        (np.arange(200) * 0.1 + JITTER, [200]),
        (np.r_[np.arange(100) * 0.1, 10 + np.arange(100.0)], [200]),
        ([0, 1, 50], [2, 1]),
        ([3], [1]),
    ],
    ids=["dropouts", "jitter", "a change of rate", "three rows", "one row"],
)
def test_an_aem_is_split_where_messages_are_missing(tmp_path, t, lengths):
    t = np.array(t, float) + 1
    rows = enumerate(zip(t.tolist(), body(t).as_quat().tolist(), strict=True))
    messages = [("truth", {"t": time, "seq": n, "q": q}) for n, (time, q) in rows]
    path = write(tmp_path / "a.mcap", load_scenario("demo"), messages)
    segments = aem_segments(path, "truth", tmp_path)
    assert [len(segment.data.attitude_states) for segment in segments] == lengths


def test_each_tracker_has_its_own_frame_and_its_own_gaps(flight, tmp_path):
    found = {name: aem_segments(flight, f"tracker/{name}", tmp_path) for name in ("st", "plain")}
    assert [s.metadata.ref_frame_b for s in found["st"]] == ["STARTRACKER_1"] * 3
    assert {s.metadata.ref_frame_b for s in found["plain"]} == {"STARTRACKER_2"}


@pytest.mark.parametrize("extension", ["aem", "a"])
def test_a_trackers_export_is_known_as_a_trackers(flight, tmp_path, extension):
    path = export(flight, "tracker/st", tmp_path / f"st.{extension}")
    result = imported(tmp_path, st=path, truth=path)
    assert not result.st.warnings
    assert "a tracker ('STARTRACKER_1')" in result.truth.warnings[0]


def test_an_mcap_without_messages_declares_its_channels_before_the_summary(estimate, tmp_path):
    with export(estimate, "event", tmp_path / "none.mcap", "--duration", 1).open("rb") as file:
        kinds = [type(record) for record in StreamReader(file, validate_crcs=True).records]
        file.seek(0)
        reader = make_reader(file, validate_crcs=True)
        assert [channel.topic for channel in reader.get_summary().channels.values()] == ["event"]
        assert not list(reader.iter_messages())
    data = kinds[: kinds.index(records.DataEnd)]
    assert data[-2:] == [records.Schema, records.Channel]


def test_the_stk_file_has_seconds_and_scalar_last_quaternions(estimate, tmp_path):
    head, points = (
        export(estimate, "attitude", tmp_path / "a.a").read_text().split("AttitudeTimeQuaternions")
    )
    assert "NumberOfAttitudePoints 18\nScenarioEpoch 13 Feb 2024 10:00:00.000000\n" in head
    table = np.loadtxt(points.splitlines(), comments="END")
    np.testing.assert_array_equal(table[:, 0], T[~LOST])
    assert arcsec(table[:, 1:], body(T[~LOST])) < 1e-6


@pytest.mark.parametrize("extension", ["aem", "a"])
def test_an_ephemeris_imports_again_across_a_leap_second(flight, tmp_path, extension):
    path = export(flight, "truth", tmp_path / f"truth.{extension}")
    truth = read_topic(flight, "truth")
    again = imported(tmp_path, scenario=flight.with_suffix(".toml"), truth=path).truth.columns
    np.testing.assert_allclose(again["t"], truth["t"], rtol=0, atol=1e-9)
    assert arcsec(again["q"], Rotation.from_quat(truth["q"])) < 1e-6


def test_an_exported_estimate_serves_as_truth(estimate, tmp_path):
    truth = imported(tmp_path, truth=export(estimate, "attitude", tmp_path / "a.csv")).truth
    np.testing.assert_array_equal(truth.t, T[~LOST])
    assert arcsec(truth.columns["q"], body(T[~LOST])) < 1e-6


def test_the_json_mcap_holds_every_message_under_a_schema(flight, tmp_path):
    invoke("export", flight, "--out", tmp_path / "foxglove.mcap")
    found, epoch_ns = {}, Recording(flight).header.epoch_ns
    with (tmp_path / "foxglove.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        for schema, channel, record in reader.iter_messages(log_time_order=False):
            message = json.loads(record.data)
            assert (channel.message_encoding, schema.encoding) == ("json", "jsonschema")
            assert message.keys() <= json.loads(schema.data)["properties"].keys()
            found.setdefault(channel.topic, []).append(message)
            if channel.topic != "tf":
                assert record.log_time == epoch_ns + round(message["t"] * 1e9)
    assert len(found.pop("tf")) == len(found["truth"])
    assert found == {topic: decoded(flight, topic) for topic in Recording(flight).topics}


def test_a_topic_as_arrays(flight):
    frames, arrays = decoded(flight, "tracker/st"), read_topic(str(flight), "tracker/st")
    assert arrays["q"].tolist() == [frame["q"] for frame in frames]
    assert arrays["valid"].dtype == bool and arrays["inv_cov"].shape == (len(frames), 9)
    for row, frame in zip(arrays["star_ids"], frames, strict=True):
        assert row[row >= 0].tolist() == frame.get("star_ids", [])
    assert "inv_cov" not in read_topic(flight, "tracker/plain")
    with pytest.raises(InputError, match="no topic 'tracker/ts'; did you mean 'tracker/st'"):
        read_topic(flight, "tracker/ts")


def test_the_command_refuses_what_it_cannot_write_and_leaves_nothing(flight, tmp_path):
    def run(topic, name, *more, status=2):
        args = "export", flight, "--topic", topic, "--out", tmp_path / name, *more
        return starloop(*args, status=status)

    assert "is not one of .csv" in run("truth", "a.xlsx").stderr
    assert "holds no attitude" in run("gyro/gyro", "a.aem").stderr
    assert "holds one topic" in run("tracker", "a.csv").stderr
    assert not list(tmp_path.iterdir())
    done = run("gyro/gyro", "a.csv", "--duration", 1, "--json", status=0)
    assert json.loads(done.stdout)["messages"] == 30
    assert "--force" in run("truth", "a.csv").stderr


def extreme_messages(kind):
    """Messages that pass the bus's checks, each with one value at an edge of what they allow."""
    edges = {
        "float": [2**64 - 1, -(2**63), 2**53 + 1, 1, -0.0, 5e-324, 9e29, 4e9, -4e9],
        "int": [2**53 - 1, -1],
        "bool": [False],
        "text": ["", '=1,"\0\r\n\t\U0001f6f0', 2**64 - 1],
        "map": [{}, {b"k": [b"v", float("nan"), 2**64 - 1, msgpack.ExtType(1, b"")]}],
    }
    usual = sample(f"{kind.name}/x" if kind.named else kind.name, random.Random(1), optional=1)
    usual |= {"valid": True} if "valid" in usual else {}
    messages = [usual | {"utc": 2**64 - 1}, {"t": 1, "seq": 0, "valid": False}]
    for name, field in kind.fields.items():
        for edge in edges[field.type]:
            messages.append(usual | {name: [edge] * len(usual[name]) if field.size else edge})
    messages += [usual | {"q": [0, 0, 0, 1], "t": 2}] if "q" in usual else []
    for message in messages:
        with contextlib.suppress(MalformedError):
            validate(kind, message)
            yield message


@pytest.mark.parametrize("name", [name for name, kind in KINDS.items() if kind.inbound])
def test_every_format_holds_the_extreme_values_that_the_bus_takes(name, tmp_path):
    kind, topic = KINDS[name], f"{name}/x" if KINDS[name].named else name
    messages = list(extreme_messages(kind))
    log = write(tmp_path / "log.mcap", load_scenario("demo"), [(topic, m) for m in messages])
    tables = [pq.read_table(export(log, topic, tmp_path / "o.parquet")).to_pylist()]
    for form, separator in ("csv", ","), ("tsv", "\t"):
        with export(log, topic, tmp_path / f"o.{form}").open(newline="", encoding="utf-8") as file:
            tables.append(list(csv.DictReader(file, delimiter=separator)))
    lines = export(log, topic, tmp_path / "o.jsonl").read_text().splitlines()
    with export(log, topic, tmp_path / "o.mcap").open("rb") as file:
        found = make_reader(file).iter_messages([topic], log_time_order=False)
        documents = [[*map(json.loads, lines)], [json.loads(m.data) for _, _, m in found]]
    for field in (field for field in kind.fields.values() if field.type in ("float", "int")):
        for rows in documents:
            assert [row.get(field.name) for row in rows] == [m.get(field.name) for m in messages]
        for rows in tables:
            for row, message in zip(rows, messages, strict=True):
                cells = [row[column] for column in column_names(field)]
                if field.name in message:
                    cells = [json.loads(c) if isinstance(c, str) else c for c in cells]
                    expected = np.array(message[field.name], float).ravel()
                    assert np.array(cells, float).ravel().tolist() == expected.tolist()
                else:
                    assert set(cells) <= {None, ""}
    for form in ("aem", "a") if "q" in kind.fields else ():
        text = export(log, topic, tmp_path / f"o.{form}").read_text()
        assert " 0.000000000000000 1.000000000000000\n" in text and "nan" not in text
