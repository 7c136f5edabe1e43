"""`info`, `diff` and `recover`, on recordings whose content is known."""

import json
import math

import numpy as np
import pytest
from harness import FORMAT_1, starloop
from mcap.reader import make_reader
from scipy.spatial.transform import Rotation

from starloop.bus.codec import pack
from starloop.bus.recording import Recorder, Recording
from starloop.fsw.scenario import load_scenario
from starloop.tools.files.recordings.diff import Tolerance, compare, reproducible_topics
from starloop.tools.files.recordings.info import summarise


def attitudes(turn_arcsec=lambda seq: 0.0, seqs=range(100), sign=1):
    for seq in seqs:
        turn = Rotation.from_rotvec(np.array([0.6, 0, 0.8]) * np.radians(turn_arcsec(seq) / 3600))
        q = (Rotation.from_rotvec([0.3, -1.0, seq * 0.01]) * turn).as_quat() * sign
        yield "attitude", {"t": seq / 10, "seq": seq, "valid": seq >= 5, "q": q.tolist()}


def clocks(wall_t0):
    return [("clock", {"t": float(t), "seq": t, "wall_t0": wall_t0}) for t in range(10)]


def write(path, messages, *settings, platform=None):
    with Recorder(path, load_scenario("demo", settings).header(), platform=platform) as recorder:
        for count, (topic, message) in enumerate(messages):
            recorder.write(topic, message["t"], pack(message))
            if count % 10 == 9:
                recorder.flush()
    return path


def differences(tmp_path, first, second):
    a, b = Recording(write(tmp_path / "a", first)), Recording(write(tmp_path / "b", second))
    return compare(a, b, reproducible_topics(a, b))["differing_topics"]


def test_info_counts_rates_and_gaps(tmp_path):
    path = write(tmp_path / "a.mcap", attitudes(seqs=[*range(40), *range(43, 100)]), "seed=9")
    result = json.loads(starloop("info", path, "--json").stdout)
    assert result["topics"]["attitude"] == pytest.approx(
        {
            "messages": 97,
            "rate_hz": 96 / 9.9,
            "start_s": 0,
            "end_s": 9.9,
            "invalid": 5,
            "missing": 3,
        }
    )
    assert (result["seed"], result["epoch"]) == (9, "2026-03-20T12:00:00Z")
    assert "st2 (tracker)" in starloop("info", path).stdout


@pytest.mark.parametrize(
    ("times", "seqs", "missing"),
    [
        ([0, 2, 1, 3], [0, 2, 1, 3], 0),
        ([0, 1, 1, 3], [0, 1, 1, 3], 1),
        ([0, 1, 2, 3, 4, 5], [0, 1, 3, 0, 2, 3], 2),
    ],
    ids=["reordered", "duplicated", "restarted"],
)
def test_info_finds_only_real_gaps(tmp_path, times, seqs, missing):
    messages = [("truth", {"t": t, "seq": seq}) for t, seq in zip(times, seqs, strict=True)]
    summary = summarise(Recording(write(tmp_path / "a.mcap", messages)))
    assert summary["topics"]["truth"]["missing"] == missing


def test_diff_ignores_wall_clock_topics_and_interleaving(tmp_path):
    a = write(tmp_path / "a.mcap", [*attitudes(), *clocks(1.0)])
    b = write(tmp_path / "b.mcap", [*clocks(2.0), *attitudes()])
    assert starloop("diff", a, b).stdout.startswith("identical: 100 messages")
    assert "wall_t0" in starloop("diff", a, b, "--topic", "clock", status=1).stdout
    assert "did you mean 'clock'" in starloop("diff", a, b, "--topic", "clok", status=2).stderr


def test_diff_says_where_and_by_how_much(tmp_path):
    a = write(tmp_path / "a.mcap", attitudes())
    turned = attitudes(lambda seq: max(seq - 59, 0) * 0.5)
    b = write(tmp_path / "b.mcap", turned, "estimator.kind=mekf6")
    result = json.loads(starloop("diff", a, b, "--json", status=1).stdout)
    found = result["differing_topics"]["attitude"]
    assert (result["first_t_s"], found["first_fields"], found["changed"]) == (6.0, ["q"], 40)
    assert (found["first_arcsec"], found["max_arcsec"]) == pytest.approx((0.5, 20))
    assert found["rms_arcsec"] == pytest.approx(np.sqrt(np.sum((np.arange(41) / 2) ** 2) / 95))
    assert result["scenario_changes"] == {"estimator.kind": ["imm", "mekf6"]}
    assert "20 arcsec, at t = 9.9 s" in starloop("diff", a, b, status=1).stdout


def test_diff_pairs_messages_across_a_gap(tmp_path):
    found = differences(tmp_path, attitudes(), attitudes(seqs=[*range(30), *range(32, 101)]))
    counts = [found["attitude"][key] for key in ("changed", "only_in_first", "only_in_second")]
    assert (found["attitude"]["first_t_s"], counts) == (3.0, [0, 2, 1])


def test_the_opposite_quaternion_differs_by_no_angle(tmp_path):
    found = differences(tmp_path, attitudes(), attitudes(sign=-1))["attitude"]
    assert (found["changed"], found["max_arcsec"]) == (100, 0.0)


def test_a_recording_names_its_libraries_and_processor(tmp_path):
    path = write(tmp_path / "a.mcap", attitudes())
    with path.open("rb") as file:
        (record,) = make_reader(file).iter_metadata()
    assert record.metadata["format_version"] == "1"
    assert record.metadata["platform.numpy"] == np.__version__
    text = starloop("info", path).stdout
    assert f"numpy {np.__version__}" in text and record.metadata["platform.cpu"] in text


def test_diff_names_another_platform_and_its_advice_works(tmp_path):
    a = write(tmp_path / "a.mcap", attitudes())
    other = Recording(a).platform | {"numba": "0.1", "cpu": "Z80"}
    b = write(tmp_path / "b.mcap", attitudes(lambda seq: 1e-9), platform=other)
    text = starloop("diff", a, b, status=1).stdout
    assert "and 0.1 in the second" in text and "and Z80 in the second" in text
    result = json.loads(starloop("diff", a, b, *text.split()[-2:], "--json").stdout)
    assert result["within_tolerance"] and not result["identical"]
    assert result["platform_changes"].keys() == {"numba", "cpu"}
    moved = tmp_path / "moved.mcap"
    with Recorder(moved, Recording(FORMAT_1).header, platform=other) as recorder:
        for entry in Recording(FORMAT_1).entries():
            recorder.write(*entry)
    replayed = starloop("replay", moved, "--estimate", "--speed=max", "--out", tmp_path / "c.mcap")
    assert "numba 0.1 (here " in replayed.stderr
    assert "0 or more" in starloop("diff", a, b, "--tolerance", "nan", status=2).stderr


def test_a_recording_of_the_first_release_has_no_platform_also_when_recovered(tmp_path):
    starloop("recover", FORMAT_1, "--out", tmp_path / "old.mcap")
    new = write(tmp_path / "new.mcap", attitudes())
    text = starloop("diff", tmp_path / "old.mcap", new, status=1).stdout
    assert "the first does not record its library versions" in text


@pytest.mark.parametrize(
    ("change", "too_small", "enough"),
    [
        ({"cov": [4e-12, 1e-18, math.nan]}, Tolerance(2e-7), Tolerance(3e-7)),
        ({"q": [0.0, 0.0, 5e-7, 1.0]}, Tolerance(0.9e-6), Tolerance(1.1e-6)),
        ({"q": [0.0, 0.0, -5e-7, -1.0]}, Tolerance(1, arcsec=0.2), Tolerance(arcsec=0.21)),
        ({"cov": [4e-12, 0.0, 0.0]}, Tolerance(1e9), Tolerance(math.inf)),
        ({"cov": [4e-12, 0.0]}, Tolerance(1e9), Tolerance(math.inf)),
        ({"valid": False}, Tolerance(1e9), Tolerance(math.inf)),
        ({"seq": 10**9 + 1}, Tolerance(1e-3), Tolerance(math.inf)),
        ({"t": 2.0}, Tolerance(math.inf), None),
    ],
)
def test_what_a_tolerance_admits(tmp_path, change, too_small, enough):
    message = {"t": 1.0, "seq": 10**9, "valid": True, "q": [0.0, 0.0, 0.0, 1.0]}
    message["cov"] = [4e-12, 0.0, math.nan]
    a = Recording(write(tmp_path / "a", [("attitude", message)]))
    b = Recording(write(tmp_path / "b", [("attitude", message | change)]))
    assert compare(a, b, ["attitude"], too_small)["topics_beyond_tolerance"] == ["attitude"]
    assert compare(a, b, ["attitude"], enough)["within_tolerance"] is bool(enough)


def test_recover_gives_valid_mcap_and_overwrites_nothing(tmp_path):
    path = write(tmp_path / "a.mcap", attitudes())
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    kept = [entry.payload for entry in Recording(path).entries()]
    assert "cut short" in starloop("recover", path).stderr
    with (tmp_path / "a.recovered.mcap").open("rb") as file:
        assert [m.data for *_, m in make_reader(file, validate_crcs=True).iter_messages()] == kept
    assert 10 <= len(kept) < 100
    assert "--force" in starloop("recover", path, status=2).stderr
    starloop("recover", path, "--out", path, "--force")
    assert path.read_bytes() == (tmp_path / "a.recovered.mcap").read_bytes()
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("content", "cause"), [(None, "No such file"), (b"t,x\n", "not an MCAP")])
def test_what_is_no_recording_is_refused(tmp_path, content, cause):
    if content:
        (tmp_path / "a.mcap").write_bytes(content)
    assert cause in starloop("info", tmp_path / "a.mcap", status=2).stderr


def test_diff_blames_another_version_and_not_the_platform(tmp_path):
    starloop("simulate", FORMAT_1.with_suffix(".toml"), "--out", tmp_path / "now.mcap")
    said = starloop("diff", FORMAT_1, tmp_path / "now.mcap", status=1).stdout
    assert "version: Starloop 0.1.0 wrote the first" in said and "last bits" not in said
