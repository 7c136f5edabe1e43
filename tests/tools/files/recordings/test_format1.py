"""Files of the first release, which every later one must open."""

import json

import pytest
from harness import FORMAT_1, starloop
from telemetry_files import invoke

from starloop.bus.recording import Recording
from starloop.tools.api import read_topic


def test_the_recording_reads_as_it_was_written():
    recording = Recording(FORMAT_1)
    assert (recording.format_version, recording.header.seed) == (1, 7)
    assert not recording.truncated and recording.span == (0.0, 3.0)
    attitude = read_topic(FORMAT_1, "attitude")
    assert attitude["seq"].tolist() == list(range(61))
    assert attitude["q"][-1].tolist() == [
        -1.4258118086618201e-06,
        0.0008747844044689436,
        4.155781204990997e-07,
        0.9999996173749468,
    ]


@pytest.mark.parametrize(
    "command",
    [("simulate", FORMAT_1.with_suffix(".toml")), ("replay", FORMAT_1, "--estimate", "--check")],
    ids=["scenario", "recording"],
)
def test_it_still_passes_its_own_check(command, tmp_path):
    speed = ["--speed", "max"] if command[0] == "replay" else []
    done = starloop(*command, *speed, "--out", tmp_path / "new.mcap", "--json")
    assert [check["passed"] for check in json.loads(done.stdout)["checks"]] == [True]


def test_it_is_described_and_exported(tmp_path):
    assert "format 1" in invoke("info", FORMAT_1)
    invoke("export", FORMAT_1, "--topic", "attitude", "--out", tmp_path / "attitude.csv")
    assert len((tmp_path / "attitude.csv").read_text().splitlines()) == 1 + 61
