"""Processes that die or hang, and participants that never come."""

import math
import signal

import numpy as np
from live import Live, payloads
from scipy.spatial.transform import Rotation

from starloop.bus.recording import Recording


def recover(run, name, number):
    """Signal a process, and return the run's time from then to each stage of the recovery."""
    victim = run.children()[name]
    victim.send_signal(number)
    t = run.command("clear")["t"] if number == signal.SIGSTOP else None
    died = run.until("event", name="process_died", source=name)
    back = run.until("event", name="process_restarted", source=name)
    assert run.children()[name].pid != victim.pid and not victim.is_running()
    for topic in ("gyro/gyro", "innovation/st1", "innovation/st2"):
        run.until(topic, lambda message: message["t"] > back["t"] and message.get("fused", True))
    return t, died, run.until("attitude", valid=True)


def error_arcsec(run, attitude):
    truth = next(m for m in run.seen["truth"] if math.isclose(m["t"], attitude["t"]))
    turn = Rotation.from_quat(truth["q"]).inv() * Rotation.from_quat(attitude["q"])
    return math.degrees(turn.magnitude()) * 3600


def test_each_process_is_killed_in_turn_and_the_run_goes_on(tmp_path):
    (tmp_path / "run.1.mcap").write_text("keep me")
    with Live("--out", tmp_path / "run.mcap", "--set", "world.profile.0.duration_s=0.5") as run:
        run.until("attitude", lambda message: message["t"] > 1)
        assert run.command("inject", sensor="st2", kind="noise_growth", factor=0)["ok"]
        for name in ("world", "gyro", "st1", "st2", "estimator", "logger"):
            _, died, attitude = recover(run, name, signal.SIGKILL)
            assert "signal 9" in died["text"] and attitude["t"] < died["t"] + 5
            assert error_arcsec(run, attitude) < 30
        assert run.until("tracker/st2")["taste"] < 1e-3, "the commanded fault is still on"
        run.command("stop")
        result = run.result()
    assert result["events"]["process_died"] == 6
    assert result["files"] == [str(tmp_path / "run.mcap"), str(tmp_path / "run.2.mcap")]
    assert (tmp_path / "run.1.mcap").read_text() == "keep me"
    assert next(Recording(tmp_path / "run.mcap").entries(["attitude"])).t == 0
    assert payloads(tmp_path / "run.2.mcap", "attitude")


def test_a_hung_process_is_replaced():
    with Live() as run:
        run.until("attitude", valid=True)
        t, died, attitude = recover(run, "estimator", signal.SIGSTOP)
    assert "hung" in died["text"] and attitude["t"] < t + 5


def test_a_restarted_rigid_body_goes_on_from_its_state_and_torque():
    with Live("closed_loop", "--speed", 4, "--set", "world.initial_rate_deg_per_s=[0,0,0]") as run:
        run.until("truth")
        run.send("torque", torque=[0, 0, 0.001])
        run.until("truth", lambda message: message["rate"][2] > 1e-4)
        recover(run, "world", signal.SIGKILL)
    moving = [m for m in run.seen["truth"] if m["rate"][2] > 1e-4]
    t, rate = np.array([(m["t"], m["rate"][2]) for m in moving]).T
    assert np.allclose(rate - rate[0], 0.001 / 8 * (t - t[0]), atol=1e-5)


def test_lockstep_goes_on_after_a_death():
    with Live("--speed", "max", "--duration", 1e6, topics=["event", "innovation/st1"]) as run:
        for name in ("gyro", "estimator", "world"):
            run.until("innovation/st1", fused=True)
            run.children()[name].kill()
            back = run.until("event", name="process_restarted", source=name)
            run.until("innovation/st1", lambda m: m["t"] > back["t"] + 60, fused=True)  # noqa: B023
        run.command("stop")
        assert run.result()["events"]["process_died"] == 3


def test_a_process_that_keeps_dying_ends_the_run():
    with Live() as run:
        run.until("clock")
        for death in range(6):
            run.children()["st1"].kill()
            run.until("event", name="process_restarted" if death < 5 else "ended")
        run.result(status=1)
        assert "error: st1 died 6 times" in run.log


def test_lockstep_names_the_participant_that_is_missing():
    words = "--set", "sensors.st2.external=true", "--set", 'participants=["rig"]', "--timeout", 3
    with Live("--speed", "max", *words) as run:
        for topic, message in run:
            if topic == "clock":
                run.send("ack/rig", t=message["t"])
        run.result(status=1)
        assert run.log.strip().endswith("at t = 0 s, waiting for st2 (ack/st2)")
