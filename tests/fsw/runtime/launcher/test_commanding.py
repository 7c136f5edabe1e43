"""Commands: from the shell, from a plain program and from the Python interface."""

import json
import math
import random

import numpy as np
import pytest
from harness import ROOT, STARLOOP, free_endpoint, starloop
from live import Live, payloads
from scipy.spatial.transform import Rotation

from starloop.fsw.runtime.commands import ARGUMENTS, check_command
from starloop.fsw.scenario import load_scenario
from starloop.tools.api import InputError, Run, RunError


def test_send_and_echo():
    with Live("--paused", "--duration", 3) as run:
        run.until("clock", paused=True)
        echo = [*STARLOOP, "echo", *run.options[:2]]
        rates = run.start(*echo, "--json")
        lines = run.start(*echo, "clock", "tracker/st*", text=True)
        assert lines.stdout.readline().startswith("clock {")
        fault = "inject", "sensor=st1", "kind=dropout", "duration_s=1"
        assert "accepted" in starloop("send", *fault, *run.options).stdout
        refused = starloop("send", "disable", "sensor=st11", "--json", *run.options, status=2)
        assert json.loads(refused.stdout)["ok"] is False and "'st1'?" in refused.stderr
        starloop("send", "resume", *run.options)
        assert run.result()["sensors"]["st1"]["samples"] == 20
        topics = json.loads(rates.communicate(timeout=60)[0])["topics"]
        printed = [line.split(" ", 1) for line in lines.stdout if line.startswith("tracker/st2")]
    assert topics["attitude"]["rate_hz"] == pytest.approx(100) and topics["attitude"]["lost"] == 0
    assert [json.loads(text)["seq"] for _, text in printed] == list(range(30))


def test_send_and_echo_without_a_run():
    nobody = "--telemetry", free_endpoint()
    words = "stop", "--timeout", 0.2, "--inbound", free_endpoint()
    assert "no answer" in starloop("send", *words, *nobody, status=1).stderr
    assert "no answer" in starloop("echo", "--duration", 0.2, *nobody, status=1).stderr
    assert "KEY=VALUE" in starloop("send", "disable", "st1", *nobody, status=2).stderr
    assert "'attitude'?" in starloop("echo", "atitude", *nobody, status=2).stderr


@pytest.mark.parametrize("speed", ["max", 5])
def test_every_command_has_its_effect(tmp_path, speed):
    settings = {"duration_s": 100, "world.profile": [], "sensors.st1.mount": np.eye(4)[3]}
    with Run("demo", settings, speed=speed, out=tmp_path / "run.mcap") as run:

        def outcomes(seconds):
            count = len(run.messages("innovation/st2"))
            run.run_until(run.t + seconds)
            return [message["reason"] for message in run.messages("innovation/st2")[count:]]

        assert run.t == 0
        run.step(3)
        assert run.t == run.latest("attitude")["t"] == 0.03
        run.send("disable", sensor="st2")
        assert outcomes(1)[-1] == "disabled"
        run.send("enable", sensor="st2")
        assert outcomes(1)[-1] == "fused"
        run.inject("st2", "bias_step", size_arcsec=500)
        assert outcomes(1)[-1] == "outlier"
        run.send("clear", sensor="st2")
        assert outcomes(1)[-1] == "fused"
        run.send("reset")
        run.send("slew", axis=[0, 1, 0], angle_deg=1, duration_s=2)
        run.step(250)
        turn = Rotation.from_quat(run.latest("truth")["q"]).as_rotvec(degrees=True)
        assert turn == pytest.approx([0, 1, 0], abs=1e-9)
        with pytest.raises(InputError, match="did you mean 'dropout'"):
            run.inject("st1", "drop_out")
        result = run.finish(stop=True)
    assert result["duration_s"] == pytest.approx(6.53) and result["events"]["restarted"] == 1
    assert len(payloads(tmp_path / "run.mcap", "command")) == len(run.messages("command"))


def test_a_commanded_fault_equals_the_scheduled_one(tmp_path):
    with Run("demo", {"duration_s": 4}, out=tmp_path / "a.mcap") as run:
        run.run_until(1)
        run.inject("gyro", "bias_step", duration_s=1)
        assert run.finish()["passed"]
        with pytest.raises(RunError, match="has ended"):
            run.step()
    fault = 'faults=[{sensor="gyro", kind="bias_step", start_s=1.01, duration_s=1}]'
    starloop("simulate", "--duration", 4, "--set", fault, "--out", tmp_path / "b.mcap")
    assert payloads(tmp_path / "a.mcap", "attitude") == payloads(tmp_path / "b.mcap", "attitude")


def test_a_participant_in_the_test_itself():
    def wheels(run, t):
        assert run.latest("attitude")["t"] == t
        run.publish("torque", t=t, torque=np.array([0, 0, 0.08]))

    settings = {"world.initial_rate_deg_per_s": [0, 0, 0], "world.gravity_gradient": False}
    with Run("closed_loop", settings, participants={"controller": wheels}) as run:
        run.run_until(2)
        assert run.latest("truth")["rate"] == pytest.approx([0, 0, 0.08 / 8 * 2])


def test_a_run_that_cannot_start_raises(tmp_path):
    with pytest.raises(InputError, match="duration_s"):
        Run("demo", {"duration_s": -1})
    with pytest.raises(InputError, match="does not exist"):
        Run(out=tmp_path / "nowhere" / "run.mcap")


def test_the_example_test():
    example = ROOT / "docs/examples/test_outage.py"
    names = {}
    exec(example.read_text(), names)
    names["test_the_filter_coasts_through_an_outage"]()


def test_a_repeated_command_is_answered_again_but_obeyed_once():
    with Live("--speed", "max", "--paused") as run:
        run.until("clock", paused=True)
        for _ in range(3):
            run.send("command", id=7, name="step")
        run.send("command", id="bad", name="step", args=[1])
        assert "'args'" in run.until("event", id="bad", ok=False)["reason"]
        run.until("clock", paused=True)
        run.command("stop")
        assert run.result()["ticks"] == 2
    assert [event["ok"] for event in run.seen["event"] if event.get("id") == 7] == [True] * 3


def test_any_arguments_are_accepted_or_refused_with_a_reason():
    scenario, rng = load_scenario(), random.Random(2)
    keys = [*{key for model in ARGUMENTS.values() for key in model.model_fields}, "", "x"]
    keys = [*sorted(keys), b"sensor"]
    values = [None, True, -1, 0, 2**64 - 1, math.nan, math.inf, 1e300, "", "st1", "gyro", "spike"]
    values += [b"st1", [], [0, 0, 0], [1, math.nan, 0], [[1]], {}, {"a": {}}]
    verdicts = set()
    for _ in range(3000):
        args = {rng.choice(keys): rng.choice(values) for _ in range(rng.randrange(3))}
        args = {"sensor": "st1", "kind": "delay"} | args if rng.random() < 0.5 else args
        try:
            check_command(scenario, rng.choice([*ARGUMENTS, "x"]), args, {"st1", "truth"})
            verdicts.add("accepted")
            assert "nan" not in repr(args) and "inf" not in repr(args)
        except ValueError as error:
            verdicts.add("refused" if str(error) else "silent")
    assert verdicts == {"accepted", "refused"}
