"""The exported library, built by real compilers and run with no Python, against `simulate`."""

import ctypes
import json
import math
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from devices import bridge, log_until
from firmware_builds import STRICT, build, export, on_the_m7, run
from harness import ROOT, installed, starloop
from live import Live, recorded

from starloop.bus.messages import FUSION_REASONS
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario

pytestmark = pytest.mark.timeout(600)

HERE, EXAMPLES = Path(__file__).parent, ROOT / "docs/examples"
LIBM = {"atan2", "cos", "exp", "expm1", "hypot", "log", "pow", "sin", "sincos"}
OK, BAD_SENSOR, BAD_VALUE, FULL, LATE, EARLY, DUPLICATE = range(7)
REASONS = {name: number for number, name in enumerate(FUSION_REASONS)}
EVERY_KIND = """
[orbit]
[sensors.gyro]
type = "gyro"
channel_axes = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]
[sensors.spare]
type = "gyro"
rate_hz = 30
[sensors."st é*"]
type = "tracker"
latency_s = 0.2
misalignment_sigma_arcsec = 30
[sensors.sun]
type = "sun"
[sensors.mag]
type = "mag"
[[faults]]
sensor = "gyro"
kind = "dropout"
start_s = 5
duration_s = 3
"""
# A user's program reads the structs by their names in the header.
READER = """
#include <stddef.h>
#include "starloop.h"
size_t state_size(void) { return sizeof(starloop_t); }
void tick(starloop_t *s, double *out) {
    starloop_attitude_t a;
    starloop_tick(s, &a);
    const double all[] = {a.t, a.valid, a.q[0], a.q[3], a.rate[1], a.bias[2], a.cov[1],
                          a.inv_cov[8], a.mode_prob[2]};
    for (int i = 0; i < 9; i++) out[i] = all[i];
}
int innovation(starloop_t *s, int n, double *out) {
    starloop_innovation_t i;
    if (!starloop_innovation(s, n, &i)) return 0;
    const double all[] = {i.sensor, i.t, i.residual[1], i.variance[2], i.nis, i.dof, i.reason};
    for (int k = 0; k < 7; k++) out[k] = all[k];
    return 1;
}
int event(starloop_t *s, int n, double *out) {
    starloop_event_t e;
    if (!starloop_event(s, n, &e)) return 0;
    out[0] = e.t, out[1] = e.sensor;
    out[2] = e.what == STARLOOP_EVENT_STALE, out[3] = e.what == STARLOOP_EVENT_STARTED;
    return 1;
}
void (*const keep)(starloop_t *) = starloop_init;
"""


class Instance:
    def __init__(self, library):
        self.library, self.state = library, np.zeros(library.state_size() // 8)
        self.call("starloop_init")

    def call(self, name, *arguments):
        def to_c(value):
            if isinstance(value, float):
                return ctypes.c_double(value)
            return np.asarray(value, float).ctypes if np.ndim(value) else value

        return getattr(self.library, name)(self.state.ctypes, *map(to_c, arguments))

    def push(self, sensor, m):
        if "dt" in m:
            return self.call("starloop_gyro", sensor, m["t"], m["dt"], m["rate"])
        return self.call("starloop_tracker", sensor, m["t"], m["q"], m["inv_cov"])

    def tick(self):
        self.call("tick", out := np.zeros(9))
        return out

    def reports(self, name, size):
        found = []
        while self.call(name, len(found), out := np.zeros(size)):
            found.append(out.tolist())
        return found


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    export(folder, "demo", "--duration", 1)
    return folder


@pytest.fixture(scope="module")
def library(demo):
    (demo / "reader.c").write_text(READER)
    return ctypes.CDLL(build(demo, "reader.c", "-shared", "-fPIC")[0].rename(demo / "demo.so"))


@pytest.fixture(scope="module")
def every_kind(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    (folder / "scenario.toml").write_text(EVERY_KIND)
    export(folder, folder / "scenario.toml", "--duration", 20)
    return folder


@pytest.mark.parametrize(
    ("name", "target"),
    [("demo", "host"), ("cubesat", "host"), ("faults", "host"), ("demo", "aarch64")],
)
def test_c_repeats_the_whole_simulation(tmp_path, name, target):
    scenario = load_scenario(name)
    manifest = export(tmp_path, name, "--target", target, "--duration", scenario.duration_s)
    ticks = round(scenario.duration_s * scenario.estimator.rate_hz) + 1
    assert f"passed: 0 of {ticks} ticks" in run(build(tmp_path, "main.c", target=target))
    assert set(manifest["undefined_symbols"]) <= LIBM | {"memcpy", "memmove", "memset"}


def test_a_bare_m7_repeats_the_simulation_within_its_memory(tmp_path):
    manifest = export(tmp_path, "demo", "--target", "cortex-m7", "--duration", 600)
    text, measured = on_the_m7(tmp_path)
    assert "passed: 0 of 60001 ticks" in text
    assert 1000 < measured["stack_bytes"] <= 8000
    assert {s for s in manifest["undefined_symbols"] if not s.startswith("__aeabi_")} <= LIBM
    sizes = subprocess.check_output(["arm-none-eabi-size", "-t", "libstarloop.a"], cwd=tmp_path)
    flash, data, zeroed = map(int, sizes.splitlines()[-1].split()[:3])
    assert manifest["flash_bytes"] == flash <= 128_000 and data == zeroed == 0
    assert manifest["ram_bytes"] <= 256_000
    assert json.loads((tmp_path / "manifest.json").read_text()).items() <= manifest.items()


def test_every_kind_of_sensor_is_exported(every_kind):
    assert "passed: 0 of 2001 ticks" in run(build(every_kind, "main.c"))


@pytest.mark.parametrize(
    "arguments",
    [
        ["demo", "--set", "estimator.identify_noise=true"],
        ["sentinel2", "--set", "estimator.kind=mekf6"],
        ["closed_loop"],
        ["demo", "--set", "estimator.rate_hz=0.5"],
        ["faults", "--set", "estimator.rate_hz=10", "--duration", 400],
        [EXAMPLES / "horizon.toml", "--plugin", EXAMPLES / "horizon.py"],
    ],
    ids=["identify_noise", "guard", "participant", "slow ticks", "two checkpoints", "plug-in"],
)
def test_other_scenarios_are_exported(tmp_path, arguments):
    assert "own test" not in str(export(tmp_path, *arguments)["warnings"])
    assert "passed" in run(build(tmp_path, "main.c"))


def test_the_self_test_fails_on_another_scenarios_library(demo, tmp_path):
    export(tmp_path, "demo", "--duration", 1, "--set", "sensors.gyro.arw_rad_per_sqrt_s=3.01e-6")
    (tmp_path / "vectors.inc").write_bytes((demo / "vectors.inc").read_bytes())
    assert "FAILED" in run(build(tmp_path, "main.c"), status=1)


def test_the_export_warns_of_a_self_test_that_will_fail(tmp_path):
    early = "--set", 'faults=[{sensor="gyro", kind="clock_offset", offset_s=0.9, start_s=2}]'
    (warning,) = export(tmp_path, "demo", *early)["warnings"]
    found = re.search(r"FAILED: (\d+ of \d+ ticks)", run(build(tmp_path, "main.c"), status=1))
    assert found[1] in warning and "raise estimator.max_delay_s" in warning
    assert not export(tmp_path, "demo", *early, "--set", "estimator.max_delay_s=1.5")["warnings"]
    assert "passed" in run(build(tmp_path, "main.c"))


def test_the_header_is_cpp_too(every_kind):
    words = [installed("c++"), "-xc++", *STRICT, "main.c", "-xnone", "libstarloop.a", "-o", "plus"]
    subprocess.run(words, cwd=every_kind, check=True)
    assert "passed" in run([every_kind / "plus"])


def test_two_instances_give_the_simulations_fields_innovations_and_events(library):
    scenario, topics = load_scenario("demo", ["duration_s=4"]), {}
    for batch in (batch for batches in simulate(scenario) for batch in batches):
        topics.setdefault(batch.topic, []).extend(batch.messages())
    fed, starved, innovations, events, alarms = Instance(library), Instance(library), [], [], []
    for a in topics["attitude"]:
        for number, (name, sensor) in enumerate(scenario.sensors.items()):
            for m in topics[scenario.topic(name)]:
                if abs(m["t"] + sensor.latency_s - a["t"]) < 1e-6:
                    assert fed.push(number, m) == OK
        fields = a["q"][0], a["q"][3], a["rate"][1], a["bias"][2], a["cov"][1], a["inv_cov"][8]
        expected = [a["t"], float(a["valid"]), *fields, a["mode_prob"][2]]
        assert fed.tick() == pytest.approx(expected, rel=1e-9, abs=1e-20)
        assert not starved.tick()[1]
        innovations += fed.reports("innovation", 7)
        events += fed.reports("event", 4)
        alarms += starved.reports("event", 4)
    expected = [
        [2, m["t"], m["residual"][1], m["variance"][2], m["nis"], m["dof"], REASONS[m["reason"]]]
        for m in topics["innovation/st2"]
    ]
    np.testing.assert_allclose([i for i in innovations if i[0] == 2], expected, rtol=1e-9)
    assert events == [[topics["event"][0]["t"], -1, 0, 1]]
    assert sorted(alarm[1:] for alarm in alarms) == [[k, 1, 0] for k in range(3)]


def test_a_refused_push_says_why_and_changes_nothing(library):
    s, q, rate, nan = Instance(library), [0, 0, 0, 1], [0, 0, 0], math.nan
    for tick in range(100):
        assert s.call("starloop_gyro", 0, tick / 100, 0.01, rate) == OK
        assert tick % 10 or s.call("starloop_tracker", 1, tick / 100, q, None) == OK
        s.tick()
    before = s.state.tobytes()
    for code, name, *arguments in [
        (BAD_SENSOR, "gyro", -1, 1.0, 0.01, rate),
        (BAD_SENSOR, "gyro", 1, 1.0, 0.01, rate),
        (BAD_SENSOR, "tracker", 3, 1.0, q, None),
        (BAD_SENSOR, "direction", 1, 1.0, [0, 0, 1], [0, 0, 1]),
        (BAD_SENSOR, "enable", 2**31 - 1, 0),
        (BAD_VALUE, "gyro", 0, nan, 0.01, rate),
        (BAD_VALUE, "gyro", 0, 1.0, 0.0, rate),
        (BAD_VALUE, "gyro", 0, 1.0, 0.01, [0, math.inf, 0]),
        (BAD_VALUE, "gyro", 0, 1.0, 0.01, None),
        (BAD_VALUE, "tracker", 1, 1.0, [0, 0, 0, 0], None),
        (BAD_VALUE, "tracker", 1, 1.0, [0, nan, 0, 1], None),
        (BAD_VALUE, "tracker", 1, 1.0, q, [1] * 8 + [nan]),
        (BAD_VALUE, "tracker_taste", 1, 1.0, q, None, 10**6, 1.0, 0.0),
    ]:
        assert s.call(f"starloop_{name}", *arguments) == code, (name, arguments)
        assert s.state.tobytes() == before

    copy = Instance(library)
    copy.state[:] = s.state
    other = [0, 0, 1e-6, 1]
    assert s.call("starloop_tracker", 1, 0.1, other, None) == LATE
    assert s.call("starloop_tracker", 1, 9.0, other, None) == EARLY
    assert s.call("starloop_tracker", 1, 0.9, other, None) == DUPLICATE
    assert s.call("starloop_tracker", 1, 0.95, other, [-1.0] * 9) == BAD_VALUE
    assert s.call("starloop_gyro", 0, 0.99, 0.01, [1, 0, 0]) == DUPLICATE
    assert s.tick().tolist() == copy.tick().tolist()

    for name, sensor, *values in [("gyro", 0, 1e-4, rate), ("tracker", 1, q, None)]:
        codes = []
        for k in range(1000):
            before = s.state.tobytes()
            codes.append(s.call(f"starloop_{name}", sensor, 1 + k * 1e-4, *values))
        assert (codes[0], codes[-1]) == (OK, FULL) and s.state.tobytes() == before
    for tick in range(101, 400):
        code = s.call("starloop_gyro", 0, tick / 100, 0.01, rate)
        code |= 0 if tick % 10 else s.call("starloop_tracker", 1, tick / 100, q, None)
        valid = s.tick()[1]
        assert tick < 300 or (valid and code == OK)  # it has got over the flood


def test_random_calls_touch_nothing_beyond_the_state(demo, every_kind):
    for folder in (demo, every_kind):
        counts = list(map(int, run(build(folder, HERE / "fuzz.c"), 40).split()))
        assert min(counts) > 0  # of each return code, of valid ticks, and of events


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["--target", "cortex-m4"], "did you mean 'cortex-m7'"),
        (["--set", "sensors.st1.aberration=true"], "cannot correct aberration"),
        (["--set", 'sensors.ST1.type="tracker"'], "are both STARLOOP_SENSOR_ST1"),
        (["--duration", 1e5], "up to 1,000,000 ticks"),
    ],
)
def test_what_cannot_be_exported_is_refused(tmp_path, arguments, reason):
    done = starloop("firmware", "demo", *arguments, "--out", tmp_path / "out", status=2)
    assert reason in done.stderr and not any(tmp_path.iterdir())


def test_files_are_not_overwritten_unasked(tmp_path):
    (tmp_path / "main.c").write_text("mine")
    assert "--force" in starloop("firmware", "--out", tmp_path, status=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("speed", ["max", 1])
def test_the_example_is_scored_as_the_unit_under_test(demo, tmp_path, speed):
    scenario, link, out = (
        ("demo", "--set", 'participants=["fsw"]'),
        tmp_path / "tty",
        tmp_path / "a",
    )
    (demo / "starloop_packets.h").write_text(starloop("bridge", *scenario, "--c-header").stdout)
    (program,) = build(demo, EXAMPLES / "flight_computer.c")
    arguments = "--speed", speed, "--duration", 5, "--out", out, "--paused"
    with Live(*scenario, *arguments, topics=["event"]) as live:
        options = "--pty", link, "--topic", "gyro,tracker,clock,ack/starloop", *live.options
        log_until(live.enter_context(bridge(*options)), "the bus is connected")
        live.start(program, link)
        live.command("resume")
        result = live.result()
    assert result["estimates"]["fsw"]["attitude_error_rms_arcsec"] < 10
    if speed == "max":
        theirs, ours = recorded(out, "estimate/fsw"), recorded(out, "attitude")
        np.testing.assert_allclose([m["q"] for m in theirs], [m["q"] for m in ours], atol=2e-12)
