"""`--omit` and `--thin`."""

import json

import pytest
from harness import starloop

from starloop.bus.recording import Recording

FAULT = 'faults=[{sensor="st1", kind="clock_offset", start_s=1, duration_s=1, offset_s=1000}]'
RUN = ["--duration", 3, "--set", FAULT]


def by_topic(path):
    topics = {}
    for topic, _, payload in Recording(path).entries():
        topics.setdefault(topic, []).append(payload)
    return topics


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("thinning") / "whole.mcap"
    starloop("simulate", *RUN, "--out", path)
    return path


@pytest.mark.parametrize("command", ["simulate", "run", "replay"])
def test_each_command_keeps_what_is_asked(whole, tmp_path, command):
    out, given = tmp_path / "small.mcap", [whole] if command == "replay" else RUN
    speed = ["--speed", "max"] * (command != "simulate")
    choice = ["--omit", "innovation,truth", "--thin", "attitude=7", "--thin", "innovation/st2=4"]
    assert "exact" not in starloop(command, *given, *speed, "--out", out, *choice).stderr
    small, every = by_topic(out), by_topic(whole)
    assert not {"truth", "innovation/st1"} & small.keys()
    assert small["attitude"] == every["attitude"][::7]
    assert small["innovation/st2"] == every["innovation/st2"][::4]
    assert small["gyro/gyro"] == every["gyro/gyro"]


@pytest.mark.parametrize("how", [[], ["--by-latency"]])
def test_the_inputs_alone_replay_exactly(whole, tmp_path, how):
    small, again = tmp_path / "small.mcap", tmp_path / "again.mcap"
    starloop("simulate", *RUN, "--out", small, "--omit", "attitude,truth,innovation")
    done = starloop("replay", small, "--estimate", *how, "--speed", "max", "--out", again, "--json")
    assert by_topic(again)["attitude"] == by_topic(whole)["attitude"]
    assert json.loads(done.stdout)["end_s"] == 3


def test_bad_choices_are_refused_and_lost_inputs_warned_of(whole, tmp_path):
    replay = ["replay", whole, "--speed", "max", "--out", tmp_path / "a.mcap"]
    for choice, cause in [
        ("--omit=atitude", "attitude"),
        ("--omit=innovation/st9", "no such topic"),
        ("--thin=truth=0", "a topic and a count"),
        ("--thin=consumed=2", "all of it or none"),
    ]:
        assert cause in starloop(*replay, choice, status=2).stderr
    assert "need --out" in starloop("replay", whole, "--omit=truth", status=2).stderr
    assert "all of gyro/gyro" in starloop(*replay, "--thin=gyro=2").stderr
