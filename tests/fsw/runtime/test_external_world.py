"""Another simulator as the world, and a controller that drives actuators."""

import json

import numpy as np
import pytest
from harness import ROOT, free_endpoint, peer, starloop
from live import payloads
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Batch
from starloop.bus.errors import RunError
from starloop.bus.recording import Recording
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.runtime.participant import UserCode
from starloop.fsw.scenario import load_scenario, parse_scenario
from starloop.fsw.world.environment import Surroundings

EXAMPLES = ROOT / "docs/examples"
SENSORS = {"sun": {"type": "sun"}, "mag": {"type": "mag"}, "st": {"type": "tracker"}}
RIG = """
import numpy as np
from starloop.fsw.scenario import load_scenario
from starloop.fsw.world.ephemeris import Ephemeris

ORBIT = Ephemeris(load_scenario("cubesat", ["orbit.mean_anomaly_deg=112"]))

def stated(run, t):
    run.publish("truth", q=[0, 0, 0, 1], rate=[0, 0, 0])
    if t % 1 == 0:
        position = [0, 0, 7e6 if t < 2 else -7e6]
        run.publish("environment", position=position, velocity=[7e3, 0, 0], sun=[0, 2, 0],
                    eclipse=t == 1, field=[1e-5 * (t + 1), 0, 2e-5])

def position_alone(run, t):
    run.publish("truth", q=[0, 0, 0, 1], rate=[0, 0, 0])
    run.publish("environment", position=ORBIT.sample(np.array([t]))[0, :3])

def in_km(run, t):
    run.publish("environment", position=[7000, 0, 0])

def invalid(run, t):
    run.publish("environment", valid=False)

def mag(run, t):
    run.publish("mag/mag", valid=True, obs=run.latest("environment")["field"])

def with_wheel(run, t):
    stated(run, t)
    run.publish("wheel/rw", speed=0, momentum=run.latest("drive/rw")["value"] if t else 0)

def push(run, t):
    run.publish("torque", torque=[0, 0, t])
    run.publish("drive/rw", value=t)

def controller(run, t):
    run.publish("drive/rw", value=1e-3 - 1e-3 * t)
    run.publish("drive/rod", value=1e4 * run.latest("mag/mag")["obs"][0])
    if t == 1:
        run.inject("rw", "friction", duration_s=0.5)
"""
ACTUATED = """
duration_s = 3
participants = ["controller"]
estimator.rate_hz = 10
sensors = { sun = { type = "sun" }, mag = { type = "mag", rate_hz = 7 } }
actuators.rw = { type = "wheel" }
actuators.rod = { type = "magnetorquer", stray_field_nt_per_am2 = { mag = [900, 0, 0] } }
"""


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "rig.py").write_text(RIG)
    return tmp_path / "rig.py"


def topics_of(scenario, *participants):
    found = {}
    for block in simulate(scenario, False, participants=map(UserCode.parse, participants)):
        for batch in block:
            found.setdefault(batch.topic, []).append(batch)
    return {topic: Batch.join(parts) for topic, parts in found.items()}


def external(duration_s, sensors=SENSORS):
    tables = {"world": {"external": True}, "estimator": {"rate_hz": 10}, "sensors": sensors}
    return parse_scenario(tables | {"duration_s": duration_s})


def same_both_ways(folder, *words):
    ports = "--telemetry", free_endpoint(), "--inbound", free_endpoint()
    one, many = folder / "one.mcap", folder / "many.mcap"
    starloop("simulate", *words, "--out", one)
    starloop("run", *words, "--speed", "max", "--timeout", 120, *ports, "--out", many)
    topics = set(Recording(one).topics) - {"event", "command"}
    assert [topic for topic in topics if payloads(one, topic) != payloads(many, topic)] == []
    return topics


def test_the_emulators_follow_a_supplied_environment(rig):
    out = topics_of(external(2.95), f"truth={rig}:stated")
    second = np.repeat([0, 1, 2], 10)
    assert (out["mag/mag"]["ref"][:, 0] == 1e-5 * (second + 1)).all()
    assert np.abs(out["mag/mag"]["obs"] - out["mag/mag"]["ref"]).max() < 5e-7
    assert (out["sun/sun"]["ref"] == [0, 1, 0]).all()
    assert (out["sun/sun"]["valid"] == (second != 1)).all()
    assert (out["tracker/st"]["valid"] == (second != 2)).all()  # it then looks at the Earth


def test_what_is_left_out_is_worked_out_from_the_position(rig):
    given = topics_of(external(30), f"truth={rig}:position_alone")["environment"]
    own = Surroundings(load_scenario("cubesat", ["orbit.mean_anomaly_deg=112"])).at(given["t"])
    assert np.abs(given["field"] - own.field).max() < 1e-11
    assert np.abs(given["sun"] - own.sun).max() < 1e-9
    assert np.abs(given["velocity"] - own.velocity)[1:].max() < 1
    assert (given["eclipse"] == own.eclipse).all()
    assert 0 < own.eclipse.mean() < 1


@pytest.mark.parametrize(("world", "text"), [("in_km", "be in metres"), ("invalid", "is missing")])
def test_an_environment_without_a_position_in_metres_is_refused(rig, world, text):
    with pytest.raises(RunError, match=f"'position' .*{text}"):
        topics_of(external(1), f"truth={rig}:{world}")


def test_a_real_sensor_gets_its_reference_from_the_supplied_environment(rig):
    scenario = external(3, SENSORS | {"mag": {"type": "mag", "external": True}})
    mag = topics_of(scenario, f"truth={rig}:stated", f"mag={rig}:mag")["mag/mag"]
    assert (mag["ref"] == mag["obs"]).all()


def test_processes_and_one_process_agree_on_a_supplied_environment(rig, tmp_path):
    words = ["cubesat", "--duration", 3, "--set", "world.external=true", "--set", "checks=[]"]
    words += ["--set", "sensors.mag.external=true", "--participant", f"mag={rig}:mag"]
    topics = same_both_ways(tmp_path, *words, "--participant", f"truth={rig}:position_alone")
    assert {"environment", "mag/mag", "sun/sun"} <= topics


def test_processes_and_one_process_agree_on_actuators(rig, tmp_path):
    (scenario := tmp_path / "actuated.toml").write_text(ACTUATED)
    topics = same_both_ways(tmp_path, scenario, "--participant", f"controller={rig}:controller")
    assert {"drive/rw", "wheel/rw", "drive/rod", "magnetorquer/rod"} <= topics


def test_a_function_as_the_world_gets_the_drives(rig, tmp_path):
    (scenario := tmp_path / "actuated.toml").write_text(ACTUATED)
    words = ["--set", "world.external=true", "--participant", f"truth={rig}:with_wheel"]
    topics = same_both_ways(tmp_path, scenario, *words, "--participant", f"controller={rig}:push")
    assert {"torque", "drive/rw", "wheel/rw"} <= topics


def test_basilisk_as_the_world_closes_the_loop(tmp_path):
    peer("Basilisk")
    words = [
        "closed_loop",
        "--duration",
        20,
        "--participant",
        f"controller={EXAMPLES}/damper.py:damper",
    ]
    words += ["--set", "sensors.mag.type=mag"]
    theirs = ["--set", "world.external=true", "--json", "--out", tmp_path / "theirs.mcap"]
    theirs += ["--participant", f"truth={EXAMPLES}/basilisk_world.py:World"]
    result = json.loads(starloop("simulate", *words, *theirs).stdout)
    assert result["valid_fraction"] > 0.5
    assert result["within_3_sigma"] > 0.95

    out = {b.topic: b for b in Recording(tmp_path / "theirs.mcap").batches()}
    rate, environment, mag = out["truth"]["rate"], out["environment"], out["mag/mag"]
    assert np.linalg.norm(rate[-1]) < 1e-3 * np.linalg.norm(rate[0])
    normal = np.cross(environment["position"], environment["velocity"])
    assert np.degrees(np.arccos(normal[:, 2] / np.linalg.norm(normal, axis=1))) == pytest.approx(
        51.6
    )
    assert (mag["ref"] == environment["field"][::2]).all()
    seen = Rotation.from_quat(out["truth"]["q"][::2]).apply(mag["obs"])
    assert np.abs(seen - mag["ref"]).max() < 6e-7
