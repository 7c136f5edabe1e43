"""`starloop replay --estimate` of simulated and of real flight data."""

import csv
import json
from datetime import datetime

import numpy as np
import pytest
from harness import outside_data, starloop
from scipy.spatial.transform import Rotation, Slerp
from telemetry_files import imported

from starloop.bus.codec import unpack
from starloop.bus.recording import Recorder, Recording
from starloop.fsw.scenario import load_scenario
from starloop.tools.api import read_topic
from starloop.tools.files.recordings.origin import recorded_scenario
from starloop.tools.replay.estimation import Estimation

FAULTS = """faults=[
    {sensor="gyro", kind="loss", probability=0.05},
    {sensor="gyro", kind="duplication", probability=0.1},
    {sensor="st1", kind="reordering"},
    {sensor="st1", kind="clock_offset", start_s=3, duration_s=1, offset_s=1000},
    {sensor="st2", kind="delay", start_s=1, duration_s=2, delay_s=0.7},
]"""
GPS_AHEAD_OF_UTC_S = 18


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("estimation") / "run.mcap"
    starloop("simulate", "--duration", 6, "--set", FAULTS, "--out", path)
    return path


def attitudes(path):
    return [entry.payload for entry in Recording(path).entries(["attitude"])]


def estimated(path, *settings, start=None, by_latency=False, paced=False):
    """The new `attitude` payloads and the summary, made in this process."""
    recording = Recording(path)
    estimation = Estimation(recording, recorded_scenario(recording, settings), by_latency, paced)
    played = estimation.source({"attitude"}, start, np.inf, None)
    return [entry.payload for _, entry in played], estimation.summary()


def rewritten(path, out, entries):
    with Recorder(out, Recording(path).header) as recorder:
        for entry in entries:
            recorder.write(*entry)
    return out


def test_every_output_of_a_run_with_link_faults_comes_again(path, tmp_path):
    out = tmp_path / "again.mcap"
    done = starloop("replay", path, "--estimate", "--speed", "max", "--out", out, "--json")
    assert json.loads(done.stdout)["release"] == "consumed"
    assert len(attitudes(out)) == 601
    starloop("diff", path, out)


def test_a_simulation_comes_again_by_latency_too(path):
    payloads, summary = estimated(path, by_latency=True)
    assert summary["release"] == "latency" and payloads == attitudes(path)


@pytest.mark.parametrize("by_latency", [False, True])
def test_the_estimate_does_not_depend_on_the_pace(path, tmp_path, by_latency):
    entries = list(Recording(path).entries())
    early = [e for e in entries if e.topic == "tracker/st2" and 3.75 < e.t < 3.95]
    late = [entry for entry in entries if entry not in early]
    at = next(row for row, entry in enumerate(late) if entry.t > 4.5)
    mixed = rewritten(path, tmp_path / "mixed.mcap", late[:at] + early + late[at:])
    assert estimated(mixed, by_latency=by_latency) == estimated(
        mixed, by_latency=by_latency, paced=True
    )


def test_a_long_run_with_link_faults_comes_again_across_blocks(tmp_path):
    path = tmp_path / "long.mcap"
    starloop("simulate", "--duration", 130, "--set", FAULTS, "--out", path)
    for by_latency in False, True:
        payloads, summary = estimated(path, by_latency=by_latency)
        assert payloads == attitudes(path) and summary["missing_inputs"] == 0


def test_a_malformed_input_is_left_out_and_counted(path, tmp_path):
    entries = [
        e._replace(payload=e.payload[:-1]) if (e.topic, e.t) == ("tracker/st2", 5.0) else e
        for e in Recording(path).entries()
    ]
    _, summary = estimated(rewritten(path, tmp_path / "bad.mcap", entries))
    assert (summary["malformed"], summary["missing_inputs"]) == (1, 1)


def test_a_later_start_shows_the_same_estimate(path):
    assert estimated(path, start=4.5)[0] == attitudes(path)[450:]


@pytest.mark.parametrize("first", ["consumed", "gyro/gyro"])
def test_the_order_of_topics_in_the_file_does_not_matter(path, tmp_path, first):
    entries = sorted(Recording(path).entries(), key=lambda entry: entry.topic != first)
    assert estimated(rewritten(path, tmp_path / "sorted.mcap", entries))[0] == attitudes(path)


def test_an_input_that_the_logger_lost_is_reported(path, tmp_path):
    entries = [e for e in Recording(path).entries() if (e.topic, e.t) != ("tracker/st2", 5.0)]
    payloads, summary = estimated(rewritten(path, tmp_path / "gap.mcap", entries))
    assert summary["missing_inputs"] == 1
    assert payloads[:510] == attitudes(path)[:510] and payloads[-1] != attitudes(path)[-1]


@pytest.mark.parametrize("share", [0.75, 0.9, 0.99])
def test_a_recording_that_was_cut_replays_exactly_as_far_as_it_goes(path, tmp_path, share):
    cut = tmp_path / "cut.mcap"
    with Recorder(cut, Recording(path).header) as recorder:
        for count, entry in enumerate(Recording(path).entries()):
            recorder.write(*entry)
            if count % 100 == 0:
                recorder.flush()
    cut.write_bytes(cut.read_bytes()[: int(share * cut.stat().st_size)])
    payloads, _ = estimated(cut)
    assert len(payloads) > 300 and payloads == attitudes(path)[: len(payloads)]


@pytest.mark.parametrize(
    ("setting", "release"),
    [
        ("estimator.kind=mekf6", "consumed"),
        ("sensors.gyro.arw_rad_per_sqrt_s=1e-5", "consumed"),
        ("estimator.rate_hz=50", "latency"),
    ],
)
def test_a_changed_setting_gives_what_a_run_with_it_would(path, tmp_path, setting, release):
    payloads, summary = estimated(path, setting)
    assert summary["release"] == release and payloads != attitudes(path)
    if setting.startswith("estimator"):
        other = tmp_path / "other.mcap"
        starloop("simulate", "--duration", 6, "--set", FAULTS, "--set", setting, "--out", other)
        assert payloads == attitudes(other)
    else:  # the emulator would have used it too
        assert unpack(payloads[-1])["cov"][0] > unpack(attitudes(path)[-1])["cov"][0]


def test_another_scenario_may_leave_a_sensor_out(path, tmp_path):
    mount = list(load_scenario().sensors["st2"].mount)
    scenario, out = tmp_path / "one.toml", tmp_path / "one.mcap"
    scenario.write_text(
        f'[sensors.st2]\ntype = "tracker"\nlatency_s = 0.1\nmount = {mount}\n'
        '[sensors.gyro]\ntype = "gyro"\n'
    )
    replay = ["replay", path, "--estimate", "--speed", "max", "--scenario", scenario]
    done = starloop(*replay, "--out", out, "--json")
    assert "no sensor for tracker/st1" in done.stderr
    assert json.loads(done.stdout)["within_3_sigma"] > 0.9
    recording = Recording(out)
    assert list(recorded_scenario(recording).sensors) == ["st2", "gyro"]
    assert "innovation/st2" in recording.topics and "innovation/st1" not in recording.topics
    assert estimated(out)[0] == attitudes(out)

    scenario.write_text('[sensors.other]\ntype = "tracker"\n')
    assert "has no data for the scenario's sensors" in starloop(*replay, status=2).stderr


def test_bad_options_and_failed_checks(path):
    assert "need --estimate" in starloop("replay", path, "--set", "seed=2", status=2).stderr
    replay = ["replay", path, "--estimate", "--speed", "max"]
    assert "estimator.knd" in starloop(*replay, "--set", "estimator.knd=imm", status=2).stderr
    check = 'checks=[{metric="attitude_error_rms_arcsec", max=0.001}]'
    assert "FAIL" in starloop(*replay, "--check", "--set", check, status=1).stdout


@pytest.fixture(scope="module", params=["S2A_20200816", "S2A_20201031"])
def flight(request, tmp_path_factory):
    """A strip's recording, and the on-board estimate read without Starloop."""
    folder = outside_data("sentinel2", request.param)
    files = {"gyro": folder / "gyro.csv", "st1": folder / "str1.csv", "st2": folder / "str2.csv"}
    path = imported(tmp_path_factory.mktemp("flight"), scenario="sentinel2", **files).out
    rows = list(csv.DictReader((folder / "onboard.csv").read_text().splitlines()))
    gps = np.array([datetime.fromisoformat(row["gps_time"] + "Z").timestamp() for row in rows])
    t = gps - GPS_AHEAD_OF_UTC_S - Recording(path).header.epoch_ns / 1e9
    q = [[float(row[f"q{part}"]) for part in "xyzw"] for row in rows]
    return path, Slerp(t, Rotation.from_quat(q))


def rms_arcsec(t, q, onboard):
    rows = (t >= 20) & (t <= onboard.times[-1])
    assert rows.sum() > 700
    error = (onboard(t[rows]).inv() * Rotation.from_quat(q[rows])).as_rotvec()
    return np.degrees(np.sqrt(np.mean(error**2))) * 3600


def test_sentinel2_is_within_two_arcsec_of_the_onboard_estimate(flight, tmp_path):
    path, onboard = flight
    starloop("replay", path, "--estimate", "--speed", "max", "--out", tmp_path / "estimate.mcap")
    attitude = read_topic(tmp_path / "estimate.mcap", "attitude")
    assert attitude["valid"][attitude["t"] >= 20].all()
    assert rms_arcsec(attitude["t"], attitude["q"], onboard) < 2


@pytest.mark.parametrize("kind", ["mekf6", "mekf9", "mekf15", "mmae", "imm"])
def test_sentinel2_with_every_kind_of_estimator(flight, kind):
    path, onboard = flight
    # Without these priors the larger filters would have nothing more to estimate.
    priors = ["sensors.gyro.scale_sigma_ppm=500", "sensors.gyro.misalignment_sigma_urad=500"]
    messages = list(map(unpack, estimated(path, f"estimator.kind={kind}", *priors)[0]))
    t, q = (np.array([message[key] for message in messages]) for key in "tq")
    rms = rms_arcsec(t, q, onboard)
    print(f"{kind}: {rms:.2f} arcsec")
    assert rms < 2
