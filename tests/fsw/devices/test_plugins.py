"""Users' own sensors and error models, in every command."""

import csv
import json
import os
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import tomli_w
from consoles import Site, chromium, visit
from emulation import MOUNT, TUMBLE, turns
from harness import ROOT, free_endpoint, starloop
from live import Live, payloads
from playwright.sync_api import expect
from scipy.stats import chi2

from starloop.tools.api import read_topic

EXAMPLE, SCENARIO = (ROOT / f"docs/examples/horizon.{ending}" for ending in ("py", "toml"))
PLUGIN = "--plugin", EXAMPLE
ARCSEC = np.radians(1 / 3600)
# The example for a minute, without its checks, which start later.
BRIEF = SCENARIO, "--duration", 60, "--set", "checks=[]"
RADIANCE = "--set", 'faults=[{sensor="horizon", kind="radiance", period_s=40}]'
HEAD = "import numpy as np\nfrom starloop.tools.api import *\n"
MINE = HEAD + '@register\nclass Mine(DirectionSensor):\n    type: str = "mine"\n'
OTHER_KINDS = """
from starloop.tools.api import QuaternionSensor, VectorSensor

@register
class Antennas(QuaternionSensor):
    type: str = "antennas"

@register
class Flow(VectorSensor):
    type: str = "flow"
    unit = "m/s"

    def reference(self, environment):
        return environment.velocity
"""
LOOKING = MINE + "    def reference(self, e): return e.sun\n    def visible(self, e, v): return "
USING_MINE = "--set", 'sensors.it={type="mine"}', "--duration", 300


def lockstep():
    return "--speed", "max", "--telemetry", free_endpoint(), "--inbound", free_endpoint()


def result_of(*words):
    return json.loads(starloop(*words, "--json").stdout)


def assert_consistent(campaign, runs):
    """The seeds are independent, so at each mark their NEES add up to χ² with 3 × runs."""
    nees = np.array(campaign["cases"][0]["ensemble"]["nees"], float)[1:]
    low, high = chi2.ppf([1e-3 / len(nees), 1 - 1e-3 / len(nees)], 3 * runs) / runs
    assert len(nees) > 5 and low < nees.min() and nees.max() < high, (low, nees, high)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("horizon") / "run.mcap"
    starloop("simulate", *BRIEF, *PLUGIN, *RADIANCE, "--out", path)
    return path


@pytest.fixture(scope="module")
def campaign():
    return result_of("campaign", SCENARIO, *PLUGIN, "--runs", 20, "--duration", 1000)


def test_the_example_is_short_passes_its_checks_and_is_consistent(campaign):
    assert len(EXAMPLE.read_text().splitlines()) <= 100
    assert campaign["passed"] and str(EXAMPLE) in campaign["worst"]["command"]
    assert_consistent(campaign, 20)


def test_an_installed_plugin_needs_no_option(campaign, tmp_path, monkeypatch):
    wheel, about = tmp_path / "horizon-1-py3-none-any.whl", "horizon-1.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.write(EXAMPLE, "horizon.py")
        archive.writestr(f"{about}/METADATA", "Metadata-Version: 2.1\nName: horizon\nVersion: 1\n")
        archive.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr(f"{about}/entry_points.txt", "[starloop.plugins]\nhorizon = horizon\n")
        archive.writestr(f"{about}/RECORD", "")
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-index"
    subprocess.run([*pip, "--target", tmp_path / "site", wheel], check=True)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    installed = result_of("campaign", SCENARIO, "--runs", 20, "--duration", 1000)
    assert installed["runs"] == campaign["runs"]
    assert_consistent(installed, 20)
    (tmp_path / "site/horizon.py").write_text("import a_module_that_is_missing")
    error = starloop("simulate", SCENARIO, status=2, traceback=True).stderr
    assert "installed plug-in 'horizon'" in error and "a_module_that_is_missing" in error


def test_the_sensor_sees_the_earth_and_the_error_model_tilts_it(path, tmp_path):
    starloop("simulate", *BRIEF, *PLUGIN, "--out", tmp_path / "healthy.mcap")
    healthy, tilted = (read_topic(p, "horizon/horizon") for p in (tmp_path / "healthy.mcap", path))
    position = read_topic(path, "environment")["position"]
    nadir = -position / np.linalg.norm(position, axis=1, keepdims=True)
    assert np.abs(healthy["ref"] - nadir).max() < 1e-9
    scatter = np.sum((healthy["obs"][:, :2] / (180 * ARCSEC)) ** 2)
    assert 1e-3 < chi2.cdf(scatter, 2 * len(nadir)) < 1 - 1e-3
    tilt = (healthy["obs"] - tilted["obs"])[:, 0] / ARCSEC
    assert np.abs(tilt - 200 * np.sin(2 * np.pi * tilted["t"] / 40)).max() < 1


def test_run_and_a_new_estimate_give_the_bytes_of_simulate(path, tmp_path):
    ran, again = tmp_path / "ran.mcap", tmp_path / "again.mcap"
    starloop("run", *BRIEF, *PLUGIN, *RADIANCE, *lockstep(), "--out", ran)
    starloop("replay", path, *PLUGIN, "--estimate", *lockstep(), "--out", again)
    assert read_topic(path, "innovation/horizon")["fused"].mean() > 0.9
    for topic in ("horizon/horizon", "innovation/horizon", "attitude"):
        assert payloads(ran, topic) == payloads(path, topic) == payloads(again, topic)


def test_its_recording_opens_without_it(path, tmp_path):
    assert "horizon/horizon" in starloop("info", path).stdout
    table, played = tmp_path / "horizon.csv", tmp_path / "played.mcap"
    starloop("export", path, "--topic", "horizon/horizon", "--out", table)
    with table.open() as file:
        exported = [float(row["obs_x"]) for row in csv.DictReader(file)]
    assert exported == read_topic(path, "horizon/horizon")["obs"][:, 0].tolist()
    starloop("replay", path, *lockstep(), "--out", played)
    assert payloads(played, "horizon/horizon") == payloads(path, "horizon/horizon")
    assert "identical" in starloop("diff", path, played).stdout
    starloop("report", played, "--out", tmp_path / "report.html")
    assert "horizon: fused residuals" in (tmp_path / "report.html").read_text()


def test_imported_data_needs_it_only_for_the_reference(path, tmp_path):
    data = []
    for name, field in (("gyro", "rate"), ("sun", "obs"), ("horizon", "obs")):
        topic, file = read_topic(path, f"{name}/{name}"), tmp_path / f"{name}.csv"
        rows = np.column_stack([topic["t"], topic[field]])[topic["valid"]]
        unit = " [rad/s]" * (name == "gyro")
        header = "t [s]," + ",".join(f"{field}_{axis}{unit}" for axis in "xyz")
        np.savetxt(file, rows, delimiter=",", header=header, comments="")
        data += ["--data", f"{name}={file}"]
    imported, estimated = tmp_path / "imported.mcap", tmp_path / "estimated.mcap"
    starloop("import", SCENARIO, *PLUGIN, *data, "--out", imported)
    words = "replay", imported, "--estimate", *lockstep(), "--out", estimated
    assert "give its file with --plugin" in starloop(*words, status=2).stderr
    starloop(*words, *PLUGIN, "--force")
    before, after = (read_topic(each, "attitude")["q"][-1] for each in (path, estimated))
    assert np.abs(turns(before, after)).max() < 0.1 * ARCSEC


def test_the_console_shows_it_and_starts_its_error_model():
    site = Site()
    with (
        chromium() as browser,
        site.start("run", SCENARIO, *PLUGIN, "--set", "checks=[]", "--display"),
        visit(browser, site.url) as page,
    ):
        row = page.locator("#health tr", has_text="horizon")
        expect(row.locator("td").nth(4)).to_have_text("100")
        page.select_option("#fault [name=sensor]", "horizon")
        page.select_option("#fault [name=kind]", "radiance")
        page.get_by_role("button", name="Inject", exact=True).click()
        expect(page.locator("#faults")).to_contain_text("horizon radiance")


def test_clients_of_the_bus_learn_of_it_from_the_run():
    with Live(SCENARIO, *PLUGIN, "--speed", 5, topics=["clock"]) as run:
        run.until("clock")
        line = starloop("echo", "horizon", "--count", 1, *run.options[:2]).stdout
        assert line.startswith("horizon/horizon {") and '"obs"' in line
        error = starloop("echo", "horizons", *run.options[:2], status=2).stderr
        assert "did you mean 'horizon'?" in error


def test_a_scripted_run_takes_it():
    """In a process of its own, because a plug-in stays registered."""
    script = f"""
from starloop.tools.api import Run
with Run({str(SCENARIO)!r}, plugins=[{str(EXAMPLE)!r}]) as run:
    run.inject("horizon", "radiance", amplitude_arcsec=36_000, period_s=8)
    run.run_until(2)
    print(run.latest("horizon/horizon")["obs"][2])
"""
    cosine = float(subprocess.check_output([sys.executable, "-P", "-c", script]))
    assert np.degrees(np.arccos(cosine)) == pytest.approx(10, abs=0.3)


def test_dask_workers_get_the_text_of_each_campaign(tmp_path):
    """One worker with two threads, and a plug-in that is edited and then edited back."""
    address, file = free_endpoint(), tmp_path / "horizon.py"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    dask, quiet = (sys.executable, "-m", "dask"), {"stderr": subprocess.DEVNULL}
    port = "--port", address.rpartition(":")[2]
    worker = "worker", address, *local, "--no-nanny", "--nthreads", "2"
    cluster = [
        subprocess.Popen([*dask, *w], **quiet) for w in (("scheduler", *local, *port), worker)
    ]
    words = "campaign", *BRIEF, "--plugin", file, *RADIANCE, "--runs", 4
    damper = f"--participant=controller={ROOT}/docs/examples/damper.py:damper"
    loop = "campaign", "closed_loop", damper, "--duration", 10, "--runs", 20
    try:
        found = []
        for amplitude in ("200.0", "900.0", "200.0"):
            file.write_text(EXAMPLE.read_text().replace("200.0", amplitude))
            found.append(result_of(*words, "--scheduler", address)["runs"])
        assert found[0] == found[2] == result_of(*words)["runs"] != found[1]
        assert result_of(*loop, "--scheduler", address) == result_of(*loop)
    finally:
        for process in cluster:
            process.kill()
            process.wait()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "No such file"),
        ("def broken(:", "SyntaxError"),
        ("", "give the --plugin that adds it"),
        (MINE.replace('"mine"', '"sun"'), "the type 'sun' is one of Starloop's own"),
        (MINE.replace('"mine"', '"attitude"'), "is the name of a topic"),
        (MINE.replace('"mine"', '"My sensor"'), "lower-case letters"),
        (MINE.replace("(DirectionSensor)", ""), "is not a subclass"),
        (MINE, "Mine: needs a method reference"),
        (MINE + "    def reference(self, e): return e.t", "must return 3 numbers for each"),
        (MINE + "    def reference(self, e): pass", "must return 3 numbers for each"),
        (
            MINE + "    def reference(self, e): return e.sun\n    def visible(self, e, v): pass",
            "Mine.visible: must return true or false for each",
        ),
        (LOOKING + "v[:, 2]", "must return true or false for each"),
        (LOOKING + "np.sum(v) > 0", "must return true or false for each"),
    ],
    ids=range(13),
)
def test_a_bad_plugin_is_refused_with_the_cause(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "mine.py").write_text(text)
    words = "simulate", "--plugin", tmp_path / "mine.py", *USING_MINE
    assert cause in starloop(*words, status=2).stderr


@pytest.mark.parametrize("command", ["simulate", "run"])
def test_an_exception_ends_the_run_with_its_traceback_and_keeps_the_recording(tmp_path, command):
    (tmp_path / "limits.py").write_text("LAST_S = 100")
    (tmp_path / "mine.py").write_text(
        "from limits import LAST_S\nprint('loaded')\n" + MINE + "    def reference(self, e):\n"
        "        print('called')\n        return e.sun / int(e.t.max() < LAST_S) ** -1\n"
    )
    out, how = tmp_path / "run.mcap", lockstep() if command == "run" else ()
    words = command, "--plugin", tmp_path / "mine.py", *USING_MINE, *how, "--out", out
    done = starloop(*words, "--junit", junit := tmp_path / "j.xml", status=1, traceback=True)
    assert done.stdout == "" and done.stderr.count('  File "') == 1
    assert "e.t.max() < LAST_S" in done.stderr and "ZeroDivisionError" in done.stderr
    assert 50 < read_topic(out, "attitude")["t"][-1] < 100
    assert read_topic(out, "event")["name"][-1] == "failed"
    assert 'errors="1"' in junit.read_text() and "exception" in junit.read_text()


WHOLE = MINE.replace("Direction", "Quaternion")


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        (WHOLE + "    sigma_arcsec: float = 360.0", "attitude_sigma_arcsec"),
        (WHOLE + "    attitude_sigma_arcsecs: float = 360.0", "attitude_sigma_arcsec"),
        (WHOLE + "    def visable(self, e, v): pass", "visible"),
    ],
    ids=range(3),
)
def test_a_likely_slip_gets_a_warning(tmp_path, text, meant):
    (tmp_path / "mine.py").write_text(text)
    (warning,) = result_of("scenarios", "--plugin", tmp_path / "mine.py")["warnings"]
    assert warning.endswith(f"did you mean {meant}?")


@pytest.mark.parametrize("default", ["float = 360.0", "list[float] = [360, 360, 360]"])
def test_a_new_default_keeps_the_checks_of_an_inherited_key(tmp_path, default):
    (tmp_path / "mine.py").write_text(WHOLE + f"    attitude_sigma_arcsec: {default}")
    plugin, out = ("--plugin", tmp_path / "mine.py"), tmp_path / "new.toml"
    starloop("new", out, "--sensor=gyro", "--sensor=mine", *plugin)
    assert re.search(r"^attitude_sigma_arcsec = \[?360", out.read_text(), re.MULTILINE)
    words = "simulate", *plugin, *USING_MINE, "--duration", 2, "--out", tmp_path / "run.mcap"
    short = "--set", "sensors.it.attitude_sigma_arcsec=[360]"
    assert "a list of 3 numbers" in starloop(*words, *short, status=2).stderr
    assert result_of(*words)["warnings"] == []
    recorded = result_of("info", tmp_path / "run.mcap", *plugin)["scenario"]
    assert recorded["sensors"]["it"]["attitude_sigma_arcsec"] == [360] * 3


@pytest.fixture(scope="module")
def general(tmp_path_factory):
    """The examples of the manual, and a sensor of each other kind."""
    manual = (ROOT / "docs/how-to/plugins.md").read_text(encoding="utf-8")
    file = tmp_path_factory.mktemp("kinds") / "kinds.py"
    file.write_text("\n".join([*re.findall(r"```python\n(.*?)```", manual, re.S), OTHER_KINDS]))
    return "--plugin", file


def scenario_of(folder, sensors):
    """A tumbling body with a poor gyro, so that the attitude rests on these sensors."""
    gyro = {"type": "gyro", "rate_hz": 10, "arw_rad_per_sqrt_s": 1e-4}
    tables = {"duration_s": 300, "estimator": {"kind": "mekf6", "rate_hz": 10}, "world": TUMBLE}
    (folder / "s.toml").write_text(tomli_w.dumps(tables | {"sensors": {"gyro": gyro} | sensors}))
    return folder / "s.toml"


@pytest.mark.parametrize(
    ("keys", "dof"),
    [
        ({"type": "antennas", "attitude_sigma_arcsec": [20, 40, 90], "mount": MOUNT}, 3),
        ({"type": "flow", "sigma": 2, "bias_sigma": 5, "mount": MOUNT}, 3),
        ({"type": "photodiode", "sigma": 2e-4, "least_cosine": -1, "mount": MOUNT}, 1),
    ],
    ids=["attitude", "vector", "cosine"],
)
def test_each_general_kind_is_fused_consistently(general, tmp_path, keys, dof):
    coarse = {"type": "antennas", "attitude_sigma_arcsec": 600, "rate_hz": 1}
    scenario, out = scenario_of(tmp_path, {"coarse": coarse, "it": keys}), tmp_path / "run.mcap"
    assert_consistent(result_of("campaign", scenario, *general, "--runs", 20), 20)
    starloop("simulate", scenario, *general, "--out", out)
    innovation = read_topic(out, "innovation/it")
    nis = innovation["nis"][innovation["fused"] & (innovation["dof"] == dof)]
    assert len(nis) > 2900 and 1e-3 < chi2.cdf(nis.sum(), dof * len(nis)) < 1 - 1e-3
    # Alone, the coarse sensor would leave a variance of about (arw × σ) on every axis.
    least = np.linalg.eigvalsh(read_topic(out, "attitude")["cov"][-1].reshape(3, 3))[0]
    assert least < 0.1 * 1e-4 * 600 * ARCSEC


def test_every_kind_opens_without_the_plugin_and_keeps_its_own_unit(general, tmp_path):
    sensors = {name: {"type": name} for name in ("antennas", "flow", "photodiode")}
    sensors["flow"] |= {"sigma": 2, "bias_sigma": 50, "true_bias": [30, -20, 10]}
    out, again, page = (tmp_path / name for name in ("run.mcap", "again.mcap", "report.html"))
    starloop("simulate", scenario_of(tmp_path, sensors), *general, "--duration", 60, "--out", out)
    bias = read_topic(out, "mag_bias/flow")
    assert np.all(np.abs(bias["bias"][-1] - [30, -20, 10]) < 4 * bias["sigma"][-1])
    assert bias["sigma"][-1].max() < 1
    starloop("replay", out, "--estimate", *lockstep(), "--out", again)
    assert payloads(again, "attitude") == payloads(out, "attitude")
    starloop("report", out, "--out", page)
    assert "Bias of flow (m/s)" in page.read_text()
    site = Site()
    with (
        chromium() as browser,
        site.start("replay", out, "--display", "--speed", 30, "--hold"),
        visit(browser, site.url) as console,
    ):
        row = console.locator("#calibration tr", has_text="flow bias")
        expect(row).to_contain_text(re.compile(r"m/s\s*(29|30)\."))


def test_the_error_model_of_the_manual_acts_on_a_gyro(general, tmp_path):
    gyro = 'sensors.gyro={type="gyro", arw_rad_per_sqrt_s=0, bias_sigma_deg_per_h=0}'
    drift = 'faults=[{sensor="gyro", kind="thermal_drift", amplitude_deg_per_h=3600}]'
    words = "simulate", *general, "--duration", 20, f"--set={gyro}"
    paths = tmp_path / "plain.mcap", tmp_path / "drifting.mcap"
    starloop(*words, "--out", paths[0])
    starloop(*words, f"--set={drift}", "--out", paths[1])
    plain, drifting = (read_topic(each, "gyro/gyro") for each in paths)
    added = np.degrees(drifting["rate"] - plain["rate"])[:, 0]
    assert np.abs(added - np.sin(2 * np.pi * plain["t"] / 5700)).max() < 1e-9


def test_a_sensor_that_brings_its_own_emulator_gets_it(tmp_path):
    own = """
    def emulator(self, scenario, name, start_s=0.0):
        from starloop.fsw.emulators.general import EMULATORS

        return EMULATORS[self.measures](scenario, name, start_s + 1)
"""
    (tmp_path / "mine.py").write_text(WHOLE + own)
    result = result_of("simulate", "--plugin", tmp_path / "mine.py", *USING_MINE, "--duration", 2)
    assert result["sensors"]["it"]["samples"] == 11
