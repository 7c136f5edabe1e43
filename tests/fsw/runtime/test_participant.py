"""`--participant`: users' functions in `simulate`, `run`, `campaign` and `component`."""

import json
import math

import numpy as np
import pytest
from harness import ROOT, STARLOOP, free_endpoint, starloop
from live import Live, payloads, recorded

from starloop.bus.errors import InputError, RunError
from starloop.bus.recording import Recording
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.runtime.participant import UserCode
from starloop.fsw.scenario import load_scenario

DAMPER = "--participant", f"controller={ROOT}/docs/examples/damper.py:damper"
RIG = """
import math
from pathlib import Path
from rate_of_the_table import RATE

def table(run, t):
    half = RATE * t / 2
    run.publish("truth", q=[0, 0, math.sin(half), math.cos(half)], rate=[0, 0, RATE])

def gyro(run, t):
    truth = run.latest("truth")
    assert truth["t"] == run.t == t
    seen = len(run.messages("tracker/st2"))  # it must not depend on who is faster
    if t:
        run.publish("gyro/gyro", rate=truth["rate"], dt=0.01, valid=True, frames_seen=seen)

class Copy:
    def __init__(self):
        self.calls, self.notes = 0, Path(__file__).with_name("notes").open("a")

    def __call__(self, run, t):
        self.calls += 1
        print("a print", file=self.notes if t else None)
        attitude = run.latest("attitude")
        run.publish("estimate/mine", **(attitude if attitude["valid"] else {"valid": False}))
        if self.calls == 51:
            assert run.send("inject", sensor="st1", kind="dropout", duration_s=0.5)["ok"]
        if self.calls == 151:
            run.send("stop")

def faulty(run, t):
    run.publish("torque", torque=[0, 0, 1 / (t < 1)])

def malformed(run, t):
    run.publish("torque", torque=[0, 0])
"""


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "rate_of_the_table.py").write_text("RATE = 0.001")
    (tmp_path / "rig.py").write_text(RIG)
    return tmp_path / "rig.py"


def lockstep():
    ports = "--telemetry", free_endpoint(), "--inbound", free_endpoint()
    return "--speed", "max", "--timeout", 120, *ports


def both_ways(folder, *words):
    """The results of `simulate` and of `run`, whose recordings must have the same bytes."""
    one, many = folder / "one.mcap", folder / "many.mcap"
    simulated = starloop("simulate", *words, "--json", "--out", one)
    ran = starloop("run", *words, *lockstep(), "--json", "--out", many)
    for topic in set(Recording(one).topics) - {"event"}:
        assert topic == "command" or payloads(one, topic) == payloads(many, topic), topic
    assert "identical" in starloop("diff", one, many).stdout
    simulated, ran = json.loads(simulated.stdout), json.loads(ran.stdout)
    assert all(ran[key] == simulated[key] for key in simulated.keys() - {"files", "warnings"})
    return simulated


def test_a_damper_gives_the_same_bits_in_simulate_run_and_a_campaign(tmp_path):
    words = "closed_loop", *DAMPER, "--duration", 20.02
    result = both_ways(tmp_path, *words)
    truth = recorded(tmp_path / "one.mcap", "truth")
    # Once the torque is within its limit, the rate decays with the time constant I / gain.
    rates = np.array([message["rate"] for message in truth])
    assert np.degrees(np.linalg.norm(rates[0])) == pytest.approx(3)
    assert np.log(rates[120, 1] / rates[200, 1]) == pytest.approx(4 * 5 / 12, rel=0.05)
    assert len(payloads(tmp_path / "one.mcap", "torque")) == 401
    campaign = json.loads(starloop("campaign", *words, "--runs", 2, "--json").stdout)
    first, second = (run["attitude_error_rms_arcsec"] for run in campaign["runs"])
    assert first == result["attitude_error_rms_arcsec"] != second
    assert DAMPER[1] in campaign["worst"]["command"]


def test_a_campaign_of_twenty_passes_with_the_damper_and_is_refused_without():
    seen = '{metric="valid_fraction", start_s=10, min=1}'
    known = '{metric="attitude_error_rms_arcsec", start_s=10, max=2}'
    words = "closed_loop", *DAMPER, "--duration", 20, f"--set=checks=[{seen}, {known}]"
    assert "20 passed" in starloop("campaign", *words, "--runs", 20).stdout
    for command in ("simulate", "campaign"):
        error = starloop(command, "closed_loop", status=2).stderr
        assert "--participant controller=FILE.py:OBJECT" in error
    error = starloop("compare", "closed_loop", status=2).stderr
    assert "'participants=[]'" in error and "--participant" not in error


def test_the_truth_a_sensor_and_an_estimate_as_participants(tmp_path, rig):
    settings = "world.external=true", "sensors.gyro.external=true", 'participants=["mine"]'
    parts = f"truth={rig}:table", f"gyro={rig}:gyro", f"mine={rig}:Copy"
    words = *(f"--set={s}" for s in settings), *(f"--participant={p}" for p in parts)
    result = both_ways(tmp_path, *words)
    assert result["ticks"] == 151 and result["sensors"]["st1"]["samples"] == 10
    assert result["estimates"]["mine"]["nees_mean"] == result["nees_mean"]
    assert recorded(tmp_path / "one.mcap", "attitude")[-1]["q"][2] == pytest.approx(
        math.sin(0.00075), abs=2e-5
    )
    assert recorded(tmp_path / "one.mcap", "gyro/gyro")[-1]["frames_seen"] > 10
    assert (tmp_path / "notes").read_text().count("a print") == 2 * 150


def test_participants_in_real_time(rig):
    parts = f"--participant=truth={rig}:table", f"--participant=gyro={rig}:gyro"
    external = "--set=world.external=true", "--set=sensors.gyro.external=true"
    with Live(*external, *parts, "--duration", 2) as run:
        result = run.result()
    assert result["sensors"]["gyro"]["samples"] > 100 and result["attitude_error_rms_arcsec"] < 30
    with Live("closed_loop", *DAMPER, "--speed", 4, topics=["truth", "event"]) as run:
        slow = run.until("truth", lambda message: math.hypot(*message["rate"]) < 0.01)
    assert slow["t"] > 3


def test_a_participant_on_another_host(tmp_path):
    words = "closed_loop", "--duration", 2
    starloop("simulate", *words, *DAMPER, "--out", tmp_path / "one.mcap")
    far = "--speed", "max", "--timeout", 120, "--out", tmp_path / "far.mcap"
    with Live(*words, *far, topics=[]) as run:
        run.start(*STARLOOP, "component", "controller", *DAMPER, *run.options)
        run.result()
    assert payloads(tmp_path / "far.mcap", "truth") == payloads(tmp_path / "one.mcap", "truth")


@pytest.mark.parametrize("command", ["simulate", "run"])
def test_an_exception_is_shown_with_its_traceback_and_the_recording_is_kept(tmp_path, rig, command):
    out, how = tmp_path / "run.mcap", lockstep() if command == "run" else ()
    words = command, "closed_loop", *how, "--out", out, "--participant"
    error = starloop(*words, f"controller={rig}:fualty", status=2).stderr
    assert "did you mean 'faulty'?" in error and not out.exists()
    error = starloop(*words, f"controller={rig}:faulty", status=1, traceback=True).stderr
    assert "at t = 1 s" in error and "1 / (t < 1)" in error and "ZeroDivisionError" in error
    assert error.count('  File "') == 1
    assert len(payloads(out, "torque")) == 20 and len(payloads(out, "attitude")) >= 20


@pytest.mark.parametrize(
    ("option", "text"),
    [
        ("controller", "expected NAME=FILE.py:OBJECT"),
        ("controller={rig}", "expected NAME=FILE.py:OBJECT"),
        ("controller=nowhere.py:f", "nowhere.py: No such file"),
        ("controler={rig}:faulty", "did you mean 'controller'"),
        ("gyro={rig}:gyro", "--set sensors.gyro.external=true"),
        ("truth={rig}:table", "--set world.external=true"),
        ("controller={rig}:RATE", "no function or class 'RATE'"),
    ],
)
def test_a_bad_option_is_refused(rig, option, text):
    with pytest.raises(InputError, match=text):
        simulate(
            load_scenario("closed_loop"), participants=[UserCode.parse(option.format(rig=rig))]
        )


def test_a_malformed_message_raises_where_it_is_published(rig):
    code = UserCode.parse(f"controller={rig}:malformed")
    with pytest.raises(RunError, match=r"(?s)in malformed.*'torque' must be a list of 3"):
        list(simulate(load_scenario("closed_loop"), participants=[code]))
    with pytest.raises(InputError, match="twice"):
        simulate(load_scenario("closed_loop"), participants=[code, code])
